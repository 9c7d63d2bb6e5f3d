-- Makes the publication, or mends it. From Postgres 18, updates fail if it leaves out a generated column.
declare
    has_option boolean := current_setting('server_version_num')::integer >= 180000;
    options text := 'publish = ''insert, update, delete, truncate'', publish_via_partition_root = false'
        || case when has_option then ', publish_generated_columns = stored' else '' end;
    present jsonb := (select to_jsonb(p) from pg_publication p where pubname = 'levee_wal_v1');
begin
    if present is null then
        execute format('create publication levee_wal_v1 with (%s)', options);
    elsif not present @> '{"pubinsert": true, "pubupdate": true, "pubdelete": true, "pubtruncate": true, "pubviaroot": false}'
        or has_option and present ->> 'pubgencols' <> 's'
    then
        execute format('alter publication levee_wal_v1 set (%s)', options);
    end if;
    begin
        execute format('alter publication levee_wal_v1 owner to %s', (select relowner::regrole from pg_class where oid = 'levee.changes'::regclass));
    exception when insufficient_privilege then
        -- That role may not create one, so it stays with the role that made it.
        null;
    end;
end
