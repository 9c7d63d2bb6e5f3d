//! Levee as a guest in someone else's database.

mod backups;
mod blind_spots;
mod life;
mod locks;
mod names;
mod privileges;
mod subscribers;

use crate::support::process::run;
use crate::support::*;

const BY_ROW: &str = "watch = ['item.id = :id']";

/// A type whose cast to text says who ran it.
pub const TELLTALE: &str = "
    create type pg_temp.telltale as enum ('a');
    create function pg_temp.tell(pg_temp.telltale) returns text language sql
        as $$ select set_config('test.ran_as', current_user, false) $$;
    create cast (pg_temp.telltale as text) with function pg_temp.tell";
pub const RAN_AS: &str = "select coalesce(current_setting('test.ran_as', true), 'nobody')";

/// Caches an item, changes it, and reads it again.
#[track_caller]
fn assert_is_watched(levee: &Levee, postgres: &Postgres) {
    eventually("it is cached", || levee.get_strict("/items/1").source() == "l1");
    let value = postgres.sql("update item set value = value || '!' where id = 1 returning value");
    assert_eq!(levee.get_strict("/items/1").value(), value);
}

/// The command in backticks that starts so.
#[track_caller]
fn quoted<'a>(notes: &'a str, start: &str) -> &'a str {
    notes.split('`').find(|part| part.starts_with(start)).unwrap_or_else(|| panic!("{notes}"))
}

fn as_role(config: Config, postgres: &Postgres, role: &str) -> Config {
    config.set("postgres.url", format!("'{}'", postgres.url_as(role)))
}

fn migrate_as(config: &Config, postgres: &Postgres, role: &str) -> levee::Output {
    config.run(&["migrate", "--database-url", &postgres.url_as(role)])
}

/// Makes `item` a partitioned table, with one partition for ids up to 100.
fn partition_item(postgres: &Postgres) {
    postgres.sql(
        "alter table item rename to first_items;
         create table item (id integer primary key, value text not null) partition by range (id);
         alter table item attach partition first_items for values from (1) to (101)",
    );
}
