//! Hits against capacity, a line for each policy, as SVG.

use super::Run;
use std::cmp::Reverse;

const LEFT: f64 = 60.0;
const TOP: f64 = 40.0;
const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 420.0;

/// Draws the plot. `runs` holds `columns` capacities for each policy in turn, Belady's last.
pub fn draw(runs: &[Run], columns: usize) -> String {
    let shares = runs.iter().map(|run| run.outcome.hit_percent() / 10.0);
    let low = shares.clone().fold(9.0, f64::min).floor() as u32;
    let high = (shares.fold(0.0, f64::max).ceil() as u32).max(low + 1);
    let x = |column: usize| LEFT + WIDTH * (column as f64 + 0.5) / columns as f64;
    let y = |percent: f64| TOP + HEIGHT * (f64::from(high) - percent / 10.0) / f64::from(high - low);
    let mut parts = vec![format!(r#"<text x="{LEFT}" y="22" font-size="15">Hits as a share of requests</text>"#)];
    for percent in (low..=high).map(|tens| tens * 10) {
        let y = y(percent.into());
        parts.push(format!(r#"<path d="M{LEFT} {y:.1}h{WIDTH}" stroke="gainsboro"/>"#));
        parts.push(format!(r#"<text x="52" y="{y:.1}" dy="4" text-anchor="end">{percent}%</text>"#));
    }
    for (column, run) in runs[..columns].iter().enumerate() {
        parts.push(format!(r#"<text x="{:.1}" y="482" text-anchor="middle">{}</text>"#, x(column), run.capacity));
    }
    // The legend runs from best to worst, as the lines do: colour alone cannot tell two dozen apart.
    let mut lines: Vec<_> = runs.chunks(columns).enumerate().collect();
    lines.sort_by_key(|(_, line)| Reverse(line.iter().map(|run| run.outcome.hits).sum::<u64>()));
    for (rank, (place, line)) in lines.into_iter().enumerate() {
        let (policy, bound) = (&line[0].policy, (place + 1) * columns == runs.len());
        let (colour, dashes) = if bound { ("black".into(), 4) } else { (format!("hsl({},70%,42%)", place * 137), 0) };
        let mut points = String::new();
        for (column, run) in line.iter().enumerate() {
            let (x, y) = (x(column), y(run.outcome.hit_percent()));
            points += &format!("{x:.1},{y:.1} ");
            parts.push(format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}">"#));
            parts.push(format!("<title>{policy}: {:.1}%</title></circle>", run.outcome.hit_percent()));
        }
        parts.push(format!(
            r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-dasharray="{dashes}"/>"#
        ));
        parts.push(format!(r#"<text x="635" y="{}" fill="{colour}">● {policy}</text>"#, 45 + 18 * rank));
    }
    let height = (60 + 18 * runs.len() / columns).max(500);
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 780 {height}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="white"/>
{}
</svg>
"#,
        parts.join("\n")
    )
}
