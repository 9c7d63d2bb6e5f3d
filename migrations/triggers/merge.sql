
        -- From here on a key's value is recorded once for each set of aspects, and past 64 values as NULL, which
        -- is any. The setting lists what has been: `|2{aspects}=value|`, or `|2{aspects}*|` for any value of key 2.
        known := pg_catalog.concat(pg_catalog.current_setting('levee.@name@_known', true));
        for place in 1..@places@ loop
            key_prefix := pg_catalog.concat('|', place, noted.f1);
            continue when pg_catalog.strpos(known, pg_catalog.concat(key_prefix, '*|')) operator(pg_catalog.>) 0;
            foreach key_value in array array[noted.f2[place], noted.f3[place]] loop
                continue when key_value is null and (@bases@)::pg_catalog.int8[] is not null;
                item := pg_catalog.concat(key_prefix, '=', pg_catalog.replace(pg_catalog.replace(key_value, '/', '//'), '|', '/!'), '|');
                continue when pg_catalog.strpos(known, item) operator(pg_catalog.>) 0;
                if pg_catalog.length(known) operator(pg_catalog.>) 65536 then@give_up@
                elsif pg_catalog.cardinality(pg_catalog.string_to_array(known, key_prefix)) operator(pg_catalog.>) 64 then
                    key_value := null;
                    item := pg_catalog.concat(key_prefix, '*|');
                end if;
                -- The marks for any value come first, where they are found soonest.
                known := case when key_value is null then pg_catalog.concat(item, known) else pg_catalog.concat(known, item) end;
                ignored := pg_catalog.set_config('levee.@name@_known', known, true);
                insert into levee.changes (tag, aspects, bases, old_values)
                values ('@table@', noted.f1, ((@bases@)::pg_catalog.int8[])[place:place], array[key_value]);
                exit when key_value is null;
            end loop;
        end loop;
        return null;
