-- Gives `root` and its child tables a trigger that calls the function. A table that has one is not locked.
-- Partitions get a copy of a row trigger, and instances notice when one is truncated.
declare
    root regclass := to_regclass(@table@);
    capture regprocedure := 'levee.@name@()';
    target regclass;
    is_copied boolean;
    present record;
    number bigint;
begin
    for target, is_copied in
        select oid, relkind = 'p' and '@level@' = 'row' from (@tree@) tree
        where relkind in ('r', 'p') and (oid = root or not relispartition) order by depth, oid
    loop
        continue when not (@touches@ and target = root)
            and (select bool_and(tgenabled = 'A') from pg_trigger where tgrelid = target and tgfoid = capture);
        -- A name that no trigger has, so that any table can later be attached to any other.
        number := target::oid;
        while exists (select from pg_trigger where tgname = '@name@_' || number) loop
            number := number + 1;
        end loop;
        @lock@
        if not exists (select from pg_trigger where tgrelid = target and tgfoid = capture) then
            execute format('create trigger %I after @events@ on %s for each @level@ execute function %s',
                '@name@_' || number, target, capture);
        end if;
        for present in select tgname, tgenabled from pg_trigger where tgrelid = target and tgfoid = capture loop
            -- Instances notice a trigger that was touched, and learn that it records less.
            if @touches@ and target = root then
                execute format('alter table %s disable trigger %I', target, present.tgname);
                present.tgenabled := 'D';
            end if;
            -- "Always" includes session_replication_role = replica.
            if present.tgenabled <> 'A' then
                execute format('alter table %s enable always trigger %I', target, present.tgname);
            end if;
        end loop;
    end loop;

    -- A partition's copy can be disabled by itself.
    is_copied := true;
    for present in
        select tgrelid, tgname from pg_trigger join pg_class c on c.oid = tgrelid
        where tgfoid = capture and tgparentid <> 0 and tgenabled <> 'A' and pg_has_role(relowner, 'usage')
            and root in (select pg_partition_ancestors(tgrelid))
    loop
        target := present.tgrelid;
        @lock@
        execute format('alter table %s enable always trigger %I', target, present.tgname);
    end loop;
end
