//! Warns of what can change a watched route's answer without Levee noticing.

use super::definitions::{Doubt, Uses};
use super::relations::Relation;
use crate::diagnosis::Diagnosis;
use crate::route::{Reason, State};
use crate::sql::Statement;

const CHANGING_WORDS: [&str; 11] = [
    "current_date",
    "current_time",
    "current_timestamp",
    "localtime",
    "localtimestamp",
    "regclass",
    "regnamespace",
    "regproc",
    "regrole",
    "regtype",
    "tablesample",
];
/// As dates and times, these read the clock.
const CHANGING_LITERALS: [&str; 4] = ["'now'", "'today'", "'tomorrow'", "'yesterday'"];

pub fn find(statements: &[&Statement], relations: &[Relation], uses: &Uses) -> Vec<Reason> {
    let mut reasons = Vec::new();
    let mut add = |cause: String, help: &str| reasons.push((State::Partial, Diagnosis::new(cause, help)));
    for Relation { name, kind, has_foreign_members, is_levees, .. } in relations {
        let what = match kind {
            'v' => continue,
            _ if matches!(name.schema.as_str(), "pg_catalog" | "information_schema") => "the system catalog",
            _ if *is_levees => "Levee's own table",
            'm' => "the materialized view",
            'f' => "the foreign table",
            'S' => "the sequence",
            _ if *has_foreign_members => "foreign partitions of",
            _ => continue,
        };
        add(
            format!("reads {what} {name}, whose changes cannot be watched"),
            "only `ttl` or a purge will bring them; strict reads do not cover them",
        );
    }

    let mut changing: Vec<String> = Vec::new();
    for statement in statements {
        let text = statement.text().to_lowercase();
        changing.extend(statement.words().filter(|word| CHANGING_WORDS.contains(word)).map(str::to_owned));
        changing.extend(CHANGING_LITERALS.into_iter().filter(|literal| text.contains(literal)).map(str::to_owned));
    }
    for (function, doubt) in &uses.doubts {
        match doubt {
            Doubt::Changes => changing.push(format!("{function}()")),
            Doubt::Opaque => add(
                format!("calls the function {function}(), inside which Levee cannot see"),
                "if it reads tables, list them in `watch`",
            ),
        }
    }
    for word in changing {
        add(
            format!("uses {word}, which changes without any write that Levee can see"),
            "only `ttl` will bring that; pass the value as a parameter if it must be exact",
        );
    }
    reasons
}
