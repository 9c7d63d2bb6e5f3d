//! Exact decimal numbers as text, for `numeric` parameters and for `min` and `max`.

use std::cmp::Ordering;

/// Keeps `1e999999999` from expanding into a gigabyte of zeros.
const MAX_EXPONENT: i32 = 1000;

/// Plain notation with no plus sign or leading zeros. Trailing zeros stay: Postgres prints them.
pub fn canonical(text: &str) -> Option<String> {
    let (mantissa, exponent) = match text.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, exponent.parse::<i32>().ok()?),
        None => (text, 0),
    };
    let negative = mantissa.starts_with('-');
    let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = format!("{whole}{fraction}");
    let well_formed = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    if !well_formed || !(-MAX_EXPONENT..=MAX_EXPONENT).contains(&exponent) {
        return None;
    }
    let scale = fraction.len() as i64 - i64::from(exponent);
    let (added, scale) = ((-scale).max(0) as usize, scale.max(0) as usize);
    let digits = digits + &"0".repeat(added);
    let significant = digits.trim_start_matches('0');
    let padded = "0".repeat((scale + 1).saturating_sub(significant.len())) + significant;
    let (whole, fraction) = padded.split_at(padded.len() - scale);
    let sign = if negative && !significant.is_empty() { "-" } else { "" };
    let point = if scale > 0 { "." } else { "" };
    Some(format!("{sign}{whole}{point}{fraction}"))
}

/// The shortest spelling of a canonical number: one for all that compare equal.
pub fn shortest(number: &str) -> &str {
    match number {
        "-0" => "0",
        _ if number.contains('.') => number.trim_end_matches('0').trim_end_matches('.'),
        _ => number,
    }
}

/// Orders two canonical numbers.
pub fn compare(left: &str, right: &str) -> Ordering {
    fn magnitude(number: &str) -> (usize, &str) {
        (number.find('.').unwrap_or(number.len()), number)
    }
    let (left, right) = (shortest(left), shortest(right));
    match (left.strip_prefix('-'), right.strip_prefix('-')) {
        (None, None) => magnitude(left).cmp(&magnitude(right)),
        (Some(left), Some(right)) => magnitude(right).cmp(&magnitude(left)),
        (Some(_), None) => Ordering::Less,
        (None, Some(_)) => Ordering::Greater,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn digits_and_scale_are_kept() {
        for (text, expected) in
            [("+007.50", "7.50"), (".5", "0.5"), ("5.", "5"), ("-0.0", "0.0"), ("1.5e3", "1500"), ("15e-3", "0.015")]
        {
            assert_eq!(canonical(text).as_deref(), Some(expected));
        }
        for text in ["", ".", "-", "1e", "1.2.3", "1,5", "--1", "1e1001", "1e-2147483648", " 1"] {
            assert_eq!(canonical(text), None, "{text}");
        }
    }

    const NUMBER: &str = r"[+-]?[0-9]{1,5}(\.[0-9]{0,4})?(e-?[0-9])?";

    proptest! {
        #![proptest_config(crate::testing::seeded(1024))]

        #[test]
        fn value_and_order_agree_with_floats(left in NUMBER, right in NUMBER) {
            let float = |text: &str| text.parse::<f64>().unwrap();
            let (a, b) = (canonical(&left).unwrap(), canonical(&right).unwrap());
            prop_assert_eq!(float(&a), float(&left));
            prop_assert_eq!(canonical(&a), Some(a.clone()));
            prop_assert_eq!(Some(compare(&a, &b)), float(&left).partial_cmp(&float(&right)));
        }
    }
}
