-- The schema's owner could have given this table a trigger, or the like, which would run as whoever migrates.
begin
    lock table levee.replica_identities in share update exclusive mode;
    if exists (
        select from pg_class c where oid = 'levee.replica_identities'::regclass and (
            relkind <> 'r' or exists (select from pg_attribute where attrelid = c.oid and atttypid >= 16384) or exists (
                select from pg_depend d
                left join pg_constraint k on classid = 'pg_constraint'::regclass and k.oid = objid
                where refclassid = 'pg_class'::regclass and refobjid = c.oid and deptype <> 'i' and contype is distinct from 'n'
            )
        )
    ) then
        raise 'levee.replica_identities is not as Levee made it' using errcode = 'LV001',
            hint = 'drop the triggers, rules, indexes and all else that was added to it';
    end if;
end
