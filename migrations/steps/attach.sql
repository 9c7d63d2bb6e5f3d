-- Gives every table under `root` a trigger that calls the function. A table that has one is not locked.
declare
    root regclass := @table@;
    capture regprocedure := 'levee.@name@()';
    target regclass;
    present record;
    number bigint;
begin
    for target in
        with recursive tree(member, depth) as (
            select root::oid, 0
            union all
            select inhrelid, depth + 1 from pg_inherits join tree on inhparent = member
        )
        select member from tree join pg_class c on c.oid = member where relkind in ('r', 'p') order by depth, member
    loop
        -- Another role's partition has its parent's row trigger, and instances notice when it is truncated.
        continue when target <> root and (select relispartition and not pg_has_role(relowner, 'usage') from pg_class where oid = target);
        if not exists (select from pg_trigger where tgrelid = target and tgfoid = capture) then
            -- A name that no trigger has, so that any table can later be attached to any other.
            number := target::oid;
            while exists (select from pg_trigger where tgname = '@name@_' || number) loop
                number := number + 1;
            end loop;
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
end
