//! What an operator must know before a migration, because Postgres leaves no way around it.

use std::collections::BTreeSet;

use super::survey::{OURS, read_json};
use crate::diagnosis::Diagnosis;
use crate::postgres::{Error, Session, quote};
use crate::watch::capture::replication::PUBLICATIONS;
use crate::watch::catalog::OUR_RELATIONS;

#[derive(serde::Deserialize)]
pub struct Circumstances {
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
impl Circumstances {
    pub async fn read(session: &mut Session, watched: &str, roles: &BTreeSet<String>) -> Result<Self, Error> {
        let roles = quote::list(roles);
        let ours = [("ours", OURS), ("our_relations", OUR_RELATIONS), ("publications", PUBLICATIONS)];
        let sql =
            quote::fill(include_str!("notes.sql"), &[&ours[..], &[("watched", watched), ("roles", &roles)]].concat());
        read_json(session, &sql).await
    }

    pub fn notes_on_the_wal(&self, is_news: bool) -> Vec<Diagnosis> {
        applying([
            (
                self.meets_virtual_columns,
                "Postgres refuses the updates of a published table with a full replica identity once it has a virtual generated \
                 column, or a stored one that another publication leaves out",
                "add generated columns to watched tables as `stored`, and give your publications `publish_generated_columns = \
                 stored`; or set `replica identity default` in the same transaction",
            ),
            (
                is_news,
                "restoring only some schemas from a full dump, as by `pg_restore -n public`, will fail for want of Levee's publication",
                "add `--no-publications`",
            ),
            (
                self.has_pglogical,
                "pglogical refuses to replicate the updates of a table with a full replica identity, which watched tables get",
                "use the triggers for tables that pglogical replicates, with `log.store = \"postgres\"`",
            ),
        ])
    }

    pub fn notes_on_triggers(&self, is_news: bool) -> Vec<Diagnosis> {
        let [publications, others_tables] = [&self.publications, &self.others_tables].map(|names| names.join(", "));
        let owner = self.owner.as_deref().unwrap_or_default();
        applying([
            (
                is_news,
                "a dump of some schemas or tables, as by `pg_dump -n public`, will hold Levee's triggers without their functions",
                "add `-n levee` to it, or restore it without them: `pg_restore -l dump | grep -v ' TRIGGER .* levee_' > list`, then \
                 `pg_restore -L list`",
            ),
            (
                !publications.is_empty(),
                &format!(
                    "the publication {publications} covers all tables, so Levee's will be unlogged, which keeps them out of it"
                ),
                "a crash or a failover then only expires what its last changes and purges would have dropped; to avoid that, \
                 publish your tables by name or by schema, and run this again",
            ),
            (
                !owner.is_empty() && !others_tables.is_empty(),
                &format!("{owner} owns the functions that writes to {others_tables} will run, and could change them"),
                "give the schema levee to a role that is a member of every table's owner, and run this again",
            ),
        ])
    }

    /// Those that hold for either capture. `named` are the roles that the file and the command name.
    pub fn notes(&self, named: &[String], is_news: bool) -> Vec<Diagnosis> {
        let unnamed = Vec::from_iter(self.readers.iter().filter(|role| !named.contains(role)).cloned());
        let [dumpers, unnamed, newcomers, shut_out, hidden] =
            [&self.dumpers, &unnamed, &self.newcomers, &self.shut_out, &self.hidden].map(|names| names.join(", "));
        let hiding = if hidden.is_empty() { hidden } else { format!(", and ours will hide your {hidden}") };
        applying([
            (
                is_news && !dumpers.is_empty(),
                &format!("`pg_dump` of the whole database will fail as {dumpers}, who may not read the schema levee"),
                &format!(
                    "for a role that makes backups, afterwards run `grant usage on schema levee to {dumpers}; grant select on all \
                     tables in schema levee to {dumpers}; grant select on all sequences in schema levee to {dumpers}`"
                ),
            ),
            (
                is_news && !unnamed.is_empty(),
                &format!("{unnamed} may read a route's table, and so will be able to purge and to hold up the log"),
                "to keep that to the file's role and those of `--grant`, always pass `--named-roles-only`",
            ),
            (
                !newcomers.is_empty(),
                &format!("`drop role` will fail for {newcomers}, who will have grants in the schema levee"),
                &format!(
                    "before you drop one, run this for it: `revoke all on all routines in schema levee from {newcomers}; revoke all on \
                     all tables in schema levee from {newcomers}; revoke all on schema levee from {newcomers}`"
                ),
            ),
            (
                !shut_out.is_empty(),
                &format!("this role cannot let {shut_out} into the schema levee, which another role owns"),
                &format!("as that owner, run `grant usage on schema levee to {shut_out}`"),
            ),
            (
                self.is_published,
                "a subscriber that has received Levee's tables may have fallen behind, or be stuck on `levee.log`",
                "after this migration, free it there with `alter subscription <name> refresh publication`, which makes it pass \
                 over them",
            ),
            (
                self.feeds_old_triggers,
                "a read-only subscriber that was made from a dump of this schema is stuck in Levee's earlier triggers",
                "run this release's `levee migrate` on it too; or `levee migrate --revert`, if no Levee reads it",
            ),
            (
                self.is_subscribed,
                "a subscription brings another database's log into Levee's tables here",
                "run `levee migrate` on the publisher, and then `alter subscription <name> refresh publication` here",
            ),
            (
                self.has_namesake,
                &format!(
                    "the schema levee comes first on the search path of the role levee: outside Levee, its new tables will land there{hiding}"
                ),
                "run `alter role levee set search_path = public`",
            ),
        ])
    }
}

/// Each is whether it applies, a cause, and its help.
fn applying<const N: usize>(notes: [(bool, &str, &str); N]) -> Vec<Diagnosis> {
    notes.into_iter().filter(|(applies, ..)| *applies).map(|(_, cause, help)| Diagnosis::new(cause, help)).collect()
}
