//! JSON Web Tokens, their keys and their claims.

use std::time::UNIX_EPOCH;

use jsonwebtoken::Algorithm::{ES256, EdDSA, PS256, RS256};
use serde_json::json;

use crate::support::certificates::certificates;
use crate::support::tokens::{KeyServer, SECRET, Signer, key_set, token};
use crate::support::*;

fn now() -> f64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

fn with_url(postgres: &Postgres, port: u16) -> Config {
    Config::new(postgres).set("jwt.jwks_url", format!("'http://127.0.0.1:{port}/keys'")).item("")
}

fn statuses<const N: usize>(levee: &Levee, signers: [&Signer; N]) -> [u16; N] {
    signers.map(|signer| levee.get_as(&signer.sign(json!({})), "/items/1").status)
}

#[test]
fn each_kind_of_key_verifies_its_own_tokens_and_no_others() {
    let (postgres, folder) = (Postgres::start(), tempfile::tempdir().unwrap());
    let with_file = |text: &str| {
        let file = folder.path().join(blake3::hash(text.as_bytes()).to_string());
        std::fs::write(&file, text).unwrap();
        Config::new(&postgres).set("jwt.jwks_file", format!("{file:?}")).item("")
    };
    for algorithm in [RS256, ES256, EdDSA] {
        let (signer, stranger) = (Signer::new(algorithm, "a"), Signer::new(algorithm, "a"));
        // Signed with the public key as a secret.
        let confused = Signer::of_secret(&signer.public_pem).named(Some("a"));
        for text in [key_set(&[&signer]), signer.public_pem.clone()] {
            let levee = with_file(&text).serve();
            assert_eq!(
                statuses(&levee, [&signer, &signer.named(None), &stranger, &confused]),
                [200, 200, 401, 401],
                "{text}"
            );
            if algorithm == RS256 {
                let mut other_padding = signer.clone();
                other_padding.header.alg = PS256;
                assert_eq!(statuses(&levee, [&other_padding]), [401]);
            }
        }
    }
    for (text, cause) in [
        ("{}", "holds no key"),
        (r#"{"kty": "oct", "k": "YQ"}"#, "holds no key"),
        ("-----BEGIN PRIVATE KEY-----", "a private key"),
        ("keys", "neither JSON nor PEM"),
    ] {
        assert!(with_file(text).run(&["check", "--offline"]).stderr.contains(cause), "{text}");
    }
}

#[test]
fn a_bad_token_is_a_401_that_touches_no_tier() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let levee = Config::new(&postgres).valkey(&valkey).with_tokens().set("jwt.issuer", "'id'").item("").serve();
    let good = token(json!({"iss": "id", "aud": ["other", "shop"], "nbf": now()}));
    let payload = good.split('.').nth(1).unwrap();
    for (wrong, cause) in [
        (token(json!({"iss": "id", "aud": "shop", "exp": now() - 1.0})), "expired"),
        (token(json!({"iss": "id", "aud": "shop", "nbf": now() + 50.0})), "not valid yet"),
        (token(json!({"iss": "id", "aud": "shop", "exp": "NaN"})), "well-formed"),
        (token(json!({"iss": "other", "aud": "shop"})), "issuer"),
        (token(json!({"aud": "shop"})), "issuer"),
        (token(json!({"iss": "id", "aud": "other"})), "audience"),
        (Signer::of_secret(SECRET).sign(json!({"iss": "id"})), "audience"),
        (token(json!({"iss": "id", "aud": "shop", "more": "x".repeat(7000)})), "longer than"),
        (Signer::of_secret("other").sign(json!({"iss": "id", "aud": "shop"})), "signature"),
        // {"alg":"none"}
        (format!("eyJhbGciOiJub25lIn0.{payload}."), "well-formed"),
        ("..".into(), "well-formed"),
        (SECRET.into(), "well-formed"),
    ] {
        let reply = levee.get_as(&wrong, "/items/1");
        assert!(
            reply.summary() == "unauthorized from refused" && reply.text().contains(cause),
            "{cause}: {}",
            reply.text()
        );
    }
    assert_eq!((levee.get("/items/1").status, postgres.queries(), &*valkey.info("cmdstat_get")), (401, 0, ""));
    assert_eq!(levee.get_as(&good, "/items/1").header("cache-control"), "private, no-cache");
}

#[test]
fn a_token_that_was_seen_still_expires() {
    let postgres = Postgres::start();
    let (levee, mut life) = (Config::new(&postgres).with_tokens().item("").serve(), 0.2);
    let mut client = levee.client();
    let mut get = |token: &str| client.get_with("/items/1", &[("authorization", &format!("Bearer {token}"))]).status;
    // A longer life each time, until a busy machine has used one in time.
    let (short_lived, expires) = loop {
        let expires = now() + life;
        let short_lived = token(json!({"exp": expires}));
        if get(&short_lived) == 200 {
            break (short_lived, expires);
        }
        life *= 2.0;
        assert!(life < 60.0);
    };
    eventually("its time has come", || now() > expires);
    assert_eq!(get(&short_lived), 401);
}

#[test]
fn keys_rotate_and_unknown_ids_do_not_flood_the_issuer() {
    let (postgres, issuer) = (Postgres::start(), KeyServer::start(None));
    let (old, new) = (Signer::new(EdDSA, "old"), Signer::new(EdDSA, "new"));
    issuer.publish(Some(key_set(&[&old])));
    let levee = with_url(&postgres, issuer.port).set("server.threads", "1").serve();
    assert_eq!((statuses(&levee, [&old]), issuer.requests()), ([200], 1));

    issuer.publish(Some(key_set(&[&new])));
    eventually("the new key is fetched on demand", || statuses(&levee, [&new]) == [200]);
    assert_eq!(statuses(&levee, [&old]), [401]);

    issuer.publish(None);
    let began = now();
    for id in 0..200 {
        assert_eq!(statuses(&levee, [&new.named(Some(&id.to_string()))]), [401]);
    }
    assert!(issuer.requests() as f64 <= 3.0 + (now() - began) / 5.0, "{}", issuer.requests());
    assert_eq!(levee.reload(&with_url(&postgres, issuer.port)).status, 200);
    assert!(levee.metric("levee_jwt_key_fetches_total{outcome=\"error\"}") >= 1.0);
    assert_eq!(statuses(&levee, [&new]), [200]);
}

#[test]
fn a_request_waits_for_its_new_key_and_not_for_a_silent_issuer() {
    let (postgres, issuer) = (Postgres::start(), KeyServer::start(None));
    let (old, new, proxy) = (Signer::new(EdDSA, "old"), Signer::new(EdDSA, "new"), Proxy::to(issuer.port));
    issuer.publish(Some(key_set(&[&old])));
    let config = with_url(&postgres, proxy.port);
    let stranded = config.serve();
    // On a busy machine the fetch can outlast the wait, so each try has an instance of its own.
    eventually("a first request with a new key is answered", || {
        issuer.publish(Some(key_set(&[&old])));
        let levee = config.serve();
        issuer.publish(Some(key_set(&[&old, &new])));
        statuses(&levee, [&new]) == [200]
    });
    proxy.go_silent();
    assert_eq!(statuses(&stranded, [&new, &old]), [401, 200]);
}

#[test]
fn it_starts_while_the_issuer_is_down_and_takes_no_secret_from_a_url() {
    let (postgres, issuer) = (Postgres::start(), KeyServer::start(None));
    let (config, signer, shared) =
        (with_url(&postgres, issuer.port), Signer::new(EdDSA, "a"), Signer::of_secret(SECRET));
    assert!(config.run(&["check"]).succeeded().stderr.contains("the server answered 500"));
    let levee = config.serve();
    assert_eq!(levee.get_as(&signer.sign(json!({})), "/items/1").value(), "keys_unavailable");
    issuer.publish(Some(key_set(&[&signer, &shared])));
    eventually("it has the keys", || statuses(&levee, [&signer]) == [200]);
    assert_eq!(statuses(&levee, [&shared]), [401]);
}

#[test]
fn a_key_server_must_have_a_trusted_certificate() {
    let ((_folder, path), postgres) = (certificates(), Postgres::start());
    let issuer = KeyServer::start_with_tls(&path);
    issuer.publish(Some(key_set(&[&Signer::new(EdDSA, "a")])));
    let config =
        Config::new(&postgres).set("jwt.jwks_url", format!("'https://127.0.0.1:{}/keys'", issuer.port)).item("");
    let config = config.set("jwt.audience", "'shop'");
    let warnings =
        |ca: &str| levee::run_on(config.text(), &["check"], &[("SSL_CERT_FILE", &format!("{path}/{ca}.crt"))]).stderr;
    assert_eq!(warnings("ca"), "");
    assert!(warnings("other").contains("certificate"));
}

#[test]
fn a_key_file_is_read_again_without_a_reload() {
    let (postgres, file) = (Postgres::start(), tempfile::NamedTempFile::new().unwrap());
    let (old, new) = (Signer::new(ES256, "a"), Signer::new(ES256, "a"));
    std::fs::write(&file, &old.public_pem).unwrap();
    let levee = Config::new(&postgres).set("jwt.jwks_file", format!("{:?}", file.path())).item("").serve();
    assert_eq!(statuses(&levee, [&old, &new]), [200, 401]);
    std::fs::write(&file, &new.public_pem).unwrap();
    eventually("it has the new key", || statuses(&levee, [&old, &new]) == [401, 200]);
}

#[test]
fn api_keys_work_beside_tokens_and_each_subject_has_its_own_rate() {
    let postgres = Postgres::start();
    let config =
        Config::new(&postgres).with_tokens().set("api_keys", "{ shop = 'hunter2', odd = 'ey.hunter2.x' }").item("");
    let levee = config
        .clone()
        .one("/keyed", "select 1", "allow = 'shop'")
        .one("/me", "select :id::text", "params.id.claim = 'sub'")
        .serve();
    let ann = token(json!({"sub": "ann"}));
    for (secret, expected) in [("hunter2", [200, 200, 401]), ("ey.hunter2.x", [200, 403, 401]), (&ann, [200, 403, 200])]
    {
        assert_eq!(["/items/1", "/keyed", "/me"].map(|path| levee.get_as(secret, path).status), expected);
    }

    let levee = config.set("server.rate_limit", "{ per_second = 1, burst = 20 }").serve();
    let passed = |token: &dyn Fn(usize) -> String| {
        (0..100).filter(|n| levee.get_as(&token(*n), "/items/1").status != 429).count()
    };
    assert!((20..60).contains(&passed(&|n| Signer::of_secret("forged").sign(json!({"sub": n})))));
    for subject in ["ann", "bob"] {
        assert!((20..60).contains(&passed(&|n| token(json!({"sub": subject, "jti": n})))));
    }
}

#[test]
fn a_claim_comes_from_the_token_alone_and_is_part_of_the_key() {
    let postgres = Postgres::start();
    let params =
        "params.org.claim = 'org.id'\nparams.roles = { claim = ['https://app.example/roles'], optional = true }";
    let levee = Config::new(&postgres)
        .with_tokens()
        .one("/me", "select :org::numeric as org, :roles::text[] as roles", params)
        .serve();
    let get = |claims: serde_json::Value| levee.get_as(&token(claims), "/me");
    let first =
        get(json!({"sub": "ann", "org": {"id": 9007199254740993u64}, "https://app.example/roles": ["a,b", ""]}));
    assert_eq!(first.text(), r#"{"org":9007199254740993,"roles":["a,b",""]}"#);
    assert_eq!([first.header("cache-control"), first.header("vary")], ["private, no-cache", "authorization"]);
    assert_eq!(get(json!({"org": {"id": 1}, "https://app.example/roles": []})).text(), r#"{"org":1,"roles":[]}"#);

    let read = || {
        [("ann", 1), ("bob", 1), ("cy", 2)]
            .map(|(name, org)| get(json!({"sub": name, "org": {"id": org}})).source().to_owned())
    };
    assert_eq!(read(), ["db", "l1", "db"]);
    levee.purge(r#"{"route": "me", "params": {"org": 2}}"#);
    assert_eq!(read(), ["l1", "l1", "db"]);
    assert_eq!(
        levee.admin("GET", "/admin/entry?path=/me&claims=%7B%22org%22:%7B%22id%22:2%7D%7D", "").json()["l1"]["current"],
        true
    );
    levee.purge_path("/me");
    assert_eq!(read(), ["db", "l1", "db"]);

    for claims in [json!({}), json!({"org": {"id": null}}), json!({"org.id": 1}), json!({"org": {"id": "hunter2"}})] {
        let reply = get(claims);
        assert!(
            reply.status == 403 && reply.text().contains("claim org.id") && !reply.text().contains("hunter2"),
            "{}",
            reply.text()
        );
    }
    assert_eq!(levee.get_as(&token(json!({"org": {"id": 1}})), "/me?org=2").status, 400);
    let operation = &levee.get("/openapi.json").json()["paths"]["/me"]["get"];
    assert_eq!((&operation["parameters"], &operation["security"]), (&json!([]), &json!([{"token": []}])));
}

#[test]
fn neither_tokens_nor_claims_reach_the_log_the_metrics_or_the_hot_keys() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).with_tokens();
    let config = config.route(
        "/fails",
        "select table_to_xml((value || :name)::regclass, true, true, '') from item",
        "params.name.claim = 'sub'",
    );
    let mut command = levee::binary();
    command.env("LEVEE_LOG", "debug");
    let (levee, token) = (Levee::launch(&config.text(), command).ready(), token(json!({"sub": "hunter2"})));
    assert_eq!(levee.get_as(&token, "/fails").value(), "query_failed");
    let seen = ["/metrics", "/admin/hot-keys", "/admin/status"]
        .map(|path| levee.admin("GET", path, "").text().to_owned())
        .concat();
    let seen = seen + &levee.process.log();
    assert!(seen.contains("42P01") && !seen.contains("hunter2") && !seen.contains(&token[40..]));
}

#[test]
fn mistakes_in_the_use_of_tokens_are_named() {
    let postgres = Postgres::start();
    let claimed = |config: Config, more: &str| config.one("/me", "select :id::text", more);
    let config = Config::new(&postgres);
    for (config, cause) in [
        (claimed(config.clone(), "params.id.claim = 'sub'"), "there is no `[jwt]`"),
        (claimed(config.clone().with_tokens(), "params.id.claim = 'sub'\nallow = 'public'"), "has no effect"),
        (
            claimed(config.clone().with_tokens(), "params.id = { claim = 'sub', default = 'x' }"),
            "takes no `header` or `default`",
        ),
        (
            claimed(config.clone().with_tokens(), "params.id.claim = 'https://app.example/id'"),
            "a list if a name holds a dot",
        ),
        (config.clone().set("jwt.secret", "'short'"), "shorter than 32 bytes"),
        (config.clone().set("jwt.secret", "'-----BEGIN PUBLIC KEY----- and so on and on'"), "anyone could sign"),
        (config.clone().with_tokens().set("jwt.jwks_file", "'keys.json'"), "exactly one of"),
    ] {
        let output = config.run(&["check", "--offline"]);
        assert!(output.code == 1 && output.stderr.contains(cause), "{cause}: {}", output.stderr);
    }
}
