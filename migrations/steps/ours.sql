-- What Levee made in its schema, of any version. A user's objects may be there too.
select 'pg_class'::regclass as catalog, c.oid as id, relname::text as name, relowner as owner, relacl as rights,
    case relkind when 'S' then 'sequence' when 'v' then 'view' else 'table' end as kind,
    format('levee.%I', relname) as sql_name, null as source
from pg_class c
where relnamespace = (select oid from pg_namespace where nspname = 'levee') and concat_ws(' ', relkind, relname, (
    select string_agg(attname, ' ' order by attnum) from pg_attribute where attrelid = c.oid and attnum between 1 and 3
)) in (
    'r changes xid tag base', 'r log position epoch snapshot', 'r epoch id identity trimmed_snapshot',
    'r migrations version applied_at', 'r known_partitions root versions', 'r replica_identities id name identity',
    'v log_lock', 'S positions last_value log_cnt is_called', 'S heartbeat last_value log_cnt is_called'
)
union all
select 'pg_proc'::regclass, p.oid, proname::text, proowner, coalesce(proacl, acldefault('f', proowner)), 'routine',
    format('levee.%I(%s)', proname, oidvectortypes(proargtypes)), case when starts_with(proname::text, 'levee_') then prosrc end
from pg_proc p
where pronamespace = (select oid from pg_namespace where nspname = 'levee') and (
    proname ~ '^levee_[0-9a-f]{12}_(truncate|rows|rows_v2|rows_[0-9a-f]{16})$'
    or format('%s(%s)', proname, replace(oidvectortypes(proargtypes), '"', '')) in (
        'add_record(bigint, pg_snapshot, timestamp with time zone, boolean, bigint[])', 'append(bigint[], boolean)',
        'attach(regclass, name, text, text)', 'beat()', 'compact()', 'cut(bigint, bigint, boolean)',
        'definitions(oid[], name[], oid[], boolean)', 'head()', 'identity()', 'is_empty(oid)',
        'is_readable(bigint[], integer)', 'lock_log()', 'merged_tags(pg_snapshot)', 'partition_versions(oid)', 'pending(pg_snapshot)',
        'plan_id(regclass[])', 'read(bigint, bigint)', 'review(oid)', 'rolled_back(levee.log, bigint, bigint)',
        'row_rules(oid[])', 'row_rules_as_planned(regclass[])', 'row_tag(bigint, text)', 'schema_version()',
        'shape(name, name, text[])', 'shape_of(name, name, name)', 'shape_of(name, name, name, smallint[])',
        'skip_on_subscriber()', 'tree(oid)', 'trigger_version(oid, oid)', 'trim()',
        'unseen_by(pg_snapshot)', 'announce(bigint[], boolean)', 'broadcast(bigint[], boolean)', 'publication_version(oid)'
    )
)
