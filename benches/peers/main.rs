//! ztick beside other servers, under one load generator.
//!
//! `cargo bench` runs everything. `cargo bench -- <word>...` picks the measures whose name contains a
//! word, and the peers that a word names.

#[path = "../../tests/support/mod.rs"]
mod support;

mod jobs;
mod load;
mod measure;
mod peer;
mod report;

use std::{env, process::ExitCode};

use measure::{MEASURES, Measure};
use peer::{PEERS, Peer};
use report::Row;

/// Peers take turns, so that a slow spell of the machine does not fall on one alone.
const ROUNDS: usize = 3;

fn main() -> ExitCode {
    // Cargo adds `--bench`.
    let words: Vec<_> = env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let picks_measure = |measure: &Measure, word: &str| measure.name.contains(word);
    let picks_peer = |peer: &Peer, word: &str| peer.name.eq_ignore_ascii_case(word);
    let known = |word: &str| {
        MEASURES.iter().any(|measure| picks_measure(measure, word))
            || PEERS.iter().any(|peer| picks_peer(peer, word))
    };
    if let Some(word) = words.iter().find(|word| !known(word)) {
        let names = MEASURES.iter().map(|measure| measure.name).chain(PEERS.iter().map(|peer| peer.name));
        eprintln!(
            "no measure or peer matches {word:?}; choose from {}",
            names.collect::<Vec<_>>().join(", ")
        );
        return ExitCode::FAILURE;
    }
    if cfg!(debug_assertions) {
        eprintln!("this is a debug build; use `cargo bench` for figures worth quoting");
    }

    let peers = pick(PEERS, &words, picks_peer);
    let rows: Vec<_> =
        pick(MEASURES, &words, picks_measure).into_iter().map(|measure| run(measure, &peers)).collect();
    println!("\nMedians of {ROUNDS} rounds.\n\n{}", report::table(&peers, &rows));
    ExitCode::SUCCESS
}

/// The items that a word picks, or all if none does.
fn pick<'a, T>(items: &'a [T], words: &[String], picks: impl Fn(&T, &str) -> bool) -> Vec<&'a T> {
    let picked: Vec<_> = items.iter().filter(|item| words.iter().any(|word| picks(item, word))).collect();
    if picked.is_empty() { items.iter().collect() } else { picked }
}

fn run(measure: &Measure, peers: &[&Peer]) -> Row {
    let mut samples = vec![Vec::new(); peers.len()];
    for round in 1..=ROUNDS {
        for (peer, samples) in peers.iter().zip(&mut samples) {
            let value = (measure.run)(&*(peer.start)());
            eprintln!("{}, round {round}, {}: {value:.0}", measure.name, peer.name);
            samples.push(value);
        }
    }
    Row { title: measure.title, samples }
}
