//! With `watch = true`, a write drops only the entries that it could have changed.

use super::*;

#[test]
fn only_the_rows_and_columns_that_a_page_reads_drop_it() {
    let (postgres, valkey) = (blog(), Valkey::start());
    let config = page(&postgres).valkey(&valkey).migrate();
    let (loader, levee) = (config.serve(), config.serve());
    loader.get_strict("/page/first");
    // This one has its witnesses from L2.
    assert_eq!(levee.get("/page/first").source(), "l2");
    for (write, expected) in [
        ("update person set name = 'x' where id = 3", false),
        ("update person set seen = 1", false),
        ("update article set views = 1", false),
        ("update article set title = title, meta = meta", false),
        ("update article set title = 'new' where id = 2", false),
        ("insert into comment values (2, 2, 1, 'elsewhere')", false),
        ("insert into person values (6, 'p6')", false),
        ("update person set name = 'P2' where id = 2", true),
        ("update person set name = 'author' where id = 1", true),
        ("update article set score = 1.00 where id = 1", true),
        ("update article set meta = '[ 1]' where id = 1", true),
        // Its author does not exist yet, so the answer does not show it.
        ("insert into comment values (3, 1, 7, 'orphan')", true),
        ("insert into person values (7, 'late')", true),
        ("update comment set article = 1 where id = 2", true),
        ("update article set author = 4 where id = 1", true),
        ("update person set name = 'x' where id = 4", true),
        ("delete from comment where id = 1", true),
        ("update person set name = 'gone' where id = 2", false),
    ] {
        assert_eq!(drops(&postgres, &levee, "/page/first", write), expected, "{write}");
    }
}

#[test]
fn filters_rankings_and_counts_keep_what_they_can() {
    let postgres = blog();
    let levee = Config::new(&postgres)
        .route("/named/{name}", "select id, seen from person where name = :name", "watch = true")
        .route(
            "/latest",
            "select title, name from article a join person p on p.id = a.author order by a.id desc limit 1",
            "watch = true",
        )
        .route("/count", "select count(*) from comment", "watch = true")
        .migrate()
        .serve();
    for (path, write, expected) in [
        ("/named/P1", "update person set seen = 1 where id = 2", false),
        ("/named/P1", "delete from person where id = 5", false),
        ("/named/P1", "update person set seen = 1 where id = 1", true),
        ("/named/P1", "update person set name = 'P1' where id = 2", true),
        ("/named/P1", "delete from person where id = 2", true),
        ("/latest", "update article set title = 'new' where id = 1", false),
        ("/latest", "update person set name = 'new' where id = 1", false),
        ("/latest", "update person set name = 'new' where id = 3", true),
        ("/latest", "delete from person where id = 3", true),
        ("/latest", "update article set title = 'newer' where id = 1", true),
        ("/count", "update comment set body = 'new'", false),
        ("/count", "delete from comment", true),
    ] {
        assert_eq!(drops(&postgres, &levee, path, write), expected, "{path}: {write}");
    }
}

#[test]
fn what_is_not_understood_is_watched_whole() {
    let postgres = blog();
    postgres.sql(
        "create function name_of(int) returns text stable language plpgsql as 'begin loop return (select name from person where id = $1); end loop; end';
         create type code as enum ('a', 'b'); create table coded as select 'a'::code as code, 'old' as value",
    );
    let config = Config::new(&postgres)
        .one("/next/{id}", "select name_of(id + 1) as value from person where id = :id", "watch = true")
        .one("/version/{id}", "select xmin::text as value from person where id = :id", "watch = true")
        .migrate();
    let explained = config.run(&["check"]).stdout;
    assert!(
        explained.contains("because the function name_of() reads it") && explained.contains("the system column xmin"),
        "{explained}"
    );
    let levee = config.serve();
    assert!(drops(&postgres, &levee, "/next/1", "update person set name = 'new' where id = 2"));
    assert!(drops(&postgres, &levee, "/version/1", "update person set seen = seen where id = 1"));

    postgres.sql("create function alike(code, code) returns bool immutable return true; create operator = (function = alike, leftarg = code, rightarg = code)");
    let levee = Config::new(&postgres)
        .one("/coded", "select value from coded where code = 'b'", "watch = true")
        .migrate()
        .serve();
    assert!(drops(&postgres, &levee, "/coded", "update coded set value = 'new'"));
}

#[test]
fn check_and_the_admin_api_explain_what_an_entry_depends_on() {
    let postgres = blog();
    let config = page(&postgres).migrate();
    assert_eq!(
        config
            .run(&["check"])
            .stdout
            .split_inclusive('\n')
            .filter(|line| !line.starts_with("log: "))
            .collect::<String>(),
        "page: GET /page/{slug}
  serving
  watches public.article.slug = :slug
    for inserts, deletes, and updates of author, id, meta, score, slug, title
  watches public.comment.article from public.article.id
    for inserts, deletes, and updates of article, author, body
    past 1000 such rows: every row
  watches public.person.id from public.article.author
    for inserts, deletes, and updates of id, name
    past 1000 such rows: every row
  watches public.person.id from public.comment.author
    for inserts, deletes, and updates of id, name
    past 1000 such rows: every row
ok: 1 route
"
    );
    let levee = config.serve();
    assert!(drops(&postgres, &levee, "/page/first", "update person set name = 'new' where id = 2"));
    let explained = levee.explain("/page/first");
    let rows: Vec<String> = explained["dependencies"]
        .as_array()
        .unwrap()
        .iter()
        .map(|each| format!("{} {}", each["table"], each["rows"]))
        .collect();
    assert_eq!(
        rows.join(" ").replace('"', ""),
        "public.article [slug = first] public.comment [article = 1] public.person [id = 1] public.person [id = 2]"
    );
    assert_eq!(explained["last_dropped_by"], "an update of name in rows public.person.id = 2");
}

#[test]
fn advice_names_a_route_that_is_watched_whole_and_dropped_for_nothing() {
    let postgres = blog();
    let levee =
        page(&postgres).route("/longest", "select max(length(name)) from person", "watch = true").migrate().serve();
    for round in 10..35 {
        assert!(drops(&postgres, &levee, "/longest", &format!("update person set name = {round} where id = 1")));
        levee.get("/page/first");
    }
    let advice = levee.admin("GET", "/admin/advice", "").json()["advice"].as_array().unwrap().clone();
    let whole: Vec<_> = advice.iter().filter(|advice| advice["kind"] == "watched_whole").collect();
    assert!(whole.len() == 1 && whole[0]["subject"] == "longest", "{advice:?}");
    assert!(
        whole[0]["finding"]
            .as_str()
            .unwrap()
            .contains("25 of 25 dropped entries came back the same. It watches all of public.person")
    );
}
