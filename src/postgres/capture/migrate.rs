//! `levee migrate`: the schema `levee`, its triggers and its grants, as steps that can be
//! printed, and run any number of times.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sqlx::Row;
use tokio::time::{Instant, sleep};

use super::triggers;
use crate::postgres::{Compiled, Error, Session, quote};
use crate::route::RelationName;

/// Released migrations are never edited. A change is a new file at the end.
const MIGRATIONS: [&str; 1] = [include_str!("../../../migrations/0001_log.sql")];
pub const SCHEMA_VERSION: i32 = MIGRATIONS.len() as i32;

/// Writers queue behind a lock that we wait for, so we wait briefly and come back later.
const OPEN_STEP: &str = "begin isolation level read committed read write;\nset local client_min_messages = \
                         warning;\nselect pg_advisory_xact_lock(1818588773, 2);\nset local lock_timeout = '100ms';\n";
const RETRY_PAUSE: Duration = Duration::from_millis(400);

pub struct Step {
    pub title: String,
    sql: String,
}

pub struct Migration(pub Vec<Step>);

fn step(title: String, body: &str) -> Step {
    Step { title, sql: format!("{OPEN_STEP}{body}commit;\n") }
}

impl Migration {
    /// `roles` may use the log, as may every role that can read one of the routes' relations.
    pub async fn up(session: &mut Session, routes: &[Compiled], roles: &[String]) -> Result<Self, Error> {
        let mut body = "create schema if not exists levee;\ncreate table if not exists levee.migrations (version \
                        integer primary key, applied_at timestamptz not null default now());\n"
            .to_owned();
        for (version, sql) in (1..).zip(MIGRATIONS) {
            let script = quote::dollars(&format!("\n{sql}"), "migration");
            let once = format!(
                "
begin
if not exists (select from levee.migrations where version = {version}) then
    execute {script};
    insert into levee.migrations (version) values ({version});
end if;
end
"
            );
            body += &format!("do {};\n", quote::dollars(&once, "once"));
        }
        let mut steps = vec![step(format!("schema levee, version {SCHEMA_VERSION}"), &body)];

        let mut tables: BTreeMap<&RelationName, BTreeSet<&str>> = BTreeMap::new();
        for table in routes.iter().filter_map(|compiled| compiled.route.watch.as_ref()).flat_map(|watch| watch.tables())
        {
            tables.entry(&table.name).or_default().extend(table.captured_columns.iter().map(String::as_str));
        }
        for (table, columns) in tables {
            steps.push(step(format!("triggers on {table}"), &triggers::install(table, &Vec::from_iter(columns))));
        }

        let mut readers = readers(session, routes).await?;
        readers.extend(roles.iter().cloned());
        if !readers.is_empty() {
            let list = readers.iter().map(|role| quote::identifier(role)).collect::<Vec<_>>().join(", ");
            let grants = format!(
                "grant usage on schema levee to {list};\ngrant select on levee.migrations to {list};\ngrant execute \
                 on all functions in schema levee to {list};\n"
            );
            steps.push(step(format!("use of the log for {}", Vec::from_iter(readers).join(", ")), &grants));
        }
        Ok(Self(steps))
    }

    /// Removes the triggers of every config file, one table at a time, and then the schema.
    pub async fn down(session: &mut Session) -> Result<Self, Error> {
        let rows = session
            .run(
                "select format('%I.%I', n.nspname, relname), string_agg(format(E'drop trigger if exists %I on \
                 %I.%I;\\n', tgname, n.nspname, relname), '' order by tgname) from pg_trigger join pg_proc p on p.oid \
                 = tgfoid join pg_class c on c.oid = tgrelid join pg_namespace n on n.oid = relnamespace where \
                 pronamespace = to_regnamespace('levee') and tgparentid = 0 group by 1 order by 1",
            )
            .await?;
        let mut steps = Vec::new();
        for row in rows {
            steps.push(step(format!("no triggers on {}", row.try_get::<&str, _>(0)?), row.try_get(1)?));
        }
        steps.push(step("no schema levee".into(), "drop schema if exists levee cascade;\n"));
        Ok(Self(steps))
    }

    pub fn script(&self) -> String {
        self.0.iter().map(|step| format!("-- {}\n{}\n", step.title.escape_debug(), step.sql)).collect()
    }
}

impl Step {
    /// Tries again for as long as `patience` allows while a lock is not to be had.
    pub async fn run(
        &self,
        session: &mut Session,
        patience: Duration,
        mut on_retry: impl FnMut(),
    ) -> Result<(), Error> {
        let began = Instant::now();
        loop {
            match session.run(&self.sql).await {
                Err(error) if matches!(error.code(), "55P03" | "40P01") && began.elapsed() < patience => {
                    session.run("rollback").await?;
                    on_retry();
                    sleep(RETRY_PAUSE.mul_f64(1.0 + fastrand::f64())).await;
                }
                other => return other.map(drop),
            }
        }
    }
}

async fn readers(session: &mut Session, routes: &[Compiled]) -> Result<BTreeSet<String>, Error> {
    let relations: BTreeSet<String> =
        routes.iter().flat_map(|compiled| &compiled.relation_ids).map(u32::to_string).collect();
    let sql = format!(
        "select rolname::text from pg_roles r where not rolsuper and rolname !~ '^pg_' and rolname <> current_user \
         and exists (select from pg_class c where c.oid = any ('{{{}}}') and relnamespace <> \
         'pg_catalog'::regnamespace and has_any_column_privilege(r.oid, c.oid, 'select'))",
        Vec::from_iter(relations).join(",")
    );
    session.run(sql).await?.iter().map(|row| Ok(row.try_get(0)?)).collect()
}
