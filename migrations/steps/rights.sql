-- Lets Levee's roles call its functions, and takes away every other right that could do harm.
declare
    wanted oid[] := @roles@;
    -- A role that one of the wanted groups covers needs no grant of its own, and leaves with its membership.
    users oid[] := wanted || array(
        select earlier from unnest(current_setting('levee.users')::oid[]) earlier
        where @keeps_users@ and not exists (select from unnest(wanted) wider where pg_has_role(earlier, wider, 'usage'))
    );
    -- One that may read the epoch was given that for backups, and keeps its way in.
    dismissed oid[] := array(
        select unnest(current_setting('levee.users')::oid[]) except select unnest(users)
        except select grantee from pg_class, aclexplode(relacl) where oid = 'levee.epoch'::regclass
    );
    called text[] := '{append, beat, broadcast, cut, definitions, plan_id, publication_version, read, review, row_rules,
        row_rules_as_planned, shape, shape_of, tree, trigger_version, trim}';
    watched oid[] := @watched@ || array(
        select tgrelid from pg_trigger join (@ours@) ours on id = tgfoid and source is not null
        join pg_class c on c.oid = tgrelid where relpersistence <> 't' and not relispartition
    );
    item record;
    member oid;
    grantee_name text;
begin
    for item in
        select kind, sql_name, grantee, privilege_type from (@ours@) ours, aclexplode(rights)
        where source is null and grantee <> owner and not (
            not is_grantable and case
                when kind = 'routine' then grantee = any (users) and name = any (called)
                when privilege_type <> 'SELECT' then false
                when name = 'migrations' then grantee <> all (dismissed)
                when name not in ('changes', 'log') then true
                -- They hold the tables' keys. A role that backs up the database knows those anyway.
                else grantee <> 0 and not exists (
                    select from pg_class c, pg_roles r where c.oid = any (watched) and r.oid = grantee
                        and (not has_table_privilege(grantee, c.oid, 'select') or relrowsecurity and not rolbypassrls)
                )
            end
        )
    loop
        execute format('revoke %s on %s %s from %s cascade', item.privilege_type, replace(item.kind, 'view', 'table'), item.sql_name,
            case item.grantee when 0 then 'public' else item.grantee::regrole::text end);
    end loop;

    for item in
        select grantee, privilege_type from pg_namespace, aclexplode(nspacl)
        where nspname = 'levee' and grantee <> nspowner and pg_has_role(nspowner, 'usage')
            and grantee <> (select owner from (@ours@) ours where name = 'changes')
            and (privilege_type = 'CREATE' or grantee = any (dismissed))
    loop
        execute format('revoke %s on schema levee from %s cascade', item.privilege_type,
            case item.grantee when 0 then 'public' else item.grantee::regrole::text end);
    end loop;

    foreach member in array array_remove(users, (select owner from (@ours@) ours where name = 'changes')) loop
        grantee_name := case member when 0 then 'public' else member::regrole::text end;
        -- A grant on a schema makes every session plan its statements again, so none is repeated.
        if not exists (select from pg_namespace, aclexplode(nspacl) where nspname = 'levee' and grantee = member) then
            execute format('grant usage on schema levee to %s', grantee_name);
        end if;
        execute format('grant select on levee.migrations to %s; grant execute on routine %s to %1$s', grantee_name, (
            select string_agg(sql_name, ', ') from (@ours@) ours where kind = 'routine' and name = any (called)
        ));
    end loop;
end
