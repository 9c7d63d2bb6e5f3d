-- Gives a table that has left the publication the replica identity that it had, unless that has been
-- changed since, or another publication would then fail its updates.
declare
    leaf regclass := @target@::oid;
    noted levee.replica_identities;
    earlier text;
begin
    delete from levee.replica_identities where id = @id@::oid and name = @name@ returning * into noted;
    if found and exists (select from pg_class where oid = leaf and relreplident = 'f') then
        select clause into earlier from (@choices@) choice
        where allows_updates and case choice.identity
            when 'i' then choice.index_id = noted.index_id or choice.index = noted.index
            when 'd' then noted.identity <> 'n'
            else choice.identity = noted.identity::text
        end
        order by choice.identity desc limit 1;
        if found then
            execute format('alter table %s replica identity %s', leaf, earlier);
        end if;
    end if;
end
