//! `levee migrate`: brings the schema `levee`, its triggers or publication, and its grants from whatever the catalog
//! shows to what the routes need, in steps that can be printed and run any number of times.

mod notes;
mod publication;
mod step;
mod survey;

use std::collections::{BTreeMap, BTreeSet};

use publication::Keep;
pub use publication::identity_choices;
use step::{HOLDS_OFF_ALL, HOLDS_OFF_WRITERS, Step, block, lock, tree_of};
use survey::{Survey, Trigger};

use super::OUR_RELATIONS;
use super::triggers::{CapturedTable, Function, Kind, recorded_by};
use crate::diagnosis::Diagnosis;
use crate::postgres::{Compiled, Error, Session, quote};
use crate::route::{Recording, RelationName};

pub const SCHEMA_VERSION: i32 = 3;
/// Instances run on this one too, so that they can be replaced before `levee migrate` runs.
pub const OLDEST_USABLE_VERSION: i32 = 2;

/// Released migrations are never edited. Version 2 needs none before it.
const SCHEMA: [&str; 5] = [
    include_str!("../../../../migrations/0002/tables.sql"),
    include_str!("../../../../migrations/0002/log.sql"),
    include_str!("../../../../migrations/0002/shapes.sql"),
    include_str!("../../../../migrations/0002/wal.sql"),
    include_str!("../../../../migrations/0003/functions.sql"),
];
const TABLES_3: &str = include_str!("../../../../migrations/0003/tables.sql");
const BACKLOG: &str = include_str!("../../../../migrations/steps/backlog.sql");
const AS_OWNER: &str = include_str!("../../../../migrations/steps/as_owner.sql");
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
    pub notes: Vec<Diagnosis>,
    pub steps: Vec<Step>,
}

type Wanted<'a> = BTreeMap<&'a RelationName, Recording>;

impl Migration {
    pub async fn up(session: &mut Session, routes: &[Compiled], options: &MigrationOptions) -> Result<Self, Error> {
        let mut wanted = Wanted::new();
        for table in routes.iter().flat_map(|compiled| &compiled.route.watch).flat_map(|watch| watch.tables()) {
            wanted.entry(&table.name).or_default().add(&table.wanted);
        }
        let watched = format!("{}::regclass[]::oid[]", quote::list(wanted.keys().map(|name| quote::relation(name))));
        let survey = Survey::take(session, &watched).await?;
        let roles = roles(session, routes, options).await?;

        let mut steps = vec![schema_step(&survey, &wanted, &watched, &roles, options)];
        let mut is_news = survey.version.is_none();
        let table_of = |name| survey.table_of(&Function::of(name, Kind::Rows)).ok_or(sqlx::Error::RowNotFound);
        let tables: Vec<&CapturedTable> = wanted.keys().copied().map(table_of).collect::<Result<_, _>>()?;
        if options.streams {
            steps.extend(publication::publish(&tables, &watched));
            wanted.clear();
        }
        for (table, capture) in tables.iter().zip(wanted.values()) {
            is_news |= !survey.functions.contains_key(&Function::of(&table.name, Kind::Rows).to_string());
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
        } else if table.is_some_and(|table| options.streams || !wanted.contains_key(&table.name)) {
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

fn table_step(survey: &Survey, table: &CapturedTable, wanted: &Recording, prunes: bool) -> Step {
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
    let target = quote::literal(&quote::relation(&table.name));
    let mut before_change = unless_changed_since(present);
    if present.is_some() && !recorded.includes(&capture) {
        before_change += &lock(&target, HOLDS_OFF_WRITERS, "true");
    }
    let mut functions = write_function(&rows, Some(table), &capture, &before_change);
    functions += &write_function(&truncate, Some(table), &capture, "");
    if !capture.includes(&recorded) {
        functions += &attach(&rows, &target, true);
    }
    // One child at a time, and then the table with whatever is left.
    let children = table.parts.iter().filter(|part| part.is_child).map(|part| quote::literal(&part.sql_name));
    let triggers = children.chain([target]).map(|on| attach(&truncate, &on, false) + &attach(&rows, &on, false));
    let bodies = [functions].into_iter().chain(triggers).map(|body| format!("{ONE_AT_A_TIME}{body}"));
    Step::in_parts(format!("triggers on {}", table.name), bodies)
}

/// PL/pgSQL that fails unless a function still has the source that the survey saw.
fn unless_changed_since(seen: Option<&String>) -> String {
    format!(
        "if present is distinct from {} then
            raise 'another migration has changed these triggers' using errcode = 'LV001', hint = 'run this again';
        end if;\n",
        seen.map_or("null::text".into(), |source| quote::dollars(source, "seen"))
    )
}

/// `table` is a literal. `touches` changes a trigger that is already right, so that instances look again.
fn attach(function: &Function, table: &str, touches: bool) -> String {
    let (events, level) =
        if function.kind == Kind::Rows { ("insert or update or delete", "row") } else { ("truncate", "statement") };
    block(
        ATTACH,
        &[
            ("name", &function.to_string()),
            ("table", table),
            ("tree", &tree_of("root")),
            ("events", events),
            ("level", level),
            ("touches", &touches.to_string()),
            ("lock", &lock("target", HOLDS_OFF_WRITERS, "is_copied")),
        ],
    )
}

fn write_function(
    function: &Function,
    table: Option<&CapturedTable>,
    capture: &Recording,
    before_change: &str,
) -> String {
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
    steps.extend(drop_functions(survey.functions.keys().filter(|name| !needed.contains(*name)), "unneeded "));
    steps
}

/// One at a time, since each takes along its triggers on other roles' tables.
fn drop_functions<'a>(names: impl Iterator<Item = &'a String>, which: &str) -> Option<Step> {
    let bodies = Vec::from_iter(names.map(|name| format!("drop function if exists levee.{name}() cascade;\n")));
    (!bodies.is_empty()).then(|| Step::in_parts(format!("dropping {which}trigger functions"), bodies))
}

/// A step for each table.
fn drop_steps<'a>(triggers: impl Iterator<Item = &'a Trigger>, title: &str) -> Vec<Step> {
    let mut by_table: BTreeMap<&RelationName, Vec<String>> = BTreeMap::new();
    let lock = lock("target", HOLDS_OFF_ALL, "is_copied");
    for Trigger { name, table, .. } in triggers {
        let [schema, relation, trigger] = [&table.schema, &table.name, name].map(|text| quote::literal(text));
        let values = [("schema", &*schema), ("name", &relation), ("trigger", &trigger), ("lock", &lock)];
        by_table.entry(table).or_default().push(block(DETACH, &values));
    }
    by_table.into_iter().map(|(table, bodies)| Step::in_parts(format!("{title} on {table}"), bodies)).collect()
}
