-- Version 3 is version 2 with what a logical subscriber and a large transaction need. Instances of either run on both.

-- An older `levee migrate` now refuses, and so leaves the triggers as they are.
create or replace function levee.schema_version() returns integer language sql stable as 'select 3';

-- A publication of all tables takes Levee's in. They have no key, since that would cost writers and fail
-- restores, so a subscriber finds a deleted row by comparing whole rows. That fails for the log's snapshots, and
-- before Postgres 16 it scans all the changes each time. With no rows there is nothing to compare.
create or replace function levee.skip_on_subscriber() returns trigger language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    if (tg_table_name = 'log' or current_setting('server_version_num')::integer < 160000)
        and exists (select from pg_subscription_rel where srrelid = tg_relid)
    then
        return null;
    end if;
    return new;
end $$;
