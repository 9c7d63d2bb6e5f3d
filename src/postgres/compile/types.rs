//! Asks Postgres for the types of a statement's parameters and columns.

use sqlx::postgres::types::Oid;
use sqlx::postgres::{PgTypeInfo, PgTypeKind};
use sqlx::{AssertSqlSafe, Column as _, Executor, Row, SqlSafeStr, Statement as _, TypeInfo};

use crate::postgres::{Error, Session};
use crate::route::{Column, Type};
use crate::sql::Statement;

/// After any of these, a column declared NOT NULL can still come out as NULL.
const MAKES_NULLS: [&str; 6] = ["left", "right", "full", "rollup", "cube", "grouping"];

/// `to_json` calls such a cast, if the type is not built in.
const CAST_TO_JSON: &str =
    "array(select castsource::int8 from pg_cast where casttarget = 114 and castmethod = 'f' and castsource >= 16384)";

const BYTEA: Oid = Oid(17);

pub struct ParamType {
    pub kind: Type,
    pub id: u32,
    /// The type's name with no length or precision, so that casting to it cuts nothing.
    pub cast: String,
    /// SQL that fails on a bad value, if only Postgres can tell whether one is valid.
    pub probe: Option<String>,
}

impl ParamType {
    /// For a parameter that the SQL does not mention.
    pub fn text() -> Self {
        Self { kind: Type::Text, id: 25, cast: "text".into(), probe: None }
    }
}

/// The statement with numbered parameters. Postgres cannot type `$1 is null`, so where that
/// test is not the parameter's only use, it is left out.
pub fn for_inference(statement: &Statement) -> String {
    let names = statement.names();
    statement.render(|this| {
        let number = names.partition_point(|name| **name <= *this.name);
        let is_typed_elsewhere = statement.uses().iter().any(|other| other.name == this.name && !other.is_null_test);
        match (this.is_null_test, is_typed_elsewhere) {
            (false, _) => format!("${number}"),
            (true, true) => "null".into(),
            (true, false) => format!("${number}::text"),
        }
    })
}

pub async fn describe(session: &mut Session, statement: &Statement) -> Result<(Vec<ParamType>, Vec<Column>), Error> {
    let prepared = session.connection.prepare(AssertSqlSafe(for_inference(statement)).into_sql_str()).await?;
    let declared = prepared.parameters().and_then(|types| types.left()).unwrap_or_default();
    let name_of = |info: &PgTypeInfo| format!("format_type({}, -1)", info.oid().map_or(0, |oid| oid.0));
    let names: Vec<String> = declared.iter().flat_map(|info| [name_of(without_domain(info)), name_of(info)]).collect();
    let not_null: Vec<String> = (prepared.columns().iter())
        .map(|column| {
            let (table, number) =
                (column.relation_id().map_or(0, |oid| oid.0), column.relation_attribute_no().unwrap_or(0));
            format!("exists (select from pg_attribute where attrelid = {table} and attnum = {number} and attnotnull)")
        })
        .collect();
    let row = session
        .row(format!(
            "select array[{}]::text[], array[{}]::bool[], {CAST_TO_JSON}",
            names.join(", "),
            not_null.join(", ")
        ))
        .await?;
    let (names, not_null): (Vec<String>, Vec<bool>) = (row.try_get(0)?, row.try_get(1)?);
    let cast_to_json: Vec<i64> = row.try_get(2)?;

    let params = (declared.iter().zip(names.as_chunks::<2>().0))
        .map(|(info, [cast, declared])| {
            let kind = type_of(info, &[]);
            let has_domain = |info: &PgTypeInfo| matches!(info.kind(), PgTypeKind::Domain(_));
            let is_constrained =
                has_domain(info) || matches!(info.kind(), PgTypeKind::Array(element) if has_domain(element));
            let probe = match kind.element() {
                // This reads the text as the domain's input; a cast would cut it to fit.
                _ if is_constrained => Some(format!(
                    "select (v is null)::text from json_to_record(json_build_object('v', $1::text)) t(v {declared})"
                )),
                Type::Other | Type::Json | Type::Composite(_) => {
                    Some(format!("select ($1::text::{cast} is null)::text"))
                }
                _ => None,
            };
            ParamType { kind, id: without_domain(info).oid().map_or(0, |oid| oid.0), cast: cast.clone(), probe }
        })
        .collect();
    let makes_nulls = statement.words().any(|word| MAKES_NULLS.contains(&word));
    let columns = (prepared.columns().iter().zip(not_null))
        .map(|(column, not_null)| Column {
            name: column.name().to_owned(),
            kind: match without_domain(column.type_info()).oid() {
                Some(BYTEA) => Type::Bytes,
                _ => type_of(column.type_info(), &cast_to_json),
            },
            nullable: makes_nulls || !not_null,
        })
        .collect();
    Ok((params, columns))
}

/// An explicit cast to a domain over `varchar(3)` would cut the value short.
fn without_domain(info: &PgTypeInfo) -> &PgTypeInfo {
    match info.kind() {
        PgTypeKind::Domain(base) => without_domain(base),
        _ => info,
    }
}

fn type_of(info: &PgTypeInfo, cast_to_json: &[i64]) -> Type {
    match info.kind() {
        PgTypeKind::Domain(base) => type_of(base, cast_to_json),
        PgTypeKind::Array(element) => Type::Array(Box::new(type_of(element, cast_to_json))),
        PgTypeKind::Composite(fields) => {
            Type::Composite(fields.iter().map(|(name, info)| (name.clone(), type_of(info, cast_to_json))).collect())
        }
        _ if info.oid().is_some_and(|oid| cast_to_json.contains(&oid.0.into())) => Type::CastToJson,
        PgTypeKind::Enum(labels) => Type::Enum(labels.to_vec()),
        // Built-in types have the same ids in every database.
        _ => match info.oid().map_or(0, |oid| oid.0) {
            16 => Type::Bool,
            18 => Type::ShortText(1),
            19 => Type::ShortText(63),
            20 => Type::Integer { bits: 64 },
            21 => Type::Integer { bits: 16 },
            23 => Type::Integer { bits: 32 },
            25 | 1043 => Type::Text,
            114 | 3802 => Type::Json,
            700 => Type::Float4,
            701 => Type::Float8,
            1042 => Type::PaddedText,
            1082 => Type::Date,
            1083 => Type::Time,
            1114 => Type::Timestamp,
            1184 => Type::Timestamptz,
            1700 => Type::Numeric,
            2249 => Type::Composite(Vec::new()),
            2950 => Type::Uuid,
            _ if info.name().rsplit('.').next() == Some("citext") => Type::Citext,
            _ => Type::Other,
        },
    }
}
