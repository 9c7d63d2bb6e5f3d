select coalesce(json_object_agg(c.oid, hashtext(concat_ws(' ',
    relname, relnamespace, relacl, relreplident, relrowsecurity,
    -- A table ten times the size, or another index, changes which witnesses pay.
    length(relpages::text),
    (select sum(indexrelid::int8) from pg_catalog.pg_index where indrelid = c.oid and indisvalid),
    (select sum(a.xmin::text::int8) from pg_catalog.pg_attribute a where attrelid = c.oid and attnum > 0),
    (select sum(r.xmin::text::int8) from pg_catalog.pg_rewrite r where ev_class = c.oid),
    (
        select sum(p.xmin::text::int8) from pg_catalog.pg_trigger join pg_catalog.pg_proc p on p.oid = tgfoid
        where tgrelid = c.oid and starts_with(tgname::text, 'levee_')
    )
))), '{}')::text
from pg_catalog.pg_class c where c.oid = any (@ids@)
