//! What can change a watched route's answer without Levee noticing, in words.

use std::collections::BTreeSet;

use super::relations::Relation;
use crate::diagnosis::Diagnosis;
use crate::route::{Reason, State};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlindSpot {
    /// The user's function in whose body it is.
    pub within: Option<String>,
    pub kind: Kind,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// Such as `now()`, `current_date` or `'today'`.
    Changing(String),
    /// The input function that may be given `'now'`.
    TimeFromText(String),
    /// `None` if its name is computed.
    Setting(Option<String>),
    /// The function, and why, worded to follow "because".
    Unfollowed(String, String),
    /// Such as "the sequence public.ids".
    Unwatchable(String),
    /// A function's table that `levee migrate` would capture, and the help for it. No `trust` overrules this one.
    Uncaptured(String, String),
    /// One that it would not.
    Uncapturable(String, String),
}

impl Kind {
    pub fn of(Relation { name, kind, has_foreign_members, is_levees, .. }: &Relation) -> Option<Self> {
        let what = match kind {
            _ if matches!(name.schema.as_str(), "pg_catalog" | "information_schema") => "the system catalog",
            _ if *is_levees => "Levee's own table",
            'f' => "the foreign table",
            'S' => "the sequence",
            _ if *has_foreign_members => "foreign partitions of",
            _ => return None,
        };
        Some(Self::Unwatchable(format!("{what} {name}")))
    }
}

impl BlindSpot {
    /// The function whose name in `trust` overrules it.
    pub fn to_trust(&self) -> Option<&str> {
        match &self.kind {
            Kind::Unfollowed(function, _) => Some(function),
            Kind::Uncaptured(..) => None,
            Kind::TimeFromText(input) if self.within.is_none() => Some(input),
            _ => self.within.as_deref(),
        }
    }

    fn cause(&self) -> String {
        let own = match &self.kind {
            Kind::Unfollowed(function, why) => {
                return format!("calls {function}(), which Levee cannot follow because {why}");
            }
            Kind::Changing(what) => format!("uses {what}, which changes without any write that Levee can see"),
            Kind::TimeFromText(input) => {
                format!("makes a time from text with {input}(), which reads the clock for 'now'")
            }
            Kind::Setting(Some(name)) => format!("reads the undeclared setting `{name}`"),
            Kind::Setting(None) => "reads a setting whose name is computed".into(),
            Kind::Unwatchable(what) => format!("reads {what}, whose changes cannot be watched"),
            Kind::Uncaptured(table, _) | Kind::Uncapturable(table, _) => {
                format!("reads {table}, whose changes are not captured")
            }
        };
        self.within.as_ref().map_or(own.clone(), |function| format!("calls {function}(), which {own}"))
    }

    fn own_help(&self) -> Option<&str> {
        match &self.kind {
            Kind::Changing(_) => Some("pass that value as a parameter"),
            Kind::Setting(Some(_)) => Some("declare a parameter with that `setting`"),
            Kind::Uncaptured(_, help) | Kind::Uncapturable(_, help) => Some(help),
            _ => None,
        }
    }
}

/// `trusted` is what the route trusts already. One line names all that it would have to.
pub fn reasons(spots: &BTreeSet<BlindSpot>, trusted: &[String]) -> Vec<Reason> {
    let names = trusted.iter().map(String::as_str).chain(spots.iter().filter_map(BlindSpot::to_trust));
    let list =
        Vec::from_iter(BTreeSet::from_iter(names).into_iter().map(|name| serde_json::Value::from(name).to_string()));
    let trust = format!(
        "set `trust = [{}]`, which is your word that their results depend only on their arguments and on what the route watches",
        list.join(", ")
    );
    let reason = |spot: &BlindSpot| {
        let helps = Vec::from_iter(spot.own_help().into_iter().chain(spot.to_trust().map(|_| trust.as_str())));
        let help = match helps[..] {
            [] => "only `ttl` or a purge brings such changes to plain reads".into(),
            _ => format!("for strict hits, {}", helps.join("; or ")),
        };
        (State::Partial, Diagnosis::new(spot.cause(), help))
    };
    spots.iter().map(reason).collect()
}
