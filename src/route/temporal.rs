//! Dates and times in ISO 8601. Whatever Postgres would round or ignore is refused instead.

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Timelike};

pub fn date(text: &str) -> Option<String> {
    infinite(text).or_else(|| Some(parse_date(text)?.to_string()))
}

pub fn time(text: &str) -> Option<String> {
    Some(parse_time(text)?.to_string())
}

/// A `timestamp` has no zone, so an offset other than UTC would be cut off.
pub fn timestamp(text: &str) -> Option<String> {
    infinite(text).or_else(|| {
        let (local, offset) = parse_timestamp(text)?;
        offset.is_zero().then(|| format!("{}T{}", local.date(), local.time()))
    })
}

pub fn timestamptz(text: &str) -> Option<String> {
    infinite(text).or_else(|| {
        let (local, offset) = parse_timestamp(text)?;
        let utc = local.checked_sub_signed(offset)?;
        Some(format!("{}T{}Z", in_common_era(utc.date())?, utc.time()))
    })
}

fn infinite(text: &str) -> Option<String> {
    let known = ["infinity", "-infinity"];
    known.into_iter().find(|word| text.eq_ignore_ascii_case(word)).map(str::to_owned)
}

fn in_common_era(date: NaiveDate) -> Option<NaiveDate> {
    (1..=9999).contains(&date.year()).then_some(date)
}

fn parse_date(text: &str) -> Option<NaiveDate> {
    // Postgres reads `01-02-03` as month first; only a four-digit year is beyond doubt.
    let has_full_year = text.bytes().take_while(u8::is_ascii_digit).count() == 4;
    in_common_era(NaiveDate::parse_from_str(text, "%Y-%m-%d").ok().filter(|_| has_full_year)?)
}

fn parse_time(text: &str) -> Option<NaiveTime> {
    let fraction = text.split_once('.').map_or("", |(_, fraction)| fraction);
    if fraction.trim_end_matches('0').len() > 6 {
        return None;
    }
    let time = NaiveTime::parse_from_str(text, "%H:%M:%S%.f").or_else(|_| NaiveTime::parse_from_str(text, "%H:%M"));
    time.ok().filter(|time| time.nanosecond() < 1_000_000_000)
}

fn parse_timestamp(text: &str) -> Option<(NaiveDateTime, TimeDelta)> {
    let (date, rest) = text.split_once(['T', 't', ' ']).unwrap_or((text, "00:00"));
    let (time, zone) = rest.split_at(rest.find(['Z', 'z', '+', '-']).unwrap_or(rest.len()));
    let seconds = match zone {
        "" | "Z" | "z" => 0,
        _ => DateTime::parse_from_str(&format!("2000-01-01 00:00{zone}"), "%F %R%#z").ok()?.offset().local_minus_utc(),
    };
    Some((parse_date(date)?.and_time(parse_time(time)?), TimeDelta::seconds(seconds.into())))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn nothing_is_cut_or_rounded() {
        assert_eq!(date("2024-02-29T10:00:00"), None);
        assert_eq!(date("2023-02-29"), None);
        assert_eq!(date("01-02-03"), None);
        assert_eq!(date("today"), None);
        assert_eq!(timestamp("2024-01-01T10:00:00+02:00"), None);
        assert_eq!(timestamptz("2024-01-01T10:00:00.1234567Z"), None);
        assert_eq!(timestamptz("2024-01-01T10:00:00 02:00"), None);
        assert_eq!(time("10:00:00.123456000").as_deref(), Some("10:00:00.123456"));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn one_instant_has_one_form_in_every_zone(micros in 0i64..4_000_000_000_000_000, quarters in -48i32..56) {
            let instant = DateTime::from_timestamp_micros(micros).unwrap();
            let zoned = instant.with_timezone(&chrono::FixedOffset::east_opt(quarters * 900).unwrap());
            let form = timestamptz(&zoned.to_rfc3339()).unwrap();
            prop_assert_eq!(DateTime::parse_from_rfc3339(&form).unwrap(), instant);
            prop_assert_eq!(timestamptz(&instant.naive_utc().to_string()), Some(form));
        }
    }
}
