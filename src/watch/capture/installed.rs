//! What `levee migrate` has installed, as far as the role that serves can see it.

use sqlx::Row;

use super::replication::{PUBLICATIONS, SUBSCRIPTIONS};
use super::shapes;
use super::triggers::functions::{self, Function, Kind};
use crate::diagnosis::Diagnosis;
use crate::invalidation::Tag;
use crate::postgres::{Error, Session, quote};
use crate::route::{Definitions, Recording, Route, WatchedRelation};

pub const SCHEMA_VERSION: i32 = 3;
/// Instances run on this one too, so that they can be replaced before `levee migrate` runs.
const OLDEST_USABLE_VERSION: i32 = 2;

pub struct Installation {
    /// Why the log cannot be kept in Postgres yet.
    pub obstacle: Option<Diagnosis>,
    /// Whether the schema works, but is of an earlier release.
    pub is_outdated: bool,
    /// Whether the functions of version 1 are still there, and may be called.
    pub has_version_1: bool,
    /// Whether every role may call its functions, as after a restore without privileges.
    pub is_open_to_all: bool,
    /// Those that include one of Levee's tables.
    pub publications: Vec<String>,
    /// The tables with Levee's triggers, and those in its publication. Partitions and children go with their parents.
    pub triggered: Vec<(u32, String)>,
    pub published: Vec<(u32, String)>,
}

pub async fn inspect(session: &mut Session, role: &str) -> Result<Installation, Error> {
    let triggered = roots_among(
        "select tgrelid from pg_trigger join pg_proc f on f.oid = tgfoid join pg_namespace n on n.oid = pronamespace \
         where nspname = 'levee' and starts_with(proname::text, 'levee_')",
    );
    let published = roots_among(
        "select prrelid from pg_publication_rel join pg_publication p on p.oid = prpubid where pubname = 'levee_wal_v1'",
    );
    let row = session
        .row(format!(
            "select bool_or(proname = 'unseen_by') as is_installed,
                max(substring(prosrc from '[0-9]+')::int) filter (where proname = 'schema_version') as version,
                bool_or(proname = 'cut' and has_schema_privilege(n.oid, 'usage') and has_function_privilege(p.oid, 'execute'))
                    as may_use,
                bool_or(proname = 'shape' and has_function_privilege(p.oid, 'execute')) as has_version_1,
                bool_or(proname = 'cut' and proacl is null) as is_open_to_all,
                {PUBLICATIONS} as publications,
                {triggered} as triggered,
                {published} as published
            from pg_proc p join pg_namespace n on n.oid = pronamespace
            where nspname = 'levee' and proname in ('unseen_by', 'schema_version', 'cut', 'shape')",
        ))
        .await?;
    let holds = |column: &str| Ok::<_, Error>(row.try_get::<Option<bool>, _>(column)? == Some(true));
    let tables = |column: &str| {
        serde_json::from_str::<Vec<(u32, String)>>(row.try_get(column)?)
            .map_err(|error| sqlx::Error::Decode(error.into()))
    };
    let help = "run `levee migrate`, with `--database-url` for the tables' owner if this role is not";
    let version: Option<i32> = row.try_get("version")?;
    let obstacle = if !holds("is_installed")? {
        Some(Diagnosis::new("the schema `levee` is missing", help))
    } else if version < Some(OLDEST_USABLE_VERSION) {
        Some(Diagnosis::new("the schema `levee` is of an older version", help))
    } else if !holds("may_use")? {
        let help = format!("run `levee migrate --grant {role}`, with `--database-url` for the schema's owner");
        Some(Diagnosis::new("this role may not use the schema `levee`", help))
    } else {
        None
    };
    let has_version_1 = obstacle.is_none() && holds("has_version_1")?;
    Ok(Installation {
        is_outdated: obstacle.is_none() && version < Some(SCHEMA_VERSION),
        obstacle,
        has_version_1,
        is_open_to_all: holds("is_open_to_all")?,
        publications: row.try_get("publications")?,
        triggered: tables("triggered")?,
        published: tables("published")?,
    })
}

/// SQL for a JSON list of ids and names: those of the query's tables that have no parent among them.
fn roots_among(query: &str) -> String {
    format!(
        "(with found(id) as ({query}) select to_json(array(select json_build_array(id::int8, id::regclass::text) from found \
         where not exists (select from pg_inherits where inhrelid = id and inhparent in (table found)) group by id order by \
         id::regclass::text))::text)"
    )
}

/// The numbers that polls will compare.
pub struct Readings {
    pub relations: Vec<Reading>,
    pub definitions: i64,
    pub row_rules: i64,
}

#[derive(serde::Deserialize)]
pub struct Reading {
    pub shape: Option<i64>,
    /// The tables that hold its rows, as they were for the shape.
    pub members: Vec<u32>,
    pub has_whole_old_rows: bool,
    /// Whether a subscription writes where triggers cannot record.
    pub is_unrecorded: bool,
    /// By its trigger.
    #[serde(skip)]
    pub recorded: Recording,
}

/// They are of the transaction's snapshot, which is older than anything that Postgres has resolved in it. So a
/// schema change at any point of compiling shows as a difference in the next poll.
pub async fn read(
    session: &mut Session,
    relations: &[WatchedRelation],
    definitions: &Definitions,
) -> Result<Readings, Error> {
    let reading = |relation: &WatchedRelation| {
        format!(
            "(select json_build_object('is_unrecorded', subscriptions is null, 'shape', {}, 'members', coalesce(array_agg(member::int8), '{{}}'), 'has_whole_old_rows', \
             bool_and(relreplident = 'f') is not false) from levee.tree({}) join pg_class c on c.oid = member and relkind = 'r')",
            relation.shape_sql, relation.id
        )
    };
    let definitions = shapes::definitions_call(definitions);
    let (mut readings, definitions, row_rules): (Vec<Reading>, i64, i64) = session
        .json(format!(
            "select json_build_array(array[{}]::json[], {definitions}::int8, levee.row_rules({}))::text from ({SUBSCRIPTIONS}) applied",
            Vec::from_iter(relations.iter().map(reading)).join(", "),
            quote::ids(relations.iter().map(|relation| &relation.id))
        ))
        .await?;
    let functions = quote::list(relations.iter().map(|relation| Function::of(&relation.name, Kind::Rows).to_string()));
    let first_lines = session
        .run(format!(
            "select coalesce((select split_part(prosrc, chr(10), 1) from pg_proc where proname = wanted::name and \
             pronamespace = 'levee'::regnamespace), '') from unnest({functions}) with ordinality listed(wanted, place) order by place"
        ))
        .await?;
    for (reading, first_line) in readings.iter_mut().zip(first_lines) {
        reading.recorded = functions::recorded_by(first_line.try_get(0)?);
    }
    Ok(Readings { relations: readings, definitions, row_rules })
}

/// The shapes that version 1 gives a watched route's relations, if its triggers are still there.
/// It did not follow functions and roles, so its entries of a route that depends on them are not trusted.
pub async fn former_shapes(session: &mut Session, route: &Route) -> Result<Option<Vec<i64>>, Error> {
    let Some(watch) = route.watch.as_ref().filter(|watch| {
        watch.definitions.functions.is_empty()
            && watch.definitions.roles.is_empty()
            && watch.relations.iter().all(|it| !it.is_optional)
    }) else {
        return Ok(None);
    };
    let call = |relation: &WatchedRelation| {
        let name = &relation.name;
        let guarded = route.bloom.iter().filter(|bloom| bloom.table == *name).map(|bloom| &bloom.key);
        let mut columns: Vec<(&str, Tag)> =
            relation.rows.iter().chain(guarded).map(|rows| (&*rows.column, rows.column_tag)).collect();
        columns.sort();
        columns.dedup();
        let mut kinds: Vec<Kind> = columns.iter().map(|(_, tag)| Kind::Column(*tag)).collect();
        if kinds.is_empty() && relation.is_table {
            kinds.push(Kind::WholeTable);
        }
        let triggers = quote::list(kinds.into_iter().map(|kind| Function::of(name, kind).to_string()));
        format!("levee.shape({}, {}, {triggers})", quote::literal(&name.schema), quote::literal(&name.name))
    };
    let calls: Vec<String> = watch.relations.iter().map(call).collect();
    let shapes: Vec<Option<i64>> =
        session.row(format!("select array[{}]::int8[]", calls.join(", "))).await?.try_get(0)?;
    Ok(shapes.into_iter().collect())
}
