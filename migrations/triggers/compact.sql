
    -- One call in 64. random() would disturb a writer who has called setseed().
    if (pg_catalog.date_part('microseconds', pg_catalog.clock_timestamp())::pg_catalog.int4 operator(pg_catalog.%) 64) operator(pg_catalog.=) 0 then
        perform levee.compact();
    end if;
