//! Key sets as issuers serve them, and the way that they are fetched.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE, URL_SAFE_NO_PAD};
use jsonwebtoken::Algorithm::{ES256, ES384, EdDSA, RS256};
use serde_json::{Value, json};

use crate::support::certificates::{certificates, issue, openssl, signed_by};
use crate::support::tokens::{KeyServer, SECRET, Signer, key_set};
use crate::support::*;

fn config(postgres: &Postgres, key: &str, source: &str) -> Config {
    Config::new(postgres).set(key, format!("'{source}'")).set("jwt.audience", "'shop'").item("")
}

fn fetching(postgres: &Postgres, issuer: &KeyServer) -> Config {
    config(postgres, "jwt.jwks_url", &format!("http://127.0.0.1:{}/keys", issuer.port))
}

fn accepts(levee: &Levee, signer: &Signer) -> bool {
    levee.get_as(&signer.sign(json!({"aud": "shop"})), "/items/1").status == 200
}

/// The signer's key, with these members in place of its own.
fn jwk(signer: &Signer, members: Value) -> Value {
    let mut key = key_set(&[signer]).parse::<Value>().unwrap()["keys"][0].take();
    key.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
    key
}

fn number(signer: &Signer, name: &str) -> Vec<u8> {
    URL_SAFE_NO_PAD.decode(jwk(signer, json!({}))[name].as_str().unwrap()).unwrap()
}

fn x5c(signer: &Signer) -> Value {
    json!([String::from_iter(signer.certificate_pem.lines().filter(|line| !line.starts_with('-')))])
}

/// One P-256 key in 256 has an `x` that starts with a zero. This finds the first, by counting up the private key.
fn signer_with_a_short_x() -> Signer {
    let pkcs8_head = STANDARD.decode("MEECAQAwEwYHKoZIzj0CAQYIKoZIzj0DAQcEJzAlAgEBBCA=").unwrap();
    let mut signer = Signer::new(ES256, "a");
    for private in 1u16.. {
        signer.key =
            jsonwebtoken::EncodingKey::from_ec_der(&[&pkcs8_head[..], &[0; 30], &private.to_be_bytes()].concat());
        if number(&signer, "x")[0] == 0 {
            break;
        }
    }
    signer
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn keys_are_taken_as_issuers_spell_them() {
    let (postgres, issuer) = (Postgres::start(), KeyServer::start(None));
    let (rsa, ec, short) = (Signer::new(RS256, "a"), Signer::new(ES384, "a"), signer_with_a_short_x());
    let signed = |signer: &Signer, name: &str| URL_SAFE_NO_PAD.encode([vec![0], number(signer, name)].concat());
    let spellings = [
        ("padding", &rsa, json!({"n": URL_SAFE.encode(number(&rsa, "n"))})),
        ("standard alphabet", &rsa, json!({"n": STANDARD.encode(number(&rsa, "n"))})),
        ("sign in the modulus", &rsa, json!({"n": signed(&rsa, "n"), "e": signed(&rsa, "e")})),
        ("sign in a coordinate", &ec, json!({"y": signed(&ec, "y")})),
        ("short coordinate", &short, json!({"x": URL_SAFE_NO_PAD.encode(&number(&short, "x")[1..])})),
        ("no operations", &rsa, json!({"key_ops": []})),
        ("the pair's operations", &rsa, json!({"key_ops": ["sign"]})),
        ("nulls", &rsa, json!({"use": null, "alg": null, "key_ops": null, "x5c": null, "crv": null, "x": null})),
        ("empty members", &rsa, json!({"use": "", "alg": "", "x5c": [], "x5t": ""})),
        ("only x5c", &rsa, json!({"n": null, "e": null, "x5c": x5c(&rsa)})),
        ("only x5c of P-384", &ec, json!({"x": null, "y": null, "crv": null, "x5c": x5c(&ec)})),
        ("7", &rsa, json!({"kid": 7})),
    ]
    .map(|(id, signer, members)| (id, signer.named(Some(id)), members));
    let keys = Vec::from_iter(spellings.iter().map(|(_, signer, members)| jwk(signer, members.clone())));
    issuer.publish(Some(json!({"keys": keys}).to_string()));
    let config = fetching(&postgres, &issuer);
    let levee = config.serve();
    let refused = spellings.iter().filter(|(_, signer, _)| !accepts(&levee, signer));
    assert_eq!(Vec::from_iter(refused.map(|(id, ..)| *id)), [""; 0]);
    assert_eq!(config.run(&["check"]).succeeded().stderr, "");
}

#[test]
fn a_file_may_hold_a_certificate_a_map_of_them_or_a_bare_list() {
    let (postgres, folder) = (Postgres::start(), tempfile::tempdir().unwrap());
    let (file, path) = (folder.path().join("keys"), folder.path().to_str().unwrap());
    let config = config(&postgres, "jwt.jwks_file", file.to_str().unwrap());
    for algorithm in [ES384, RS256, ES256, EdDSA] {
        let (signer, stranger) = (Signer::new(algorithm, "a"), Signer::new(algorithm, "a"));
        let mut texts = vec![
            signer.public_pem.clone(),
            format!("subject=CN=issuer\r\n{}", signer.certificate_pem.replace('\n', "\r\n")),
            json!({"b": stranger.certificate_pem, "a": signer.certificate_pem}).to_string(),
            json!([jwk(&signer, json!({}))]).to_string(),
        ];
        if algorithm == RS256 {
            std::fs::write(&file, &signer.public_pem).unwrap();
            texts.push(openssl(path, "rsa -pubin -in keys -RSAPublicKey_out"));
        }
        for text in texts {
            std::fs::write(&file, &text).unwrap();
            let levee = config.serve();
            assert!(accepts(&levee, &signer) && !accepts(&levee, &stranger), "{text}");
        }
    }
}

#[test]
fn each_skipped_key_is_named_by_check_and_logged_once_for_each_change_of_the_set() {
    let (postgres, issuer, rsa) = (Postgres::start(), KeyServer::start(None), Signer::new(RS256, "good"));
    let coordinate = URL_SAFE_NO_PAD.encode([1; 32]);
    let skipped = [
        (json!({"kid": "enc", "use": "enc"}), "not for signatures"),
        (json!({"kid": "wrap", "key_ops": ["wrapKey"]}), "not for signatures"),
        (json!({"kid": "oaep", "alg": "RSA-OAEP"}), "not a signature"),
        (json!({"kid": "confused", "alg": "HS256"}), "another type of key"),
        (json!({"kid": "weak", "n": URL_SAFE.encode([[0; 128], [255; 128]].concat())}), "2,048 to 8,192 bits"),
        (json!({"kid": "even", "e": "Ag"}), "exponent"),
        (json!({"kid": "garbled", "n": "?"}), "not Base64"),
        (json!({"kid": "lacking", "e": null}), "lacks a member"),
        (json!({"kid": "p521", "kty": "EC", "crv": "P-521"}), "its type is not"),
        (json!({"kid": "off", "kty": "EC", "crv": "P-256", "x": coordinate, "y": coordinate}), "not a point"),
        (json!({"kid": "shared", "kty": "oct", "k": SECRET}), "a secret"),
    ];
    let mut keys = Vec::from_iter(skipped.iter().map(|(members, _)| jwk(&rsa, members.clone())));
    let config = fetching(&postgres, &issuer);
    let assert_check_names_them = || {
        let warnings = config.run(&["check"]).succeeded().stderr;
        for (members, reason) in &skipped {
            let after_its_id = warnings.split(&format!("key {} is skipped", members["kid"])).nth(1).unwrap_or_default();
            assert!(after_its_id.split([';', '\n']).next().unwrap().contains(reason), "{members}: {warnings}");
        }
    };
    issuer.publish(Some(json!({"keys": keys}).to_string()));
    assert_check_names_them();
    keys.push(jwk(&rsa, json!({})));
    issuer.publish(Some(json!({"keys": keys}).to_string()));
    assert_check_names_them();

    let levee = config.serve();
    let logged_after_a_fetch = || {
        assert_eq!(levee.reload(&config).status, 200);
        levee.process.log().matches("is skipped").count()
    };
    assert_eq!(logged_after_a_fetch(), skipped.len());
    keys.push(jwk(&rsa, json!({"kid": "new"})));
    issuer.publish(Some(json!({"keys": keys}).to_string()));
    assert_eq!([logged_after_a_fetch(), logged_after_a_fetch()], [2 * skipped.len(); 2]);
    assert!(accepts(&levee, &rsa) && !accepts(&levee, &rsa.named(Some("enc"))));
}

#[test]
fn a_files_skipped_key_is_named_offline_and_logged_once() {
    let (postgres, file) = (Postgres::start(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, json!({"keys": [jwk(&Signer::new(EdDSA, "a"), json!({})), null]}).to_string()).unwrap();
    let config = config(&postgres, "jwt.jwks_file", file.path().to_str().unwrap());
    assert!(config.run(&["check", "--offline"]).succeeded().stderr.contains("key number 2 is skipped"));
    let levee = config.serve();
    levee.reload(&config);
    assert_eq!(levee.process.log().matches("key number 2 is skipped").count(), 1);
}

#[test]
fn a_set_may_come_in_gzip_within_its_bound_and_never_by_a_redirect() {
    let (postgres, issuer, signer) = (Postgres::start(), KeyServer::start(None), Signer::new(EdDSA, "a"));
    let (config, set, encoded) = (fetching(&postgres, &issuer), key_set(&[&signer]), "content-encoding: gzip\r\n");
    let padded = |bytes: usize| set.clone() + &" ".repeat(bytes - set.len());
    issuer.answer_with(200, encoded, &gzip(&padded(1 << 20)));
    assert!(accepts(&config.serve(), &signer));
    for (status, headers, body, cause) in [
        (200, encoded, gzip(&padded((1 << 20) + 1)), "larger than 1048576 bytes"),
        (200, "", padded((1 << 20) + 1).into(), "larger than 1048576 bytes"),
        (200, encoded, gzip(&set)[..40].into(), "gzip is damaged"),
        (302, "location: /other\r\n", Vec::new(), "give the URL that it leads to"),
    ] {
        issuer.answer_with(status, headers, &body);
        let before = issuer.requests();
        let warnings = config.run(&["check"]).succeeded().stderr;
        assert!(warnings.contains(cause) && issuer.requests() == before + 1, "{cause}: {warnings}");
    }
}

/// Not loopback by its name, but Linux connects it to the test's own servers on 127.0.0.1.
const ELSEWHERE: &str = "0.0.0.0";

/// What `check` warns of, with only these of the variables for proxies.
fn check_with(postgres: &Postgres, url: &str, variables: &[(&str, &str)]) -> String {
    let unset = ["HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY", "NO_PROXY"].map(|name| (name, ""));
    let file = config(postgres, "jwt.jwks_url", url).text();
    levee::run_on(file, &["check"], &[&unset, variables].concat()).succeeded().stderr
}

#[test]
fn a_proxy_is_used_except_for_loopback_and_no_proxy() {
    let (postgres, issuer, proxy) = (Postgres::start(), KeyServer::start(None), KeyServer::start(None));
    let address = format!("http://127.0.0.1:{}", proxy.port);
    for (host, no_proxy, requests) in
        [(ELSEWHERE, "", [1, 0]), (ELSEWHERE, ELSEWHERE, [1, 1]), ("127.0.0.1", "", [1, 2]), ("localhost", "", [1, 3])]
    {
        let url = format!("http://{host}:{}/keys", issuer.port);
        check_with(&postgres, &url, &[("HTTP_PROXY", &address), ("NO_PROXY", no_proxy)]);
        assert_eq!([proxy.requests(), issuer.requests()], requests, "{host}");
    }
}

#[test]
fn https_is_tunnelled_and_an_error_names_its_cause_but_no_secret() {
    let ((_folder, path), postgres) = (certificates(), Postgres::start());
    issue(&path, "server", &signed_by("ca").replace("127.0.0.1", ELSEWHERE));
    let (issuer, proxy) = (KeyServer::start_with_tls(&path), TcpListener::bind("127.0.0.1:0").unwrap());
    issuer.publish(Some(key_set(&[&Signer::new(EdDSA, "a")])));
    let (issuer_port, closed_port) = (issuer.port, free_port());
    let check = |proxy_port: u16| {
        let (proxy, ca) = (format!("http://me:hunter2@127.0.0.1:{proxy_port}"), format!("{path}/ca.crt"));
        // Only the proxy knows the issuer's real port.
        let url = format!("https://{ELSEWHERE}:{closed_port}/keys?key=hunter2");
        check_with(&postgres, &url, &[("HTTPS_PROXY", &proxy), ("SSL_CERT_FILE", &ca)])
    };
    let proxy_port = proxy.local_addr().unwrap().port();
    let tunnel = std::thread::spawn(move || {
        let client = proxy.accept().unwrap().0;
        let head = Vec::from_iter(BufReader::new(&client).lines().map(Result::unwrap).take_while(|it| !it.is_empty()));
        let server = TcpStream::connect(("127.0.0.1", issuer_port)).unwrap();
        (&client).write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| std::io::copy(&mut &server, &mut &client));
            let _ = std::io::copy(&mut &client, &mut &server);
        });
        head
    });
    assert_eq!(check(proxy_port), "");
    let head = tunnel.join().unwrap();
    assert!(head[0].starts_with("CONNECT") && head.concat().contains(&STANDARD.encode("me:hunter2")), "{head:?}");

    let warnings = check(closed_port);
    assert!(warnings.contains("refused") && !warnings.contains("hunter2"), "{warnings}");
}
