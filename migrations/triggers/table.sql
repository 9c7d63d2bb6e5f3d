-- Runs as its owner under the writer's search_path, so every name in it is qualified.
create or replace function levee.@name@() returns trigger language plpgsql security definer as $capture$
declare
    ignored pg_catalog.text;
begin
    -- Once for each transaction.
    if pg_catalog.current_setting('levee.@name@', true) operator(pg_catalog.=) 'done' then
        return null;
    end if;
    ignored := pg_catalog.set_config('levee.@name@', 'done', true);
    insert into levee.changes (tag) values @tags@;
    -- One call in 64. random() would disturb a writer who has called setseed().
    if (pg_catalog.date_part('microseconds', pg_catalog.clock_timestamp())::pg_catalog.int4 operator(pg_catalog.%) 64) operator(pg_catalog.=) 0 then
        perform levee.compact();
    end if;
    return null;
end $capture$;
