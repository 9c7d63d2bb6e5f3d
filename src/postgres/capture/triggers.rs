//! The triggers that capture a table's changes: their names and their SQL.

use crate::invalidation::{ROW_VALUE_CHARS, Tag};
use crate::postgres::quote;
use crate::route::{RelationName, WatchedRelation};

const ROWS_TEMPLATE: &str = include_str!("../../../migrations/triggers/rows.sql");
const TABLE_TEMPLATE: &str = include_str!("../../../migrations/triggers/table.sql");

/// Every row trigger of a table starts with this, and any of them is enough to watch it whole.
/// Names follow from what is captured, so config files share a trigger or leave it alone.
fn rows_prefix(table: &RelationName) -> String {
    format!("levee_{:012x}_rows", Tag::table(&table.to_string()).0)
}

fn column_trigger(table: &RelationName, column: &str) -> String {
    format!("{}_{:016x}", rows_prefix(table), Tag::column(&table.to_string(), column).0)
}

/// The call that gives the relation's shape, or NULL if a trigger that it needs is missing.
pub fn shape_call(relation: &WatchedRelation) -> String {
    let mut needed: Vec<String> =
        relation.captured_columns.iter().map(|column| column_trigger(&relation.name, column)).collect();
    if needed.is_empty() && relation.is_table {
        needed.push(rows_prefix(&relation.name));
    }
    format!(
        "levee.shape({}, {}, '{{{}}}')",
        quote::literal(&relation.name.schema),
        quote::literal(&relation.name.name),
        needed.join(",")
    )
}

/// SQL that gives a table a trigger for each of these columns, or one for the whole table.
pub fn install(table: &RelationName, columns: &[&str]) -> String {
    let qualified = table.to_string();
    let [any, bulk] = [Tag::table(&qualified), Tag::bulk(&qualified)].map(|tag| tag.0.cast_signed().to_string());
    let attach = |name: &str, events: &str, level: &str| {
        format!("call levee.attach({}, '{name}', '{events}', '{level}');\n", quote::literal(&quote::relation(table)))
    };
    let for_rows = |name: &str| attach(name, "insert or update or delete", "row");
    let whole = |name: &str, tags: &str| TABLE_TEMPLATE.replace("@name@", name).replace("@tags@", tags);

    let mut sql = String::new();
    for column in columns {
        let name = column_trigger(table, column);
        let base = Tag::column(&qualified, column).0.cast_signed().to_string();
        let function = (ROWS_TEMPLATE.replace("@name@", &name).replace("@table@", &any).replace("@bulk@", &bulk))
            .replace("@base@", &base)
            .replace("@value_chars@", &ROW_VALUE_CHARS.to_string())
            .replace("@column@", &escaped_identifier(column));
        sql.extend([function, for_rows(&name)]);
    }
    if columns.is_empty() {
        let name = rows_prefix(table);
        sql.extend([whole(&name, &format!("('{any}')")), for_rows(&name)]);
    }
    // The shape would show a TRUNCATE too, but is looked at less often than the log.
    let name = rows_prefix(table).replace("_rows", "_truncate");
    sql.extend([whole(&name, &format!("('{any}'), ('{bulk}')")), attach(&name, "truncate", "statement")]);
    sql
}

/// A quoted name without `$`, which could end the function's body.
fn escaped_identifier(name: &str) -> String {
    if name.contains('$') {
        format!("U&{}", quote::identifier(&name.replace('\\', "\\\\").replace('$', "\\0024")))
    } else {
        quote::identifier(name)
    }
}
