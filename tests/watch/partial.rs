//! What cannot be followed makes strict reads queries, unless the route trusts it.

use super::*;

const PICK: &str = "
    create table cfg (v text); insert into cfg values ('old');
    create function pick(source text) returns text language plpgsql as
        $$ declare found text; begin execute 'select v from ' || source into found; return found; end $$;
";

#[test]
fn each_kind_is_named_and_its_strict_reads_are_queries() {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        "{PICK} create sequence counter; grant select on counter to reader;
         create table named (relation regclass, day text); create view recent as select id from item where now() > '2000-01-01';
         create function today() returns date immutable language sql as 'select current_date';
         create function later() returns date language plpgsql as $$ begin return 'tomorrow'; end $$;
         create function moved() returns int language plpgsql as 'begin set local search_path = other; return 1; end';
         create function stamped(at timestamptz default now()) returns timestamptz immutable return at;
         create domain past as date check (value < current_date)"
    ));
    postgres.as_superuser("create function ticks() returns timestamptz stable language internal as 'now'");
    let cases = [
        ("select last_value from counter", "reads the sequence public.counter"),
        ("select pg_sequence_last_value('counter')", "uses pg_sequence_last_value()"),
        ("select random()", "uses random()"),
        ("select age('2000-01-01'::timestamp)", "uses age()"),
        ("select current_setting('app.x', true)", "reads the undeclared setting `app.x`"),
        ("select current_setting(value, true) from item", "a setting whose name is computed"),
        ("select 'today'::date", "uses 'today'"),
        ("select '[now,)'::tstzrange", "uses 'now'"),
        ("select '[-infinity,now)'::tstzrange", "uses 'now'"),
        ("select 'UTC today'::timestamptz", "uses 'today'"),
        ("select day::date from named", "makes a time from text with date_in()"),
        ("select id from item tablesample system (5)", "uses tablesample"),
        ("table recent", "uses now()"),
        ("select today()", "calls today(), which uses current_date"),
        ("select later()", "calls later(), which uses 'tomorrow'"),
        ("select stamped()", "calls stamped(), which uses now()"),
        ("select date '2000-01-01'::past", "uses current_date"),
        ("select pick('cfg')", "calls pick(), which Levee cannot follow because it uses `execute`"),
        ("select moved()", "because it uses `set`"),
        ("select ticks()", "because it is written in C"),
        ("select table_to_xml('item', true, true, '')", "calls table_to_xml(), which Levee cannot follow"),
        ("select relation from named", "the system catalog through the type regclass"),
        ("select count(*) from pg_tables", "reads the system catalog pg_catalog.pg_tables"),
    ];
    let config = numbered(Config::new(&postgres), cases.map(|(sql, _)| sql)).migrate();
    let levee = config.serve();
    for (number, (sql, cause)) in cases.iter().enumerate() {
        let (status, path) = (levee.route_status(&format!("r{number}")), format!("/r{number}"));
        assert!(
            status["state"] == "partial" && status["reason"].as_str().unwrap().contains(cause),
            "{sql}: {}",
            status["reason"]
        );
        let sources =
            [levee.get(&path), levee.get(&path), levee.get_strict(&path)].map(|reply| reply.source().to_owned());
        assert_eq!(sources, ["db", "l1", "db"], "{sql}");
    }
    assert_eq!(config.run(&["check"]).succeeded().stderr.matches("`strict_on_request = false`").count(), cases.len());
}

#[test]
fn their_harmless_twins_keep_their_strict_hits() {
    let postgres = Postgres::start();
    postgres.sql(
        "create domain past as date check (value < current_date);
         create table named (relation regclass, day date, label text, born past);
         create function odd(n int) returns text language plpgsql as $$ begin return n % 2 || 'Today only'; end $$;
         create function year_of(day date) returns int language plpgsql as 'begin return extract(year from day); end';
         create function unused() returns date return current_date;
         create function nap() returns text language plpgsql as $$ begin perform pg_sleep(0); raise notice 'not now'; return 'x'; end $$",
    );
    postgres.as_superuser("create extension pg_trgm");
    let statements = [
        "select born, odd(3) from named",
        "select year_of(day), to_char(day, 'YYYY'), concat(label), date_trunc('day', day::timestamptz) from named",
        "select age(day::timestamp, '2000-01-01'), current_user, nap() from named",
        "select count(*) from named where label = 'today'",
    ];
    let checked = numbered(Config::new(&postgres), statements).migrate().run(&["check"]).succeeded();
    assert_eq!((checked.stdout.matches("  serving\n").count(), &*checked.stderr), (statements.len(), ""));
}

#[test]
fn only_trust_brings_the_strict_hits_back_and_check_prints_its_line() {
    let postgres = Postgres::start();
    postgres.sql(PICK);
    let with = |keys: &str| Config::new(&postgres).one("/pick", "select pick('cfg') as value", keys).migrate();
    let listed = with("watch = ['cfg']");
    let warnings = listed.run(&["check"]).succeeded().stderr;
    assert!(
        warnings.contains(r#"set `trust = ["pick"]`, which is your word that their results depend only on"#),
        "{warnings}"
    );
    let levee = listed.serve();
    assert_eq!([(); 2].map(|()| levee.get_strict("/pick").source().to_owned()), ["db", "db"]);

    let trusting = with("watch = ['cfg']\ntrust = ['pick']");
    assert_eq!(trusting.run(&["check"]).succeeded().stderr, "");
    let levee = trusting.serve();
    assert_eq!([(); 2].map(|()| levee.get_strict("/pick").summary()), ["old from db", "old from l1"]);
    postgres.sql("update cfg set v = 'new'");
    assert_eq!(levee.get_strict("/pick").value(), "new");

    let misspelt = with("watch = ['cfg']\ntrust = ['pik']").run(&["check"]).stderr;
    assert!(misspelt.contains("trusts `pik`, which it does not call\n  help: did you mean `pick`?"), "{misspelt}");
    let unwatched = Config::new(&postgres).one("/pick", "select pick('cfg')", "trust = ['pick']").run(&["check"]);
    assert!(unwatched.code == 1 && unwatched.stderr.contains("without `watch`"), "{}", unwatched.stderr);
}

#[test]
fn trusting_a_function_vouches_for_no_other_use_of_what_it_calls() {
    let postgres = Postgres::start();
    postgres.sql("create function year() returns numeric return extract(year from now())");
    let state_of = |sql: &str| {
        let levee = Config::new(&postgres).route("/r", sql, "watch = true\ntrust = ['public.year']").migrate().serve();
        levee.route_status("r")["state"].clone()
    };
    assert_eq!([state_of("select year()"), state_of("select year(), now()")], ["serving", "partial"]);
}

#[test]
fn a_list_that_levee_cannot_prove_narrows_only_plain_reads() {
    let postgres = Postgres::start();
    let sql = "select max(value) as value from item where id >= :id";
    let levee = Config::new(&postgres).one("/from/{id}", sql, "watch = ['item.id = :id']").migrate().serve();
    assert!(levee.wait_for_state("from", "partial").contains("fewer rows of public.item"));
    levee.get("/from/1");
    postgres.sql("update item set value = 'zz' where id = 2");
    assert_eq!([levee.get_strict("/from/1").summary(), levee.get("/from/1").summary()], ["zz from db", "old from l1"]);
}
