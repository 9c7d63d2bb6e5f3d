-- A subscriber finds a deleted row by its key. Without one it scans the table, and fails to compare snapshots.
-- Epochs are random, so a restore meets no key that an instance wrote meanwhile.
begin
    if to_regclass('levee.log_key') is null then
        lock table levee.log;
        delete from levee.log where ctid in (
            select ctid from (select ctid, row_number() over (partition by position, epoch) as copy from levee.log) copies
            where copy > 1
        );
        alter table levee.log add constraint log_key primary key (position, epoch);
    end if;
    if not exists (select from pg_trigger where tgrelid = 'levee.log'::regclass and tgname = 'skip_known_row') then
        create trigger skip_known_row before insert on levee.log for each row execute function levee.skip_known_row();
        alter table levee.log enable always trigger skip_known_row;
    end if;
end
