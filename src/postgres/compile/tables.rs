//! Lists the tables of a database, for `levee init`.

use sqlx::Row;

use crate::postgres::{Error, Session};

pub struct ListedTable {
    pub schema: String,
    pub name: String,
    /// As SQL must spell it: quoted if need be, and with its schema unless that is on the path.
    pub sql_name: String,
    pub is_on_search_path: bool,
    pub columns: Vec<TableColumn>,
}

#[derive(Default, serde::Deserialize)]
pub struct TableColumn {
    pub name: String,
    pub sql_name: String,
    /// Its place in the primary key, from 1.
    pub key_order: Option<usize>,
    pub is_readable: bool,
    pub is_number: bool,
    pub is_flag_or_time: bool,
    /// The type that both sides of `=` must be cast to, where Postgres could not infer it.
    pub cast: Option<String>,
    /// sqlx cannot describe such a column.
    pub has_multirange: bool,
}

pub async fn list_tables(session: &mut Session) -> Result<Vec<ListedTable>, Error> {
    let begin = session.begin_reading();
    session.run(begin).await?;
    (session.run(include_str!("tables.sql")).await?.iter())
        .map(|row| {
            let columns =
                serde_json::from_str(row.try_get("columns")?).map_err(|error| sqlx::Error::Decode(error.into()))?;
            Ok(ListedTable {
                schema: row.try_get("schema")?,
                name: row.try_get("name")?,
                sql_name: row.try_get("sql_name")?,
                is_on_search_path: row.try_get("is_on_search_path")?,
                columns,
            })
        })
        .collect()
}
