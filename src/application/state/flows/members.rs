//! The members of one batch in the order of their ids, at little more than 4 bytes each.

use std::ops::Bound;

use crate::application::state::arena::{Arena, Handle};

/// A run of so many members splits. Inserting into one then moves at most 2 KiB.
const RUN_MEMBERS: usize = if cfg!(test) { 4 } else { 512 };

/// Sorted runs, none of which is empty.
#[derive(Default)]
pub struct Members(Vec<Vec<Handle>>);

impl Members {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn insert(&mut self, arena: &Arena, job: Handle) {
        if self.0.is_empty() {
            self.0.reserve_exact(1);
            return self.0.push(vec![job]);
        }
        let (number, at) = self.locate(arena, |key| key < arena.key(job));
        let run = &mut self.0[number];
        if run.len() == run.capacity() {
            run.reserve_exact(run.len() / 16 + 4);
        }
        run.insert(at, job);
        if run.len() >= RUN_MEMBERS {
            let upper = run.split_off(RUN_MEMBERS / 2);
            run.shrink_to_fit();
            self.0.insert(number + 1, upper);
        }
    }

    pub fn remove(&mut self, arena: &Arena, job: Handle) {
        let (number, at) = self.locate(arena, |key| key < arena.key(job));
        let run = &mut self.0[number];
        assert_eq!(run.remove(at), job, "a job is among the members of its batch");
        if run.is_empty() {
            self.0.remove(number);
        } else if run.len() < run.capacity() / 2 {
            run.shrink_to_fit();
        }
    }

    pub fn from<'a>(&'a self, arena: &Arena, start: Bound<&str>) -> impl Iterator<Item = Handle> + use<'a> {
        let (number, at) = self.locate(arena, |key| match start {
            Bound::Included(id) => key < id.as_bytes(),
            Bound::Excluded(id) => key <= id.as_bytes(),
            Bound::Unbounded => false,
        });
        self.0[number..].iter().flatten().skip(at).copied()
    }

    /// The run of the first member whose id `is_before` does not hold of, and its place there. If there is no such
    /// member, the end of the last run.
    fn locate(&self, arena: &Arena, is_before: impl Fn(&[u8]) -> bool) -> (usize, usize) {
        let Some((_, earlier)) = self.0.split_last() else { return (0, 0) };
        let number = earlier.partition_point(|run| is_before(arena.key(run[run.len() - 1])));
        (number, self.0[number].partition_point(|job| is_before(arena.key(*job))))
    }
}
