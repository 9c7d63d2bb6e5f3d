-- Version 3 is version 2 with keys, and with triggers that let a read-only subscriber apply its changes.
-- Instances of version 2 run on it, and those of version 3 run on version 2.

-- An older `levee migrate` now refuses, and so leaves the triggers as they are.
create or replace function levee.schema_version() returns integer language sql stable as 'select 3';

-- Data that is restored into the database that it came from may hold rows that are still there.
create or replace function levee.skip_known_row() returns trigger language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    if tg_table_name = 'log' then
        perform from levee.log where position = new.position and epoch = new.epoch;
    else
        perform from levee.changes where xid = new.xid and id = new.id;
    end if;
    return case when not found then new end;
end $$;
