//! Dates and times in ISO 8601. Whatever Postgres would ignore is refused instead.

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Timelike};

const DAY: TimeDelta = TimeDelta::days(1);
const END_OF_DAY: &str = "24:00:00";

pub fn date(text: &str) -> Option<String> {
    infinite(text).or_else(|| Some(parse_date(text)?.to_string()))
}

pub fn time(text: &str) -> Option<String> {
    let since_midnight = parse_time(text)?;
    Some(if since_midnight == DAY { END_OF_DAY.into() } else { (NaiveTime::MIN + since_midnight).to_string() })
}

/// A `timestamp` has no zone, so an offset other than UTC would be cut off.
pub fn timestamp(text: &str) -> Option<String> {
    infinite(text).or_else(|| {
        let (local, offset) = parse_timestamp(text)?;
        printed(local).filter(|_| offset.is_zero())
    })
}

pub fn timestamptz(text: &str) -> Option<String> {
    infinite(text).or_else(|| {
        let (local, offset) = parse_timestamp(text)?;
        Some(printed(local.checked_sub_signed(offset)?)? + "Z")
    })
}

/// The last instant of 9999, which .NET sends for "no limit", rounds to the year 10000.
fn printed(moment: NaiveDateTime) -> Option<String> {
    let (year, month, day) = (moment.year(), moment.month(), moment.day());
    let is_in_range =
        (1..=9999).contains(&year) || (year, moment.ordinal(), moment.time()) == (10_000, 1, NaiveTime::MIN);
    is_in_range.then(|| format!("{year:04}-{month:02}-{day:02}T{}", moment.time()))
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

/// Since midnight. A fraction is rounded to microseconds with Postgres's own arithmetic.
fn parse_time(text: &str) -> Option<TimeDelta> {
    if text == END_OF_DAY {
        return Some(DAY);
    }
    let time = NaiveTime::parse_from_str(text, "%H:%M:%S%.f").or_else(|_| NaiveTime::parse_from_str(text, "%H:%M"));
    let seconds = time.ok().filter(|time| time.nanosecond() < 1_000_000_000)?.num_seconds_from_midnight();
    let fraction: f64 = text.find('.').map_or(Some(0.0), |point| text[point..].parse().ok())?;
    Some(TimeDelta::seconds(seconds.into()) + TimeDelta::microseconds((fraction * 1e6).round_ties_even() as i64))
}

fn parse_timestamp(text: &str) -> Option<(NaiveDateTime, TimeDelta)> {
    let (date, rest) = text.split_once(['T', 't', ' ']).unwrap_or((text, "00:00"));
    let (time, zone) = rest.split_at(rest.find(['Z', 'z', '+', '-']).unwrap_or(rest.len()));
    let seconds = match zone {
        "" | "Z" | "z" => 0,
        _ => DateTime::parse_from_str(&format!("2000-01-01 00:00{zone}"), "%F %R%#z").ok()?.offset().local_minus_utc(),
    };
    Some((parse_date(date)?.and_time(NaiveTime::MIN) + parse_time(time)?, TimeDelta::seconds(seconds.into())))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn nothing_is_cut() {
        assert_eq!(date("2024-02-29T10:00:00"), None);
        assert_eq!(date("2023-02-29"), None);
        assert_eq!(date("01-02-03"), None);
        assert_eq!(date("today"), None);
        assert_eq!(timestamp("2024-01-01T10:00:00+02:00"), None);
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
