//! Levee touches only what it made, and is not confused by a user's objects or role of the same name.

use super::*;

#[test]
fn a_users_table_in_the_schema_is_watched_and_outlives_a_revert() {
    let postgres = Postgres::start();
    postgres.as_superuser(
        "create role levee login; alter database postgres owner to levee; alter table item owner to levee",
    );
    let config = as_role(Config::new(&postgres).item(BY_ROW), &postgres, "levee");
    let output = migrate_as(&config, &postgres, "levee").succeeded();

    let mut owner = postgres.session_as("levee");
    owner.run("create table orders (value text); insert into orders values ('old')");
    owner.run("create function stamp() returns trigger language plpgsql as 'begin return new; end'");
    owner.run("create trigger levee_stamp before update on item for each row execute function stamp()");
    assert_eq!(owner.run("select relnamespace::regnamespace from pg_class where relname = 'orders'"), "levee");
    let config = config.one("/orders", "select value from orders", "watch = true");
    migrate_as(&config, &postgres, "levee").succeeded();
    let levee = config.serve();
    levee.get("/orders");
    owner.run("update orders set value = 'new'");
    assert_eq!(levee.get_strict("/orders").value(), "new");
    drop(levee);

    config.run(&["migrate", "--revert", "--database-url", &postgres.url_as("levee")]).succeeded();
    let left = "select string_agg(name, ' ' order by name) from (
        select relname from pg_class where relnamespace = 'levee'::regnamespace
        union select proname from pg_proc where pronamespace = 'levee'::regnamespace
        union select tgname from pg_trigger where not tgisinternal) found(name)";
    assert_eq!(owner.run(left), "levee_stamp orders stamp");
    assert!(output.stderr.contains("alter role levee set search_path"), "{}", output.stderr);
}

#[test]
fn levees_own_objects_hide_no_table_from_a_role_named_levee() {
    let postgres = Postgres::start();
    postgres.sql("create table positions (value text); insert into positions values ('ours')");
    postgres.as_superuser("create role levee login; grant select on item, positions to levee");
    let config = as_role(Config::new(&postgres), &postgres, "levee").one(
        "/positions",
        "select value from positions",
        "watch = true",
    );
    let output = config.run(&["migrate"]).succeeded();
    assert_eq!(config.serve().get_strict("/positions").value(), "ours");
    assert!(output.stderr.contains("will hide your positions"), "{}", output.stderr);
}

#[test]
fn a_users_own_schema_named_levee_is_left_alone() {
    let postgres = Postgres::start();
    postgres.as_superuser("create role levee login");
    postgres.sql(
        "create schema levee; grant usage on schema levee to levee; create table levee.item as select 1 id, 'theirs' as value;
         create table levee.log (line text); grant select on item, levee.item to levee",
    );
    let config = Config::new(&postgres).item(BY_ROW);
    let refused = config.run(&["migrate"]);
    assert!(refused.code == 1 && refused.stderr.contains("table levee.item, table levee.log"), "{}", refused.stderr);
    config.run(&["migrate", "--revert"]).succeeded();
    assert_eq!(postgres.sql("select count(*) from levee.log"), "0");
    assert_eq!(as_role(Config::new(&postgres).item(""), &postgres, "levee").serve().get("/items/1").value(), "theirs");
}

#[test]
fn a_schema_that_a_stranger_made_is_not_used() {
    let postgres = Postgres::start();
    postgres.as_superuser("create role stranger; create schema levee authorization stranger");
    let refused = migrate_as(&Config::new(&postgres).item(BY_ROW), &postgres, "postgres");
    assert!(refused.code == 1 && refused.stderr.contains("belongs to stranger"), "{}", refused.stderr);

    // One that a superuser prepared is, once that has let the reader in.
    postgres.as_superuser("alter schema levee owner to postgres; grant all on schema levee to keeper");
    let config = Config::new(&postgres).item(BY_ROW);
    assert!(config.run(&["migrate"]).succeeded().stderr.contains("grant usage on schema levee to reader"));
    migrate_as(&config, &postgres, "postgres").succeeded();
    assert_is_watched(&config.migrate().serve(), &postgres);
}
