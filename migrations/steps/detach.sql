-- A trigger on someone else's table goes later, with its function.
begin
    if (select pg_has_role(relowner, 'usage') from pg_class c join pg_namespace n on n.oid = relnamespace
        where nspname = @schema@ and relname = @name@) then
@drops@    end if;
end
