-- Names no rows, so once for each transaction is enough. See rows.sql for how it is written.
declare
    ignored pg_catalog.text;
begin@guard@@read_only@
    if pg_catalog.current_setting('levee.@name@', true) operator(pg_catalog.=) 'done' then
        return null;
    end if;
    ignored := pg_catalog.set_config('levee.@name@', 'done', true);
    insert into levee.changes (tag) values @tags@;@compact@
    return null;
end
