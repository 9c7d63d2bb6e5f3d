-- Each replica identity that a table could have, and whether its publications would then let it be updated.
-- Levee's own counts whether or not it lists the table, if that is asked for.
with lineage(id) as (
    select (@table@)::oid union select relid from pg_partition_ancestors(@table@)
), publications as (
    select p.oid, to_jsonb(p) ->> 'pubgencols' = 'n' as omits_generated from pg_publication p
    where (pubupdate or pubdelete) and (
        puballtables or pubname = 'levee_wal_v1' and @with_ours@
        or exists (select from pg_publication_rel where prpubid = p.oid and prrelid in (table lineage))
        or exists (
            select from pg_publication_namespace join pg_class k on relnamespace = pnnspid
            where pnpubid = p.oid and k.oid in (table lineage)
        )
    )
), restrictions as (
    select
        case when prattrs is not null then
            array(select attname from pg_attribute where attrelid = prrelid and attnum = any (prattrs))
        end as only_these,
        array(
            select attname from pg_attribute, regexp_matches(prqual::text, ':varattno ([0-9]+)', 'g') number
            where attrelid = prrelid and attnum = number[1]::integer
        ) as filtered
    from pg_publication_rel where prpubid in (select oid from publications) and prrelid in (table lineage)
), keys as (
    select indexrelid, relname, indisprimary, indisreplident, columns
    from pg_index join pg_class i on i.oid = indexrelid, lateral (
        select array_agg(attname) as columns, bool_and(attnotnull) as has_no_null from pg_attribute
        where attrelid = indrelid and attnum = any ((indkey::int2[])[:indnkeyatts - 1])
    ) key_columns
    where indrelid = @table@ and indisunique and indimmediate and indisvalid and indpred is null and indexprs is null and has_no_null
), choices(identity, index_id, index, is_marked, clause, columns) as (
    values ('f', null::oid, null::name, true, 'full', null::name[]), ('n', null, null, true, 'nothing', null),
        ('d', null, null, true, 'default', (select columns from keys where indisprimary))
    union all
    select 'i', indexrelid, relname, indisreplident, format('using index %I', relname), columns from keys
)
select identity, index_id, index, clause,
    is_marked and identity = (select relreplident::text from pg_class own where own.oid = @table@) as is_present,
    case
        when not exists (select from publications) then true
        when identity = 'f' then not exists (select from restrictions where only_these is not null) and not exists (
            select from pg_attribute where attrelid = @table@ and not attisdropped
                and (attgenerated = 'v' or attgenerated = 's' and exists (select from publications where omits_generated))
        )
        else columns is not null and not exists (select from restrictions where not columns <@ only_these or not filtered <@ columns)
    end as allows_updates
from choices
