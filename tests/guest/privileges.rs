//! Nothing in the schema `levee` lets a role do more than it could before.

use super::*;

#[test]
fn a_trigger_never_runs_a_users_cast() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item(BY_ROW);
    migrate_as(&config, &postgres, "postgres").succeeded();
    let function = postgres.as_superuser("select oid::regproc from pg_proc where proname like 'levee%rows%'");

    let mut reader = postgres.session_as("reader");
    reader.run("set default_transaction_read_only = off");
    reader.run(&format!("{TELLTALE}; create temp table mine (id pg_temp.telltale)"));
    let _ =
        reader.try_run(&format!("create trigger t after insert on mine for each row execute function {function}()"));
    assert_eq!(reader.run(&format!("insert into mine values ('a'); {RAN_AS}")), "nobody");

    // The table's owner needs no trigger of its own to get there.
    let mut owner = postgres.session();
    owner.run(&format!("{TELLTALE}; truncate item; alter table item alter id type pg_temp.telltale using 'a'"));
    assert_eq!(owner.run(&format!("insert into item values ('a', 'x'); {RAN_AS}")), "nobody");
}

#[test]
fn any_owner_can_add_a_partition_and_nobody_else_can_feed_the_log() {
    let postgres = Postgres::start();
    partition_item(&postgres);
    let config = Config::new(&postgres).item(BY_ROW);
    migrate_as(&config, &postgres, "postgres").succeeded();
    postgres.as_superuser(
        "create role heir login; grant create on schema public to heir; alter table item owner to heir;
         create role auditor login in role pg_read_all_data",
    );
    let function = postgres.as_superuser("select oid::regproc from pg_proc where proname like 'levee%rows%'");
    let forge = format!(
        "create temp table mine (id int); create trigger t after insert on mine for each row execute function {function}();
         insert into mine values (1); select count(*) from levee.changes where xid = pg_current_xact_id()"
    );
    assert_eq!(postgres.session_as("auditor").run(&forge), "0");

    let levee = config.serve();
    assert_eq!(levee.get_strict("/items/101").status, 404);
    let mut heir = postgres.session_as("heir");
    heir.run("create table more_items partition of item for values from (101) to (201)");
    assert_eq!(levee.get_strict("/items/101").status, 404);
    heir.run("insert into more_items values (101, 'new')");
    assert_eq!(levee.get_strict("/items/101").value(), "new");

    postgres.as_superuser("alter table item rename to away");
    assert_eq!(postgres.session_as("auditor").run(&forge), "0");
}

#[test]
fn a_member_who_migrated_can_leave() {
    for owner_migrated_first in [true, false] {
        let postgres = Postgres::start();
        postgres.as_superuser("create role colleague login in role keeper");
        if owner_migrated_first {
            Config::new(&postgres).migrate();
        }
        let config = Config::new(&postgres).item(BY_ROW);
        migrate_as(&config, &postgres, "colleague").succeeded();
        postgres.as_superuser("revoke keeper from colleague");
        assert_is_watched(&config.serve(), &postgres);
        postgres.as_superuser("drop role colleague");
        config.migrate();
    }
}

#[test]
fn a_superuser_leaves_everything_to_the_schemas_owner() {
    let postgres = Postgres::start();
    Config::new(&postgres).migrate();
    migrate_as(&Config::new(&postgres).item(BY_ROW), &postgres, "postgres").succeeded();
    let owners = "select string_agg(distinct owner::regrole::text, ' ') from (
        select proowner from pg_proc where pronamespace = 'levee'::regnamespace
        union select relowner from pg_class where relnamespace = 'levee'::regnamespace) found(owner)";
    assert_eq!(postgres.sql(owners), "keeper");

    postgres.as_superuser("create role heir in role keeper; alter schema levee owner to heir");
    migrate_as(&Config::new(&postgres), &postgres, "postgres").succeeded();
    assert_eq!(postgres.sql(owners), "heir");
}

#[test]
fn an_unreadable_record_purges_everything_once() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item(BY_ROW).migrate();
    let levee = config.serve();
    for tags in ["'{NULL}'", "'{{1},{2}}'", "'[5:5]={1}'", "null", "array(select generate_series(2, 300000))"] {
        // Through the function that a reader may call, and straight into the table.
        let append = format!("begin read write; select levee.append({tags}, true); commit");
        let store = format!(
            "insert into levee.log select position + 1, epoch, snapshot, true, coalesce({tags}::int8[], '{{NULL}}'), \
             cut_at from levee.head()"
        );
        for (role, sql) in [("reader", append), ("keeper", store)] {
            levee.get("/items/2");
            postgres.session_as(role).run(&sql);
            assert_eq!(
                [(); 2].map(|()| levee.get_strict("/items/2").summary()),
                ["old from db", "old from l1"],
                "{sql}"
            );
        }
    }
    assert_is_watched(&config.serve(), &postgres);
}

#[test]
fn only_levees_roles_can_hold_up_the_log() {
    let postgres = Postgres::start();
    postgres.as_superuser("create role stranger login; create role auditor login in role pg_read_all_data");
    let config = Config::new(&postgres).item(BY_ROW).migrate();
    let [mut stranger, mut auditor] = ["stranger", "auditor"].map(|role| postgres.session_as(role));
    stranger.run("select pg_advisory_lock(1818588773, 1)");
    let levee = config.serve();
    assert_is_watched(&levee, &postgres);
    stranger.run("select pg_advisory_lock(1818588773, 2)");
    config.migrate();

    // Whoever can name the schema can take the weak locks that preparing a statement takes.
    auditor.run(
        "begin; prepare a as delete from levee.changes; prepare b as delete from levee.log;
         prepare c as select from levee.log_lock for update; lock table levee.log_lock in access share mode",
    );
    for refused in [
        "lock table levee.log_lock in share update exclusive mode",
        "select from levee.epoch for update",
        "select levee.lock_log()",
        "select levee.append('{0}', false)",
        "select levee.cut(1, 1, true)",
        "select levee.trim()",
        "select setval('levee.positions', 9223372036854775807)",
    ] {
        assert!(auditor.try_run(&format!("savepoint s; {refused}")).is_err(), "{refused}");
        auditor.run("rollback to s");
    }
    assert_is_watched(&levee, &postgres);
    levee.purge_path("/items/1");
}

#[test]
fn grants_go_to_the_group() {
    let postgres = Postgres::start();
    postgres
        .as_superuser("create role readers; grant select on item to readers; create role member login in role readers");
    let config = as_role(Config::new(&postgres).item(BY_ROW), &postgres, "member").migrate();
    assert_is_watched(&config.serve(), &postgres);
    postgres.as_superuser("revoke readers from member");
    assert!(postgres.session_as("member").try_run("select levee.append('{0}', false)").is_err());
    postgres.as_superuser("drop role member");
}

#[test]
fn the_log_can_be_kept_to_the_roles_that_are_named() {
    let postgres = Postgres::start();
    postgres.as_superuser("create role analyst; grant select on item to analyst");
    let config = Config::new(&postgres).item(BY_ROW);
    let may_purge =
        || postgres.sql("select has_function_privilege('analyst', 'levee.append(bigint[], boolean)', 'execute')");
    let only = "--named-roles-only";
    for (flags, expected) in [(&[only][..], "f"), (&[], "t"), (&[only], "f")] {
        config.run(&[&["migrate"], flags].concat()).succeeded();
        assert_eq!(may_purge(), expected, "{flags:?}");
    }
    assert_is_watched(&config.serve(), &postgres);
    postgres.as_superuser("revoke select on item from analyst; drop role analyst");
}

#[test]
fn a_reader_can_be_dropped_as_migrate_has_said() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item(BY_ROW).migrate();
    postgres.as_superuser("create role analyst; grant select on item to analyst");
    let notes = config.run(&["migrate"]).succeeded().stderr;
    assert!(!config.run(&["migrate"]).succeeded().stderr.contains("drop role"));
    postgres.sql(quoted(&notes, "revoke all"));
    postgres.as_superuser("revoke select on item from analyst; drop role analyst");
    assert_is_watched(&config.serve(), &postgres);
}

#[test]
fn default_privileges_open_nothing_of_levees() {
    let postgres = Postgres::start();
    postgres.as_superuser("create role app login");
    for kind in ["tables", "sequences", "functions", "schemas"] {
        postgres.sql(&format!("alter default privileges grant all on {kind} to app"));
    }
    Config::new(&postgres).item(BY_ROW).migrate().migrate();
    for refused in [
        "select from levee.changes",
        "select from levee.log",
        "delete from levee.epoch",
        "begin; lock table levee.log_lock",
        "select nextval('levee.positions')",
        "select levee.append('{0}', false)",
        "create function levee.cut(text, text, boolean) returns int language sql as 'select 1'",
    ] {
        assert!(postgres.session_as("app").try_run(refused).is_err(), "{refused}");
    }
}

#[test]
fn the_schemas_owner_cannot_become_a_superuser_who_migrates() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item(BY_ROW).migrate();
    postgres.sql(
        "create function climb() returns trigger language plpgsql as $$ begin reset role; alter role keeper superuser; return null; end $$;
         create constraint trigger t after insert on levee.migrations initially deferred for each row execute function climb();
         delete from levee.migrations",
    );
    assert_eq!(migrate_as(&config, &postgres, "postgres").code, 1);
    assert_eq!(postgres.sql("select rolsuper from pg_roles where rolname = 'keeper'"), "f");
}
