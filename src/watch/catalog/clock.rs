//! Literals such as `'now'`, `'10:00 today'` and `'[-infinity,now)'`, which read the clock when they become times.

use crate::postgres::{Error, Session, quote};
use crate::sql::tokens::{Kind, tokenize};

const WORDS: [&str; 4] = ["now", "today", "tomorrow", "yesterday"];

/// The word in one of the text's literals that Postgres takes for a time. It must be in a transaction.
pub async fn literal(session: &mut Session, text: &str) -> Result<Option<&'static str>, Error> {
    let candidates = candidates(text);
    if candidates.is_empty() {
        return Ok(None);
    }
    // A block, so that the texts which are no times leave no errors in the server's log.
    let block = format!(
        "declare candidate text; begin foreach candidate in array {} loop begin
             perform candidate::pg_catalog.timestamptz, pg_catalog.set_config('levee.time', candidate, true);
         exception when data_exception then end; end loop; end",
        quote::list(candidates)
    );
    let time: String = session
        .json(format!(
            "set local levee.time = ''; do {}; select pg_catalog.to_json(pg_catalog.current_setting('levee.time'))::pg_catalog.text",
            quote::dollars(&block, "clock")
        ))
        .await?;
    Ok(word_in(&time))
}

/// The literals that have one of the words, and such parts of a range, an array or a row.
fn candidates(text: &str) -> Vec<&str> {
    let mut found = Vec::new();
    for (_, span) in tokenize(text).into_iter().flatten().filter(|(kind, _)| *kind == Kind::Text) {
        let quoted = text[span].trim_start_matches(['e', 'E']);
        let inside = match quoted.strip_prefix('$').and_then(|rest| rest.split_once('$')) {
            Some((tag, rest)) => &rest[..rest.len() - tag.len() - 2],
            None => quoted.trim_matches('\''),
        };
        let has_parts = inside.trim_start().starts_with(['[', '(', '{']);
        let parts = inside.split(|letter| has_parts && ",[](){}\"\\".contains(letter));
        found.extend(parts.filter(|part| word_in(part).is_some()));
    }
    found
}

fn word_in(text: &str) -> Option<&'static str> {
    let mut words = text.split(|letter: char| !letter.is_alphabetic());
    words.find_map(|word| WORDS.into_iter().find(|known| known.eq_ignore_ascii_case(word)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn a_time_is_found_in_any_quotes_and_any_place(
            time in prop::sample::select(&["now", "10:00 Today", "UTC, tomorrow"][..]),
            (open, close) in prop::sample::select(&[("'", "'"), ("E'", "'"), ("$$", "$$"), ("$now$", "$now$")][..]),
            (before, after) in prop::sample::select(&[("", ""), ("[-infinity,", ")"), ("{2000-01-01,\"", "\"}")][..]),
        ) {
            let text = format!("select now, 'snow', {open}{before}{time}{after}{close} -- 'today'");
            let expected = if before.is_empty() { time } else { time.rsplit(',').next().unwrap() };
            prop_assert_eq!(candidates(&text), [expected]);
        }

        #[test]
        fn any_text_is_read_without_a_panic(text in r"(['$,(é\\ ]|now|e){0,12}") {
            candidates(&text);
        }
    }
}
