-- Locks a table, and perhaps all under it, from the top down as writers do. Only a transaction's first lock may
-- take the whole `lock_timeout`. A deadlock needs us to wait while we hold one, and fails whoever looks for
-- it first, so those waits end before any session's `deadlock_timeout` does.
declare
    locked regclass := @table@;
    parts regclass[] := array(select oid from (@tree_of_locked@) tree where @with_parts@ and oid <> locked order by depth, oid);
    deadline timestamptz := nullif(current_setting('levee.wait_until', true), '');
    looks_after interval := current_setting('deadlock_timeout');
    part regclass;
    left_ms integer;
begin
    if cardinality(parts) > current_setting('max_locks_per_transaction')::integer * current_setting('max_connections')::integer then
        raise 'locking the % parts of % could leave no room for your own locks', cardinality(parts), locked
            using errcode = 'LV001', hint = 'raise max_locks_per_transaction';
    end if;
    if deadline is null then
        execute format('lock table only %s in @mode@ mode', locked);
        deadline := least(clock_timestamp() + least('100ms', looks_after / 2), (
            select min(waitstart) + looks_after - interval '50ms' from pg_locks
            where waitstart + looks_after > clock_timestamp() - interval '1s'
        ));
        perform set_config('levee.wait_until', deadline::text, true);
    end if;
    begin
        execute format('lock table %s %s in @mode@ mode nowait', case when cardinality(parts) = 0 then 'only' end, locked);
    exception when lock_not_available then
        foreach part in array locked || array(
            select id from unnest(parts) with ordinality listed(id, place) join pg_class c on c.oid = id
            where relkind <> 'f' and pg_has_role(relowner, 'usage') order by place
        ) loop
            left_ms := floor(extract(epoch from deadline - clock_timestamp()) * 1000);
            exit when left_ms < 1;
            perform set_config('lock_timeout', left_ms::text, true);
            execute format('lock table only %s in @mode@ mode', part);
        end loop;
        execute format('lock table %s %s in @mode@ mode nowait', case when cardinality(parts) = 0 then 'only' end, locked);
    end;
    perform set_config('lock_timeout', '1ms', true);
end;
