//! The members of one batch, at little more than 4 bytes each, to be read in the order of their ids.
//!
//! They lie in buckets, each for one range of ids. A bucket is sorted only when it is read or splits, since finding a new
//! member's exact place would take a cache miss for each comparison.

use std::{hint::black_box, ops::Bound};

use crate::{
    application::state::arena::{Arena, Handle},
    domain::Id,
};

/// A bucket with so many members splits.
const BUCKET_MEMBERS: usize = if cfg!(test) { 4 } else { 512 };

/// In order. None is empty.
#[derive(Default)]
pub struct Members(Vec<Bucket>);

#[derive(Default)]
struct Bucket {
    /// Its range begins with this id. That of the first bucket has no lower end.
    from: Id,
    jobs: Vec<Handle>,
}

impl Members {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn insert(&mut self, arena: &Arena, job: Handle) {
        if self.0.is_empty() {
            self.0 = vec![Bucket::default()];
        }
        let number = self.bucket_for(arena.id(job));
        let jobs = &mut self.0[number].jobs;
        if jobs.len() == jobs.capacity() {
            jobs.reserve_exact(jobs.len() / 16 + 4);
        }
        jobs.push(job);
        if jobs.len() >= BUCKET_MEMBERS {
            let all = sorted(jobs, arena);
            let (lower, upper) = all.split_at(BUCKET_MEMBERS / 2);
            *jobs = lower.iter().map(|(_, job)| *job).collect();
            let jobs = upper.iter().map(|(_, job)| *job).collect();
            self.0.insert(number + 1, Bucket { from: Id::unchecked(upper[0].0), jobs });
        }
    }

    pub fn remove(&mut self, arena: &Arena, job: Handle) {
        let number = self.bucket_for(arena.id(job));
        let jobs = &mut self.0[number].jobs;
        jobs.swap_remove(jobs.iter().position(|member| *member == job).expect("it is a member"));
        if jobs.is_empty() {
            self.0.remove(number);
        } else if jobs.len() < jobs.capacity() / 2 {
            jobs.shrink_to_fit();
        }
    }

    pub fn from<'a>(
        &'a self,
        arena: &'a Arena,
        start: Bound<&str>,
    ) -> impl Iterator<Item = (&'a str, Handle)> + use<'a> {
        let number =
            if let Bound::Included(id) | Bound::Excluded(id) = start { self.bucket_for(id) } else { 0 };
        let mut buckets = self.0[number..].iter().map(|bucket| sorted(&bucket.jobs, arena));
        let mut first = buckets.next().unwrap_or_default();
        first.retain(|(id, _)| match start {
            Bound::Included(first) => *id >= first,
            Bound::Excluded(after) => *id > after,
            Bound::Unbounded => true,
        });
        first.into_iter().chain(buckets.flatten())
    }

    fn bucket_for(&self, id: &str) -> usize {
        self.0.get(1..).map_or(0, |later| later.partition_point(|bucket| *bucket.from <= *id))
    }
}

fn sorted<'a>(jobs: &[Handle], arena: &'a Arena) -> Vec<(&'a str, Handle)> {
    // Their cache misses overlap this way.
    black_box(jobs.iter().fold(0, |all, job| all ^ arena.touch(*job)));
    let mut all: Vec<_> = jobs.iter().map(|job| (arena.id(*job), *job)).collect();
    all.sort_unstable();
    all
}
