//! `sql_file`.

use crate::support::*;

const SQL: &str = "-- One item; by :id.\nselect value /* é */\nfrom item\nwhere id = :id;\n-- The end.\n";

fn with_file(postgres: &Postgres, contents: impl AsRef<[u8]>) -> (Config, tempfile::NamedTempFile) {
    let file = tempfile::Builder::new().suffix(".sql").tempfile().unwrap();
    std::fs::write(&file, contents).unwrap();
    let route =
        format!("[routes.item]\npath = '/items/{{id}}'\nreturns = 'one'\nsql_file = '{}'", file.path().display());
    (Config::new(postgres).routes(&route), file)
}

#[test]
fn a_file_works_however_it_was_saved_and_shares_its_entries() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let windows = format!("\u{FEFF}{}", SQL.replace('\n', "\r\n"));
    let saved = [SQL.into(), windows.clone().into_bytes(), windows.encode_utf16().flat_map(u16::to_le_bytes).collect()];
    let answers = saved.map(|bytes| {
        let (config, _file) = with_file(&postgres, bytes);
        config.valkey(&valkey).serve().get("/items/1").summary()
    });
    assert_eq!(answers, ["old from db", "old from l2", "old from l2"]);
}

#[test]
fn a_relative_path_starts_at_the_config_file_and_is_read_again_on_reload() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).routes("[routes.n]\npath = '/n'\nreturns = 'one'\nsql_file = 'sql/n.sql'");
    let levee = Config::new(&postgres).serve();
    let file = levee.config_path().with_file_name("sql/n.sql");
    std::fs::create_dir(file.parent().unwrap()).unwrap();
    for value in ["first", "second"] {
        std::fs::write(&file, format!("select '{value}' as value")).unwrap();
        assert_eq!((levee.reload(&config).status, levee.get("/n").value()), (200, value.into()));
    }
    let mut elsewhere = crate::support::levee::binary();
    crate::support::levee::Output::of(elsewhere.current_dir("/").arg("-c").arg(levee.config_path()).arg("check"))
        .succeeded();
    std::fs::write(&file, "select\n  gone").unwrap();
    assert!(levee.reload(&config).text().contains("sql/n.sql, line 2: route `n`"));
    assert_eq!(levee.get("/n").value(), "second");
}

#[test]
fn errors_point_to_its_line() {
    let postgres = Postgres::start();
    let not_text = [SQL.as_bytes(), b"-- \xe9"].concat();
    for (contents, line, cause) in [
        (SQL.replace("from item", "from gone").into_bytes(), 3, "route `item` has SQL that Postgres refuses"),
        (SQL.replace(":id;", "':id").replace('\n', "\r\n").into_bytes(), 4, "a quote is never closed"),
        (not_text, 6, "`routes.item.sql_file` is not valid: it is neither UTF-8 nor UTF-16"),
    ] {
        let (config, file) = with_file(&postgres, contents);
        let errors = config.run(&["check"]).stderr;
        assert!(
            errors.contains(&format!("{}:{line}:1: error: ", file.path().display())) && errors.contains(cause),
            "{errors}"
        );
    }
}

#[test]
fn a_missing_file_a_folder_and_both_keys_are_errors_that_name_the_route() {
    for (keys, cause) in [
        ("sql_file = 'gone.sql'", "`routes.r.sql_file` cannot be read"),
        ("sql_file = '.'", "`routes.r.sql_file` is not a plain file"),
        ("sql_file = 'levee.toml'\nsql = 'select 1'", "`routes.r.sql_file` stands beside `sql`"),
        ("", "`routes.r` has no `sql`"),
    ] {
        let file = format!("postgres.url = 'postgres://h/d'\n[routes.r]\npath = '/r'\n{keys}");
        let refused = crate::support::levee::run_on(file, &["check", "--offline"], &[]);
        assert!(refused.code == 1 && refused.stderr.contains(cause), "{}", refused.stderr);
    }
}
