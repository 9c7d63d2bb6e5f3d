//! Draws the cost of a hit as an SVG bar chart.

use crate::support::repository;

pub fn write(mut bars: Vec<(&str, f64)>) {
    const LABELS: f64 = 290.0;
    const LONGEST_BAR: f64 = 310.0;
    bars.sort_by(|(_, a), (_, b)| a.total_cmp(b));
    let (scale, height) = (LONGEST_BAR / bars[bars.len() - 1].1, 56 + 34 * bars.len());
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 680 {height}' width='680' font-family='system-ui, \
         sans-serif' font-size='14' fill='#1c2430'>\n<rect width='680' height='{height}' rx='8' fill='#fff'/>\n<text \
         x='16' y='28' font-weight='600'>Server CPU for one 500-byte hit (less is better)</text>\n"
    );
    for (index, (name, microseconds)) in bars.iter().enumerate() {
        let (top, width, colour) =
            (46 + 34 * index, microseconds * scale, if name.starts_with("Levee") { "#1668c7" } else { "#9aa5b4" });
        svg += &format!(
            "<text x='{0}' y='{1}' text-anchor='end'>{name}</text><rect x='{LABELS}' y='{top}' width='{width:.0}' \
             height='24' rx='3' fill='{colour}'/><text x='{2:.0}' y='{1}'>{microseconds:.2} µs</text>\n",
            LABELS - 10.0,
            top + 17,
            LABELS + width + 8.0
        );
    }
    std::fs::write(repository("target/hits.svg"), svg + "</svg>\n").unwrap();
    println!("\nThe chart is in target/hits.svg.");
}
