-- These triggers fire only where a subscription applies changes, and so cost other writers nothing.
declare
    target regclass;
begin
    insert into levee.migrations (version) select 3 where 3 not in (select version from levee.migrations);
    -- Writers wait for the last.
    foreach target in array '{levee.log, levee.changes}'::regclass[] loop
        if not exists (select from pg_trigger where tgrelid = target and tgname = 'skip_on_subscriber') then
            execute format('create trigger skip_on_subscriber before insert on %s for each row execute function levee.skip_on_subscriber()', target);
        end if;
        if exists (select from pg_trigger where tgrelid = target and tgname = 'skip_on_subscriber' and tgenabled <> 'R') then
            execute format('alter table %s enable replica trigger skip_on_subscriber', target);
        end if;
    end loop;
end
