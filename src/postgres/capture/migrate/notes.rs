//! What an operator must know before a migration, because Postgres leaves no way around it.

use std::collections::BTreeSet;

use super::MigrationOptions;
use super::survey::{OURS, read_json};
use crate::postgres::capture::OUR_RELATIONS;
use crate::postgres::{Error, Session, quote};

pub struct Note {
    pub cause: String,
    pub help: String,
}

impl Note {
    pub fn new(cause: impl Into<String>, help: impl Into<String>) -> Self {
        Self { cause: cause.into(), help: help.into() }
    }
}

#[derive(serde::Deserialize)]
struct Facts {
    /// Whether the server has virtual generated columns, and Levee no publication yet.
    meets_virtual_columns: bool,
    publications: Vec<String>,
    /// Roles that can read every table but Levee's.
    dumpers: Vec<String>,
    /// Whether a role named `levee` has the usual search path.
    has_namesake: bool,
    /// The user's relations that have the name of one of Levee's.
    hidden: Vec<String>,
    /// Roles that lack the use of the schema, if this role cannot grant it.
    shut_out: Vec<String>,
    /// Those of the roles that own no watched table.
    readers: Vec<String>,
    owner: Option<String>,
    /// Watched tables over which the schema's owner has no rights.
    others_tables: Vec<String>,
}

/// `is_news` says that this run installs or upgrades the schema, or watches another table.
pub async fn gather(
    session: &mut Session,
    watched: &str,
    roles: &BTreeSet<String>,
    options: &MigrationOptions,
    is_news: bool,
) -> Result<Vec<Note>, Error> {
    let sql = quote::fill(
        include_str!("notes.sql"),
        &[("ours", OURS), ("watched", watched), ("roles", &quote::list(roles)), ("our_relations", OUR_RELATIONS)],
    );
    let facts: Facts = read_json(session, &sql).await?;
    let mut notes = Vec::new();
    let mut note = |cause: String, help: &str| notes.push(Note::new(cause, help));
    if options.streams && facts.meets_virtual_columns {
        note(
            "Postgres refuses the updates of a published table with a full replica identity once it has a virtual generated \
             column, or a stored one that another publication leaves out".into(),
            "add generated columns to watched tables as `stored`, and give your publications `publish_generated_columns = \
             stored`; or set `replica identity default` in the same transaction",
        );
    }
    if is_news && options.streams {
        note(
            "restoring only some schemas from a full dump, as by `pg_restore -n public`, will fail for want of Levee's publication"
                .into(),
            "add `--no-publications`",
        );
    }
    if is_news && !options.streams {
        note(
            "a dump of some schemas or tables, as by `pg_dump -n public`, will hold Levee's triggers without their functions".into(),
            "add `-n levee` to it, or restore it without them: `pg_restore -l dump | grep -v ' TRIGGER .* levee_' > list`, then \
             `pg_restore -L list`",
        );
    }
    if is_news && !facts.dumpers.is_empty() {
        let roles = facts.dumpers.join(", ");
        note(
            format!("`pg_dump` of the whole database will fail as {roles}, who may not read the schema levee"),
            &format!(
                "for a role that makes backups, afterwards run `grant usage on schema levee to {roles}; grant select on all \
                 tables in schema levee to {roles}; grant select on all sequences in schema levee to {roles}`"
            ),
        );
    }
    let unnamed: Vec<&str> = facts
        .readers
        .iter()
        .filter(|role| **role != options.serving_role && !options.named_roles.contains(role))
        .map(String::as_str)
        .collect();
    if is_news && !unnamed.is_empty() {
        note(
            format!(
                "{} may read a route's table, and so will be able to purge and to hold up the log",
                unnamed.join(", ")
            ),
            "to keep that to the file's role and those of `--grant`, always pass `--named-roles-only`",
        );
    }
    if !facts.shut_out.is_empty() {
        let roles = facts.shut_out.join(", ");
        note(
            format!("this role cannot let {roles} into the schema levee, which another role owns"),
            &format!("as that owner, run `grant usage on schema levee to {roles}`"),
        );
    }
    if !facts.publications.is_empty() && !options.streams {
        note(
            format!(
                "the publication {} covers all tables, so Levee's will be unlogged, which keeps them out of it",
                facts.publications.join(", ")
            ),
            "a crash or a failover then only expires what its last changes and purges would have dropped; to avoid that, \
             publish your tables by name or by schema, and run this again",
        );
    }
    if facts.has_namesake {
        let hiding = if facts.hidden.is_empty() {
            String::new()
        } else {
            format!(", and ours will hide your {}", facts.hidden.join(", "))
        };
        note(
            format!(
                "the schema levee comes first on the search path of the role levee: outside Levee, its new tables will land \
                 there{hiding}"
            ),
            "run `alter role levee set search_path = public`",
        );
    }
    if let Some(owner) = facts.owner.filter(|_| !facts.others_tables.is_empty() && !options.streams) {
        note(
            format!(
                "{owner} owns the functions that writes to {} will run, and could change them",
                facts.others_tables.join(", ")
            ),
            "give the schema levee to a role that is a member of every table's owner, and run this again",
        );
    }
    Ok(notes)
}
