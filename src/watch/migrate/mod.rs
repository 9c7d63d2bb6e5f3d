//! `levee migrate`: brings the schema `levee`, its triggers or publication, and its grants from whatever the catalog
//! shows to what the routes need, in steps that can be printed and run any number of times.

mod notes;
mod publication;
mod step;
mod survey;
mod triggers;

use std::collections::BTreeSet;

use publication::Keep;
use step::{Step, block};
use survey::Survey;
use triggers::{Wanted, drop_functions, drop_steps, prune_steps, table_step, unless_changed_since, write_function};

use super::capture::installed::SCHEMA_VERSION;
use super::capture::triggers::functions::{CapturedTable, Function, Kind, recorded_by};
use super::capture::{Capture, FOR_ANOTHER_ROLES_TABLE, Triggers, Wal};
use super::catalog::OUR_RELATIONS;
use crate::diagnosis::Diagnosis;
use crate::postgres::{Error, Session, quote};
use crate::route::{Recording, RelationName, Route, WatchedRelation};
use notes::Circumstances;

/// Released migrations are never edited. Version 2 needs none before it.
const SCHEMA: [&str; 7] = [
    include_str!("../../../migrations/0002/tables.sql"),
    include_str!("../../../migrations/0002/log.sql"),
    include_str!("../../../migrations/0002/shapes.sql"),
    include_str!("../../../migrations/0002/wal.sql"),
    include_str!("../../../migrations/0003/functions.sql"),
    include_str!("../../../migrations/0003/large.sql"),
    include_str!("../../../migrations/0003/shapes.sql"),
];
const TABLES_3: &str = include_str!("../../../migrations/0003/tables.sql");
const BACKLOG: &str = include_str!("../../../migrations/steps/backlog.sql");
const AS_OWNER: &str = include_str!("../../../migrations/steps/as_owner.sql");
const CLAIM: &str = include_str!("../../../migrations/steps/claim.sql");
const RIGHTS: &str = include_str!("../../../migrations/steps/rights.sql");
const REMOVE: &str = include_str!("../../../migrations/steps/remove.sql");

pub struct MigrationOptions {
    /// The role that the file's URL leads to.
    pub serving_role: String,
    pub named_roles: Vec<String>,
    /// Whether the roles that may read the routes' relations get the log too.
    pub admits_readers: bool,
    /// Whether to remove what this file does not need.
    pub prunes: bool,
    pub capture: &'static dyn Installable,
}

pub struct Migration {
    pub notes: Vec<Diagnosis>,
    pub steps: Vec<Step>,
}

/// How a capture is installed.
pub trait Installable: Capture {
    /// Those of the tables that get triggers. All others are published.
    fn with_triggers<'a>(&self, tables: &Wanted<'a>) -> Wanted<'a>;

    /// The steps that publish, and what pruning leaves. The last two are SQL for tables' ids.
    fn publish<'a>(&self, tables: &[&CapturedTable], required: &str, kept: &'a str) -> (Vec<Step>, Keep<'a>);

    fn notes(&self, found: &Circumstances, is_news: bool) -> Vec<Diagnosis>;
}

impl Installable for Triggers {
    fn with_triggers<'a>(&self, tables: &Wanted<'a>) -> Wanted<'a> {
        tables.clone()
    }

    fn publish<'a>(&self, _: &[&CapturedTable], _: &str, _: &'a str) -> (Vec<Step>, Keep<'a>) {
        (Vec::new(), Keep::Nothing)
    }

    fn notes(&self, found: &Circumstances, is_news: bool) -> Vec<Diagnosis> {
        found.notes_on_triggers(is_news)
    }
}

impl Installable for Wal {
    fn with_triggers<'a>(&self, _: &Wanted<'a>) -> Wanted<'a> {
        Wanted::new()
    }

    fn publish<'a>(&self, tables: &[&CapturedTable], required: &str, kept: &'a str) -> (Vec<Step>, Keep<'a>) {
        (publication::publish(tables, required), Keep::Tables(kept))
    }

    fn notes(&self, found: &Circumstances, is_news: bool) -> Vec<Diagnosis> {
        found.notes_on_the_wal(is_news)
    }
}

impl Migration {
    pub async fn up(session: &mut Session, routes: &[Route], options: &MigrationOptions) -> Result<Self, Error> {
        let read = Vec::from_iter(routes.iter().flat_map(|route| &route.watch).flat_map(|watch| watch.tables()));
        let is_required = |table: &WatchedRelation| read.iter().any(|other| other.id == table.id && !other.is_optional);
        let optional = read.iter().filter(|table| !is_required(table) && !table.is_refused).map(|table| table.id);
        let capturable = survey::capturable(session, &optional.collect()).await?;
        let (mut wanted, mut skipped) = (Wanted::new(), Wanted::new());
        for table in &read {
            let tables = if is_required(table) || capturable.contains(&table.id) { &mut wanted } else { &mut skipped };
            tables.entry(&table.name).or_default().add(&table.wanted);
        }
        let required = ids_by_name(read.iter().filter(|table| is_required(table)).map(|table| &table.name));
        let watched = ids_by_name(wanted.keys().copied());
        let survey = Survey::take(session, &watched).await?;
        let roles = roles(session, routes, options).await?;

        let table_of = |name| survey.table_of(&Function::of(name, Kind::Rows)).ok_or(sqlx::Error::RowNotFound);
        // A route serves without its functions' tables, so a lock on one of those must not hold up its own.
        let mut in_order = Vec::from_iter(wanted.keys().copied());
        in_order.sort_by_key(|name| read.iter().all(|table| table.name != **name || table.is_optional));
        let tables: Vec<&CapturedTable> = in_order.iter().copied().map(table_of).collect::<Result<_, _>>()?;
        let triggered = options.capture.with_triggers(&wanted);
        // Another role may have captured a table that this one cannot, and may not even name.
        let kept = format!(
            "{watched} || {}",
            quote::ids(read.iter().filter(|it| skipped.contains_key(&it.name)).map(|it| &it.id))
        );
        let (publishing, keep) = options.capture.publish(&tables, &required, &kept);
        let mut steps = vec![schema_step(&survey, &triggered, &watched, &roles, options)];
        steps.extend(publishing);
        let mut is_news = survey.version.is_none();
        for (name, recording) in in_order.iter().filter_map(|name| triggered.get_key_value(name)) {
            is_news |= !survey.functions.contains_key(&Function::of(name, Kind::Rows).to_string());
            steps.push(table_step(&survey, table_of(name)?, recording, options.prunes));
        }
        if options.prunes {
            steps.extend(prune_steps(
                &survey,
                &triggered.into_iter().chain(options.capture.with_triggers(&skipped)).collect(),
            ));
            steps.extend(publication::unpublish(session, keep).await?);
        }
        let found = Circumstances::read(session, &watched, &roles).await?;
        let mut notes = options.capture.notes(&found, is_news);
        notes.extend(
            found.notes(&[&options.named_roles[..], std::slice::from_ref(&options.serving_role)].concat(), is_news),
        );
        for name in skipped.keys() {
            let is_refused = read.iter().any(|table| table.name == **name && table.is_refused);
            notes.push(Diagnosis::new(
                format!(
                    "a function reads {name}, which this migration cannot capture, so that route may stay `partial`"
                ),
                if is_refused { "`levee check` says why" } else { FOR_ANOTHER_ROLES_TABLE },
            ));
        }
        Ok(Self { notes, steps })
    }

    /// Removes the triggers and the publication of every config file, one table at a time, and then all else that Levee made.
    pub async fn down(session: &mut Session) -> Result<Self, Error> {
        let survey = Survey::take(session, "'{}'::oid[]").await?;
        let mut steps = drop_steps(survey.triggers.iter(), "dropping the triggers");
        steps.extend(drop_functions(survey.functions.keys(), ""));
        steps.extend(publication::unpublish(session, Keep::Nothing).await?);
        steps.push(Step::new("dropping all that Levee made in the schema levee".into(), &block(REMOVE, &[])));
        Ok(Self { notes: Vec::new(), steps })
    }

    pub fn script(&self) -> String {
        self.steps
            .iter()
            .map(|step| format!("-- {}\n{}\n", step.title.escape_debug(), step.transactions.concat()))
            .collect()
    }
}

/// SQL for the tables' ids. It has their names, so that a printed script means the same in a restored database.
fn ids_by_name<'a>(tables: impl Iterator<Item = &'a RelationName>) -> String {
    format!("{}::regclass[]::oid[]", quote::list(BTreeSet::from_iter(tables).into_iter().map(quote::relation)))
}

async fn roles(session: &mut Session, routes: &[Route], options: &MigrationOptions) -> Result<BTreeSet<String>, Error> {
    let mut roles = BTreeSet::from_iter(options.named_roles.iter().cloned());
    if options.admits_readers {
        let relations = routes.iter().flat_map(|route| route.relation_ids.iter().copied()).collect();
        roles.extend(survey::readers(session, &relations).await?);
    }
    if !survey::is_covered(session, &options.serving_role, &roles).await? {
        roles.insert(options.serving_role.clone());
    }
    Ok(roles)
}

/// One transaction, so that no function is ever open to all. It also rewrites the trigger functions
/// that have no step of their own, whichever file they are for.
fn schema_step(
    survey: &Survey,
    wanted: &Wanted<'_>,
    watched: &str,
    roles: &BTreeSet<String>,
    options: &MigrationOptions,
) -> Step {
    let as_owner = |block: &str| quote::fill(AS_OWNER, &[("block", &quote::dollars(&format!("\n{block}"), "step"))]);
    let version = SCHEMA_VERSION.to_string();
    let mut body = block(CLAIM, &[("watched", watched), ("our_relations", OUR_RELATIONS), ("version", &version)]);
    body += &as_owner(BACKLOG);
    body += &SCHEMA.concat();
    body += &as_owner(TABLES_3);
    for (name, source) in &survey.functions {
        let Some(function) = Function::parse(name) else { continue };
        let table = survey.table_of(&function);
        if function.kind != Kind::Rows {
            body += &write_function(&function, table, &Recording::default(), "");
        } else if table.is_some_and(|table| !wanted.contains_key(&table.name)) {
            body += &write_function(&function, table, &recorded_by(source), &unless_changed_since(Some(source)));
        }
    }
    let id = |role: &String| match role.as_str() {
        "public" => "0".to_owned(),
        _ => format!("{}::regrole::oid", quote::literal(&quote::identifier(role))),
    };
    let ids = format!("array[{}]::oid[]", Vec::from_iter(roles.iter().map(id)).join(", "));
    // A superuser may own the schema itself.
    body += "set local role to default;\n";
    let keeps_earlier_roles = options.admits_readers && !options.prunes;
    body += &block(RIGHTS, &[("watched", watched), ("roles", &ids), ("keeps_users", &keeps_earlier_roles.to_string())]);
    let mut title = format!("schema levee, version {SCHEMA_VERSION}");
    if !roles.is_empty() {
        title += &format!(", and use of the log for {}", Vec::from_iter(roles.iter().map(String::as_str)).join(", "));
    }
    Step::new(title, &body)
}
