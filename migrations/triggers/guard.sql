
    -- Anyone may put this function on a table, so it ignores all but the watched one and its partitions.
    begin
        if coalesce(pg_catalog.pg_partition_root(tg_relid), tg_relid::pg_catalog.regclass) operator(pg_catalog.=) pg_catalog.to_regclass(@relation@) is not true then
            perform from pg_catalog.pg_partition_ancestors(tg_relid) where relid operator(pg_catalog.=) pg_catalog.to_regclass(@relation@);
            if not found then
                return null;
            end if;
        end if;
    exception when others then
        null;
    end;
