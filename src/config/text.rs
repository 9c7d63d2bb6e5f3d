//! The config file's bytes as text, and the small languages inside its strings.

use std::time::Duration;

use super::Place;
use crate::diagnosis::Diagnosis;

const LONGEST_DURATION: Duration = Duration::from_secs(10 * 366 * 24 * 3600);

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and any line ending.
pub fn decode(bytes: &[u8]) -> Result<String, Place> {
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec())
            .map_err(|error| Place::of(&String::from_utf8_lossy(bytes), error.utf8_error().valid_up_to()))?,
    };
    Ok(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Place> {
    let (pairs, odd_byte) = bytes.as_chunks::<2>();
    let mut text = String::new();
    for letter in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let letter = letter.map_err(|_| Place::of(&text, text.len()))?;
        text.push(letter);
    }
    match odd_byte {
        [] => Ok(text),
        _ => Err(Place::of(&text, text.len())),
    }
}

/// Expands `${NAME}` and `${NAME:-default}`. `$${` is a literal `${`.
pub fn expand(text: &str, variable: &dyn Fn(&str) -> Option<String>) -> Result<String, Vec<Diagnosis>> {
    let (mut expanded, mut mistakes) = (String::new(), Vec::new());
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            rest = after;
            continue;
        }
        let (reference, after) = after.split_once('}').unwrap_or(("", ""));
        let (name, default) =
            reference.split_once(":-").map_or((reference, None), |(name, default)| (name, Some(default)));
        expanded.push_str(before);
        rest = after;
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            mistakes.push(Diagnosis::new(
                "has a malformed `${`",
                "write `${NAME}` or `${NAME:-default}`, or `$${` for the characters themselves",
            ));
            continue;
        }
        match (variable(name), default) {
            (Some(value), default) if !value.is_empty() || default.is_none() => expanded.push_str(&value),
            (_, Some(default)) => expanded.push_str(default),
            _ => mistakes.push(Diagnosis::new(
                format!("needs the environment variable {name}, which is not set"),
                format!("set {name}, or give a default: `${{{name}:-value}}`"),
            )),
        }
    }
    if mistakes.is_empty() { Ok(expanded + rest) } else { Err(mistakes) }
}

pub fn duration(text: &str) -> Result<Duration, Diagnosis> {
    let help = "write a number with a unit, such as \"250ms\", \"30s\" or \"5 minutes\"";
    if text.split(|letter: char| !letter.is_alphabetic()).any(|unit| unit == "M") {
        return Err(Diagnosis::new("has the unit `M`, which could be minutes or months", "write `m` or `months`"));
    }
    match humantime::parse_duration(text.to_lowercase().trim()) {
        Ok(duration) if duration > LONGEST_DURATION => Err(Diagnosis::new("is longer than ten years", "shorten it")),
        Ok(duration) => Ok(duration),
        Err(_) => Err(Diagnosis::new(format!("is not a duration: {text:?}"), help)),
    }
}

pub fn size(text: &str) -> Result<u64, Diagnosis> {
    let help = "write a number with a unit, such as \"256MiB\" or \"1 GB\"";
    let parsed = text.trim().parse::<bytesize::ByteSize>();
    parsed.map(|size| size.0).map_err(|_| Diagnosis::new(format!("is not a size: {text:?}"), help))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn variable(name: &str) -> Option<String> {
        match name {
            "SET" => Some("${SET}".into()),
            "EMPTY" => Some(String::new()),
            _ => None,
        }
    }

    #[test]
    fn variables_expand_once() {
        assert_eq!(expand("a${SET}b${NO:-c}${EMPTY:-d}${EMPTY}$${e}$f", &variable).unwrap(), "a${SET}bcd${e}$f");
        assert_eq!(expand("${A}${B}${", &variable).unwrap_err().len(), 3);
    }

    #[test]
    fn durations_are_read_as_people_write_them() {
        for text in ["5m", "5 minutes", "5min", " 5 Minutes ", "300s", "4m 60s", "300000ms"] {
            assert_eq!(duration(text), Ok(Duration::from_secs(300)), "{text}");
        }
        assert_eq!(duration("1.5s"), Ok(Duration::from_millis(1500)));
        for text in ["5", "5M", "-1s", "soon", "", "99999 years"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn every_encoding_gives_the_same_text(text in "a[a\né😀]{0,12}", mark: bool, crlf: bool) {
            let saved = format!(
                "{}{}",
                if mark { "\u{FEFF}" } else { "" },
                text.replace('\n', if crlf { "\r\n" } else { "\n" })
            );
            let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little, &big] {
                prop_assert_eq!(decode(bytes), Ok(text.clone()));
            }
        }

        #[test]
        fn escaped_text_expands_to_itself(text in "[${}:a-]{0,12}") {
            prop_assert_eq!(expand(&text.replace("${", "$${"), &variable), Ok(text));
        }

        #[test]
        fn any_accepted_duration_can_be_added_to_a_time(text in "[0-9]{1,22}[.]?[0-9]{0,3} ?(ns|s|h|y|M)") {
            if let Ok(length) = duration(&text) {
                prop_assert!(std::time::Instant::now().checked_add(length * 3).is_some());
            }
        }
    }
}
