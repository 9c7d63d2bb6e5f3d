
    -- A subscriber with `default_transaction_read_only` applies writes, and may make none of its own.
    -- Instances see this lock for as long as its worker lives, and then do not trust the trigger.
    if pg_catalog.current_setting('transaction_read_only') operator(pg_catalog.=) 'on' then
        perform pg_catalog.pg_try_advisory_lock_shared(1818588773, 3);
        return null;
    end if;
