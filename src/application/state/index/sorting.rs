//! All jobs in id order, for building the index. Ids are sorted by eight bytes at a time, which lie beside the handle,
//! since a look at an id itself is a cache miss.

use super::node::{common_prefix, padded};
use crate::application::state::arena::{Arena, Handle};

/// So few ids are compared whole.
const FEW_JOBS: usize = 8;
/// So are those that still tie after so many rounds.
const MOST_ROUNDS: u8 = 16;

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub struct Sorted {
    key: u64,
    pub job: Handle,
}

pub fn sorted_by_id(arena: &Arena, jobs: usize) -> Vec<Sorted> {
    let mut sorted = Vec::with_capacity(jobs);
    sorted.extend(arena.handles().map(|job| Sorted { key: 0, job }));
    sort(arena, &mut sorted, MOST_ROUNDS);
    sorted
}

fn sort(arena: &Arena, jobs: &mut [Sorted], rounds: u8) {
    if jobs.len() <= FEW_JOBS || rounds == 0 {
        return jobs.sort_unstable_by_key(|entry| arena.key(entry.job));
    }
    let first = arena.key(jobs[0].job);
    let shared =
        jobs.iter().fold(first.len(), |shared, entry| common_prefix(&first[..shared], arena.key(entry.job)));
    jobs.iter_mut().for_each(|entry| entry.key = u64::from_be_bytes(padded(&arena.key(entry.job)[shared..])));
    jobs.sort_unstable_by_key(|entry| entry.key);
    jobs.chunk_by_mut(|a, b| { a.key } == { b.key })
        .filter(|ties| ties.len() > 1)
        .for_each(|ties| sort(arena, ties, rounds - 1));
}
