-- Writes a trigger function, and lets only its owner put it on a table.
declare
    signature text := 'levee.@name@()';
    wanted text := @source@;
    present text := (select prosrc from pg_proc where oid = to_regprocedure(signature));
    item record;
begin
    if present is distinct from wanted then
        @before_change@
        execute format('create or replace function %s returns trigger language plpgsql security definer as %L', signature, wanted);
        execute format('alter function %s owner to %s', signature, (select relowner::regrole from pg_class where oid = 'levee.changes'::regclass));
    end if;
    for item in
        select grantee from pg_proc, aclexplode(coalesce(proacl, acldefault('f', proowner)))
        where oid = signature::regprocedure and grantee <> proowner and (grantee <> 0 or not @is_public@)
    loop
        execute format('revoke all on function %s from %s cascade', signature,
            case item.grantee when 0 then 'public' else item.grantee::regrole::text end);
    end loop;
    -- Whoever adds a partition must be allowed the function. That one then checks where it runs.
    if @is_public@ and not has_function_privilege('public', signature, 'execute') then
        execute format('grant execute on function %s to public', signature);
    end if;
end
