//! Warns of what can change a watched route's answer without a trigger firing.

use sqlx::Row;

use super::relations::Relation;
use super::{Error, Report, Session};
use crate::config::Place;
use crate::postgres::quote;
use crate::route::{Statement, Watch};

const CLOCK_WORDS: [&str; 5] = ["current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"];
const CHANGING_FUNCTIONS: [&str; 8] = [
    "now",
    "clock_timestamp",
    "statement_timestamp",
    "transaction_timestamp",
    "timeofday",
    "age",
    "random",
    "gen_random_uuid",
];

pub async fn warn(
    session: &mut Session,
    statement: &Statement,
    relations: &[Relation],
    watch: &Watch,
    place: Place,
    report: &mut Report<'_>,
) -> Result<(), Error> {
    for Relation { name, kind, has_foreign_members, .. } in relations {
        let what = match kind {
            _ if name.schema == "pg_catalog" && *kind != 'v' => "the system catalog",
            'm' => "the materialized view",
            'f' => "the foreign table",
            _ if *has_foreign_members => "foreign partitions of",
            _ => continue,
        };
        report.warn(
            place,
            format!("reads {what} {name}, whose changes cannot be watched"),
            "only `ttl` or a purge will bring them; strict reads do not cover them",
        );
    }

    let definitions: Vec<Statement> =
        relations.iter().filter_map(|relation| Statement::scan(&relation.definition).ok()).collect();
    let statements = || definitions.iter().chain([statement]);
    let clock_words =
        statements().flat_map(Statement::words).filter(|word| CLOCK_WORDS.contains(word)).map(str::to_owned);
    let changing_calls = statements()
        .flat_map(Statement::calls)
        .filter(|call| CHANGING_FUNCTIONS.contains(call))
        .map(|call| format!("{call}()"));
    for word in clock_words.chain(changing_calls) {
        report.warn(
            place,
            format!("uses {word}, which changes without any write"),
            "only `ttl` will bring that; pass the value as a parameter if it must be exact",
        );
    }

    let calls: Vec<String> = statements().flat_map(Statement::calls).map(quote::literal).collect();
    let sql = format!(
        "select distinct proname::text from pg_proc where proname = any (array[{}]::name[]) and pronamespace <> \
         'pg_catalog'::regnamespace and provolatile <> 'i'",
        calls.join(", ")
    );
    for row in session.run(sql).await? {
        let function: &str = row.try_get(0)?;
        report.warn(
            place,
            format!("calls the function {function}(), inside which Levee cannot see"),
            "if it reads tables, list them in `watch`",
        );
    }

    for table in watch.tables().filter(|table| !table.rows.is_empty()) {
        let name = table.name.name.as_str();
        let reads: usize = statements()
            .map(|statement| {
                let words: Vec<&str> =
                    statement.words().filter(|word| *word != table.name.schema && *word != "only").collect();
                words.windows(2).filter(|pair| matches!(pair[0], "from" | "join") && pair[1] == name).count()
            })
            .sum();
        if reads > table.rows.len() {
            report.warn(
                place,
                format!("reads {} {reads} times, but watches only the rows that match", table.name),
                "if it also reads other rows of that table, take the table out of the list so that it is watched whole",
            );
        }
    }
    Ok(())
}
