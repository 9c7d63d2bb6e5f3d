-- One JSON array: the user's functions of these names whose bodies can be read.
select coalesce(json_agg(json_build_object(
    'name', proname,
    'body', coalesce(pg_get_function_sqlbody(p.oid), prosrc),
    'plain_result', case
        when pronargs > 0 or proretset or lanname not in ('sql', 'plpgsql')
            or exists (select from unnest(proconfig) line where not starts_with(line, 'search_path='))
            or exists (select from pg_proc other where other.proname = p.proname and other.oid <> p.oid) then null
        when prorettype in ('int2'::regtype, 'int4'::regtype, 'int8'::regtype) then 'integer'
        when prorettype = 'uuid'::regtype then 'uuid'
        when prorettype in ('text'::regtype, 'varchar'::regtype) then 'text'
    end
)), '[]')::text
from pg_proc p join pg_language l on l.oid = prolang
where proname = any (@names@::name[]) and p.oid >= 16384 and lanname not in ('c', 'internal')
