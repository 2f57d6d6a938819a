//! Jobs by id while they are loaded: a hash table, in which each takes one cache miss to find. It does not keep their
//! order, and stalls as it grows, so the index replaces it before the loop starts.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;

use crate::application::state::arena::{Arena, Handle};

const FIRST_ENTRIES: usize = 16;
const VACANT: (u32, Handle) = (0, Handle::NOWHERE);

pub struct Directory {
    /// Each job with its hash, at the first vacant entry from that hash's home on. It is at most three quarters full.
    entries: Vec<(u32, Handle)>,
    jobs: usize,
    hasher: RandomState,
}

impl Default for Directory {
    fn default() -> Self {
        Self { entries: vec![VACANT; FIRST_ENTRIES], jobs: 0, hasher: RandomState::default() }
    }
}

impl Directory {
    #[inline]
    pub fn hash(&self, id: &str) -> u32 {
        (self.hasher.hash_one(id.as_bytes()) >> 32) as u32
    }

    /// Reads what a search would read first, only to bring it into the cache.
    #[inline]
    pub fn touch(&self, hash: u32) -> u32 {
        self.entries[self.home(hash)].0
    }

    #[inline]
    pub fn get(&self, arena: &Arena, hash: u32, id: &str) -> Option<Handle> {
        Some(self.entries[self.search(arena, hash, id)].1).filter(|job| *job != Handle::NOWHERE)
    }

    /// Adds a job that is not in the directory yet.
    pub fn insert(&mut self, hash: u32, job: Handle) {
        self.jobs += 1;
        if 4 * self.jobs > 3 * self.entries.len() {
            let larger = vec![VACANT; 2 * self.entries.len()];
            let old = std::mem::replace(&mut self.entries, larger);
            old.into_iter().filter(|entry| *entry != VACANT).for_each(|entry| self.place(entry));
        }
        self.place((hash, job));
    }

    pub fn remove(&mut self, arena: &Arena, hash: u32, id: &str) -> Option<Handle> {
        let mut at = self.search(arena, hash, id);
        let job = Some(self.take(at)?.1);
        self.jobs -= 1;
        // A search for those that follow would stop at the gap.
        at = self.next(at);
        while let Some(entry) = self.take(at) {
            self.place(entry);
            at = self.next(at);
        }
        job
    }

    /// The job's entry, or else a vacant one.
    #[inline]
    fn search(&self, arena: &Arena, hash: u32, id: &str) -> usize {
        self.first_from(hash, |(other, job)| other == hash && arena.key(job) == id.as_bytes())
    }

    fn place(&mut self, entry: (u32, Handle)) {
        let at = self.first_from(entry.0, |_| false);
        self.entries[at] = entry;
    }

    fn take(&mut self, at: usize) -> Option<(u32, Handle)> {
        Some(std::mem::replace(&mut self.entries[at], VACANT)).filter(|entry| *entry != VACANT)
    }

    fn first_from(&self, hash: u32, is_wanted: impl Fn((u32, Handle)) -> bool) -> usize {
        let mut at = self.home(hash);
        while self.entries[at] != VACANT && !is_wanted(self.entries[at]) {
            at = self.next(at);
        }
        at
    }

    /// It rises with the hash, so that growing fills the new entries from one end to the other.
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.entries.len() as u64) >> 32) as usize
    }

    fn next(&self, at: usize) -> usize {
        (at + 1) & (self.entries.len() - 1)
    }
}
