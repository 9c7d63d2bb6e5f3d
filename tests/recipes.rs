//! The manual's recipes, taken from its pages, with every kind of token that their issuers sign.

use jsonwebtoken::Algorithm::{ES256, RS256};
use serde_json::{Value, json};

use crate::support::tokens::{KeyServer, SECRET, Signer, key_set};
use crate::support::*;

const PAGES: &str = concat!(include_str!("../docs/tenants.md"), include_str!("../docs/configuration.md"));
const NO_AUDIENCE: &str = "has no `audience`";
const ANN: &str = "aaaaaaaa-0000-0000-0000-000000000000";
const BOB: &str = "bbbbbbbb-0000-0000-0000-000000000000";

/// As much of Supabase's own schema as the recipe uses.
const SUPABASE: &str = "
    create role authenticated; grant authenticated to shop_owner with admin option;
    create schema auth; grant usage on schema auth to authenticated;
    create function auth.jwt() returns jsonb language sql stable
        as $$ select nullif(current_setting('request.jwt.claims', true), '')::jsonb $$;
    create function auth.uid() returns uuid language sql stable
        as $$ select coalesce(nullif(current_setting('request.jwt.claim.sub', true), ''),
            nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'sub')::uuid $$";

/// The first block in that language that holds `words`.
fn block(language: &str, words: &str) -> &'static str {
    let mut blocks = PAGES.split("```").filter_map(|block| block.strip_prefix(language));
    blocks.find(|block| block.contains(words)).unwrap()
}

/// The first inline code that starts so.
fn inline(start: &str) -> &'static str {
    PAGES.split('`').find(|code| code.starts_with(start)).unwrap()
}

/// `toml`, with another line for the one that starts so.
fn with_line(toml: &str, start: &str, instead: &str) -> String {
    toml.replace(toml.lines().find(|line| line.starts_with(start)).unwrap(), instead)
}

pub fn create_notes(postgres: &Postgres) {
    postgres.session_as("shop_owner").run(block("sql", "create table notes"));
}

pub fn create_offer(postgres: &Postgres) {
    postgres.session_as("shop_owner").run(block("sql", "create function offer"));
}

pub fn create_posts(postgres: &Postgres) {
    postgres.as_superuser(SUPABASE);
    let mut owner = postgres.session_as("shop_owner");
    owner.run(block("sql", "create table posts"));
    owner.run(&format!(
        "insert into posts (author, is_draft, body) values ('{ANN}', false, 'published'), ('{ANN}', true, 'draft')"
    ));
}

/// Returns what `check` warned of, too.
fn serve(postgres: &Postgres, recipe: &str) -> (Levee, String) {
    let file = format!("server.listen = '127.0.0.1:0'\nadmin.listen = '127.0.0.1:0'\n{recipe}");
    let (reader, owner) = (postgres.url_as("shop_reader"), postgres.url_as("shop_owner"));
    let variables = [("DATABASE_URL", &*reader), ("LEVEE_MIGRATE_URL", &owner), ("JWT_SECRET", SECRET)];
    levee::run_on(&file, &["migrate"], &variables).succeeded();
    let warnings = levee::run_on(&file, &["check"], &variables).succeeded().stderr;
    let mut command = levee::binary();
    command.envs(variables);
    (Levee::launch(&file, command).ready(), warnings)
}

/// The rows' bodies, or the status.
fn read(levee: &Levee, path: &str, token: &str) -> String {
    let reply = levee.get_as(token, path);
    match reply.json().as_array() {
        Some(rows) => Vec::from_iter(rows.iter().map(|row| row["body"].as_str().unwrap())).join(", "),
        None => reply.status.to_string(),
    }
}

fn session(user: &str, is_anonymous: bool) -> Value {
    json!({
        "iss": "https://project.supabase.co/auth/v1", "aud": "authenticated", "role": "authenticated",
        "sub": user, "is_anonymous": is_anonymous,
    })
}

/// Of the author, another user and an anonymous sign-in.
fn read_as_users(levee: &Levee, signer: &Signer) -> [String; 3] {
    [session(ANN, false), session(BOB, false), session(BOB, true)]
        .map(|claims| read(levee, "/posts", &signer.sign(claims)))
}

/// With the anon key, the service_role key and a storage URL's token.
fn read_as_no_user(levee: &Levee) -> [String; 3] {
    let key = |role: &str| json!({"iss": "supabase", "ref": "project", "role": role});
    [key("anon"), key("service_role"), json!({"url": "avatars/ann.png"})]
        .map(|claims| read(levee, "/posts", &Signer::of_secret(SECRET).sign(claims)))
}

#[test]
fn the_supabase_recipe_admits_only_users() {
    let (postgres, issuer) = (Postgres::start_shop(), KeyServer::start(None));
    create_posts(&postgres);
    let (legacy, signing_key) = (Signer::of_secret(SECRET), Signer::new(ES256, "a"));
    issuer.publish(Some(key_set(&[&signing_key])));
    let url =
        inline("jwks_url = ").replace("https://<project>.supabase.co", &format!("http://127.0.0.1:{}", issuer.port));
    let recipe = block("toml", "routes.posts");
    for (recipe, signer) in [
        (recipe.to_owned(), &legacy),
        (with_line(recipe, "params.", inline("params.user")), &legacy),
        (with_line(recipe, "secret", &url), &signing_key),
    ] {
        let (levee, warnings) = serve(&postgres, &recipe);
        assert_eq!(warnings, "");
        assert_eq!(read_as_users(&levee, signer), ["published, draft", "published", "published"], "{recipe}");
        assert_eq!(read_as_no_user(&levee), ["401"; 3], "{recipe}");
    }

    postgres.session_as("shop_owner").run(block("sql", "no_guests"));
    assert_eq!(read_as_users(&serve(&postgres, recipe).0, &legacy), ["published, draft", "published", ""]);
}

#[test]
fn without_an_audience_the_anon_key_reads_and_check_and_serve_warn() {
    let postgres = Postgres::start_shop();
    create_posts(&postgres);
    let recipe = with_line(block("toml", "routes.posts"), "audience", "");
    let (levee, warnings) = serve(&postgres, &recipe);
    assert_eq!(read_as_no_user(&levee), ["published"; 3]);
    assert!(warnings.contains(NO_AUDIENCE) && levee.process.log().contains(NO_AUDIENCE), "{warnings}");

    let (levee, _) = serve(&postgres, &with_line(&recipe, "params.", inline("params.user")));
    assert_eq!(read_as_no_user(&levee), ["403"; 3]);
}

#[test]
fn the_first_recipe_admits_only_tokens_for_its_audience() {
    let postgres = Postgres::start_shop();
    create_notes(&postgres);
    let (levee, warnings) = serve(&postgres, block("toml", "routes.notes"));
    assert_eq!(warnings, "");
    let of_the_page = block("sh", "jwt.encode(").split("jwt.encode(").nth(1).unwrap().split(", os.").next().unwrap();
    let claims = [of_the_page.parse().unwrap(), json!({"org": {"id": 1}}), json!({"aud": "billing", "org": {"id": 1}})];
    assert_eq!(
        claims.map(|claims| read(&levee, "/notes", &Signer::of_secret(SECRET).sign(claims))),
        ["one's note", "401", "401"]
    );
}

#[test]
fn the_recipe_for_an_oidc_issuer_admits_only_its_access_tokens() {
    const ISSUER: &str = "https://id.example";
    let (postgres, issuer, signer) = (Postgres::start(), KeyServer::start(None), Signer::new(RS256, "a"));
    issuer.publish(Some(key_set(&[&signer])));
    let jwt = block("toml", "jwks_url").replace(&format!("{ISSUER}/"), &format!("http://127.0.0.1:{}/", issuer.port));
    let config = Config::new(&postgres).routes(&jwt).item("");
    assert_eq!(config.run(&["check"]).succeeded().stderr, "");
    let levee = config.serve();
    for (kind, claims, status) in [
        ("an access token", json!({"iss": ISSUER, "aud": "shop"}), 200),
        ("one for several services", json!({"iss": ISSUER, "aud": ["billing", "shop"]}), 200),
        ("one for other services", json!({"iss": ISSUER, "aud": ["billing", "shopping"]}), 401),
        ("one for an empty list", json!({"iss": ISSUER, "aud": []}), 401),
        ("one with no audience", json!({"iss": ISSUER, "client_id": "shop"}), 401),
        ("another client's ID token", json!({"iss": ISSUER, "aud": "blog", "azp": "blog", "nonce": "1"}), 401),
        ("a refresh token", json!({"iss": ISSUER, "aud": ISSUER, "azp": "shop", "typ": "Refresh"}), 401),
        ("another realm's token", json!({"iss": format!("{ISSUER}/other"), "aud": "shop"}), 401),
    ] {
        assert_eq!(levee.get_as(&signer.sign(claims), "/items/1").status, status, "{kind}");
    }
}

#[test]
fn the_offer_of_a_discontinued_product_is_gone() {
    let postgres = Postgres::start_shop();
    create_offer(&postgres);
    postgres.as_superuser("update products set availability = 'in_stock', price = 5 where id = 1");
    let route = block("toml", "[routes.offer]");
    let (levee, _) = serve(&postgres, &format!("postgres.url = '${{DATABASE_URL}}'\n{route}watch = true"));
    assert_eq!(levee.get("/offers/1").text(), r#"{"price":5.00}"#);
    postgres.as_superuser("update products set availability = 'discontinued' where id = 1");
    assert_eq!(["/offers/1", "/offers/0"].map(|path| levee.get_strict(path).status), [410, 404]);
}
