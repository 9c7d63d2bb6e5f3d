//! Prints results as Markdown tables.

use std::time::Duration;

pub fn table(title: &str, columns: &[&str]) {
    println!("\n### {title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

#[macro_export]
macro_rules! row {
    ($($cell:expr),+ $(,)?) => { println!("| {} |", [$($cell.to_string()),+].join(" | ")) };
}

pub fn percentile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    percentile(values, 0.5)
}

/// A percentile of some times, in milliseconds.
pub fn ms(times: &[Duration], share: f64) -> String {
    let value = percentile(times.iter().map(|time| time.as_secs_f64() * 1e3), share);
    format!("{value:.*}", if value < 10.0 { 2 } else { 0 })
}

pub fn times(ratio: f64) -> String {
    format!("{ratio:.2}×")
}

/// `LEVEE_BENCH_ROUNDS` replaces the usual number.
pub fn rounds(usual: usize) -> usize {
    std::env::var("LEVEE_BENCH_ROUNDS").map_or(usual, |rounds| rounds.parse().expect("LEVEE_BENCH_ROUNDS is a number"))
}
