//! The forms of a column's value by which a capture can name rows. Their names and results are part of the log's format.

use std::borrow::Cow;

/// In characters. A pattern uses the longest that its own fixed start fills.
pub const PREFIX_LENGTHS: [usize; 9] = [1, 2, 3, 4, 6, 8, 12, 16, 24];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Form {
    Whole,
    /// What `lower` leaves alike in every locale: printable ASCII in small letters, without `i` and `k`.
    /// Those two are what letters outside ASCII can become, and Turkish takes `I` outside.
    Folded,
    Prefix(usize),
}

impl Form {
    /// The name of the key that holds this form of the column. No column's name has a NUL.
    pub fn key(self, column: &str) -> Cow<'_, str> {
        match self {
            Self::Whole => column.into(),
            Self::Folded => format!("{column}\0folded").into(),
            Self::Prefix(length) => format!("{column}\0{length}").into(),
        }
    }

    /// The reverse. A key of an unknown form looks like a column that does not exist.
    pub fn of(key: &str) -> (&str, Self) {
        match key.split_once('\0') {
            Some((column, "folded")) => (column, Self::Folded),
            Some((column, digits)) if let Ok(length) = digits.parse() => (column, Self::Prefix(length)),
            _ => (key, Self::Whole),
        }
    }

    pub fn column_of(key: &str) -> &str {
        Self::of(key).0
    }

    /// The form that all matches of a `like` pattern have in common, if there is one.
    pub fn for_pattern(pattern: &str) -> Option<Self> {
        let fixed = pattern.chars().take_while(|letter| !matches!(letter, '%' | '_' | '\\')).count();
        PREFIX_LENGTHS.into_iter().rfind(|length| *length <= fixed).map(Self::Prefix)
    }

    pub fn apply(self, value: &str) -> Cow<'_, str> {
        match self {
            Self::Whole => value.into(),
            Self::Folded => {
                let small = value.chars().map(|letter| letter.to_ascii_lowercase());
                small.filter(|letter| matches!(letter, ' '..='h' | 'j' | 'l'..='~')).collect()
            }
            Self::Prefix(length) => value.char_indices().nth(length).map_or(value, |(end, _)| &value[..end]).into(),
        }
    }

    /// The same in SQL, for an expression of type text.
    pub fn sql(self, text: &str) -> String {
        match self {
            Self::Whole => text.into(),
            Self::Folded => format!(
                "pg_catalog.regexp_replace(pg_catalog.lower({text} collate pg_catalog.\"C\"), '[^ -hjl-~]', '', 'g')"
            ),
            Self::Prefix(length) => format!("pg_catalog.left({text}, {length})"),
        }
    }

    /// Such as `id = 7`.
    pub fn describe(self, column: &str, value: &str) -> String {
        match self {
            Self::Whole => format!("{column} = {value}"),
            Self::Folded => format!("{column} = {value} in any case"),
            Self::Prefix(_) => format!("{column} begins with {}", self.apply(value)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn no_letter_folds_otherwise_than_its_small_form() {
        let is_kept = |letter: &char| {
            Form::Folded.apply(&letter.to_string()) == Form::Folded.apply(&letter.to_lowercase().to_string())
        };
        assert_eq!((char::MIN..=char::MAX).find(|letter| !is_kept(letter)), None);
        assert_eq!(Form::Folded.apply("Ann.KİM@é.org"), "ann.m@.org");
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_key_gives_its_column_and_form_back(column in "[a1 é]{1,4}", length in 1..30usize) {
            for form in [Form::Whole, Form::Folded, Form::Prefix(length)] {
                let key = form.key(&column);
                prop_assert_eq!(Form::of(&key), (&*column, form));
            }
        }

        #[test]
        fn a_match_has_the_prefix_of_its_pattern(start in "[aé]{0,30}", rest in "[a%_é]{0,4}", wildcard in r"%|_|\\a") {
            let pattern = format!("{start}{wildcard}{rest}");
            let (form, matched) = (Form::for_pattern(&pattern), format!("{start}a{rest}"));
            prop_assert_eq!(form.is_none(), start.is_empty());
            prop_assert!(form.is_none_or(|form| form.apply(&pattern) == form.apply(&matched)));
        }
    }
}
