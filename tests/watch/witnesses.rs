//! Witnesses: their bounds, their failures, and loads that are under way when they change.

use super::*;

/// Like `page`. Its loads wait at the gate named by the author, having read that row.
fn gated_page(postgres: &Postgres) -> Config {
    postgres.sql(
        "create function wait_at(name text) returns boolean immutable language plpgsql
             as 'begin perform pg_advisory_xact_lock_shared(hashtext(name)); return true; end'",
    );
    Config::new(postgres).one(
        "/page/{slug}",
        &PAGE.replace("select title", "select wait_at(p.name), title"),
        "watch = true",
    )
}

fn send_strict(levee: &Levee) -> Client {
    let mut client = levee.client();
    client.send("GET", "/page/first", &[("cache-control", "no-cache")], "");
    client
}

#[test]
fn a_caller_who_joins_a_load_that_turns_out_older_waits_for_one_more_and_no_third() {
    let postgres = blog();
    let levee = gated_page(&postgres).migrate().serve();
    let [first_gate, second_gate] = ["p1", "second"].map(|name| postgres.close_gate(name));
    let mut early = send_strict(&levee);
    postgres.wait_until_blocked(1);
    postgres.sql("update person set name = 'second' where id = 1");
    let mut late = [send_strict(&levee), send_strict(&levee)];
    eventually("they have joined", || levee.metric("levee_loads_collapsed_total") == 2.0);
    drop(first_gate);
    assert_eq!(early.reply().value(), "p1");

    // The second load is outdated too before it ends, and is theirs all the same.
    eventually("they share the second load", || levee.metric("levee_loads_collapsed_total") == 3.0);
    postgres.wait_until_blocked(1);
    postgres.sql("update person set name = 'third' where id = 1");
    levee.get_strict("/page/second");
    drop(second_gate);
    assert_eq!(late.each_mut().map(|client| client.reply().value()), ["second", "second"]);
    assert_eq!(levee.get_strict("/page/first").value(), "third");
}

#[test]
fn an_instance_that_waited_for_the_fleet_lock_judges_the_result_by_its_witnesses() {
    let (postgres, valkey) = (blog(), Valkey::start());
    let config = gated_page(&postgres).valkey(&valkey).migrate();
    let (waiter, deaf) = (config.serve(), config.clone().set("log.poll_every", "'1h'").serve());
    let gate = postgres.close_gate("p1");
    let mut held = deaf.send("/page/first");
    postgres.wait_until_blocked(1);
    postgres.sql("update person set name = 'new' where id = 1");
    let mut waiting = send_strict(&waiter);
    eventually("it waits", || waiter.explain("/page/first")["loading"] == true);
    drop(gate);
    assert_eq!([held.reply().value(), waiting.reply().value()], ["p1", "new"]);
}

#[test]
fn a_witness_of_too_many_rows_gives_way_to_the_whole_table_with_all_that_hangs_on_it() {
    let postgres = blog();
    postgres.sql(
        "insert into comment select n, 1, 2 from generate_series(2, 1500) n; insert into comment values (9999, 1, 5);
         update person set seen = id",
    );
    let sql = "select max(b.title) as value from comment c join person p on p.id = c.author join article b on b.id = p.seen where c.article = :id";
    let levee = Config::new(&postgres).one("/far/{id}", sql, "watch = true").migrate().serve();
    assert!(drops(&postgres, &levee, "/far/1", "insert into article (id, title) values (5, 'past the limit')"));
    assert_eq!(levee.get("/far/1").value(), "past the limit");
    assert!(!drops(&postgres, &levee, "/far/1", "update person set name = 'unread'"));
    assert!(!drops(&postgres, &levee, "/far/2", "update article set title = 'new'"), "another key keeps its witnesses");
}

#[test]
fn a_witness_is_left_out_if_the_role_may_not_run_it_or_it_costs_too_much() {
    let postgres = blog();
    postgres.sql(
        "create view signed as select slug, name as value from article a join person p on p.id = a.author;
         revoke select on article from reader;
         create table visit (id int primary key, page int, person int); create index on visit (person);
         insert into visit select n, n / 2, n from generate_series(1, 200000) n; analyze visit",
    );
    let config = Config::new(&postgres)
        .one("/signed/{slug}", "select value from signed where slug = :slug", "watch = true")
        .route(
            "/visits/{page}",
            "select name from visit v join person p on p.id = v.person where v.page = :page and p.seen + 1 = 1",
            "watch = true",
        )
        .migrate();
    let explained = config.run(&["check"]).succeeded().stdout;
    assert!(explained.contains("Levee cannot look up public.article.author (permission denied"), "{explained}");
    postgres.sql("analyze person");
    assert!(config.run(&["check"]).stdout.contains("looking up public.visit.person would cost too much"));
    let levee = config.serve();
    assert!(drops(&postgres, &levee, "/signed/first", "update person set name = 'new' where id = 1"));
    assert!(!drops(&postgres, &levee, "/signed/first", "update article set author = 4 where id = 2"));
}

#[test]
fn a_witness_that_fails_does_not_fail_the_answer() {
    let postgres = blog();
    // The route never gets as far as the division, and the witness does.
    let sql = "select (select max(name) from comment c join person p on p.id = c.author where 1 / (c.id - 1) = 0 and c.article = :id) as value
               from article where id = -:id union all select 'fine'";
    let levee = Config::new(&postgres).one("/odd/{id}", sql, "watch = true").migrate().serve();
    assert_eq!((&*levee.get("/odd/1").value(), levee.metric("levee_witness_failures_total")), ("fine", 1.0));
    assert!(drops(&postgres, &levee, "/odd/1", "update person set name = 'new' where id = 5"));
}

#[test]
fn a_row_that_a_policy_hides_drops_the_entry_when_it_comes_into_view() {
    let postgres = blog();
    postgres.sql(
        "alter table person enable row level security; update person set seen = -id;
         create policy p on person using (seen in (select id from comment))",
    );
    let levee = Config::new(&postgres)
        .route("/named/{name}", "select id, name from person where name = :name", "watch = true")
        .migrate()
        .serve();
    assert!(drops(&postgres, &levee, "/named/p1", "update person set seen = 1 where id = 1"));
    assert!(drops(&postgres, &levee, "/named/p2", "insert into comment (id) values (-2)"));
}

#[test]
fn a_witness_that_times_out_does_not_fail_the_answer() {
    let postgres = blog();
    gated_page(&postgres);
    let sql = "select (select max(name) from comment c join person p on p.id = c.author where wait_at(c.body) and c.article = :id) as value
               from article where id = -:id union all select 'fine'";
    let levee = Config::new(&postgres).one("/odd/{id}", sql, "watch = true\ntimeout = '2s'").migrate().serve();
    let _gate = postgres.close_gate("old");
    assert_eq!((&*levee.get("/odd/1").value(), levee.metric("levee_witness_failures_total")), ("fine", 1.0));
}

#[test]
fn a_caller_who_joins_a_load_does_not_get_an_error_that_its_own_write_has_cured() {
    let postgres = blog();
    gated_page(&postgres);
    postgres.sql("insert into comment values (2, 1, 2, 'twin')");
    let sql =
        "select wait_at(body), body as value from article a join comment c on c.article = a.id where slug = :slug";
    let levee = Config::new(&postgres).one("/page/{slug}", sql, "watch = true").migrate().serve();
    let gate = postgres.close_gate("old");
    let mut early = send_strict(&levee);
    postgres.wait_until_blocked(1);
    postgres.sql("delete from comment where id = 2");
    let mut late = send_strict(&levee);
    eventually("it has joined", || levee.metric("levee_loads_collapsed_total") == 1.0);
    drop(gate);
    assert_eq!([early.reply().value(), late.reply().value()], ["several_rows", "old"]);
}
