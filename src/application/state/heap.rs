//! Jobs by time, earliest first. Each job's position is kept in the arena, so any one can be removed.

use std::hint::select_unpredictable;

use super::arena::{Arena, Handle};
use crate::domain::Timestamp;

/// Shallower than a binary heap, and a node's children share a cache line or two.
const CHILDREN: usize = 4;
/// From so many entries on, a heap keeps little room for growing.
const LARGE: usize = 1024;

#[derive(Default)]
pub struct Heap {
    entries: Vec<Entry>,
}

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Entry {
    time: Timestamp,
    handle: Handle,
}

impl Heap {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn first(&self) -> Option<(Timestamp, Handle)> {
        self.entries.first().map(|entry| (entry.time, entry.handle))
    }

    /// The job at the end of the heap, which is not always the latest.
    pub fn last(&self) -> Option<Handle> {
        self.entries.last().map(|entry| entry.handle)
    }

    /// The earliest comes first, and the others in no order.
    pub fn handles(&self) -> impl ExactSizeIterator<Item = Handle> {
        self.entries.iter().map(|entry| entry.handle)
    }

    /// The position that the job has may be from any heap, or from none.
    pub fn contains(&self, arena: &Arena, handle: Handle) -> bool {
        self.entries.get(arena.position(handle)).is_some_and(|entry| { entry.handle } == handle)
    }

    /// The time that the job is queued under.
    pub fn time_of(&self, arena: &Arena, handle: Handle) -> Timestamp {
        self.entries[arena.position(handle)].time
    }

    pub fn push(&mut self, arena: &mut Arena, time: Timestamp, handle: Handle) {
        let entry = Entry { time, handle };
        // Doubling a large heap would take far more memory than the budget counts for it.
        if self.entries.len() == self.entries.capacity() && self.entries.len() >= LARGE {
            self.entries.reserve_exact(self.entries.len() / 4);
        }
        self.entries.push(entry);
        self.rise(arena, self.entries.len() - 1, entry);
    }

    /// Returns the time that the job was queued under.
    pub fn remove(&mut self, arena: &mut Arena, handle: Handle) -> Timestamp {
        let at = arena.position(handle);
        let Entry { time, handle: found } = self.entries.swap_remove(at);
        assert_eq!(found, handle, "a job is in the heap that its place names");
        if let Some(&moved) = self.entries.get(at) {
            let at = self.sink(arena, at, moved);
            self.rise(arena, at, moved);
        }
        if self.entries.capacity() > LARGE && self.entries.len() < self.entries.capacity() / 2 {
            self.entries.shrink_to(self.entries.len() / 4 * 5);
        }
        time
    }

    /// Moves the hole at `at` up to where `entry` belongs, and fills it.
    fn rise(&mut self, arena: &mut Arena, mut at: usize, entry: Entry) {
        while at > 0 {
            let parent = (at - 1) / CHILDREN;
            if self.entries[parent].key() <= entry.key() {
                break;
            }
            self.put(arena, at, self.entries[parent]);
            at = parent;
        }
        self.put(arena, at, entry);
    }

    /// Moves the hole at `at` down to where `entry` belongs.
    fn sink(&mut self, arena: &mut Arena, mut at: usize, entry: Entry) -> usize {
        loop {
            let first = at * CHILDREN + 1;
            let children = self.entries.get(first..).unwrap_or_default();
            // Which child is the earliest cannot be predicted, so it is found without branches.
            let earlier =
                |a: usize, b: usize| select_unpredictable(children[b].key() < children[a].key(), b, a);
            let earliest = match children.len() {
                CHILDREN.. => Some(earlier(earlier(0, 1), earlier(2, 3))),
                fewer => (0..fewer).reduce(earlier),
            };
            match earliest.map(|child| first + child) {
                Some(child) if self.entries[child].key() < entry.key() => {
                    self.put(arena, at, self.entries[child]);
                    at = child;
                }
                _ => return at,
            }
        }
    }

    #[inline]
    fn put(&mut self, arena: &mut Arena, at: usize, entry: Entry) {
        self.entries[at] = entry;
        arena.set_position(entry.handle, at);
    }
}

impl Entry {
    /// Handles break ties, so jobs of one instant tend to go in the order they were set.
    #[inline]
    fn key(&self) -> i128 {
        i128::from(self.time.0) << 64 | i128::from(self.handle.0)
    }
}
