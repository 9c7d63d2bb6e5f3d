//! Tokens, keys, row security and limits apply to a stream for as long as it lasts.

use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::json;

use super::{LIVE, set};
use crate::support::tokens::token;
use crate::support::*;

fn follow_as(levee: &Levee, secret: &str, path: &str) -> Events {
    levee.follow_with(path, &[("authorization", &format!("Bearer {secret}"))])
}

#[test]
fn a_stream_ends_when_its_token_does() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).with_tokens().item(LIVE).migrate().serve();
    assert_eq!(levee.get_with("/items/1", &[EVENTS]).status, 401);
    let ends_at = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() + 4;
    let brief = token(json!({"exp": ends_at}));
    let streams = ["/items/1", "/_batch?path=/items/1"].map(|path| follow_as(&levee, &brief, path));
    let mut lasting = follow_as(&levee, &token(json!({})), "/items/1");
    for mut events in streams {
        assert!(events.event().data.unwrap().contains("old"));
        assert_eq!(events.event().json()["detail"], "the token has expired");
        assert_eq!(events.try_event(), None);
    }
    assert!(SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() >= ends_at);
    assert_eq!(levee.get_with(&format!("/_batch?path=/items/1&access_token={brief}"), &[EVENTS]).status, 401);
    set(&postgres, 1, "new");
    assert_eq!(lasting.values_until("new"), ["old", "new"]);
}

#[test]
fn only_a_stream_takes_a_token_in_its_url_and_never_a_key() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).with_tokens().set("api_keys.a", "'key'").item(LIVE).migrate();
    let (levee, valid) = (config.serve(), token(json!({})));
    assert_eq!(levee.follow(&format!("/items/1?access_token={valid}")).value(), "old");
    assert_eq!(levee.follow(&format!("/_batch?access_token={valid}&path=/items/1")).event().json()["status"], 200);
    assert_eq!(levee.get(&format!("/items/1?access_token={valid}")).status, 401);
    for refused in ["key", "a.b.c"] {
        assert_eq!(levee.get_with(&format!("/items/1?access_token={refused}"), &[EVENTS]).status, 401);
    }
    assert!(!levee.process.log().contains(&valid));
}

#[test]
fn a_member_who_is_removed_gets_no_further_rows() {
    let postgres = Postgres::start();
    postgres.sql(
        "create table member (who text, item integer, primary key (who, item));
         insert into member values ('ann', 1), ('bob', 1);
         create function is_member(wanted integer) returns boolean language sql stable security definer
             as $$ select exists (select from public.member where item = wanted and who = current_setting('app.who')) $$;
         alter table item enable row level security;
         create policy members on item for select using (is_member(id))",
    );
    let more = format!("{LIVE}\nparams.who = {{ claim = 'sub', setting = 'app.who' }}");
    let config =
        Config::new(&postgres).with_tokens().one("/items/{id}", "select value from item where id = :id", &more);
    let levee = config.migrate().serve();
    let [mut ann, mut bob, mut eve] =
        ["ann", "bob", "eve"].map(|who| follow_as(&levee, &token(json!({"sub": who})), "/items/1"));
    assert_eq!([ann.value(), bob.value(), eve.value()], ["old", "old", "not_found"]);
    postgres.sql("delete from member where who = 'bob'");
    set(&postgres, 1, "secret");
    assert_eq!([ann.value(), bob.value()], ["secret", "not_found"]);
    set(&postgres, 1, "open");
    postgres.sql("insert into member values ('bob', 1), ('eve', 1)");
    assert_eq!([bob.value(), eve.value()], ["open"; 2]);
}

#[test]
fn a_reload_ends_the_streams_that_it_no_longer_admits() {
    let postgres = Postgres::start();
    let config = |allowed: &str| {
        Config::new(&postgres).set("api_keys", "{ a = 'a', b = 'b' }").item(&format!("{LIVE}\nallow = {allowed}"))
    };
    let levee = config("['a', 'b']").migrate().serve();
    let [mut kept, mut refused] = ["a", "b"].map(|key| follow_as(&levee, key, "/items/1"));
    assert_eq!([kept.value(), refused.value()], ["old"; 2]);
    assert_eq!(levee.reload(&config("['a']")).status, 200);
    assert_eq!((refused.value(), refused.try_event()), ("forbidden".into(), None));
    set(&postgres, 1, "new");
    assert_eq!(kept.value(), "new");
    assert_eq!(levee.reload(&config("['a']").set("api_keys", "{ a = 'rotated' }")).status, 200);
    assert_eq!((kept.value(), kept.try_event()), ("unauthorized".into(), None));
}

#[test]
fn past_max_subscribers_a_new_one_is_refused_and_plain_gets_go_on() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).set("api_keys", "{ a = 'a', b = 'b' }").item(LIVE).migrate();
    assert_eq!(config.clone().set("server.max_connections", 50).serve().status()["live"]["max_subscribers"], 40);
    let levee = config.set("server.max_subscribers", "{ total = 3, per_caller = 2 }").serve();
    let refusal = |key: &str| {
        let reply = levee.get_with("/items/1", &[EVENTS, ("authorization", &format!("Bearer {key}"))]);
        assert_eq!((&*reply.value(), reply.header("retry-after")), ("too_many_subscribers", "5"));
        reply.status
    };
    let batch = follow_as(&levee, "a", "/_batch?path=/items/1&path=/items/2");
    assert_eq!(refusal("a"), 429);
    let _single = follow_as(&levee, "b", "/items/1");
    assert_eq!((refusal("b"), levee.get_as("b", "/items/1").status), (503, 200));
    assert_eq!(levee.metric(r#"levee_refused_total{reason="subscriber_limit"}"#), 2.0);
    drop(batch);
    eventually("the batch's places are free", || levee.metric("levee_subscribers") == 1.0);
    assert_eq!(follow_as(&levee, "a", "/items/1").value(), "old");
}

#[test]
fn opening_counts_against_the_rate_limit_and_a_page_may_read_the_events() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).set("server.cors.origins", "['https://app.example']").item(LIVE).migrate();
    let levee = config.set("server.rate_limit", "{ per_second = 1, burst = 2 }").serve();
    let path = format!("/_batch?{}", "path=/items/1&".repeat(100));
    let mut events = levee.follow_with(&path, &[("origin", "https://app.example")]);
    assert_eq!(events.head.header("access-control-allow-origin"), "https://app.example");
    let statuses = Vec::from_iter((0..100).map(|_| events.event().json()["status"].as_u64().unwrap()));
    assert!(statuses.contains(&200) && statuses.contains(&429), "{statuses:?}");
    set(&postgres, 1, "new");
    assert_eq!(events.event().json()["body"]["value"], "new");
    eventually("a stream is refused", || levee.get_with("/items/1", &[EVENTS]).status == 429);
}
