//! Which compiled functions can make an answer change with no write. One that is not listed as harmless can.

use super::objects::{Function, TypePart};
use crate::route::plan::Class;

/// Stable, but only because of settings that Levee fixes, or of types that it follows.
const HARMLESS: [&str; 23] = [
    "anytextcat",
    "array_to_json",
    "array_to_string",
    "current_database",
    "current_user",
    "extract",
    "format",
    "generate_series",
    "get_current_ts_config",
    "getdatabaseencoding",
    "in_range",
    "interval_pl_timestamptz",
    "length",
    "make_timestamptz",
    "money",
    "numeric",
    "overlaps",
    "pg_collation_for",
    "pg_column_size",
    "row_to_json",
    "session_user",
    "textanycat",
    "xml",
];
const HARMLESS_PREFIXES: [&str; 9] = ["concat", "convert", "date", "enum_", "json", "quote_", "time", "to_", "ts_"];
const HARMLESS_SUFFIXES: [&str; 2] = ["send", "_tsquery"];
/// Volatile, but they return nothing.
const WAITS: [&str; 3] = ["pg_sleep", "pg_advisory_lock", "pg_advisory_xact_lock"];
/// `timezone(text, timetz)`, which takes the zone's offset of today.
const TIMETZ_ZONE: u32 = 2037;
/// Stable C functions of well-known extensions. pg_trgm's are behind `%`, which PL/pgSQL may mean as a remainder.
const HARMLESS_IN_C: [&str; 6] = [
    "similarity_op",
    "strict_word_similarity_commutator_op",
    "strict_word_similarity_op",
    "unaccent",
    "word_similarity_commutator_op",
    "word_similarity_op",
];

const TIME_TYPES: [u32; 5] = [1082, 1083, 1114, 1184, 1266];
/// Booleans, integers, text and UUIDs, and arrays of those.
const CLASSED_TYPES: [u32; 14] = [16, 20, 21, 23, 25, 1043, 2950, 1000, 1005, 1007, 1016, 1009, 1015, 2951];
const TEXT_SEARCH_TYPES: [&str; 2] = ["regconfig", "regdictionary"];

/// For the types of functions' results.
pub fn class_of(type_id: u32) -> Option<Class> {
    match type_id {
        20 | 21 | 23 => Some(Class::Integer),
        25 | 1043 => Some(Class::Text),
        2950 => Some(Class::Uuid),
        _ => None,
    }
}

impl Function {
    /// For one whose body cannot be read. `is_certain` is false for one of several that a name could mean.
    pub fn is_harmless(&self, is_certain: bool) -> bool {
        let name = self.name.as_str();
        let begins_with = |prefixes: &[&str]| prefixes.iter().any(|prefix| name.starts_with(prefix));
        match (self.volatility, &self.own) {
            ('i', _) => name != "pg_partition_root",
            (_, Some(_)) => HARMLESS_IN_C.contains(&name),
            ('s', None) if name.starts_with("to_reg") || (self.id == TIMETZ_ZONE && is_certain) => false,
            ('s', None) => {
                HARMLESS.contains(&name)
                    || begins_with(&HARMLESS_PREFIXES)
                    || HARMLESS_SUFFIXES.iter().any(|suffix| name.ends_with(suffix))
            }
            (_, None) => begins_with(&WAITS),
        }
    }

    /// For one that is not harmless.
    pub fn may_read_tables(&self) -> bool {
        self.own.is_some() || self.name.contains("_to_xml") || matches!(&*self.name, "ts_stat" | "ts_rewrite")
    }

    pub fn uses_text_search(&self) -> bool {
        ["tsvector", "tsquery", "unaccent"].iter().any(|word| self.name.contains(word)) || self.name.starts_with("ts_")
    }

    pub fn gives_role_name(&self) -> bool {
        self.own.is_none() && matches!(&*self.name, "current_user" | "session_user")
    }

    pub fn is_current_setting(&self) -> bool {
        self.own.is_none() && self.name == "current_setting"
    }
}

impl TypePart {
    /// Its input takes `'now'` and `'today'`.
    pub fn is_time(&self) -> bool {
        TIME_TYPES.contains(&self.id)
    }

    pub fn has_class(&self) -> bool {
        self.kind == 'e' || CLASSED_TYPES.contains(&self.id)
    }

    pub fn is_of_text_search(&self) -> bool {
        self.is_built_in() && TEXT_SEARCH_TYPES.contains(&&*self.name)
    }

    /// Its values are printed as the present names of objects.
    pub fn names_objects(&self) -> bool {
        self.is_built_in() && (self.name.starts_with("reg") || self.name == "aclitem") && !self.is_of_text_search()
    }

    pub fn is_built_in(&self) -> bool {
        self.id < super::objects::FIRST_OWN_ID
    }
}
