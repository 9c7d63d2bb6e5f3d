//! The steps that publish the watched tables, and those that undo it.

use super::ONE_AT_A_TIME;
use super::step::{Step, block};
use super::survey::read_json;
use crate::postgres::capture::wal::PUBLICATION;
use crate::postgres::{Error, Session, quote};
use crate::route::RelationName;

const CREATE: &str = include_str!("../../../../migrations/steps/publication.sql");
const PUBLISH: &str = include_str!("../../../../migrations/steps/publish.sql");
const UNPUBLISH: &str = include_str!("../../../../migrations/steps/unpublish.sql");
const IDENTITIES: &str = include_str!("../../../../migrations/steps/identities.sql");

/// What to keep when pruning or reverting.
pub enum Keep<'a> {
    Nothing,
    /// The publication, with these tables and all under them. It is SQL for their ids.
    Tables(&'a str),
}

pub fn publish<'a>(tables: impl Iterator<Item = &'a RelationName>) -> Vec<Step> {
    let step = |title: String, sql: String| Step::new(title, &format!("{ONE_AT_A_TIME}{sql}"));
    let publish = |table: &RelationName| {
        step(
            format!("{table} in the publication"),
            block(PUBLISH, &[("table", &quote::literal(&quote::relation(table)))]),
        )
    };
    [step(format!("publication {PUBLICATION}"), block(CREATE, &[]))].into_iter().chain(tables.map(publish)).collect()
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
            "select to_json(array(select json_build_array(target::oid::int8, target::text) from (\n{IDENTITIES}) noted where \
             target <> all ({kept}) order by target::text))::text"
        );
        for (id, table) in read_json::<Vec<(u32, String)>>(session, &sql).await? {
            let sql = block(UNPUBLISH, &[("identities", &format!("\n{IDENTITIES}")), ("id", &id.to_string())]);
            steps.push(Step::new(format!("restoring the replica identity of {table}"), &sql));
        }
    }
    Ok(steps)
}
