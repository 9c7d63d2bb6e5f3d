//! Metrics, logs, traces, hot keys and advice.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::Command;

use serde_json::{Value, json};

use crate::support::levee::binary;
use crate::support::*;

const TRACE_ID: &str = "4bf92f3577b34da6a3ce929d0e0e4736";

fn everything_on(postgres: &Postgres, valkey: &Valkey) -> Levee {
    let levee = Config::new(postgres)
        .streaming()
        .set("postgres.replicas", format!("['{}']", postgres.url_as("reader")))
        .valkey(valkey)
        .item("watch = true\nlive = true\nbloom = { key = 'item.id = :id' }")
        .migrate()
        .serve();
    eventually("Valkey is surveyed", || levee.metric_if_any("levee_valkey_memory_used_bytes").is_some());
    levee
}

#[test]
fn metrics_pass_promtool_and_hold_no_callers_text() {
    let (postgres, valkey) = (Postgres::start_streaming(""), Valkey::start());
    let levee = everything_on(&postgres, &valkey);
    levee.wait_for_filter();
    ["/items/1", "/items/1", "/items/1", "/items/-1", "/items/callers-text", "/callers-text"]
        .iter()
        .for_each(|path| _ = levee.get(path));
    for (labels, count) in [
        (r#"source="db",status="200""#, 1.0),
        (r#"source="l1",status="200""#, 2.0),
        (r#"source="bloom",status="404""#, 1.0),
        (r#"source="refused",status="400""#, 1.0),
    ] {
        assert_eq!(levee.metric(&format!(r#"levee_requests_total{{route="item",{labels}}}"#)), count, "{labels}");
    }
    assert_eq!(
        [levee.metric("levee_request_duration_seconds_count"), levee.metric("levee_db_queries_total")],
        [5.0, 1.0]
    );

    let (metrics, file) = (levee.admin("GET", "/metrics", ""), valkey.folder.path().join("metrics"));
    assert!(!metrics.text().contains("callers-text"));
    std::fs::write(&file, &metrics.body).unwrap();
    assert_eq!(
        process::run(
            Command::new(tool("promtool")).args(["check", "metrics"]).stdin(std::fs::File::open(file).unwrap())
        ),
        ""
    );
}

#[test]
fn every_metric_is_documented_and_those_that_monitoring_names_exist_from_the_start() {
    let (postgres, valkey) = (Postgres::start_streaming(""), Valkey::start());
    let metrics = everything_on(&postgres, &valkey).admin("GET", "/metrics", "");
    let read = |file: &str| std::fs::read_to_string(repository(file)).unwrap();
    let docs = read("docs/monitoring.md");
    for name in metrics.text().lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(docs.contains(&format!("`{name}")), "{name} is not documented");
    }
    let all = read("monitoring/alerts.yml") + &read("monitoring/dashboard.json") + &docs;
    let names: Vec<&str> = all
        .split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_')
        // That one is listed only for a route in trouble, as `states::` shows.
        .filter(|word| word.starts_with("levee_") && *word != "levee_route_state_reason")
        .collect();
    assert!(names.len() > 50);
    for name in names {
        assert!(
            metrics
                .text()
                .lines()
                .any(|line| line.split(['{', ' ']).next() == Some(name) || line.starts_with(&format!("{name}_count"))),
            "{name} does not exist"
        );
    }
}

#[test]
fn a_request_id_is_echoed_or_made_and_logged_with_its_trace() {
    let postgres = Postgres::start();
    let mut command = binary();
    command.env("LEVEE_LOG", "debug");
    let levee = Levee::launch(
        &Config::new(&postgres).item("").one("/broken", "select 1 / (random() * 0)::int", "").text(),
        command,
    )
    .ready();
    let id = |headers: &[(&str, &str)]| levee.get_with("/items/1", headers).header("x-request-id").to_owned();
    let traceparent = format!("00-{TRACE_ID}-00f067aa0ba902b7-01");
    assert_ne!(id(&[]), id(&[]));
    assert_eq!([id(&[("x-request-id", "a\"b")]), id(&[("traceparent", &traceparent)])], ["a\"b", TRACE_ID]);
    assert_eq!(id(&[("x-request-id", &"x".repeat(129))]).len(), 16);

    levee.get_with("/broken", &[("x-request-id", "mine"), ("traceparent", &traceparent)]);
    let lines: Vec<Value> = levee.process.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["request_id"] == "a\"b" && line["source"] == "l1"));
    assert!(
        lines
            .iter()
            .any(|line| line["level"] == "WARN" && line["request_id"] == "mine" && line["trace_id"] == TRACE_ID)
    );
}

#[test]
fn sampled_requests_reach_an_otlp_collector() {
    let (postgres, collector) = (Postgres::start(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let levee = Config::new(&postgres)
        .set("traces", format!("{{ otlp_endpoint = 'http://{}', sample = 0 }}", collector.local_addr().unwrap()))
        .item("")
        .serve();
    levee.get("/items/1");
    for flags in ["00", "01"] {
        levee.get_with("/items/1", &[("traceparent", &format!("00-{TRACE_ID}-00f067aa0ba902{flags}-{flags}"))]);
    }

    collector.set_nonblocking(true).unwrap();
    let mut accepted = None;
    eventually("spans are sent", || accepted.insert(collector.accept()).is_ok());
    let mut stream = BufReader::new(accepted.unwrap().unwrap().0);
    let head: Vec<String> = (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let mut body =
        vec![0; head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap().parse().unwrap()];
    stream.read_exact(&mut body).unwrap();
    stream.get_mut().write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").unwrap();

    assert_eq!(head[0], "POST /v1/traces HTTP/1.1");
    let spans = &serde_json::from_slice::<Value>(&body).unwrap()["resourceSpans"][0]["scopeSpans"][0]["spans"];
    assert_eq!(spans.as_array().unwrap().len(), 1);
    assert_eq!(
        [&spans[0]["traceId"], &spans[0]["parentSpanId"], &spans[0]["name"]],
        [TRACE_ID, "00f067aa0ba90201", "GET /items/{id}"]
    );
    assert!(
        spans[0]["attributes"]
            .as_array()
            .unwrap()
            .contains(&json!({"key": "levee.source", "value": {"stringValue": "l1"}}))
    );
}

fn advice(levee: &Levee, kind: &str) -> Vec<Value> {
    let all = levee.admin("GET", "/admin/advice", "").json();
    all["advice"].as_array().unwrap().iter().filter(|advice| advice["kind"] == kind).cloned().collect()
}

fn subjects(levee: &Levee, kind: &str) -> Vec<Value> {
    advice(levee, kind).iter().map(|advice| advice["subject"].clone()).collect()
}

#[test]
fn a_hot_key_stands_out_among_thousands() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("bloom = { key = 'item.id = :id' }").serve();
    levee.wait_for_filter();
    let mut client = levee.client();
    (0..6000).for_each(|n| _ = client.get(&if n % 2 == 0 { "/items/07".into() } else { format!("/items/-{n}") }));
    let listed = || levee.admin("GET", "/admin/hot-keys", "").json()["keys"].as_array().unwrap().clone();
    let keys = listed();
    assert!(keys[0]["path"] == "/items/7" && (0.35..0.65).contains(&keys[0]["share"].as_f64().unwrap()), "{}", keys[0]);
    assert_eq!(subjects(&levee, "hot_key"), [json!("/items/7")]);
    // The cold keys may all just have been forgotten.
    let mut cold = 6000..;
    eventually("twenty are listed", || {
        cold.by_ref().take(100).for_each(|n| _ = client.get(&format!("/items/-{n}")));
        listed().len() == 20
    });
}

#[test]
fn advice_names_routes_that_work_against_the_user() {
    let postgres = Postgres::start();
    let brief = "ttl = '1ms'\nstale_while_revalidate = '0s'";
    let levee = Config::new(&postgres)
        .item("")
        .one("/once/{n}", "select :n::int", "")
        .one("/still", "select 1", brief)
        .one("/moving", "select random()", brief)
        .serve();
    for n in 0..120 {
        [&format!("/once/{n}"), "/items/1"].iter().for_each(|path| _ = levee.get(path));
    }
    eventually("there are enough expiries", || {
        ["/still", "/moving"].iter().for_each(|path| _ = levee.get(path));
        levee.metric("levee_reloads_total") >= 60.0
    });
    assert_eq!(
        [subjects(&levee, "ttl_too_short"), subjects(&levee, "ttl_too_long")],
        [[json!("still")], [json!("moving")]]
    );
    let costly = advice(&levee, "costs_more_than_it_saves");
    assert!(
        costly.len() == 1 && costly[0]["subject"] == "once" && costly[0]["figures"]["query_ms"].as_f64() > Some(0.0),
        "{costly:?}"
    );
}

#[test]
fn advice_names_a_wrong_eviction_policy_a_hot_shard_and_the_cost_in_commands() {
    let (postgres, cluster) = (Postgres::start(), Cluster::start(600_000));
    let levee = Config::new(&postgres)
        .set("valkey.cluster", cluster.setting())
        .set("valkey.timeout", "'10s'")
        .set("l1.size", "0")
        .item("")
        .serve();
    let mut client = levee.client();
    let usage = || advice(&levee, "valkey_usage")[0]["figures"].clone();
    client.get("/items/1");
    // A read, the lock and the store; and the lock again if the load was slow.
    let for_the_miss = usage()["commands_per_1000_requests"].as_f64().unwrap() / 1000.0;
    assert!(for_the_miss >= 3.0, "{for_the_miss}");
    (1..1000).for_each(|_| _ = client.get("/items/1"));
    let hot = cluster.0[..3].iter().find(|node| !node.entries().is_empty()).unwrap();
    assert_eq!(subjects(&levee, "hot_shard"), [json!(format!("127.0.0.1:{}", hot.port))]);
    let usage = usage();
    assert!(
        usage["commands_per_1000_requests"] == for_the_miss + 999.0
            && usage["bytes_per_1000_requests"].as_f64() > Some(100_000.0),
        "{usage}"
    );

    assert!(advice(&levee, "eviction_policy")[0]["fix"].as_str().unwrap().contains("allkeys-lfu"));
    cluster.0[0].run("CONFIG SET maxmemory 1gb maxmemory-policy allkeys-lfu");
    cluster.0[1].run("CONFIG SET maxmemory 1gb");
    assert_eq!(advice(&levee, "eviction_policy").len(), 2);
}
