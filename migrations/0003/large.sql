-- Version 3 of the function that turns changes into tags. Many changes lose one thing at a time.

-- The tags of many changes. A key becomes its base, which is any of its values, if the trigger has said so with a NULL,
-- if it has over 50,000 values, or if it is among the largest of a record that would be too long.
--
-- Earlier releases know no such tag, so each table with one, or with over 1,000 changes, also gets a bulk change.
-- Aspect 4 << 48 tells later releases to pass over that.
create or replace function levee.merged_tags(seen pg_snapshot) returns bigint[] language plpgsql stable
set work_mem = '64MB' set enable_sort = off set enable_nestloop = off as $$
begin
    return (
        with kinds as (
            select tag, aspects, count(*) as changes, row_number() over () as kind,
                case when cardinality(aspects) > 8 then '{0, 562949953421312}' else 0::bigint || aspects end as row_aspects
            from levee.unseen_by(seen) group by tag, aspects
        ), key_values as (
            select distinct tag, base, left(value, 200) collate "C" as value, aspects from (
                select tag, unnest(bases) as base, unnest(old_values) as value, aspects from levee.unseen_by(seen) where old_values is not null
                union all
                select tag, unnest(bases), unnest(new_values), aspects from levee.unseen_by(seen) where new_values is not null
                union all
                select tag, base, unnest(array_remove(array[old_value, new_value], null)), aspects from levee.unseen_by(seen) where base is not null
            ) listed where base is not null
        ), sizes as (
            select tag, base, aspects, row_aspects, bool_or(value is null) or count(*) > 50000
                or sum(count(*) * cardinality(row_aspects)) over (order by count(*), base, kind) > 200000 as is_any
            from key_values join (select tag as of_table, aspects as of_aspects, row_aspects, kind from kinds) k
                on of_table = tag and coalesce(of_aspects, '{}') = coalesce(aspects, '{}') and (of_aspects is null) = (aspects is null)
            group by tag, base, aspects, row_aspects, kind
        ), large as (
            select tag from kinds group by tag having sum(changes) > 1000 and tag % 2 = 0
            union select tag from sizes where is_any
        )
        select array(select distinct tag # unnest(0::bigint || aspects) from kinds)
            || array(select tag | 1 from large)
            || array(select tag # 1125899906842624 from large where tag | 1 not in (select tag from kinds))
            || array(select distinct base # unnest(row_aspects) from sizes where is_any)
            || array(
                select row_tag # unnest(row_aspects) from (
                    select levee.row_tag(v.base, value) as row_tag, row_aspects from key_values v
                    join sizes s on s.base = v.base and coalesce(s.aspects, '{}') = coalesce(v.aspects, '{}')
                    where not is_any
                    -- Or else the hash would be taken again for each aspect.
                    offset 0
                ) row_tags
            )
    );
end $$;

-- The tags of the changes that `seen` could not see. Each way to make them is one statement, so that `snapshot` is
-- the one under which they were read. The count only chooses the way, and each is right for any number.
create or replace function levee.pending(seen pg_snapshot, out snapshot pg_snapshot, out tags bigint[], out is_foreign boolean)
language plpgsql as $$
declare
    waiting bigint := (select count(*) from (select from levee.unseen_by(seen) limit 3000001) counted);
begin
    if waiting > 1000 then
        select pg_current_snapshot(),
            case
                when waiting <= 600000 then levee.merged_tags(seen)
                when waiting <= 3000000 then array(select unnest(array[tag, tag | 1]) from levee.unseen_by(seen) group by tag)
                else '{1}'
            end,
            newest >= pg_snapshot_xmax(pg_current_snapshot()) and newest is distinct from pg_current_xact_id_if_assigned()
        into snapshot, tags, is_foreign from (select max(xid) as newest from levee.changes) last;
        if cardinality(tags) <= 250000 then
            return;
        end if;
    end if;
    -- A NULL value comes only after 50,000 others, which make a bulk change here.
    with pending as (
        -- A row with many changed columns counts as a new one, which is aspect 2 << 48.
        select *, case when cardinality(aspects) > 8 then '{0, 562949953421312}' else 0::bigint || aspects end as row_aspects
        from levee.unseen_by(seen)
    ), kinds as (
        select tag, aspects, count(*) as changes, max(xid) as newest, bool_or(base is not null) as has_base,
            sum(cardinality(bases) * cardinality(row_aspects)) as row_tags
        from pending group by tag, aspects
    )
    select
        pg_current_snapshot(),
        array(select distinct tag # unnest(0::bigint || aspects) from kinds) || case
            when sum(changes) > 10000 or sum(row_tags) > 50000 then
                array(select distinct tag | 1 from kinds where has_base or row_tags is not null)
            else
                array(
                    select row_tag # unnest(row_aspects) from (
                        -- A key that has become text since the last migration arrives uncut.
                        select levee.row_tag(base, left(value, 200)) as row_tag, row_aspects from (
                            select unnest(bases) as base, unnest(old_values) as value, row_aspects from pending where old_values is not null
                            union all
                            select unnest(bases), unnest(new_values), row_aspects from pending where new_values is not null
                            union all
                            select base, unnest(array[old_value, nullif(new_value, old_value)]), row_aspects from pending where base is not null
                        ) key_values where value is not null
                        -- Or else the hash would be taken again for each aspect.
                        offset 0
                    ) row_tags
                )
        end,
        -- Restored from another server. They would look unseen until this one's ids caught up.
        max(newest) >= pg_snapshot_xmax(pg_current_snapshot()) and max(newest) is distinct from pg_current_xact_id_if_assigned()
    into snapshot, tags, is_foreign from kinds;
end $$;
