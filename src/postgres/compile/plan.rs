//! What a route's plan and locks reveal, without running it.

use serde_json::Value;
use sqlx::Row;

use crate::postgres::{Error, Session, quote};
use crate::route::{Location, Param};

/// A sequential scan of more rows than this earns a warning.
const LARGE_TABLE_ROWS: i64 = 10_000;
/// The planner works out what a policy makes of a setting, so that needs a value of its type. The first is
/// a number and a UUID at once.
const STAND_INS: [&str; 3] = ["00000000000000000000000000000000", "{}", ""];

#[derive(Default)]
pub struct Explained {
    pub cost: f64,
    pub locks_rows: bool,
    /// Tables, with their estimated rows.
    pub large_scans: Vec<(String, i64)>,
}

/// Every relation that the statement names, directly or through views and row policies.
///
/// Parsing and rewriting lock exactly those until the transaction ends. Unlike a plan, that
/// loses no pruned partition or constant-false branch, and it needs no right to create anything.
/// It must come before any query on the catalog, which would add its own locks.
pub async fn locked_relations(session: &mut Session) -> Result<Vec<u32>, Error> {
    let sql = "select array(select distinct relation::int8 from pg_lock_status() where pid = pg_backend_pid() and \
               locktype = 'relation')";
    Ok(session.row(sql).await?.try_get::<Vec<i64>, _>(0)?.into_iter().map(|id| id as u32).collect())
}

/// Every parameter is text, also one that the SQL does not mention.
pub fn prepare(name: &str, params: usize, sql: &str) -> String {
    let types = if params == 0 { String::new() } else { format!("({})", vec!["text"; params].join(", ")) };
    format!("prepare {name}{types} as {sql}")
}

/// Plans the prepared statement for unknown values. This also checks the role's privileges.
pub async fn generic_plan(session: &mut Session, prepared: &str, params: usize) -> Result<Value, Error> {
    let arguments = if params == 0 { String::new() } else { format!("({})", vec!["null"; params].join(", ")) };
    let row = session
        .row(format!(
            "set local plan_cache_mode = force_generic_plan; explain (format json, verbose) execute \
             {prepared}{arguments}"
        ))
        .await?;
    Ok(serde_json::from_str(row.try_get_unchecked(0)?).unwrap_or_default())
}

pub fn cost_of(plan: &Value) -> f64 {
    plan[0]["Plan"]["Total Cost"].as_f64().unwrap_or(f64::INFINITY)
}

/// Plans the prepared statement under settings that it accepts, and leaves those in force.
pub async fn explain(session: &mut Session, prepared: &str, params: &[Param]) -> Result<Explained, Error> {
    if params.iter().all(|param| param.setting.is_none()) {
        return explain_as_set(session, prepared, params.len()).await;
    }
    for stand_in in STAND_INS {
        let call = |param: &Param| {
            let value = if param.location == Location::Claim(Vec::new()) { "{}" } else { stand_in };
            Some(format!("set_config({}, '{value}', true)", quote::literal(param.setting.as_ref()?)))
        };
        let calls = Vec::from_iter(params.iter().filter_map(call)).join(", ");
        let attempt = async {
            session.run(format!("savepoint stand_in; select {calls}")).await?;
            explain_as_set(session, prepared, params.len()).await
        };
        match attempt.await {
            Err(error) if !error.is_transient() && !error.code().starts_with("42") => {
                session.run("rollback to stand_in").await?
            }
            other => return other,
        };
    }
    Ok(Explained::default())
}

async fn explain_as_set(session: &mut Session, prepared: &str, params: usize) -> Result<Explained, Error> {
    let json = generic_plan(session, prepared, params).await?;
    let (mut plan, mut scanned) = (Explained { cost: cost_of(&json), ..Explained::default() }, Vec::new());
    // Each node, and whether a LIMIT above it stops it early.
    let mut nodes = vec![(&json[0]["Plan"], false)];
    while let Some((node, is_cut_short)) = nodes.pop() {
        let kind = node["Node Type"].as_str().unwrap_or_default();
        plan.locks_rows |= kind == "LockRows";
        if let ("Seq Scan", Some(schema), Some(name)) = (kind, node["Schema"].as_str(), node["Relation Name"].as_str())
            && (!is_cut_short || node.get("Filter").is_some())
        {
            scanned.push(format!("({}, {})", quote::literal(schema), quote::literal(name)));
        }
        let stops_early = kind == "Limit" || (is_cut_short && kind == "Subquery Scan");
        nodes.extend(node["Plans"].as_array().into_iter().flatten().map(|child| (child, stops_early)));
    }
    if !scanned.is_empty() {
        // A table that was never analyzed has no row estimate, only a size.
        let sql = format!(
            "select format('%s.%s', nspname, relname), estimate from pg_class c join pg_namespace n on n.oid = \
             relnamespace, lateral (select (case when reltuples > 0 then reltuples else pg_relation_size(c.oid) / 100 \
             end)::int8 as estimate) e where (nspname, relname) in ({}) and estimate > {LARGE_TABLE_ROWS} order by 1",
            scanned.join(", ")
        );
        for row in session.run(sql).await? {
            plan.large_scans.push((row.try_get(0)?, row.try_get(1)?));
        }
    }
    Ok(plan)
}
