select case when bool_or(is_set_read_only or has_said_so or skips_changes) then null else coalesce(sum(hashtext(version))::int8, 0) end as subscriptions
from (
    select
        coalesce((
            select split_part(line, '=', 2)::bool from pg_catalog.pg_db_role_setting, unnest(setconfig) line
            where setrole in (subowner, 0) and setdatabase in (subdbid, 0) and starts_with(line, 'default_transaction_read_only=')
            order by setrole desc, setdatabase desc limit 1
        ), false) as is_set_read_only,
        -- The server's own setting is hidden behind this session's, and a worker keeps those that it started with.
        exists (
            select from pg_catalog.pg_locks
            where locktype = 'advisory' and (classid, objid, objsubid) = (1818588773, 3, 2) and pid = any (workers)
        ) as has_said_so,
        current_setting('server_version_num')::integer < 160000 and exists (
            select from pg_catalog.pg_subscription_rel join pg_catalog.pg_trigger on tgrelid = srrelid
            where srsubid = s.oid and tgname = 'skip_on_subscriber'
        ) as skips_changes,
        -- The lock ends with its worker, so entries do too. A worker that copies a table changes its row here.
        concat(workers, tables) as version
    from pg_catalog.pg_subscription s, lateral (
        select sum(r.xmin::text::bigint) as tables from pg_catalog.pg_subscription_rel r
        where srsubid = s.oid and exists (
            select from pg_catalog.pg_trigger where tgrelid = srrelid and starts_with(tgname::text, 'levee_')
        )
    ) subscribed, lateral (
        select array(select pid from pg_catalog.pg_stat_get_subscription(s.oid) where pid is not null order by pid) as workers
    ) running
    where tables is not null
) found
