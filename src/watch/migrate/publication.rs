//! The steps that publish the watched tables, and those that undo it.

use super::step::{HOLDS_OFF_ALL, HOLDS_OFF_WRITERS, ONE_AT_A_TIME, Step, block, lock, tree_of};
use super::survey::read_json;
use crate::postgres::{Error, Session, quote};
use crate::watch::capture::triggers::functions::CapturedTable;
use crate::watch::capture::wal::{PUBLICATION, identity_choices};

const CREATE: &str = include_str!("../../../migrations/steps/publication.sql");
const PUBLISH: &str = include_str!("../../../migrations/steps/publish.sql");
const PUBLISHED: &str = include_str!("../../../migrations/steps/published.sql");
const UNPUBLISH: &str = include_str!("../../../migrations/steps/unpublish.sql");
const IDENTITIES: &str = include_str!("../../../migrations/steps/identities.sql");
const UNTOUCHED: &str = include_str!("../../../migrations/steps/untouched.sql");

/// What to keep when pruning or reverting.
pub enum Keep<'a> {
    Nothing,
    /// The publication, with these tables and all under them. It is SQL for their ids.
    Tables(&'a str),
}

/// For a transaction that reads or writes the notes of earlier identities.
fn with_notes(template: &str, values: &[(&str, &str)]) -> String {
    [ONE_AT_A_TIME, &block(UNTOUCHED, &[]), &block(template, values)].concat()
}

/// A table that cannot be published holds up no other. It fails the last step if it is among `watched`, which is SQL for ids.
pub fn publish(tables: &[&CapturedTable], watched: &str) -> Vec<Step> {
    let mut steps =
        vec![Step::new(format!("publication {PUBLICATION}"), &format!("{ONE_AT_A_TIME}{}", block(CREATE, &[])))];
    steps.extend(tables.iter().map(|table| publish_table(table)));
    let (tree, choices) = (tree_of("root"), identity_choices("leaf.oid", true));
    let values = [("watched", watched), ("identities", IDENTITIES), ("tree", &tree), ("choices", &choices)];
    steps.push(Step::new("every watched table is published".into(), &with_notes(PUBLISHED, &values)));
    steps
}

/// One part at a time, and then the table with whatever is left.
fn publish_table(table: &CapturedTable) -> Step {
    let (name, choices) = (quote::literal(&quote::relation(&table.name)), identity_choices("leaf", true));
    let tree = tree_of("case when part is null then root else to_regclass(part) end");
    let lock_leaf = lock("leaf", HOLDS_OFF_ALL, "false");
    let lock_listed = lock("listed", HOLDS_OFF_WRITERS, "lists_root");
    let transaction = |part: String| {
        let values = [
            ("table", &*name),
            ("part", &part),
            ("tree", &tree),
            ("choices", &choices),
            ("lock_leaf", &lock_leaf),
            ("lock_listed", &lock_listed),
        ];
        with_notes(PUBLISH, &values)
    };
    let parts = table.parts.iter().filter(|part| !part.is_published).map(|part| quote::literal(&part.sql_name));
    let title = format!("the replica identity and publication of {}", table.name);
    Step::in_parts(title, parts.chain(["null".into()]).map(transaction))
}

/// Tables leave the publication before they get back an identity with which it would fail their updates.
pub async fn unpublish(session: &mut Session, keep: Keep<'_>) -> Result<Vec<Step>, Error> {
    let (has_publication, has_notes): (bool, bool) = read_json(
        session,
        &format!(
            "select json_build_array(exists (select from pg_publication where pubname = '{PUBLICATION}'), exists (select from \
             ({}) ours where name = 'replica_identities'))::text",
            super::survey::OURS
        ),
    )
    .await?;
    let mut steps = Vec::new();
    let kept = match keep {
        Keep::Nothing => "'{}'::oid[]".to_owned(),
        Keep::Tables(ids) => format!(
            "array(with recursive tree(member) as (select unnest({ids}) union select inhrelid from pg_inherits join tree on \
             inhparent = member) table tree)"
        ),
    };
    if has_publication && matches!(keep, Keep::Nothing) {
        steps.push(Step::new(
            format!("dropping the publication {PUBLICATION}"),
            &format!("drop publication if exists {PUBLICATION};\n"),
        ));
    } else if has_publication {
        let sql = format!(
            "select to_json(array(select prrelid::regclass::text from pg_publication_rel join pg_publication p on p.oid = prpubid \
             where pubname = '{PUBLICATION}' and prrelid <> all ({kept}) order by 1))::text"
        );
        for table in read_json::<Vec<String>>(session, &sql).await? {
            let sql = format!("alter publication {PUBLICATION} drop table only {table};\n");
            steps.push(Step::new(format!("taking {table} out of the publication"), &sql));
        }
    }
    if has_notes {
        let sql = format!(
            "{}select to_json(array(select json_build_array(id::int8, name, target::oid::int8, target::text) from (\n\
             {IDENTITIES}) noted where target <> all ({kept}) order by target::text))::text",
            block(UNTOUCHED, &[])
        );
        let choices = identity_choices("leaf", false);
        for (id, name, target, table) in read_json::<Vec<(u32, String, u32, String)>>(session, &sql).await? {
            let (id, name, target) = (id.to_string(), quote::literal(&name), target.to_string());
            let values = [("id", &*id), ("name", &name), ("target", &target), ("choices", &choices)];
            steps
                .push(Step::new(format!("restoring the replica identity of {table}"), &with_notes(UNPUBLISH, &values)));
        }
    }
    Ok(steps)
}
