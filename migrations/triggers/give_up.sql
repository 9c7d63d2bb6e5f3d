
        ignored := pg_catalog.set_config('levee.@name@_seen', '-1', true);
        insert into levee.changes (tag) values ('@table@'), ('@bulk@');
        return null;
