-- The key of `levee.changes`, for the same reason as the log's. It replaces the index on `xid`, so writers
-- still keep up only one. A sequence would be cheaper than a uuid, but would change their `lastval()`.
begin
    insert into levee.migrations (version) select 3 where 3 not in (select version from levee.migrations);
    -- A subscriber must not have a key that its publisher does not send.
    if exists (select from pg_subscription_rel where srrelid = 'levee.changes'::regclass) then
        return;
    end if;
    if not exists (select from pg_constraint where conrelid = 'levee.changes'::regclass and contype = 'p') then
        alter table levee.changes add if not exists id uuid default pg_catalog.gen_random_uuid();
        drop index if exists levee.changes_by_xid;
        alter table levee.changes add constraint changes_by_xid primary key (xid, id);
    end if;
    if not exists (select from pg_trigger where tgrelid = 'levee.changes'::regclass and tgname = 'skip_known_row') then
        create trigger skip_known_row before insert on levee.changes for each row when (pg_catalog.pg_trigger_depth() = 0)
        execute function levee.skip_known_row();
        alter table levee.changes enable always trigger skip_known_row;
    end if;
end
