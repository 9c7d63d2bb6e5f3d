//! A 404 does not tell one tenant of another's keys.

use serde_json::json;

use crate::support::tokens::token;
use crate::support::*;

const GUARD: &str = "bloom = { key = 'item.id = :id', false_positives = 0.000001 }";
const WARNING: &str = "whether another tenant has a key";

/// Every item belongs to the tenant "old".
fn config(postgres: &Postgres, more: &str) -> Config {
    let (sql, more) =
        ("select value from item where id = :id and value = :org", format!("params.org.claim = 'org'\n{more}"));
    Config::new(postgres).with_tokens().one("/items/{id}", sql, &more)
}

/// All that another tenant is sent, but for what differs for every request.
fn seen(levee: &Levee, path: &str) -> String {
    let mut reply = levee.get_as(&token(json!({"org": "other"})), path);
    reply.headers.retain(|(name, _)| name != "date" && name != "x-request-id");
    format!("{} {:?} {}", reply.status, reply.headers, reply.text())
}

fn answers_from(levee: &Levee, source: &str) -> u64 {
    levee.status()["routes"][0]["figures"]["requests"][source].as_u64().unwrap_or(0)
}

#[test]
fn a_guarded_route_gives_the_same_404_from_every_tier() {
    for more in [GUARD.to_owned(), format!("{GUARD}\nwatch = true")] {
        let (postgres, valkey) = (Postgres::start(), Valkey::start());
        let config = config(&postgres, &more).valkey(&valkey).migrate();
        let (first, second) = (config.serve(), config.serve());
        [&first, &second].into_iter().for_each(Levee::wait_for_filter);
        for (absent, taken) in [("/items/-1", "/items/1"), ("/_batch?path=/items/-1", "/_batch?path=/items/2")] {
            let expected = seen(&first, absent);
            assert_eq!([&first, &first, &second].map(|levee| seen(levee, taken)), [&*expected; 3]);
        }
        assert!(seen(&first, "/items/-1").contains(r#""levee; fwd=uri-miss; detail=db""#));
        assert!(seen(&first, "/_batch?path=/items/-1").contains(r#"{"status":404,"source":"db","body""#));
        assert_eq!(["bloom", "db", "l1"].map(|source| answers_from(&first, source)), [4, 2, 2]);
        // With `watch`, what L2 gave is checked again after a poll, and is in L1 by then.
        assert_eq!((answers_from(&second, "l2") + answers_from(&second, "l1"), postgres.queries()), (2, 2));

        let own = || first.get_as(&token(json!({"org": "old"})), "/items/1").summary();
        assert_eq!([own(), own()], ["old from db", "old from l1"]);
    }
}

#[test]
fn a_watched_routes_404_shows_neither_another_tenants_write_nor_its_age() {
    let postgres = Postgres::start();
    let levee = config(&postgres, "watch = ['item.id = :id']\nstale_while_revalidate = '1h'").migrate().serve();
    for (id, path) in [(101, "/items/101"), (102, "/_batch?path=/items/102")] {
        let (miss, hit) = (seen(&levee, path), seen(&levee, path));
        postgres.sql(&format!("insert into item values ({id}, 'old')"));
        levee.get_strict_as(&token(json!({"org": "old"})), "/items/1");
        let after_the_write = seen(&levee, path);
        levee.purge(r#"{"all": true, "soft": true}"#);
        assert_eq!([hit, after_the_write, seen(&levee, path)], [&*miss; 3]);
    }
}

#[test]
fn check_and_serve_warn_of_a_guard_unless_its_key_is_the_only_claim() {
    let postgres = Postgres::start();
    let more = format!("{GUARD}\nwatch = true");
    let guarded = config(&postgres, &more).migrate();
    assert!(guarded.run(&["check"]).succeeded().stderr.contains(WARNING));
    assert!(guarded.serve().process.log().contains(WARNING));

    let more = format!("{more}\nparams.id.claim = 'sub'");
    let own = Config::new(&postgres).with_tokens().one("/me", "select value from item where id = :id", &more);
    own.run(&["migrate", "--prune"]).succeeded();
    assert_eq!(own.run(&["check"]).succeeded().stderr, "");
}
