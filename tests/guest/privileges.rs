//! Nothing in the schema `levee` lets a role do more than it could before.

use super::*;

/// A type whose cast to text says who ran it.
const TELLTALE: &str = "
    create type pg_temp.telltale as enum ('a');
    create function pg_temp.tell(pg_temp.telltale) returns text language sql
        as $$ select set_config('test.ran_as', current_user, false) $$;
    create cast (pg_temp.telltale as text) with function pg_temp.tell";
const RAN_AS: &str = "select coalesce(current_setting('test.ran_as', true), 'nobody')";

#[test]
fn a_trigger_never_runs_a_users_cast() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item(BY_ROW);
    config.run(&["migrate", "--database-url", &postgres.url_as("postgres")]).succeeded();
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
