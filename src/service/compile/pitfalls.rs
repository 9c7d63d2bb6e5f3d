//! Warns of SQL that runs, and silently gives another answer than was meant.

use sqlx::Row;

use crate::config::{Report, RouteSpec};
use crate::postgres::compile::params;
use crate::postgres::{Error, Session, quote};
use crate::route::Returns;
use crate::sql::{Pitfall, pitfalls};
use crate::watch::catalog::relations::Relation;

pub async fn warn(
    session: &mut Session,
    spec: &RouteSpec,
    relations: &[Relation],
    report: &mut Report<'_>,
) -> Result<(), Error> {
    let name = |index: usize| spec.params.get(index).map_or("", |param| &param.name);
    for pitfall in pitfalls(&params::numbered(&spec.statement)) {
        let (cause, help) = match pitfall {
            Pitfall::AtSign(name) => (
                format!("has `@{name}`, which is no parameter but the absolute value of a column"),
                format!("write `:{name}` for a parameter, or else `abs({name})`"),
            ),
            Pitfall::OrderedByParam(index) => (
                format!("orders by `:{}`, which is the same for every row and sorts nothing", name(index)),
                format!("write `order by case when :{} = 'price' then price end, ...`", name(index)),
            ),
            Pitfall::ListOfOne(index) => (
                format!("has `in (:{})`, which compares with one value and takes no list", name(index)),
                format!("write `= any (:{0})` for a list, `<> all (:{0})` for `not in`, or else `= :{0}`", name(index)),
            ),
            Pitfall::ParamInQuotes(name) => (
                format!("has `:{name}` inside quotes, where it is text and no parameter"),
                format!("move it out of them, as in `'%' || :{name} || '%'`"),
            ),
            Pitfall::OnlyCalls(function)
                if spec.returns != Returns::Value && returns_one_row(session, &function).await? =>
            {
                (
                    format!("selects from {function}(), which gives a row of nulls when it finds nothing"),
                    format!(
                        "declare the function `returns setof`, or write `from {function}(...) found where not found is null`"
                    ),
                )
            }
            Pitfall::OnlyCalls(_) => continue,
        };
        report.warn_of_sql(cause, help);
    }
    for Relation { name, .. } in relations.iter().filter(|relation| relation.hides_every_row) {
        report.warn_of_sql(
            format!("reads {name}, whose row security has no policy that lets this role see any row"),
            format!("add one with `create policy ... on {} for select to ... using (...)`", quote::relation(name)),
        );
    }
    Ok(())
}

async fn returns_one_row(session: &mut Session, function: &str) -> Result<bool, Error> {
    let sql = format!(
        "select exists (select from pg_proc p join pg_type t on t.oid = prorettype where proname = {} and p.oid >= 16384 and \
         not proretset and (typtype = 'c' or t.oid = 'record'::regtype))",
        quote::literal(function)
    );
    Ok(session.row(sql).await?.try_get(0)?)
}
