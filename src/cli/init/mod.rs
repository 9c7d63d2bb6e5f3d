//! `levee init`: a first config, from the tables of a database.

mod secrets;

use std::collections::BTreeSet;

use super::project::connector_without_file;
use super::{Fatal, note, print};
use crate::config::suggest;
use crate::postgres::compile::tables::{ListedTable, TableColumn, list_tables};
use crate::postgres::{Error, Purpose};
use crate::service::remedy;

const HEADER: &str = r#"# Written by `levee init`. Delete the routes that you do not want, then run `levee serve`.
# Read each list of columns: secrets are only guessed from names, personal data is not hidden, and the
# routes need no key until you add `[api_keys]` or `[jwt]`.

[postgres]
url = "${DATABASE_URL}"

[admin]
token = "${LEVEE_ADMIN_TOKEN:-}"  # without one, the admin API and the status page refuse everyone

# A second tier that instances share:
# [valkey]
# url = "valkey://127.0.0.1:6379"

[defaults]
ttl = "60s"
# To have every committed change invalidate at once, uncomment this and run `levee migrate`:
# watch = true
# A write then drops only the entries that it could have changed. `levee check` explains which.
"#;

#[derive(clap::Args)]
pub struct Options {
    /// The database to look at
    #[arg(long, env = "DATABASE_URL", hide_env_values = true)]
    database_url: String,
    /// List only the tables of this schema; may be repeated
    #[arg(long = "schema", value_name = "NAME")]
    schemas: Vec<String>,
    /// List only this table, named with its schema or without; may be repeated
    #[arg(long = "table", value_name = "NAME")]
    tables: Vec<String>,
}

fn is_named(table: &ListedTable, name: &str) -> bool {
    name == table.name || name == table.sql_name || name == format!("{}.{}", table.schema, table.name)
}

impl Options {
    fn choose(&self, mut tables: Vec<ListedTable>) -> Result<Vec<ListedTable>, Fatal> {
        let unknown = |flag: &str, name: &str, known: BTreeSet<&str>| {
            Err(Fatal(format!("error: no table matches `{flag} {name}`\n  help: {}\n", suggest(name, known))))
        };
        if let Some(name) = self.schemas.iter().find(|name| tables.iter().all(|table| table.schema != **name)) {
            return unknown("--schema", name, tables.iter().map(|table| &*table.schema).collect());
        }
        tables.retain(|table| self.schemas.is_empty() || self.schemas.contains(&table.schema));
        if let Some(name) = self.tables.iter().find(|name| !tables.iter().any(|table| is_named(table, name))) {
            return unknown("--table", name, tables.iter().map(|table| &*table.name).collect());
        }
        tables.retain(|table| self.tables.is_empty() || self.tables.iter().any(|name| is_named(table, name)));
        Ok(tables)
    }
}

pub async fn run(options: Options) -> Result<(), Fatal> {
    let connector = connector_without_file(options.database_url.clone())?;
    let failed = |error: Error| {
        Fatal(format!("error: cannot use Postgres at {}: {error}\n  help: {}\n", connector.address(), remedy(&error)))
    };
    let tables = list_tables(&mut connector.connect(Purpose::Other).await.map_err(failed)?).await.map_err(failed)?;
    if tables.is_empty() {
        note("warning: this database has no tables\n  help: check the database's name at the end of the URL\n");
    }
    let (mut config, mut names) = (HEADER.to_owned(), Vec::new());
    for table in options.choose(tables)? {
        let is_asked_for = !options.schemas.is_empty() || !options.tables.is_empty();
        config += &format!("\n{}", route(&table, is_asked_for, &mut names));
    }
    print(&config)
}

fn route(table: &ListedTable, is_asked_for: bool, taken: &mut Vec<String>) -> String {
    let looks_secret = |column: &TableColumn| secrets::may_be_in(&table.name, column);
    let skipped = |why: &str| format!("# {} is skipped: {why}.\n", table.sql_name.replace(char::is_control, "?"));
    let mut key: Vec<&TableColumn> = table.columns.iter().filter(|column| column.key_order.is_some()).collect();
    key.sort_by_key(|column| column.key_order);
    match key.len() {
        _ if secrets::may_fill(&table.schema) && !is_asked_for => {
            return skipped("its schema looks like one for secrets; `--schema` or `--table` lists it");
        }
        0 => return skipped("it has no primary key"),
        17.. => return skipped("its key has more than 16 columns"),
        _ if key.iter().any(|column| !column.is_readable) => return skipped("this role may not read it"),
        _ if key.iter().any(|column| column.has_multirange) => return skipped("its key is a multirange"),
        _ if key.iter().any(|column| looks_secret(column)) => return skipped("its key looks like a secret"),
        _ => {}
    }
    // Unique names make unique paths: each path starts with its route's name.
    let base = if table.is_on_search_path { table.name.clone() } else { format!("{}_{}", table.schema, table.name) };
    let name = unique(&base, taken);
    let mut params = Vec::new();
    let conditions: Vec<String> = (key.iter())
        .map(|column| {
            let cast = column.cast.as_ref().map_or(String::new(), |cast| format!("::{cast}"));
            format!("{}{cast} = :{}{cast}", column.sql_name, unique(&column.name, &mut params))
        })
        .collect();
    let path: String = params.iter().map(|param| format!("/{{{param}}}")).collect();

    let (secret, shown): (Vec<&TableColumn>, Vec<&TableColumn>) =
        table.columns.iter().filter(|column| column.is_readable).partition(|column| looks_secret(column));
    let mut sql = format!("select {}\n", wrapped(&shown));
    for column in secret {
        sql += &format!(
            "  -- , {}  -- may be a secret, by its name or its table's\n",
            column.sql_name.replace(char::is_control, "?")
        );
    }
    sql += &format!("from {} where {}", table.sql_name, conditions.join(" and "));
    format!("[routes.{name}]\npath = \"/{name}{path}\"\nreturns = \"one\"\nsql = {}\n", multiline(&sql))
}

/// A name that is safe as a TOML key, a path segment and a parameter, and not yet taken.
fn unique(wanted: &str, taken: &mut Vec<String>) -> String {
    let mut base: String =
        wanted.chars().take(56).map(|letter| if letter.is_ascii_alphanumeric() { letter } else { '_' }).collect();
    if base.starts_with(|letter: char| letter.is_ascii_digit()) {
        base.insert(0, '_');
    }
    let name = (1..)
        .map(|number| if number == 1 { base.clone() } else { format!("{base}_{number}") })
        .find(|name| !taken.contains(name))
        .unwrap_or(base);
    taken.push(name.clone());
    name
}

fn wrapped(columns: &[&TableColumn]) -> String {
    let (mut text, mut width) = (String::new(), 0);
    for column in columns {
        let name = &column.sql_name;
        let selected = if column.has_multirange { format!("to_json({name}) as {name}") } else { name.clone() };
        let is_full = width + selected.len() > 88;
        text += if text.is_empty() {
            ""
        } else if is_full {
            ",\n  "
        } else {
            ", "
        };
        text += &selected;
        width = if is_full { 0 } else { width } + selected.len() + 2;
    }
    text
}

/// JSON's string escapes are TOML's too, for the text that a literal string cannot hold.
fn multiline(text: &str) -> String {
    if text.contains("'''") || text.contains(|letter: char| letter.is_control() && letter != '\n') {
        serde_json::Value::from(text).to_string().replace('\u{7f}', "\\u007f")
    } else {
        format!("'''\n{text}\n'''")
    }
}
