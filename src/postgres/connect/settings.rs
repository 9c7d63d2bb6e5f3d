//! The settings that shape an answer. Every session gets the same, whatever the server's defaults.

use sqlx::Row;
use sqlx::postgres::PgConnection;
use sqlx::{AssertSqlSafe, Executor};

use super::Error;
use crate::postgres::quote;

/// Postgres's own defaults, unless the URL asks for something else. sqlx sets the time zone and dates' style.
const FIXED: [(&str, &str); 12] = [
    ("IntervalStyle", "postgres"),
    ("array_nulls", "on"),
    ("bytea_output", "hex"),
    ("default_transaction_isolation", "read committed"),
    ("extra_float_digits", "1"),
    ("gin_fuzzy_search_limit", "0"),
    ("quote_all_identifiers", "off"),
    ("row_security", "on"),
    ("standard_conforming_strings", "on"),
    ("transform_null_equals", "off"),
    ("xmlbinary", "base64"),
    ("xmloption", "content"),
];
/// These say what the database's names and data mean, so they keep the value that they had at the start.
const KEPT: [&str; 6] =
    ["default_text_search_config", "lc_monetary", "lc_numeric", "lc_time", "search_path", "timezone_abbreviations"];

/// Whether `"$user"` on the search path leads to Levee's schema, or will once that is made.
const USER_SCHEMA_IS_OURS: &str = "
    current_user = 'levee' and not exists (
        select from pg_catalog.pg_namespace n where nspname = 'levee' and exists (
            select from pg_catalog.pg_class where relnamespace = n.oid
        ) and not exists (select from pg_catalog.pg_proc where pronamespace = n.oid and proname = 'unseen_by')
    )";

#[derive(Debug, Default)]
pub struct Settings {
    /// Applies them to a session of our own.
    pub for_session: String,
    /// Applies them until the transaction ends.
    pub for_transaction: String,
    /// The fixed ones in which the server differs. Empty on most.
    pub overridden: String,
    /// The values of those that are kept.
    pub kept: String,
}

impl Settings {
    pub async fn read(connection: &mut PgConnection, search_path: Option<&str>) -> Result<Self, Error> {
        let names: Vec<&str> = FIXED.iter().map(|(name, _)| *name).chain(KEPT).collect();
        let sql = format!(
            "select name, setting, source = 'client' as is_from_url, {USER_SCHEMA_IS_OURS} as user_schema_is_ours \
             from pg_catalog.pg_settings where name = any ('{{{}}}') order by name",
            names.join(",")
        );
        let (mut settings, mut chosen) = (Self::default(), Vec::new());
        for row in connection.fetch_all(sqlx::raw_sql(AssertSqlSafe(sql))).await? {
            let (name, mut value): (String, String) = (row.try_get("name")?, row.try_get("setting")?);
            match FIXED.iter().find(|(fixed, _)| *fixed == name) {
                Some((_, fixed)) if value != *fixed && !row.try_get::<bool, _>("is_from_url")? => {
                    settings.overridden += &format!(" {name}");
                    value = (*fixed).into();
                }
                Some(_) => {}
                None => {
                    if let Some(path) = search_path.filter(|_| name == "search_path") {
                        value = path.into();
                    } else if name == "search_path" && row.try_get("user_schema_is_ours")? {
                        value = with_user_schema_last(&value);
                    }
                    settings.kept += &format!("{name}={value} ");
                }
            }
            chosen.push((name, value));
        }
        let apply = |is_local: bool| {
            let calls: Vec<String> = (chosen.iter())
                .map(|(name, value)| format!("pg_catalog.set_config('{name}', {}, {is_local})", quote::literal(value)))
                .collect();
            format!("select {}", calls.join(", "))
        };
        Ok(Self { for_session: apply(false), for_transaction: apply(true), ..settings })
    }

    /// Replay can hold a lock for as long as it is behind, and the primary can be asked instead.
    pub fn for_standby(&self) -> Self {
        let with_limit =
            |sql: &str, is_local: bool| format!("{sql}, pg_catalog.set_config('lock_timeout', '100ms', {is_local})");
        let (for_session, for_transaction) =
            (with_limit(&self.for_session, false), with_limit(&self.for_transaction, true));
        Self { for_session, for_transaction, ..Self::default() }
    }
}

/// So that Levee's own tables hide none of the user's.
fn with_user_schema_last(search_path: &str) -> String {
    let (user, others): (Vec<&str>, Vec<&str>) =
        search_path.split(',').partition(|schema| matches!(schema.trim(), "\"$user\"" | "$user"));
    [others, user].concat().join(",")
}
