//! What an operator must know before a migration, because Postgres leaves no way around it.

use std::collections::BTreeSet;

use super::MigrationOptions;
use super::survey::{OURS, read_json};
use crate::diagnosis::Diagnosis;
use crate::postgres::capture::OUR_RELATIONS;
use crate::postgres::capture::replication::PUBLICATIONS;
use crate::postgres::{Error, Session, quote};

#[derive(serde::Deserialize)]
struct Circumstances {
    /// Whether the server has virtual generated columns, and Levee no publication yet.
    meets_virtual_columns: bool,
    publications: Vec<String>,
    /// Whether Levee's tables are in a publication now.
    is_published: bool,
    /// Whether a published table has a trigger that fails in a read-only transaction, as its copies then do.
    feeds_old_triggers: bool,
    /// Whether a subscription brings Levee's tables from another database.
    is_subscribed: bool,
    has_pglogical: bool,
    /// Roles that get their first grant.
    newcomers: Vec<String>,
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
) -> Result<Vec<Diagnosis>, Error> {
    let sql = quote::fill(
        include_str!("notes.sql"),
        &[
            ("ours", OURS),
            ("watched", watched),
            ("roles", &quote::list(roles)),
            ("our_relations", OUR_RELATIONS),
            ("publications", PUBLICATIONS),
        ],
    );
    let found: Circumstances = read_json(session, &sql).await?;
    let mut notes = Vec::new();
    let mut note = |cause: String, help: &str| notes.push(Diagnosis::new(cause, help));
    if options.streams && found.meets_virtual_columns {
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
    if is_news && !found.dumpers.is_empty() {
        let roles = found.dumpers.join(", ");
        note(
            format!("`pg_dump` of the whole database will fail as {roles}, who may not read the schema levee"),
            &format!(
                "for a role that makes backups, afterwards run `grant usage on schema levee to {roles}; grant select on all \
                 tables in schema levee to {roles}; grant select on all sequences in schema levee to {roles}`"
            ),
        );
    }
    let unnamed: Vec<&str> = found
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
    if !found.newcomers.is_empty() {
        let roles = found.newcomers.join(", ");
        note(
            format!("`drop role` will fail for {roles}, who will have grants in the schema levee"),
            &format!(
                "before you drop one, run this for it: `revoke all on all routines in schema levee from {roles}; revoke all on \
                 all tables in schema levee from {roles}; revoke all on schema levee from {roles}`"
            ),
        );
    }
    if !found.shut_out.is_empty() {
        let roles = found.shut_out.join(", ");
        note(
            format!("this role cannot let {roles} into the schema levee, which another role owns"),
            &format!("as that owner, run `grant usage on schema levee to {roles}`"),
        );
    }
    if !found.publications.is_empty() && !options.streams {
        note(
            format!(
                "the publication {} covers all tables, so Levee's will be unlogged, which keeps them out of it",
                found.publications.join(", ")
            ),
            "a crash or a failover then only expires what its last changes and purges would have dropped; to avoid that, \
             publish your tables by name or by schema, and run this again",
        );
    }
    if found.is_published {
        note(
            "a subscriber that has received Levee's tables may have fallen behind, or be stuck on `levee.log`".into(),
            "after this migration, free it there with `alter subscription <name> refresh publication`, which makes it pass \
             over them",
        );
    }
    if found.feeds_old_triggers {
        note(
            "a read-only subscriber that was made from a dump of this schema is stuck in Levee's earlier triggers"
                .into(),
            "run this release's `levee migrate` on it too; or `levee migrate --revert`, if no Levee reads it",
        );
    }
    if found.is_subscribed {
        note(
            "a subscription brings another database's log into Levee's tables here".into(),
            "run `levee migrate` on the publisher, and then `alter subscription <name> refresh publication` here",
        );
    }
    if found.has_pglogical && options.streams {
        note(
            "pglogical refuses to replicate the updates of a table with a full replica identity, which watched tables get".into(),
            "use the triggers for tables that pglogical replicates, with `log.store = \"postgres\"`",
        );
    }
    if found.has_namesake {
        let hiding = if found.hidden.is_empty() {
            String::new()
        } else {
            format!(", and ours will hide your {}", found.hidden.join(", "))
        };
        note(
            format!(
                "the schema levee comes first on the search path of the role levee: outside Levee, its new tables will land \
                 there{hiding}"
            ),
            "run `alter role levee set search_path = public`",
        );
    }
    if let Some(owner) = found.owner.filter(|_| !found.others_tables.is_empty() && !options.streams) {
        note(
            format!(
                "{owner} owns the functions that writes to {} will run, and could change them",
                found.others_tables.join(", ")
            ),
            "give the schema levee to a role that is a member of every table's owner, and run this again",
        );
    }
    Ok(notes)
}
