//! Jobs in id order, at about 9 bytes each.
//!
//! Sorted leaves of handles hang in a `BTreeMap` by their lower bound. Beside each handle lie the
//! first four bytes in which ids of that leaf can differ, so a search rarely visits the arena.

use std::{collections::BTreeMap, ops::Bound};

use super::arena::{Arena, Handle};

const LEAF_ENTRIES: usize = 256;
/// Leaves grow in small steps, since doubling would leave a third of them empty.
const GROWTH_ENTRIES: usize = 32;

pub struct Index {
    /// The first leaf's bound is empty, so every id has a leaf.
    leaves: BTreeMap<Box<[u8]>, Leaf>,
}

#[derive(Default)]
struct Leaf {
    /// Every id between this leaf's bound and the next one's starts with the same `shared` bytes.
    shared: usize,
    entries: Vec<Entry>,
}

#[derive(Clone, Copy)]
struct Entry {
    head: u32,
    handle: Handle,
}

impl Default for Index {
    fn default() -> Self {
        Self { leaves: BTreeMap::from([(Box::default(), Leaf::default())]) }
    }
}

impl Index {
    pub fn get(&self, arena: &Arena, id: &str) -> Option<Handle> {
        let (_, leaf) = self.leaf(id.as_bytes());
        leaf.search(arena, id.as_bytes()).ok().map(|at| leaf.entries[at].handle)
    }

    /// The job's handle, and whether it was allocated just now.
    pub fn get_or_insert(&mut self, arena: &mut Arena, id: &str) -> (Handle, bool) {
        let key = id.as_bytes();
        let (_, leaf) = self.leaf_mut(key);
        let at = match leaf.search(arena, key) {
            Ok(at) => return (leaf.entries[at].handle, false),
            Err(at) => at,
        };
        if leaf.entries.len() == leaf.entries.capacity() {
            leaf.entries.reserve_exact(GROWTH_ENTRIES);
        }
        let handle = arena.allocate(id);
        leaf.entries.insert(at, Entry { head: head(key, leaf.shared), handle });
        if leaf.entries.len() == LEAF_ENTRIES {
            self.split(arena, key);
        }
        (handle, true)
    }

    /// The caller releases the handle.
    pub fn remove(&mut self, arena: &Arena, id: &str) -> Option<Handle> {
        let key = id.as_bytes();
        let (bound, leaf) = self.leaf_mut(key);
        let handle = leaf.entries.remove(leaf.search(arena, key).ok()?).handle;
        if leaf.entries.is_empty() && !bound.is_empty() {
            let bound = bound.to_vec();
            self.leaves.remove(&*bound);
            self.refit(arena, key);
        } else if leaf.entries.capacity() - leaf.entries.len() >= 2 * GROWTH_ENTRIES {
            leaf.entries.shrink_to(leaf.entries.len() + GROWTH_ENTRIES);
        }
        Some(handle)
    }

    pub fn from<'a>(&'a self, arena: &Arena, start: Bound<&str>) -> impl Iterator<Item = Handle> + use<'a> {
        let key = match start {
            Bound::Included(id) | Bound::Excluded(id) => id.as_bytes(),
            Bound::Unbounded => &[],
        };
        let (bound, first) = self.leaf(key);
        let skip = match first.search(arena, key) {
            Ok(at) if matches!(start, Bound::Excluded(_)) => at + 1,
            Ok(at) | Err(at) => at,
        };
        let later = self.leaves.range::<[u8], _>((Bound::Excluded(bound), Bound::Unbounded));
        first.entries[skip..]
            .iter()
            .chain(later.flat_map(|(_, leaf)| &leaf.entries))
            .map(|entry| entry.handle)
    }

    fn leaf(&self, key: &[u8]) -> (&[u8], &Leaf) {
        let found = self.leaves.range::<[u8], _>((Bound::Unbounded, Bound::Included(key))).next_back();
        found.map(|(bound, leaf)| (&**bound, leaf)).expect("the first leaf takes every id")
    }

    fn leaf_mut(&mut self, key: &[u8]) -> (&[u8], &mut Leaf) {
        let found = self.leaves.range_mut::<[u8], _>((Bound::Unbounded, Bound::Included(key))).next_back();
        found.map(|(bound, leaf)| (&**bound, leaf)).expect("the first leaf takes every id")
    }

    fn split(&mut self, arena: &Arena, key: &[u8]) {
        let (_, leaf) = self.leaf_mut(key);
        let upper = Leaf { shared: leaf.shared, entries: leaf.entries.split_off(LEAF_ENTRIES / 2) };
        leaf.entries.shrink_to_fit();
        let below = arena.key(leaf.entries[LEAF_ENTRIES / 2 - 1].handle);
        let above = arena.key(upper.entries[0].handle);
        self.leaves.insert(above[..=common_prefix(below, above)].into(), upper);
        self.refit(arena, below);
        self.refit(arena, above);
    }

    /// Recomputes the heads of the leaf for `key`, whose range has changed.
    fn refit(&mut self, arena: &Arena, key: &[u8]) {
        let next = self.leaves.range::<[u8], _>((Bound::Excluded(key), Bound::Unbounded)).next();
        let shared = next.map_or(0, |(next, _)| common_prefix(self.leaf(key).0, next));
        let (_, leaf) = self.leaf_mut(key);
        if leaf.shared != shared {
            leaf.shared = shared;
            for entry in &mut leaf.entries {
                entry.head = head(arena.key(entry.handle), shared);
            }
        }
    }
}

impl Leaf {
    fn search(&self, arena: &Arena, key: &[u8]) -> Result<usize, usize> {
        let head = head(key, self.shared);
        self.entries
            .binary_search_by(|entry| entry.head.cmp(&head).then_with(|| arena.key(entry.handle).cmp(key)))
    }
}

/// Orders like the key itself, though keys that differ may tie.
fn head(key: &[u8], shared: usize) -> u32 {
    let rest = &key[shared..];
    let bytes = rest.first_chunk().copied();
    u32::from_be_bytes(bytes.unwrap_or_else(|| std::array::from_fn(|i| rest.get(i).copied().unwrap_or(0))))
}

pub fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}
