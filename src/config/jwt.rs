//! The `[jwt]` table.

use std::path::{Path, PathBuf};

use url::Url;

use super::reader::{Table, Value};
use super::{Place, Secret};
use crate::outbound::is_loopback;

/// RFC 7518 asks for a key as long as the hash.
pub const SHORTEST_SECRET: usize = 32;

#[derive(Clone, PartialEq)]
pub enum KeySource {
    Secret(Secret),
    File(PathBuf),
    Url(Url),
}

#[derive(Clone)]
pub struct JwtSettings {
    pub source: KeySource,
    pub place: Place,
    pub issuer: Option<String>,
    pub audience: Option<String>,
}

impl JwtSettings {
    /// A relative `jwks_file` is looked for in `folder`.
    pub(super) fn read(table: &mut Table<'_>, folder: &Path) -> Option<Self> {
        let [issuer, audience] = ["issuer", "audience"].map(|key| table.get(key).and_then(|value| read_one(&value)));
        let (source, value) = match (table.get("secret"), table.get("jwks_file"), table.get("jwks_url")) {
            (Some(value), None, None) => (read_secret(&value)?, value),
            (None, Some(value), None) => (KeySource::File(folder.join(value.string()?)), value),
            (None, None, Some(value)) => (read_url(&value)?, value),
            _ => {
                let help = "for most issuers, write `jwks_url = \"https://id.example/.well-known/jwks.json\"`";
                return table.value().reject("needs exactly one of `secret`, `jwks_file` and `jwks_url`", help);
            }
        };
        if table.get("audience").is_none() {
            table.value().warn(
                "has no `audience`, so it takes every token that these keys sign, also a public one or another service's",
                "set `audience` to the `aud` of your callers' tokens; for Supabase that is \"authenticated\"",
            );
        }
        Some(Self { source, place: value.place(), issuer, audience })
    }
}

fn read_one(value: &Value<'_>) -> Option<String> {
    if value.is_list() {
        value.reject("takes one value, not a list", "give the one that all of Levee's callers have")
    } else {
        value.string()
    }
}

fn read_secret(value: &Value<'_>) -> Option<KeySource> {
    let secret = value.string()?.trim().to_owned();
    if secret.starts_with("-----BEGIN") || secret.starts_with("{\"") {
        return value.reject(
            "looks like a public key, with which anyone could sign",
            "put it in a file, and name that as `jwks_file`",
        );
    }
    if secret.len() < SHORTEST_SECRET {
        return value.reject(
            format!("is shorter than {SHORTEST_SECRET} bytes"),
            "use a longer one: a short secret can be guessed from a token",
        );
    }
    Some(KeySource::Secret(Secret(secret)))
}

fn read_url(value: &Value<'_>) -> Option<KeySource> {
    let parsed = value.string()?.trim().parse::<Url>().ok();
    let Some(url) = parsed.filter(|url| matches!(url.scheme(), "http" | "https") && !url.authority().contains('@'))
    else {
        return value.reject(
            "is not an https:// URL without a user",
            "write it like \"https://id.example/.well-known/jwks.json\"",
        );
    };
    if url.scheme() == "http" && !is_loopback(&url) {
        value.warn("has no TLS, so whoever can change its answer can make tokens", "use https://");
    }
    Some(KeySource::Url(url))
}
