//! Drops the witnesses that this role may not run, or that would cost much more than the answer.

use std::collections::BTreeSet;

use crate::postgres::compile::plan;
use crate::postgres::{Error, Session};
use crate::route::plan::Plan;

/// By the planner's estimates, witnesses may cost this many times the route's query, and this much more.
const TIMES_THE_QUERY: f64 = 4.0;
const ALLOWANCE: f64 = 1000.0;
/// However slow the query is, they must not bring it much nearer to its timeout.
const MOST_COST: f64 = 20_000.0;

pub async fn vet(session: &mut Session, plan: &mut Plan, params: usize, query_cost: f64) -> Result<(), Error> {
    let (in_use, most) = (plan.witnesses_in_use(), MOST_COST.min(query_cost * TIMES_THE_QUERY + ALLOWANCE));
    if in_use.is_empty() || cost(session, &plan.witness_sql(&in_use), params).await?.is_ok_and(|cost| cost <= most) {
        return Ok(());
    }
    let mut kept = BTreeSet::new();
    for witness in in_use {
        if !plan.witnesses_in_use().contains(&witness) {
            continue;
        }
        let tried = plan.with_needs(kept.iter().copied().chain([witness]));
        let what = &plan.witnesses[witness].description;
        let why = match cost(session, &plan.witness_sql(&tried), params).await? {
            Ok(cost) if cost <= most => {
                kept = tried;
                continue;
            }
            Ok(_) => format!("looking up {what} would cost too much; an index may help"),
            Err(refusal) => format!("Levee cannot look up {what} ({refusal})"),
        };
        plan.refuse_witness(witness, &why);
    }
    Ok(())
}

/// The inner error is Postgres's refusal of this statement.
async fn cost(session: &mut Session, sql: &str, params: usize) -> Result<Result<f64, Error>, Error> {
    let name = format!("levee_{:016x}", fastrand::u64(..));
    let prepared = session.run(format!("savepoint witness; {}", plan::prepare(&name, params, sql))).await;
    // A prepared statement outlives a rollback.
    let (cost, deallocate) = match prepared {
        Ok(_) => (
            plan::generic_plan(session, &name, params).await.map(|plan| plan::cost_of(&plan)),
            format!("deallocate {name}"),
        ),
        Err(error) => (Err(error), String::new()),
    };
    session.run(format!("rollback to witness; {deallocate}")).await?;
    match cost {
        Err(error) if error.is_transient() => Err(error),
        other => Ok(other),
    }
}
