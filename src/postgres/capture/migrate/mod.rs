//! `levee migrate`: brings the schema `levee`, its triggers or publication, and its grants from whatever the catalog
//! shows to what the routes need, in steps that can be printed and run any number of times.

mod notes;
mod publication;
mod step;
mod survey;

use std::collections::{BTreeMap, BTreeSet};

pub use notes::Note;
use publication::Keep;
pub use publication::identity_choices;
use step::{Step, block};
use survey::{Survey, Trigger};

use super::OUR_RELATIONS;
use super::triggers::{Function, Kind, Table, recorded_by};
use crate::postgres::{Compiled, Error, Session, quote};
use crate::route::{Capture, RelationName};

pub const SCHEMA_VERSION: i32 = 2;

/// Released migrations are never edited. Version 2 needs none before it.
const SCHEMA: [&str; 4] = [
    include_str!("../../../../migrations/0002/tables.sql"),
    include_str!("../../../../migrations/0002/log.sql"),
    include_str!("../../../../migrations/0002/shapes.sql"),
    include_str!("../../../../migrations/0002/wal.sql"),
];
const CLAIM: &str = include_str!("../../../../migrations/steps/claim.sql");
const RIGHTS: &str = include_str!("../../../../migrations/steps/rights.sql");
const FUNCTION: &str = include_str!("../../../../migrations/steps/function.sql");
const ATTACH: &str = include_str!("../../../../migrations/steps/attach.sql");
const DETACH: &str = include_str!("../../../../migrations/steps/detach.sql");
const REMOVE: &str = include_str!("../../../../migrations/steps/remove.sql");
const ONE_AT_A_TIME: &str = "lock table levee.migrations in share update exclusive mode;\n";

pub struct MigrationOptions {
    /// The role that the file's URL leads to.
    pub serving_role: String,
    pub named_roles: Vec<String>,
    /// Whether the roles that may read the routes' relations get the log too.
    pub admits_readers: bool,
    /// Whether to remove what this file does not need.
    pub prunes: bool,
    /// Whether changes come from the WAL, and not from triggers.
    pub streams: bool,
}

pub struct Migration {
    pub notes: Vec<Note>,
    pub steps: Vec<Step>,
}

type Wanted<'a> = BTreeMap<&'a RelationName, Capture>;

impl Migration {
    pub async fn up(session: &mut Session, routes: &[Compiled], options: &MigrationOptions) -> Result<Self, Error> {
        let mut wanted = Wanted::new();
        for table in routes.iter().flat_map(|compiled| &compiled.route.watch).flat_map(|watch| watch.tables()) {
            wanted.entry(&table.name).or_default().add(&table.wanted);
        }
        let watched = format!("{}::regclass[]::oid[]", quote::list(wanted.keys().map(|name| quote::relation(name))));
        let survey = Survey::take(session, &watched).await?;
        let roles = roles(session, routes, options).await?;

        let mut steps = vec![schema_step(&survey, &watched, &roles, options.admits_readers && !options.prunes)];
        let mut is_news = !survey.is_current;
        if options.streams {
            steps.extend(publication::publish(wanted.keys().copied(), &watched));
            wanted.clear();
        }
        for (name, capture) in &wanted {
            let function = Function::of(name, Kind::Rows);
            is_news |= !survey.functions.contains_key(&function.to_string());
            let table = survey.table_of(&function).ok_or(sqlx::Error::RowNotFound)?;
            steps.push(table_step(&survey, table, capture, options.prunes));
        }
        if options.prunes {
            steps.extend(prune_steps(&survey, &wanted));
            let keep = if options.streams { Keep::Tables(&watched) } else { Keep::Nothing };
            steps.extend(publication::unpublish(session, keep).await?);
        }
        Ok(Self { notes: notes::gather(session, &watched, &roles, options, is_news).await?, steps })
    }

    /// Removes the triggers and the publication of every config file, one table at a time, and then all else that Levee made.
    pub async fn down(session: &mut Session) -> Result<Self, Error> {
        let survey = Survey::take(session, "'{}'::oid[]").await?;
        let mut steps = drop_steps(survey.triggers.iter(), "dropping the triggers");
        steps.extend(publication::unpublish(session, Keep::Nothing).await?);
        steps.push(Step::new("dropping all that Levee made in the schema levee".into(), &block(REMOVE, &[])));
        Ok(Self { notes: Vec::new(), steps })
    }

    pub fn script(&self) -> String {
        self.steps.iter().map(|step| format!("-- {}\n{}\n", step.title.escape_debug(), step.sql)).collect()
    }
}

async fn roles(
    session: &mut Session,
    routes: &[Compiled],
    options: &MigrationOptions,
) -> Result<BTreeSet<String>, Error> {
    let mut roles = BTreeSet::from_iter(options.named_roles.iter().cloned());
    if options.admits_readers {
        let relations = routes.iter().flat_map(|compiled| compiled.relation_ids.iter().copied()).collect();
        roles.extend(survey::readers(session, &relations).await?);
    }
    if !survey::is_covered(session, &options.serving_role, &roles).await? {
        roles.insert(options.serving_role.clone());
    }
    Ok(roles)
}

/// One transaction, so that no function is ever open to all. It also rewrites the trigger functions
/// of version 1, whichever file they are for.
fn schema_step(survey: &Survey, watched: &str, roles: &BTreeSet<String>, keeps_earlier_roles: bool) -> Step {
    let mut body = block(CLAIM, &[("watched", watched), ("our_relations", OUR_RELATIONS)]) + &SCHEMA.concat();
    for function in survey.functions.keys().filter_map(|name| Function::parse(name)) {
        if function.kind != Kind::Rows {
            body += &write_function(&function, survey.table_of(&function), &Capture::default(), "");
        }
    }
    let id = |role: &String| match role.as_str() {
        "public" => "0".to_owned(),
        _ => format!("{}::regrole::oid", quote::literal(&quote::identifier(role))),
    };
    let ids = format!("array[{}]::oid[]", Vec::from_iter(roles.iter().map(id)).join(", "));
    // A superuser may own the schema itself.
    body += "set local role to default;\n";
    body += &block(RIGHTS, &[("watched", watched), ("roles", &ids), ("keeps_users", &keeps_earlier_roles.to_string())]);
    let mut title = format!("schema levee, version {SCHEMA_VERSION}");
    if !roles.is_empty() {
        title += &format!(", and use of the log for {}", Vec::from_iter(roles.iter().map(String::as_str)).join(", "));
    }
    Step::new(title, &body)
}

fn table_step(survey: &Survey, table: &Table, wanted: &Capture, prunes: bool) -> Step {
    let [rows, truncate] = [Kind::Rows, Kind::Truncate].map(|kind| Function::of(&table.name, kind));
    let present = survey.functions.get(&rows.to_string());
    let recorded = present.map(|source| recorded_by(source)).unwrap_or_default();
    let mut capture = wanted.clone();
    if !prunes {
        capture.add(&recorded);
        capture.retain(|column| table.columns.contains_key(column));
    }
    // The lock waits for the writers that ran the old function. Without it:
    //   A: updates a row, and the new key is not recorded
    //   B: loads an entry that depends on that key
    //   A: commits
    let before_change = format!(
        "if present is distinct from {} then
            raise 'another migration has changed these triggers' using errcode = 'LV001', hint = 'run this again';
        elsif present is not null then
            lock table {} in share row exclusive mode;
        end if;",
        present.map_or("null::text".into(), |source| quote::dollars(source, "seen")),
        quote::relation(&table.name)
    );
    let attach = |function: &Function, events: &str, level: &str, touches: bool| {
        let (name, target) = (function.to_string(), quote::literal(&quote::relation(&table.name)));
        block(
            ATTACH,
            &[
                ("name", &name),
                ("table", &target),
                ("events", events),
                ("level", level),
                ("touches", &touches.to_string()),
            ],
        )
    };
    let body = [
        ONE_AT_A_TIME.into(),
        write_function(&rows, Some(table), &capture, &before_change),
        attach(&rows, "insert or update or delete", "row", !capture.includes(&recorded)),
        write_function(&truncate, Some(table), &capture, ""),
        attach(&truncate, "truncate", "statement", false),
    ];
    Step::new(format!("triggers on {}", table.name), &body.concat())
}

fn write_function(function: &Function, table: Option<&Table>, capture: &Capture, before_change: &str) -> String {
    let (name, is_public) = (function.to_string(), function.is_public(table).to_string());
    let source = quote::dollars(&function.source(table, capture), "capture");
    block(
        FUNCTION,
        &[("name", &name), ("source", &source), ("is_public", &is_public), ("before_change", before_change)],
    )
}

fn prune_steps(survey: &Survey, wanted: &Wanted<'_>) -> Vec<Step> {
    let functions_of =
        |table: &RelationName| [Kind::Rows, Kind::Truncate].map(|kind| Function::of(table, kind).to_string());
    let is_needed = |trigger: &Trigger| {
        let mut watched = trigger.lineage.iter().filter(|table| wanted.contains_key(table));
        !trigger.is_double && watched.any(|table| functions_of(table).contains(&trigger.function))
    };
    let mut steps =
        drop_steps(survey.triggers.iter().filter(|trigger| !is_needed(trigger)), "dropping unneeded triggers");
    let needed: BTreeSet<String> = wanted.keys().flat_map(|table| functions_of(table)).collect();
    let drops: String = (survey.functions.keys().filter(|name| !needed.contains(*name)))
        .map(|name| format!("drop function if exists levee.{name}() cascade;\n"))
        .collect();
    if !drops.is_empty() {
        steps.push(Step::new("dropping unneeded trigger functions".into(), &format!("{ONE_AT_A_TIME}{drops}")));
    }
    steps
}

/// A step for each table.
fn drop_steps<'a>(triggers: impl Iterator<Item = &'a Trigger>, title: &str) -> Vec<Step> {
    let mut by_table: BTreeMap<&RelationName, String> = BTreeMap::new();
    for Trigger { name, table, .. } in triggers {
        *by_table.entry(table).or_default() +=
            &format!("        drop trigger if exists {} on {};\n", quote::identifier(name), quote::relation(table));
    }
    let step = |(table, drops): (&&RelationName, &String)| {
        let [schema, name] = [&table.schema, &table.name].map(|part| quote::literal(part));
        Step::new(
            format!("{title} on {table}"),
            &block(DETACH, &[("schema", &schema), ("name", &name), ("drops", drops)]),
        )
    };
    by_table.iter().map(step).collect()
}
