//! What users are told about their config file.

use crate::support::levee::{Output, binary, run_on};
use crate::support::*;

const SMALLEST: &str = "[postgres]\nurl = \"${DATABASE_URL}\"\n\n[routes.item]\npath = \"/items/{id}\"\nsql = \
                        \"select id, value from item where id = :id\"\nreturns = \"one\"\n";

#[track_caller]
fn assert_findings(output: &Output, expected: &[(usize, &str, &str)]) {
    let lines: Vec<&str> = output.stderr.lines().collect();
    assert_eq!((output.code, lines.len()), (1, expected.len() * 2), "{}", output.stderr);
    for ([finding, suggestion], (line, cause, help)) in lines.as_chunks::<2>().0.iter().zip(expected) {
        assert!(
            finding.starts_with(&format!("levee.toml:{line}:")) && finding.contains(cause) && suggestion.contains(help),
            "{finding}\n{suggestion}"
        );
    }
}

#[test]
fn every_mistake_is_reported_at_once_with_its_line() {
    let postgres = Postgres::start();
    let file = r#"[postgres]
url = "${DATABASE_URL}"
max_conections = 4
[admin]
token = "${MISSING_TOKEN}"
[routes.a]
path = "/items/{id}"
sql = """
select id
from item where valeu = :id
"""
ttl = 60
[routes.b]
path = "/items/{key}"
sql = "select :key::int, concat(:other)"
returns = "ones"
[routes.c]
path = "/c/{id}"
sql = "delete from item where id = :idd returning id"
[routes.d]
path = "/docs"
sql = "select 1; select 2"
"#;
    for command in ["check", "serve", "openapi", "migrate"] {
        let expected = [
            (3, "unknown key `postgres.max_conections`", "did you mean `max_connections`?"),
            (5, "MISSING_TOKEN, which is not set", "set MISSING_TOKEN"),
            (10, "column \"valeu\" does not exist", "item.value"),
            (12, "`routes.a.ttl` is not a duration", "\"30s\""),
            (14, "clashes with the path of route `a`", "delete one"),
            (15, "could not determine data type of parameter :other", "cast"),
            (16, "cannot be \"ones\"", "did you mean `one`?"),
            (18, "the SQL has no `:id`", "did you mean `idd`?"),
            (19, "Postgres refuses", "read-only"),
            (21, "clashes with a path that Levee serves", "another path"),
            (22, "more than one statement", "one SELECT"),
        ];
        let uses_admin = matches!(command, "check" | "serve");
        let expected = Vec::from_iter(expected.into_iter().filter(|(line, ..)| *line != 5 || uses_admin));
        assert_findings(&run_on(file, &[command], &[("DATABASE_URL", &postgres.url_as("reader"))]), &expected);
    }
}

#[test]
fn mistakes_that_only_the_database_can_see_are_found_before_serving() {
    let postgres = Postgres::start();
    postgres.sql("create table hidden (id int); revoke select on hidden from reader");
    let config = Config::new(&postgres).set("postgres.url", format!("'{}'", postgres.url_as("reader")));
    for (sql, more, cause) in [
        ("select * from hidden", "", "permission denied"),
        ("with gone as (delete from item returning id) select * from gone", "", "data-modifying"),
        ("select :n::int", "params.n = { default = 'x' }", "must be an integer"),
        ("select :n::date", "params.n = { min = 1 }", "of type date"),
        ("select * from item", "watch = ['itme']", "cannot watch"),
        ("select * from item where id = :id", "watch = ['item.idd = :id']", "does not have"),
    ] {
        let output = config.clone().route("/r", sql, more).run(&["serve"]);
        assert!(output.code == 1 && output.stderr.contains(cause), "{sql}: {}", output.stderr);
    }
    let as_owner = config.set("postgres.url", format!("'{}'", postgres.url_as("keeper")));
    assert!(as_owner.route("/r", "select * from item for update", "").run(&["check"]).stderr.contains("locks rows"));
}

#[test]
fn an_unusable_database_is_reported_without_its_password() {
    let postgres = Postgres::start();
    let check = |command: &str, url: &str| {
        let file = format!("{SMALLEST}[server]\nlisten = '127.0.0.1:0'\n[admin]\nlisten = '127.0.0.1:0'\n");
        let output = run_on(file, &[command], &[("DATABASE_URL", url)]);
        assert!(!output.stderr.contains("hunter2"), "{}", output.stderr);
        output
    };
    let closed = format!("postgres://reader:hunter2@127.0.0.1:{}/postgres", free_port());
    assert_findings(&check("check", &closed), &[(2, "cannot use Postgres at 127.0.0.1:", "the server is running")]);
    assert_findings(&check("check", "mysql://reader:hunter2@127.0.0.1/x"), &[(2, "must start with", "postgres://")]);
    assert_findings(
        &check("check", "postgres://reader:hunter2/@127.0.0.1/x"),
        &[(2, "is not valid", "percent-encode")],
    );
    let no_database = check("serve", &format!("postgres://reader:hunter2@127.0.0.1:{}/typo", postgres.port));
    assert!(
        no_database.code == 1 && no_database.stderr.contains("levee.toml:2:7: error: cannot use Postgres"),
        "{}",
        no_database.stderr
    );
    assert_eq!(run_on(SMALLEST, &["check", "--offline"], &[("DATABASE_URL", &closed)]).code, 0);
}

#[test]
fn files_and_values_are_read_as_people_save_them() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let text = format!(
        "{SMALLEST}ttl = \"5 minutes\"\nl1_ttl = '5m'\n[valkey]\nurl = \"redis://127.0.0.1:{}\"\n[l1]\nsize = \"1 \
         GB\"\n[server]\nthreads = \"${{THREADS:-2}}\"\n",
        valkey.port
    );
    let windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let url = postgres.url_as("reader").replace("postgres://", "postgresql://");
    for file in [text.as_bytes(), windows.as_bytes(), &utf16] {
        let output = run_on(file, &["check"], &[("DATABASE_URL", &url)]);
        assert_eq!((&*output.stdout, &*output.stderr), ("item: GET /items/{id}\n  serving\nok: 1 route\n", ""));
    }
    assert_findings(
        &run_on(b"[postgres]\n# caf\xe9\n", &["check"], &[]),
        &[(2, "neither UTF-8 nor UTF-16", "save it as UTF-8")],
    );
}

#[test]
fn a_missing_file_and_bad_toml_are_named() {
    let missing = Output::of(binary().args(["check", "-c", "/nowhere/levee.toml"]));
    assert!(missing.code == 1 && missing.stderr.starts_with("/nowhere/levee.toml:1:1: error: the file cannot be read"));
    assert_findings(
        &run_on("[defaults]\nttl = 5m\n\njitter = \"0.1\n", &["check"], &[]),
        &[(2, "", "quotes"), (4, "", "quotes")],
    );
}

#[test]
fn check_warns_of_a_plan_that_scans_a_large_table() {
    let postgres = Postgres::start();
    postgres.sql("insert into item select n, 'x' from generate_series(101, 20000) n; analyze item");
    let config = Config::new(&postgres).item("").route("/first", "select * from item limit 5", "").route(
        "/scan",
        "select * from item where value = :v",
        "",
    );
    let output = config.run(&["check"]).succeeded();
    assert!(
        output.stderr.contains("warning: route `scan` may scan all of public.item (about 20000 rows)"),
        "{}",
        output.stderr
    );
    assert_eq!(output.stderr.matches("warning").count(), 1);
}

#[test]
fn sql_that_runs_and_is_silently_wrong_is_warned_of_with_its_fix() {
    let postgres = Postgres::start();
    postgres.sql(
        "create table closed (id int); alter table closed enable row level security; create view opened as table closed;
         create policy only_mine on closed to keeper using (true);
         create function find(wanted int) returns item language sql as 'select * from item where id = wanted'",
    );
    for (sql, fix, fixed) in [
        ("select * from item where id = @id", "write `:id`", "select * from item where id = :id"),
        (
            "select * from item order by :sort",
            "order by case when :sort",
            "select * from item order by case when :sort = 'id' then id end",
        ),
        (
            "select * from item where value in (:names)",
            "`= any (:names)`",
            "select * from item where value = any (:names)",
        ),
        (
            "select * from item where value like '%:q%'",
            "'%' || :q || '%'",
            "select * from item where value like '%' || :q || '%'",
        ),
        ("select * from closed", "create policy", "select * from opened"),
        ("select * from find(:id)", "where not found is null", "select * from find(:id) found where not found is null"),
    ] {
        let check = |sql: &str| Config::new(&postgres).one("/r", sql, "").run(&["check"]).succeeded().stderr;
        assert!(check(sql).contains(fix), "{sql}: {}", check(sql));
        assert_eq!(check(fixed), "");
    }
}
