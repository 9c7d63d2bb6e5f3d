-- Drops what Levee made, and the schema if nothing else is in it.
declare
    item record;
begin
    if not exists (select from (@ours@) ours where name in ('changes', 'log', 'unseen_by')) then
        return;
    end if;
    for item in select * from (@ours@) ours order by kind, source is null loop
        -- Only triggers can depend on a trigger function.
        execute format('drop %s %s %s', item.kind, item.sql_name,
            case when item.source is not null or item.name = 'skip_on_subscriber' then 'cascade' end);
    end loop;
    begin
        drop schema levee;
    exception when dependent_objects_still_exist or insufficient_privilege then
        null;
    end;
end
