-- records @manifest@
-- Runs as its owner under the writer's search_path, so every name in it is qualified. It must never run
-- a user's code: a cast can be one, while `concat` calls only the type's output function.
-- Each expression that runs is set up anew in every transaction, so a common row meets few.
declare
    -- The aspects, the old keys and the new keys.
    noted pg_catalog.record;
    seen pg_catalog.int4;
    ignored pg_catalog.text;
begin@guard@
    -- One call in 64 starts to count the transaction's rows. Past 1,000 more they are one bulk change.
    -- random() would disturb a writer who has called setseed().
    if pg_catalog.current_setting('levee.@name@', true) operator(pg_catalog.<>) ''
        or pg_catalog.get_byte(pg_catalog.timestamptz_send(pg_catalog.clock_timestamp()), 7) operator(pg_catalog.<) 4
        or pg_catalog.current_setting('transaction_read_only') operator(pg_catalog.=) 'on'
    then@read_only@
        -- The setting grows by a letter for each row.
        seen := pg_catalog.length(pg_catalog.current_setting('levee.@name@', true));
        if seen operator(pg_catalog.>) 1000 then
            return null;
        end if;
        ignored := pg_catalog.set_config('levee.@name@', pg_catalog.concat(pg_catalog.current_setting('levee.@name@', true), 'x'), true);
        if seen operator(pg_catalog.=) 1000 then
            insert into levee.changes (tag) values ('@table@'), ('@bulk@');
            return null;
        elsif (coalesce(seen, 0) operator(pg_catalog.%) 64) operator(pg_catalog.=) 0 then
            perform levee.compact();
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
        -- A column was renamed, retyped or dropped. The write must not fail for that.
        ignored := pg_catalog.set_config('levee.@name@', pg_catalog.repeat('x', 1001), true);
        insert into levee.changes (tag) values ('@table@'), ('@bulk@');
        return null;
    end;
    insert into levee.changes (tag, aspects, bases, old_values, new_values)
    values ('@table@', noted.f1, @bases@, noted.f2, noted.f3);
    return null;
end
