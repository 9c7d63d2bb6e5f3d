//! The docs are held to what the program does.

use std::path::PathBuf;

use crate::support::levee::run_on;
use crate::support::*;

fn pages() -> Vec<(PathBuf, String)> {
    let in_docs = std::fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages =
        in_docs.filter(|path| path.extension().is_some_and(|kind| kind == "md")).chain([repository("README.md")]);
    pages.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

/// An example that has routes is checked against the demo shop, and the others offline.
#[test]
fn every_config_example_is_valid() {
    let postgres = Postgres::start_shop();
    postgres.as_superuser("alter role shop_reader replication");
    crate::recipes::create_notes(&postgres);
    crate::recipes::create_offer(&postgres);
    crate::recipes::create_posts(&postgres);
    let (reader, owner) = (postgres.url_as("shop_reader"), postgres.url_as("shop_owner"));
    let variables = [
        ("DATABASE_URL", &*reader),
        ("LEVEE_MIGRATE_URL", &owner),
        ("REPLICA_URL", &reader),
        ("LEVEE_ADMIN_TOKEN", "a"),
        ("CHECKOUT_KEY", "b"),
        ("JWT_SECRET", tokens::SECRET),
        ("VALKEY_PASSWORD", "c"),
    ];
    let mut checked = 0;
    for (page, text) in pages() {
        for example in text.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap()) {
            let file = if example.contains("[postgres]") {
                example.into()
            } else {
                format!("postgres.url = '${{DATABASE_URL}}'\n{example}")
            };
            let is_online = example.contains("[routes.") && !example.contains("[valkey]");
            let commands: &[&[&str]] = if is_online { &[&["migrate"], &["check"]] } else { &[&["check", "--offline"]] };
            for command in commands {
                let output = run_on(&file, command, &variables);
                let is_valid = output.code == 0 && !output.stderr.contains("has no `audience`");
                assert!(is_valid, "{}:\n{file}\n{}", page.display(), output.stderr);
            }
            checked += 1;
        }
    }
    assert!(checked >= 15, "{checked}");
}

#[test]
fn every_config_key_is_documented() {
    let docs = std::fs::read_to_string(repository("docs/configuration.md")).unwrap();
    let tables = [
        "server",
        "server.rate_limit",
        "server.cors",
        "server.max_subscribers",
        "server.tls",
        "admin",
        "jwt",
        "postgres",
        "postgres.breaker",
        "l1",
        "valkey",
        "log",
        "traces",
        "routes.r",
        "routes.r.params.p",
        "routes.r.bloom",
    ];
    let output = run_on(tables.map(|table| format!("[{table}]\n'?' = 1\n")).concat(), &["check", "--offline"], &[]);
    let lists: Vec<&str> =
        output.stderr.lines().filter_map(|line| line.strip_prefix("  help: expected one of: ")).collect();
    assert_eq!(lists.len(), tables.len(), "{}", output.stderr);
    for key in lists.iter().flat_map(|list| list.split(", ")) {
        assert!(docs.contains(&format!("`{key}")), "{key} is not documented");
    }
}

#[test]
fn every_link_leads_somewhere() {
    for (page, text) in pages() {
        for link in text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            .filter(|link| !link.starts_with("http"))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            let has_heading = |text: String| {
                text.lines().any(|line| {
                    line.starts_with('#')
                        && line.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-") == anchor
                })
            };
            assert!(
                target.exists() && (anchor.is_empty() || has_heading(std::fs::read_to_string(&target).unwrap())),
                "{}: {link}",
                page.display()
            );
        }
    }
}
