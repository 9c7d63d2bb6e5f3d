-- records @manifest@
-- Runs as its owner under the writer's search_path, so every name in it is qualified. It must never run
-- a user's code: a cast can be one, while `concat` calls only the type's output function.
-- Each expression that runs is set up anew in every transaction, so the first row meets few.
declare
    -- Rows of this transaction before this one. Past 1,000 they are one bulk change.
    seen pg_catalog.int4;
    -- NULL makes this a bulk change.
    aspects pg_catalog.int8[];
    old_values pg_catalog.text[];
    new_values pg_catalog.text[];
    ignored pg_catalog.text;
begin@guard@
    if pg_catalog.current_setting('levee.@name@', true) operator(pg_catalog.<>) '' then
        seen := pg_catalog.current_setting('levee.@name@')::pg_catalog.int4;
        if seen operator(pg_catalog.>) 1000 then
            return null;
        end if;
        ignored := pg_catalog.set_config('levee.@name@', (seen operator(pg_catalog.+) 1)::pg_catalog.text, true);
        if seen operator(pg_catalog.=) 1000 then
            insert into levee.changes (tag) values ('@table@'), ('@bulk@');
            return null;
        end if;
    else
        ignored := pg_catalog.set_config('levee.@name@', '1', true);
    end if;
    begin
        if tg_op operator(pg_catalog.=) 'UPDATE' then
            old_values := @old_values@;
            new_values := @new_values@;
            aspects := @changed_columns@;
        elsif tg_op operator(pg_catalog.=) 'INSERT' then
            new_values := @new_values@;
            aspects := '{@inserted@}';
        else
            old_values := @old_values@;
            aspects := '{@deleted@}';
        end if;
    exception when others then
        -- A column was renamed, retyped or dropped. The write must not fail for that.
        null;
    end;
    if aspects is null then
        ignored := pg_catalog.set_config('levee.@name@', '1001', true);
        insert into levee.changes (tag) values ('@table@'), ('@bulk@');
    else
        insert into levee.changes (tag, aspects, bases, old_values, new_values)
        values ('@table@', aspects, @bases@, old_values, new_values);
    end if;@compact@
    return null;
end
