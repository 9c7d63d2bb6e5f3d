//! Reloading the file, and warming.

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

#[test]
fn a_reload_drops_no_request_and_unchanged_routes_keep_their_entries() {
    let postgres = Postgres::start();
    let base = Config::new(&postgres).item("watch = true\nstrict = true\nbloom = { key = 'item.id = :id' }");
    let version = |n: u32| base.clone().one("/version", &format!("select 'v{n}' as value"), "");
    let levee = version(0).one("/gone", "select 1", "").migrate().serve();
    levee.wait_for_filter();
    levee.get("/items/1");
    let traffic = Traffic::start(&[&levee], 4, |n| if n % 2 == 0 { "/items/2" } else { "/version" }.into());
    for n in 1..=5 {
        assert_eq!(levee.reload(&version(n)).json(), json!({"routes": 2, "restart_needed": []}));
        assert_eq!(levee.get("/version").value(), format!("v{n}"));
    }
    std::fs::write(levee.config_path(), version(6).text()).unwrap();
    levee.process.signal(Signal::HUP);
    eventually("SIGHUP reloads", || levee.get("/version").value() == "v6");

    assert_eq!(traffic.stop().unexpected(&[200]), Vec::<String>::new());
    assert_eq!([levee.get("/items/1").summary(), levee.get("/gone").value()], ["old from l1", "no_such_route"]);
    assert_eq!(levee.status()["routes"][0]["bloom"]["builds"], 1);
    assert!(levee.get("/openapi.json").json()["paths"]["/gone"].is_null());
}

#[test]
fn a_bad_file_changes_nothing() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item("");
    let levee = config.serve();
    let refused =
        levee.reload(&config.clone().one("/good", "select 1", "").one("/bad", "select missing_column from item", ""));
    assert!(
        refused.status == 400 && refused.text().contains("route `bad`") && !refused.text().contains("missing_column"),
        "{}",
        refused.text()
    );
    assert!(levee.process.log().contains("missing_column"));
    assert_eq!(["/good", "/items/1"].map(|path| levee.get(path).status), [404, 200]);

    let watched = config.one("/watched", "select 1 from item limit 1", "watch = true").migrate();
    assert!(levee.reload(&watched).text().contains("needs a restart"));
}

#[test]
fn keys_tags_and_ttls_take_effect_and_other_settings_ask_for_a_restart() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("").one("/short", "select 1", "").serve();
    ["/items/1", "/short"].iter().for_each(|path| _ = levee.get(path));
    let changed = Config::new(&postgres)
        .set("l1.size", "'1MiB'")
        .set("api_keys.shop", "'hunter2'")
        .item("tags = ['new']\nallow = 'public'")
        .one("/short", "select 1", "ttl = '1ms'");
    assert_eq!(levee.reload(&changed).json()["restart_needed"], json!(["l1"]));
    assert_eq!(levee.get("/short").status, 401);
    assert!(levee.get_with("/short", &[("authorization", "Bearer hunter2")]).is_stale());
    levee.purge(r#"{"tags": ["new"]}"#);
    assert_eq!(levee.get("/items/1").source(), "db");
}

#[test]
fn warming_loads_within_the_budget_and_reports_what_it_could_not() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres)
        .set("postgres.queries_per_second", "20")
        .set("postgres.max_wait", "'50ms'")
        .item("")
        .serve();
    let paths: Vec<String> = (1..=40)
        .map(|id| format!("/items/{id}"))
        .chain(["/items/1".into(), "/items/x".into(), "/nothing".into()])
        .collect();
    let result = levee.admin("POST", "/admin/warm", &json!({"paths": paths}).to_string()).json();
    assert_eq!(
        (&result["warmed"], &result["failed"][0]["code"], &result["failed"][1]["path"]),
        (&json!(41), &json!("bad_parameter"), &json!("/nothing"))
    );
    assert!((1..=40).all(|id| levee.get(&format!("/items/{id}")).source() == "l1"));
    let times = postgres.query_times("");
    assert!(times.len() == 40 && times[39] - times[0] >= 1.0, "{times:?}");
}
