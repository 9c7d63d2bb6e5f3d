-- Drops one trigger. One on someone else's table goes later, with its function.
declare
    target regclass;
    is_copied boolean;
begin
    select c.oid, relkind = 'p' and tgtype & 1 = 1 into target, is_copied
    from pg_trigger join pg_class c on c.oid = tgrelid join pg_namespace n on n.oid = relnamespace
    where nspname = @schema@ and relname = @name@ and tgname = @trigger@ and pg_has_role(relowner, 'usage');
    if found then
        @lock@
        execute format('drop trigger %I on %s', @trigger@, target);
    end if;
end
