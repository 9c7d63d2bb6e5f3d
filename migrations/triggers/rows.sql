-- records @manifest@
-- Runs as its owner under the writer's search_path, so every name in it is qualified. It must never run
-- a user's code: a cast can be one, while `concat` calls only the type's output function.
-- Each expression that runs is set up anew in every transaction, so a common row meets few.
declare
    -- The aspects, the old keys and the new keys.
    noted pg_catalog.record;
    -- How many of the transaction's rows have been counted. -1 once they are one bulk change.
    seen pg_catalog.int4;
    known pg_catalog.text;
    key_prefix pg_catalog.text;
    key_value pg_catalog.text;
    item pg_catalog.text;
    ignored pg_catalog.text;
begin@guard@
    -- One call in 64 starts to count the transaction's rows. random() would disturb a writer who has called setseed().
    if pg_catalog.current_setting('levee.@name@_seen', true) operator(pg_catalog.<>) ''
        or pg_catalog.get_byte(pg_catalog.timestamptz_send(pg_catalog.clock_timestamp()), 7) operator(pg_catalog.<) 4
        or pg_catalog.current_setting('transaction_read_only') operator(pg_catalog.=) 'on'
    then@read_only@
        seen := case when pg_catalog.current_setting('levee.@name@_seen', true) operator(pg_catalog.<>) ''
            then pg_catalog.current_setting('levee.@name@_seen')::pg_catalog.int4 else 0 end;
        if seen operator(pg_catalog.<) 0 then
            return null;
        elsif seen operator(pg_catalog.<=) @most_rows@ then
            ignored := pg_catalog.set_config('levee.@name@_seen', pg_catalog.concat(seen operator(pg_catalog.+) 1), true);
            if (seen operator(pg_catalog.%) 64) operator(pg_catalog.=) 0 then
                perform levee.compact();
                -- With no instance running, nothing would trim them.
                if seen operator(pg_catalog.>) 1000 and pg_catalog.to_timestamp(pg_catalog.pg_sequence_last_value('levee.heartbeat'))
                    operator(pg_catalog.>) (pg_catalog.clock_timestamp() operator(pg_catalog.-) '1 minute'::pg_catalog.interval) is not true
                then@give_up@
                end if;
            end if;
        end if;
    end if;
    begin
        if tg_op operator(pg_catalog.=) 'UPDATE' and @has_same_keys@ then
            noted := row(@changed_but_for_keys@, @old_values@, null::pg_catalog.text[]);
        elsif tg_op operator(pg_catalog.=) 'INSERT' then
            noted := row('{@inserted@}'::pg_catalog.int8[], null::pg_catalog.text[], @new_values@);
        elsif tg_op operator(pg_catalog.=) 'DELETE' then
            noted := row('{@deleted@}'::pg_catalog.int8[], @old_values@, null::pg_catalog.text[]);
        else
            noted := row(@changed_columns@, @old_values@, @new_values@);
        end if;
    exception when others then
        -- A column was renamed, retyped or dropped. The write must not fail for that.@give_up@
    end;
    if seen operator(pg_catalog.>) @most_rows@ then@merge@
    end if;
    insert into levee.changes (tag, aspects, bases, old_values, new_values)
    values ('@table@', noted.f1, @bases@, noted.f2, noted.f3);
    return null;
end
