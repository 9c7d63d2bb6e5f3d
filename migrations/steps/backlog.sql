-- Writers wait while `levee.changes` is made unlogged or logged. With no instance running, a long backlog counts for whole
-- tables anyway, so tag 1, "any table may have changed", takes its place first.
begin
    if to_regclass('levee.changes') is null or to_regclass('levee.heartbeat') is null then
        return;
    end if;
    if pg_sequence_last_value('levee.heartbeat') > extract(epoch from now()) - 60 then
        return;
    end if;
    if exists (select from levee.changes offset 50000) then
        delete from levee.changes where ctid = any (array(select ctid from levee.changes for update skip locked));
        insert into levee.changes (tag) values (1);
    end if;
end
