//! What a token adds to a hit.

use jsonwebtoken::Algorithm::RS256;
use serde_json::json;

use crate::hits::{cpu, interleave, target};
use crate::load::{ROUND, Target};
use crate::report::{rounds, table, times};
use crate::row;
use crate::support::tokens::{SECRET, Signer};
use crate::support::{Config, tool};
use crate::workload::{WATCHED, database, on_core, routes, serve_on_first_core};

const USERS: usize = 100;

fn headers(signer: &Signer) -> String {
    let header = |user: usize| {
        let claims = json!({"iss": "https://id.example", "aud": "shop", "sub": format!("user-{user:031}"), "org": {"id": user},
            "iat": 1_700_000_000, "exp": 4_000_000_000u32});
        format!("Authorization: Bearer {}\n", signer.sign(claims))
    };
    (0..USERS).map(header).collect()
}

pub fn cost_of_a_hit() {
    let (postgres, public_key) = (database(1000), tempfile::NamedTempFile::new().unwrap());
    let (shared, rsa) = (Signer::of_secret(SECRET), Signer::new(RS256, "first"));
    std::fs::write(&public_key, &rsa.public_pem).unwrap();
    let (with_secret, with_rsa) = (headers(&shared), headers(&rsa));
    let plain = Config::new(&postgres);
    let checking = plain.clone().set("jwt.issuer", "'https://id.example'").set("jwt.audience", "'shop'");
    let by_claim = format!("{WATCHED}\nparams.tenant = {{ claim = 'org.id', setting = 'app.tenant' }}");
    let cases = [
        // It migrates first, since it cannot once the schema is newer.
        ("The last release", routes(plain.clone().released(), 1, WATCHED), None),
        ("A plain hit", routes(plain.clone(), 1, WATCHED), None),
        ("The same, with an RS256 token that nobody reads", routes(plain, 1, WATCHED), Some(&with_rsa)),
        ("HS256, and a claim in the key", routes(checking.clone().with_tokens(), 1, &by_claim), Some(&with_secret)),
        (
            "RS256, and a claim in the key",
            routes(checking.set("jwt.jwks_file", format!("{:?}", public_key.path())), 1, &by_claim),
            Some(&with_rsa),
        ),
    ];
    let instances = cases.each_ref().map(|(_, config, _)| serve_on_first_core(config));
    let targets: Vec<Target<'_>> = instances.iter().map(|levee| target(levee, 1000, 1)).collect();
    let round = |index: usize| targets[index].round(on_core(1, tool("wrk")), ROUND, cases[index].2.map(String::as_str));
    interleave(&targets, 1, round);
    let results = interleave(&targets, rounds(15), round);
    table("Hits with tokens", &["Request", "Its header, bytes", "CPU per hit, µs", "Against a plain hit"]);
    for (((name, _, headers), levee), result) in cases.iter().zip(&instances).zip(&results) {
        assert_eq!(levee.metric("levee_db_queries_total"), 1000.0);
        row!(
            name,
            headers.map_or(0, |lines| lines.len() / USERS),
            format!("{:.2}", cpu(result)),
            times(cpu(result) / cpu(&results[1]))
        );
    }
}
