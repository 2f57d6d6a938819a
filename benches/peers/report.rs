//! The results as a Markdown table: medians, their ratio, and the lowest and highest ratio within one round.

use crate::Measure;

pub const HEAD: &str = "| Measure | ztick | Beside | Ratio |\n|---|---:|---|---:|\n";

/// `samples` has the figures of each round of each side.
pub(crate) fn rows(measure: &Measure, samples: &[Vec<Vec<f64>>]) -> String {
    let mut rows = String::new();
    for (figure, title) in measure.figures.iter().enumerate() {
        let values = |side: usize| samples[side].iter().map(move |round| round[figure]);
        let median = |side| percentile(values(side).collect(), 50);
        let (ours, mut title) = (median(0), *title);
        for (side, (name, _)) in measure.sides.iter().enumerate().skip(1) {
            let theirs = median(side);
            let ratios: Vec<_> = values(0).zip(values(side)).map(|(ours, theirs)| ours / theirs).collect();
            let [lowest, highest] = [0, 100].map(|percent| percentile(ratios.clone(), percent));
            let ratio = if theirs > 0.0 {
                format!("{:.2} ({lowest:.2}–{highest:.2})", ours / theirs)
            } else {
                String::new()
            };
            rows += &format!("| {title} | {} | {name}: {} | {ratio} |\n", shown(ours), shown(theirs));
            title = "";
        }
    }
    rows
}

pub fn percentile(mut values: Vec<f64>, percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() * percent / 100).min(values.len() - 1)]
}

fn shown(value: f64) -> String {
    if value < 20.0 && value.fract() != 0.0 {
        return format!("{value:.2}");
    }
    let mut text = format!("{value:.0}");
    for index in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(index, ',');
    }
    text
}
