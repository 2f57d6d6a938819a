//! The results as a Markdown table.

use crate::peer::Peer;

/// One measure's results.
pub struct Row {
    pub title: &'static str,
    /// For each peer, its value in each round.
    pub samples: Vec<Vec<f64>>,
}

/// A column of medians for each peer, then the first peer's ratio to each of the others.
pub fn table(peers: &[&Peer], rows: &[Row]) -> String {
    let names = peers.iter().map(|peer| peer.name.to_owned());
    let ratios = peers[1..].iter().map(|peer| format!("{} / {}", peers[0].name, peer.name));
    let mut table = line("Measure", names.chain(ratios));
    table += &format!("|---|{}\n", "---:|".repeat(2 * peers.len() - 1));
    for row in rows {
        let medians: Vec<_> = row.samples.iter().cloned().map(median).collect();
        let ratios = medians[1..].iter().map(|other| format!("{:.2}", medians[0] / other));
        table += &line(row.title, medians.iter().copied().map(with_commas).chain(ratios));
    }
    table
}

fn line(title: &str, cells: impl Iterator<Item = String>) -> String {
    format!("| {title} | {} |\n", cells.collect::<Vec<_>>().join(" | "))
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

fn with_commas(value: f64) -> String {
    let mut text = format!("{value:.0}");
    for index in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(index, ',');
    }
    text
}
