//! The due jobs of a rule with keys, by key, and whose turn it is.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hash, Hasher},
};

use super::{
    arena::{Arena, Handle},
    ranked::{Rank, Ranked},
};
use crate::domain::Timestamp;

/// An entry in `Keys::jobs`, and a key's in the other trees, whose nodes are little more than half full.
const JOB_BYTES: usize = 44;
const KEY_BYTES: usize = 64;

/// A hash of a pattern and of the part of an id that follows it. Two keys that collided would only share a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(u64);

/// The due jobs of one lane by key. Only keys that have due jobs are in it.
#[derive(Default)]
pub struct Keys {
    /// All its jobs, for what goes by the lane's earliest.
    pub heap: Ranked,
    jobs: BTreeSet<(Key, Rank, Handle)>,
    /// No job that it has had was due after this.
    pub latest: Timestamp,
    /// How many jobs a key has, if it has more than one.
    counts: BTreeMap<Key, u32>,
    /// By turn, and the other way round.
    line: BTreeMap<u64, Key>,
    turns: BTreeMap<Key, u64>,
    next_turn: u64,
    /// Out of line, since they have all the attempts that they may, or wait for a retry.
    resting: BTreeSet<Key>,
}

impl Key {
    pub fn of(pattern: &str, id: &str) -> Self {
        let mut hasher = DefaultHasher::new();
        (pattern, Self::text(pattern, id)).hash(&mut hasher);
        Self(hasher.finish())
    }

    /// `id` starts with `pattern`. The key ends before the pattern's last character comes again, or with the id.
    pub fn text<'a>(pattern: &str, id: &'a str) -> &'a str {
        let rest = id.get(pattern.len()..).unwrap_or_default();
        let end = pattern.chars().next_back().and_then(|last| rest.find(last));
        &rest[..end.unwrap_or(rest.len())]
    }
}

impl Keys {
    pub fn memory_bytes(&self) -> usize {
        self.jobs.len() * JOB_BYTES + (self.turns.len() + self.resting.len() + self.counts.len()) * KEY_BYTES
    }

    pub fn push(&mut self, arena: &mut Arena, key: Key, rank: Rank, job: Handle) {
        self.heap.push(arena, rank, job);
        self.jobs.insert((key, rank, job));
        self.latest = self.latest.max(rank.time);
        if self.turns.contains_key(&key) || self.resting.contains(&key) {
            *self.counts.entry(key).or_insert(1) += 1;
        } else {
            self.line_up(key);
        }
    }

    /// If it was its key's turn, that is over. Returns the rank that the job was queued under.
    pub fn remove(&mut self, arena: &mut Arena, key: Key, job: Handle) -> Rank {
        let rank = self.heap.remove(arena, job);
        self.jobs.remove(&(key, rank, job));
        match self.counts.get_mut(&key) {
            Some(2) => drop(self.counts.remove(&key)),
            Some(count) => *count -= 1,
            None => {}
        }
        if self.first_of(key).is_none() {
            self.leave_line(key);
            self.resting.remove(&key);
        } else if self.line.first_key_value().is_some_and(|(_, first)| *first == key) {
            self.leave_line(key);
            self.line_up(key);
        }
        rank
    }

    /// The key whose turn it is, with its first job.
    pub fn next(&self) -> Option<(Key, Rank, Handle)> {
        self.first_of(*self.line.first_key_value()?.1)
    }

    /// Up to `most` keys with the most jobs, each with their number and its first job.
    pub fn fullest(&self, most: usize) -> Vec<(Key, u32, Handle)> {
        let single = self.turns.keys().chain(&self.resting).filter(|key| !self.counts.contains_key(key));
        let mut fullest: Vec<(u32, Key)> = Vec::new();
        for (key, count) in self.counts.iter().chain(single.take(most).map(|key| (key, &1))) {
            let place = fullest.partition_point(|(other, _)| other >= count);
            if place < most {
                fullest.insert(place, (*count, *key));
                fullest.truncate(most);
            }
        }
        fullest.into_iter().filter_map(|(count, key)| Some((key, count, self.first_of(key)?.2))).collect()
    }

    pub fn rest(&mut self, key: Key) {
        self.leave_line(key);
        self.resting.insert(key);
    }

    /// Returns whether it was resting.
    pub fn wake(&mut self, key: Key) -> bool {
        let was_resting = self.resting.remove(&key);
        if was_resting {
            self.line_up(key);
        }
        was_resting
    }

    pub fn wake_all(&mut self) {
        std::mem::take(&mut self.resting).into_iter().for_each(|key| self.line_up(key));
    }

    pub fn first_of(&self, key: Key) -> Option<(Key, Rank, Handle)> {
        let first = self.jobs.range((key, Rank::FIRST, Handle::LOWEST)..).next();
        first.copied().filter(|(found, ..)| *found == key)
    }

    fn line_up(&mut self, key: Key) {
        self.next_turn += 1;
        self.line.insert(self.next_turn, key);
        self.turns.insert(key, self.next_turn);
    }

    fn leave_line(&mut self, key: Key) {
        if let Some(turn) = self.turns.remove(&key) {
            self.line.remove(&turn);
        }
    }
}
