//! Live routes: what subscribers get, and what that costs.

mod access;
mod batches;
mod faults;
mod transport;

use serde_json::json;

use crate::support::levee::run_on;
use crate::support::*;

const LIVE: &str = "watch = true\nlive = true";

fn set(postgres: &Postgres, id: usize, value: &str) {
    postgres.sql(&format!("update item set value = '{value}' where id = {id}"));
}

fn serve_items(postgres: &Postgres, more: &str) -> Levee {
    Config::new(postgres).item(&format!("{LIVE}\n{more}")).migrate().serve()
}

/// Every change so far has then reached the instance, and a load that one started has had its turn.
fn pass_barrier(postgres: &Postgres, levee: &Levee) {
    let (mut events, value) = (levee.follow("/items/100"), fastrand::u64(..).to_string());
    events.value();
    set(postgres, 100, &value);
    events.values_until(&value);
}

#[test]
fn the_first_event_is_the_present_answer_and_each_later_one_differs() {
    let postgres = Postgres::start();
    let levee = serve_items(&postgres, "");
    let mut events = levee.follow("/items/1");
    let (first, plain) = (events.event(), levee.get("/items/1"));
    assert_eq!((first.name, first.data.as_deref()), (None, Some(plain.text())));
    assert_eq!(format!("\"{}\"", first.id.unwrap()), plain.header("etag"));
    assert_eq!([plain.header("vary"), events.head.header("cache-control")], ["accept", "no-store"]);

    levee.purge_path("/items/1");
    eventually("the purge is followed by a load", || postgres.queries() == 2);
    set(&postgres, 1, "new");
    assert_eq!(events.value(), "new");
    postgres.sql("delete from item where id = 1");
    let gone = events.event();
    assert_eq!((gone.value(), gone.id), ("not_found".into(), Some(String::new())));
    postgres.sql("insert into item values (1, 'new')");
    assert_eq!((events.value(), levee.get("/items/1").summary()), ("new".into(), "new from l1".into()));

    assert_eq!(levee.route_status("item")["live"], json!({"subscribers": 1, "keys": 1}));
    assert_eq!(
        ["live_events_total", "live_subscribers", "subscribers"].map(|it| levee.metric(&format!("levee_{it}"))),
        [4.0, 1.0, 1.0]
    );
    drop(events);
    eventually("the feed ends with its last subscriber", || {
        levee.metric("levee_live_keys") + levee.metric("levee_subscribers") == 0.0
    });
}

#[test]
fn a_matching_last_event_id_skips_the_first_event() {
    let postgres = Postgres::start();
    let levee = serve_items(&postgres, "");
    let id = levee.follow("/items/1").event().id.unwrap();
    let mut resumed = levee.follow_with("/items/1", &[("last-event-id", &id)]);
    assert_eq!(resumed.event_or_heartbeat().unwrap().data, None);
    set(&postgres, 1, "new");
    assert_eq!(resumed.value(), "new");
    assert_eq!(levee.follow_with("/items/1", &[("last-event-id", &id)]).value(), "new");
}

#[test]
fn only_a_get_of_a_live_route_that_prefers_events_is_a_stream() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item(LIVE).one("/plain", "select 'plain' as value", "watch = true");
    let levee = config.migrate().serve();
    assert_eq!(levee.get_with("/plain", &[EVENTS]).value(), "plain");
    assert_eq!(levee.get_with("/items/1", &[("accept", "application/json, text/event-stream")]).value(), "old");
    assert_eq!(levee.get_with("/items/x", &[EVENTS]).value(), "bad_parameter");
    let mut client = levee.client();
    client.send("HEAD", "/items/1", &[EVENTS], "");
    assert_eq!(client.reply().header("content-type"), "application/json");

    let document = levee.get("/openapi.json").json();
    let streams = |path: &str| document["paths"][path]["get"]["responses"]["200"]["content"][EVENTS.1].is_object();
    assert_eq!(["/items/{id}", "/_batch", "/plain"].map(streams), [true, true, false]);
    for (keys, cause) in
        [("live = true", "is `live` but has no `watch`"), (&format!("{LIVE}\nttl = '0s'"), "a `ttl` of 0")]
    {
        let output = run_on(Config::new(&postgres).item(keys).text(), &["check", "--offline"], &[]);
        assert!(output.code == 1 && output.stderr.contains(cause), "{}", output.stderr);
    }
}

#[test]
fn a_change_to_a_joined_row_costs_the_fleet_one_query_and_other_rows_none() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    postgres.sql("create table link (id integer primary key, item integer); insert into link values (1, 1)");
    let sql = "select item.value from link join item on item.id = link.item where link.id = :id";
    let config = Config::new(&postgres).valkey(&valkey).item(LIVE).one("/links/{id}", sql, LIVE).migrate();
    let instances = [(); 3].map(|()| config.serve());
    fleet::settle(&postgres, &instances);
    let mut streams = Vec::from_iter((0..60).map(|n| instances[n % 3].follow("/links/1")));
    let mut all_get = |value: &str| streams.iter_mut().for_each(|events| assert_eq!(events.value(), value));
    let queries = || postgres.query_times("from link").len();
    all_get("old");
    set(&postgres, 1, "new");
    all_get("new");
    assert_eq!(queries(), 2);

    set(&postgres, 2, "second");
    instances.iter().for_each(|levee| pass_barrier(&postgres, levee));
    assert_eq!(queries(), 2);
    postgres.sql("update link set item = 2");
    all_get("second");
    set(&postgres, 2, "followed");
    all_get("followed");
    assert_eq!(queries(), 4);
}

#[test]
fn a_burst_is_merged_and_its_last_answer_arrives() {
    let postgres = Postgres::start();
    let levee = serve_items(&postgres, "");
    let mut events = levee.follow("/items/1");
    assert_eq!(events.value(), "old");
    let gate = postgres.close_gate("first");
    set(&postgres, 1, "first");
    postgres.wait_until_blocked(1);
    let mut writer = postgres.session();
    (0..=50).for_each(|n| _ = writer.run(&format!("update item set value = '{n}' where id = 1")));
    levee.get_strict("/items/2");
    drop(gate);
    let values = events.values_until("50");
    assert!(values == ["first", "50"] || values == ["50"], "{values:?}");
    assert_eq!(postgres.queries(), 4);
}

#[test]
fn a_newcomer_is_not_sent_back_to_what_a_slow_load_read() {
    let postgres = Postgres::start();
    let levee = serve_items(&postgres, "");
    let mut earlier = levee.follow("/items/1");
    assert_eq!(earlier.value(), "old");
    let gate = postgres.close_gate("slow");
    set(&postgres, 1, "slow");
    postgres.wait_until_blocked(1);
    set(&postgres, 1, "new");
    let mut newcomer = levee.follow_with("/items/1", &[("cache-control", "no-cache")]);
    assert_eq!(newcomer.value(), "new");
    drop(gate);
    earlier.values_until("new");
    set(&postgres, 1, "last");
    assert_eq!(newcomer.value(), "last");
}

#[test]
fn followed_answers_take_bounded_memory() {
    let postgres = Postgres::start();
    postgres.sql(
        "create table file as select string_agg(sha256(n::text::bytea), '') as data from generate_series(1, 200000) n",
    );
    let (sql, more) =
        ("select data from file where :id > 0", format!("{LIVE}\nreturns = 'value'\ncontent_type = 'image/png'"));
    let levee = Config::new(&postgres).set("l1.size", 0).route("/files/{id}", sql, &more).migrate().serve();
    let etag = levee.get("/files/1").header("etag").to_owned();
    let follow = |id: u8| {
        let mut events = levee.follow_with(&format!("/files/{id}"), &[("last-event-id", &etag)]);
        assert_eq!(events.event_or_heartbeat().unwrap().data, None);
        events
    };
    let (held, mut refused) = ([1, 2].map(follow), follow(3));
    assert_eq!(refused.value(), "too_many_subscribers");
    drop(held);
    assert_eq!(refused.event().id.unwrap(), etag.trim_matches('"'));
}

#[test]
fn only_a_route_that_is_not_vouched_for_is_loaded_when_its_entry_expires() {
    let postgres = Postgres::start();
    let brief = format!("{LIVE}\nttl = '200ms'");
    let config = Config::new(&postgres).item(&brief).one("/clock", "select clock_timestamp()::text as value", &brief);
    let levee = config.migrate().serve();
    let (mut item, mut clock) = (levee.follow("/items/1"), levee.follow("/clock"));
    assert_eq!((item.value(), &levee.route_status("clock")["state"]), ("old".into(), &json!("partial")));
    let samples = [(); 5].map(|()| (clock.value(), postgres.query_times("gate").len()));
    assert!(samples.is_sorted() && samples[2].1 == samples[4].1, "{samples:?}");
}

#[test]
fn subscribers_get_what_a_callers_load_finds_at_the_end_of_a_ttl() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    postgres.sql("create table unseen as select 'old' as value");
    postgres.sql("create function peek() returns text language plpgsql as $$ declare v text; begin execute 'select value from unseen' into v; return v; end $$");
    let more = format!("{LIVE}\ntrust = ['peek']\nttl = '2s'");
    let config =
        Config::new(&postgres).valkey(&valkey).one("/peek", "select peek() as value from item where id = 1", &more);
    let config = config.migrate();
    let instances = [config.serve(), config.serve()];
    let mut streams = instances.each_ref().map(|levee| levee.follow("/peek"));
    streams.iter_mut().for_each(|events| assert_eq!(events.value(), "old"));
    postgres.sql("update unseen set value = 'new'");
    for (levee, events) in instances.iter().zip(&mut streams) {
        eventually("a caller's load finds it, in Postgres or in L2", || levee.get("/peek").value() == "new");
        assert_eq!(events.value(), "new");
    }
}

#[test]
fn a_guarded_key_costs_no_query_until_its_row_comes() {
    let postgres = Postgres::start();
    let levee = serve_items(&postgres, "bloom = { key = 'item.id = :id', false_positives = 0.000001 }");
    levee.wait_for_filter();
    let mut events = levee.follow("/items/101");
    assert_eq!(events.value(), "not_found");
    pass_barrier(&postgres, &levee);
    assert_eq!(postgres.queries(), 2);
    postgres.sql("insert into item values (101, 'new')");
    assert_eq!(events.value(), "new");
}

#[test]
fn a_strict_first_event_has_the_last_commit() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).set("log.poll_every", "'1m'").item(LIVE).migrate().serve();
    let mut earlier = levee.follow("/items/1");
    assert_eq!(earlier.value(), "old");
    set(&postgres, 1, "new");
    assert_eq!([levee.follow_with("/items/1", &[("cache-control", "no-cache")]).value(), earlier.value()], ["new"; 2]);
}

#[test]
fn line_breaks_bytes_and_failing_sql_are_events_too() {
    let postgres = Postgres::start();
    let value = |more: &str| format!("{LIVE}\nreturns = 'value'\n{more}");
    let levee = Config::new(&postgres)
        .route("/json", r#"select format(e'{\n"value":\r\n"%s"}', value)::json from item where id = 1"#, &value(""))
        .route("/bytes", "select value from item where id = 1", &value("content_type = 'text/plain'"))
        .one("/only", "select value from item where value = 'only'", LIVE)
        .migrate()
        .serve();
    assert_eq!(levee.follow("/json").event().data.unwrap(), "{\n\"value\":\n\"old\"}");
    assert_eq!(levee.follow("/bytes").event().json(), "b2xk");
    let mut events = levee.follow("/only");
    assert_eq!(events.value(), "not_found");
    postgres.sql("update item set value = 'only' where id < 3");
    assert_eq!(events.value(), "several_rows");
    set(&postgres, 2, "other");
    assert_eq!(events.value(), "only");
}
