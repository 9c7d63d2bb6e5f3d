-- Refuses where Levee cannot be a safe guest. Otherwise it settles the one role that owns all of
-- Levee's objects, and becomes that role until the transaction ends.
declare
    watched oid[] := @watched@;
    schema_owner oid;
    is_installed boolean;
    chosen oid := (select oid from pg_roles where rolname = current_user);
    names text;
    item record;
    definitions text[];
begin
    -- One statement, since another migration may commit at any moment.
    select (select nspowner from pg_namespace where nspname = 'levee'), has_ours, (
        select string_agg(pg_describe_object(classid, objid, 0), ', ' order by objid) from pg_depend
        left join pg_class c on classid = 'pg_class'::regclass and c.oid = objid
        where refclassid = 'pg_namespace'::regclass and refobjid = to_regnamespace('levee') and deptype = 'n' and (
            not has_ours
            or relname in (@our_relations@)
                and objid not in (select id from (@ours@) ours where kind <> 'routine')
        )
    ) into schema_owner, is_installed, names
    from (select exists (select from (@ours@) ours where name in ('changes', 'log', 'unseen_by')) as has_ours) found;
    if names is not null then
        raise 'the schema levee holds what Levee did not make: %', names using errcode = 'LV001',
            hint = 'move that to another schema with `alter ... set schema`, or rename the schema';
    end if;

    names := (
        select string_agg(distinct quote_ident(pubname), ', ') from pg_publication p
        join pg_publication_rel on prpubid = p.oid join (@ours@) ours on kind = 'table' and id = prrelid
    );
    if names is not null then
        raise 'the publication % lists a table of Levee''s', names using errcode = 'LV001',
            hint = 'take it out with `alter publication ... drop table`';
    end if;

    if (select substring(prosrc from '[0-9]+')::integer from pg_proc join (@ours@) ours on id = oid and name = 'schema_version') > @version@ then
        raise 'the schema levee is of a later version' using errcode = 'LV001', hint = 'migrate with the newest Levee';
    end if;

    if is_installed then
        -- A superuser may have made the empty schema for another role to fill.
        chosen := coalesce((
            select owner from (@ours@) ours, pg_roles r
            where name = 'changes' and r.oid = schema_owner and (rolsuper or not pg_has_role(schema_owner, 'usage'))
        ), schema_owner);
        if not pg_has_role(chosen, 'usage') then
            raise 'this role is not a member of %, which owns the schema levee', chosen::regrole using errcode = 'LV001',
                hint = 'connect as that role with `levee migrate --database-url ...`';
        end if;
    elsif schema_owner is null then
        -- A member acts for the tables' owner, and may leave.
        chosen := coalesce((
            select min(relowner) from pg_class where oid = any (watched)
            having count(distinct relowner) = 1 and bool_and(pg_has_role(relowner, 'usage'))
                and not (select rolsuper from pg_roles where oid = chosen)
        ), chosen);
        execute format('create schema levee authorization %s', chosen::regrole);
    elsif exists (select from pg_class where oid = any (watched) and not pg_has_role(schema_owner, relowner, 'usage')) then
        raise 'the schema levee belongs to %, which does not own all the watched tables', schema_owner::regrole
            using errcode = 'LV001', hint = 'its owner could change what their writes run; use `alter schema levee owner to ...` to give it to their owner, to a member of all their owners, or to a superuser';
    elsif pg_has_role(schema_owner, 'usage') then
        chosen := schema_owner;
    end if;

    -- Noted now, since default privileges may add to those of the functions that follow.
    perform set_config('levee.users', array(
        select grantee from (@ours@) ours, aclexplode(rights)
        where name = 'cut' and grantee not in (0, owner) and has_schema_privilege(grantee, 'levee', 'usage')
    )::text, true);

    for item in select * from (@ours@) ours where owner <> chosen order by kind desc loop
        if pg_has_role(item.owner, 'usage') then
            execute format('alter %s %s owner to %s', item.kind, item.sql_name, chosen::regrole);
        elsif item.source is not null and item.name !~ '_v2$' then
            -- A colleague's trigger function. The schema's owner may drop it, and its body is written anew below.
            definitions := array(
                select format('%s; alter table %s enable always trigger %I', pg_get_triggerdef(t.oid), tgrelid::regclass, tgname)
                from pg_trigger t join pg_class c on c.oid = tgrelid
                where tgfoid = item.id and tgparentid = 0 and relpersistence <> 't' and pg_has_role(relowner, 'usage')
            );
            execute format('drop function %s cascade', item.sql_name);
            execute format('create function %s returns trigger language plpgsql as ''begin return null; end''', item.sql_name);
            execute format('alter function %s owner to %s; %s', item.sql_name, chosen::regrole, array_to_string(definitions, '; '));
        else
            raise '% belongs to %, and not to the schema''s owner', item.sql_name, item.owner::regrole using errcode = 'LV001',
                hint = 'run this once as a superuser, or as a member of both roles';
        end if;
    end loop;
    if is_installed and to_regclass('levee.migrations') is not null then
        lock table levee.migrations in share update exclusive mode;
    end if;
    perform set_config('role', pg_get_userbyid(chosen), true);
end
