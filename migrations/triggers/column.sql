-- The trigger on one column that instances of version 1 rely on. See rows.sql for how it is written.
declare
    -- Rows of this transaction before this one. Past 1,000 they are one bulk change.
    seen pg_catalog.int4;
    is_bulk pg_catalog.bool;
    old_value pg_catalog.text;
    new_value pg_catalog.text;
    ignored pg_catalog.text;
begin@guard@@read_only@
    if pg_catalog.current_setting('levee.@name@', true) operator(pg_catalog.<>) '' then
        seen := pg_catalog.current_setting('levee.@name@')::pg_catalog.int4;
        if seen operator(pg_catalog.>) 1000 then
            return null;
        end if;
        is_bulk := seen operator(pg_catalog.=) 1000;
        ignored := pg_catalog.set_config('levee.@name@', (seen operator(pg_catalog.+) 1)::pg_catalog.text, true);
    else
        ignored := pg_catalog.set_config('levee.@name@', '1', true);
    end if;
    begin
        -- A cast could be a user's function. `concat` calls only the type's output function.
        -- `coalesce` takes off a domain.
        if pg_catalog.pg_typeof(coalesce(old.@column@, null)) operator(pg_catalog.=) 'pg_catalog.bool'::pg_catalog.regtype then
            old_value := old.@column@::pg_catalog.text;
            new_value := new.@column@::pg_catalog.text;
        else
            old_value := case when old.@column@ is not null then pg_catalog.left(pg_catalog.concat(old.@column@), @value_chars@) end;
            new_value := case when new.@column@ is not null then pg_catalog.left(pg_catalog.concat(new.@column@), @value_chars@) end;
        end if;
    exception when others then
        -- The column was renamed, retyped or dropped. The write must not fail for that.
        is_bulk := true;
    end;
    if is_bulk then
        insert into levee.changes (tag) values ('@table@'), ('@bulk@');
    else
        insert into levee.changes (tag, base, old_value, new_value) values ('@table@', '@base@', old_value, new_value);
    end if;@compact@
    return null;
end
