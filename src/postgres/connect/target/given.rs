//! A connection string's settings, ticked off as they are asked for, with libpq's environment behind them.

use super::syntax::Pairs;
use crate::diagnosis::Diagnosis;

pub struct Given<'a> {
    pairs: Pairs,
    variable: &'a dyn Fn(&str) -> Option<String>,
    pub notes: Vec<Diagnosis>,
}

/// Drivers spell one name as `sslmode`, `sslMode` and `ssl-mode`.
pub fn plain(name: &str) -> String {
    name.replace(['_', '-'], "").to_ascii_lowercase()
}

impl<'a> Given<'a> {
    pub fn new(pairs: Pairs, variable: &'a dyn Fn(&str) -> Option<String>) -> Self {
        Self { pairs, variable, notes: Vec::new() }
    }

    pub fn take_all(&mut self, is_meant: impl Fn(&str) -> bool) -> Pairs {
        self.pairs.extract_if(.., |(name, _)| is_meant(name)).collect()
    }

    /// The last value under any of these names, unless that is empty.
    pub fn take(&mut self, names: &[&str]) -> Option<String> {
        let (_, value) = self.take_all(|given| names.iter().any(|name| plain(name) == plain(given))).pop()?;
        Some(value).filter(|value| !value.is_empty())
    }

    pub fn variable(&self, name: &str) -> Option<String> {
        (self.variable)(name).filter(|value| !value.is_empty())
    }

    pub fn take_or(&mut self, names: &[&str], variable: &str) -> Option<String> {
        self.take(names).or_else(|| self.variable(variable))
    }

    pub fn note(&mut self, cause: impl Into<String>, help: impl Into<String>) {
        self.notes.push(Diagnosis::new(cause, help));
    }

    /// Adds a note for each setting that nobody asked for.
    pub fn finish(mut self) -> Vec<Diagnosis> {
        if self.variable("PGSERVICE").is_some() {
            self.note(
                "is not filled in from the service that PGSERVICE names",
                "write out its settings, its `sslmode` above all",
            );
        }
        for (name, value) in std::mem::take(&mut self.pairs) {
            // It could be what follows a `&` in a password.
            if value.is_empty() {
                self.note(
                    "has a setting with no value, which Levee does not use",
                    "remove it, or write a `&` in a password as %26",
                );
                continue;
            }
            let help = match plain(&name).as_str() {
                "connectionlimit" | "poolsize" | "poolmaxconns" => "set `postgres.max_connections` instead",
                "pooltimeout" => "set `postgres.max_wait` instead",
                "sockettimeout" | "statementtimeout" => "set the routes' `timeout` instead",
                "pgbouncer" => "remove it: Levee notices a pooler by itself",
                "passfile" => "set the variable PGPASSFILE instead",
                "service" => "write out the service's settings, its `sslmode` above all",
                "sslidentity" | "sslpassword" => "give `sslcert` and an unencrypted `sslkey`, both as PEM",
                _ => "remove it; a setting of the server's goes in `options=-c name=value`",
            };
            self.note(format!("has the setting `{name}`, which Levee does not use"), help);
        }
        self.notes
    }
}

/// `Err` lists the choices.
pub fn choose<T: Copy>(name: &str, value: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let chosen = choices.iter().find(|(known, _)| plain(known) == plain(value)).map(|(_, choice)| *choice);
    chosen.ok_or_else(|| {
        format!("`{name}` must be one of: {}", Vec::from_iter(choices.iter().map(|(known, _)| *known)).join(", "))
    })
}
