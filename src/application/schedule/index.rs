//! Jobs in id order, at about 9 bytes each.
//!
//! Sorted leaves of handles hang in a `BTreeMap` by their lower bound. Beside each handle lie the
//! first four bytes in which ids of that leaf can differ, so a search rarely visits the arena.

use std::{borrow::Cow, collections::BTreeMap, ops::Bound};

use super::arena::{Arena, Handle};

const LEAF_ENTRIES: usize = 256;
/// Leaves grow in small steps, since doubling would leave a third of them empty.
const GROWTH_ENTRIES: usize = 32;
/// Between the entries that a search looks at first.
const STRIDE_ENTRIES: usize = 16;

pub struct Index {
    /// Each leaf's place in `leaves`. The first fence is empty, so every id has a leaf.
    fences: BTreeMap<Fence<'static>, u32>,
    leaves: Vec<Leaf>,
    free: Vec<u32>,
}

/// A leaf's lower bound. Its first bytes lie in the tree itself, where they settle most comparisons.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Fence<'a> {
    start: (u64, u64),
    key: Cow<'a, [u8]>,
}

#[derive(Default)]
struct Leaf {
    /// Every id between this leaf's fence and the next one starts with the same `shared` bytes.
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
        Self {
            fences: BTreeMap::from([(Fence::owned(&[]), 0)]),
            leaves: vec![Leaf::default()],
            free: Vec::new(),
        }
    }
}

impl Index {
    pub fn get(&self, arena: &Arena, id: &str) -> Option<Handle> {
        let leaf = &self.leaves[self.locate(id.as_bytes()).1];
        leaf.search(arena, id.as_bytes()).ok().map(|at| leaf.entries[at].handle)
    }

    /// The job's handle, and whether it was allocated just now.
    pub fn get_or_insert(&mut self, arena: &mut Arena, id: &str) -> (Handle, bool) {
        let key = id.as_bytes();
        let (_, place) = self.locate(key);
        let leaf = &mut self.leaves[place];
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
            self.split(arena, place);
        }
        (handle, true)
    }

    /// The caller releases the handle.
    pub fn remove(&mut self, arena: &Arena, id: &str) -> Option<Handle> {
        let key = id.as_bytes();
        let (_, place) = self.locate(key);
        let leaf = &mut self.leaves[place];
        let handle = leaf.entries.remove(leaf.search(arena, key).ok()?).handle;
        if leaf.entries.is_empty() && place != 0 {
            *leaf = Leaf::default();
            self.free.push(place as u32);
            self.fences.remove(&Fence::owned(self.locate(key).0));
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
        let first = &self.leaves[self.locate(key).1];
        let skip = match first.search(arena, key) {
            Ok(at) if matches!(start, Bound::Excluded(_)) => at + 1,
            Ok(at) | Err(at) => at,
        };
        let later = self.fences.range((Bound::Excluded(Fence::owned(key)), Bound::Unbounded));
        first.entries[skip..]
            .iter()
            .chain(later.flat_map(|(_, place)| &self.leaves[*place as usize].entries))
            .map(|entry| entry.handle)
    }

    /// The fence and the place of the leaf for `key`.
    fn locate<'a>(&'a self, key: &'a [u8]) -> (&'a [u8], usize) {
        let fences: &BTreeMap<Fence<'a>, u32> = &self.fences;
        let found = fences.range(..=Fence::new(key.into())).next_back();
        found.map(|(fence, place)| (&*fence.key, *place as usize)).expect("the first leaf takes every id")
    }

    fn split(&mut self, arena: &Arena, place: usize) {
        let leaf = &mut self.leaves[place];
        let upper = Leaf { shared: leaf.shared, entries: leaf.entries.split_off(LEAF_ENTRIES / 2) };
        leaf.entries.shrink_to_fit();
        let below = arena.key(leaf.entries[LEAF_ENTRIES / 2 - 1].handle);
        let above = arena.key(upper.entries[0].handle);
        let place = self.free.pop().unwrap_or_else(|| {
            self.leaves.push(Leaf::default());
            self.leaves.len() as u32 - 1
        });
        self.leaves[place as usize] = upper;
        self.fences.insert(Fence::owned(&above[..=common_prefix(below, above)]), place);
        self.refit(arena, below);
        self.refit(arena, above);
    }

    /// Recomputes the heads of the leaf for `key`, whose range has changed.
    fn refit(&mut self, arena: &Arena, key: &[u8]) {
        let (fence, place) = self.locate(key);
        let next = self.fences.range((Bound::Excluded(Fence::owned(key)), Bound::Unbounded)).next();
        let shared = next.map_or(0, |(next, _)| common_prefix(fence, &next.key));
        let leaf = &mut self.leaves[place];
        if leaf.shared != shared {
            leaf.shared = shared;
            for entry in &mut leaf.entries {
                entry.head = head(arena.key(entry.handle), shared);
            }
        }
    }
}

impl<'a> Fence<'a> {
    fn new(key: Cow<'a, [u8]>) -> Self {
        Self { start: sort_key(&key), key }
    }

    fn owned(key: &[u8]) -> Self {
        Self::new(key.to_vec().into())
    }
}

impl Leaf {
    fn search(&self, arena: &Arena, key: &[u8]) -> Result<usize, usize> {
        let head = head(key, self.shared);
        // A binary search would wait for one cache miss after another. These loads go out together.
        let is_below = |entry: &&Entry| entry.head < head;
        let strides = self.entries.iter().step_by(STRIDE_ENTRIES).filter(is_below).count();
        let near = strides.saturating_sub(1) * STRIDE_ENTRIES;
        let first = near + self.entries[near..].iter().take(STRIDE_ENTRIES).filter(is_below).count();
        let ties = self.entries[first..].iter().take_while(|entry| entry.head == head).count();
        let found = self.entries[first..][..ties].binary_search_by(|entry| arena.key(entry.handle).cmp(key));
        found.map(|at| first + at).map_err(|at| first + at)
    }
}

/// Orders like the key itself, though keys that differ may tie.
fn head(key: &[u8], shared: usize) -> u32 {
    u32::from_be_bytes(padded(&key[shared..]))
}

/// Like `head`, from the first 16 bytes.
pub fn sort_key(key: &[u8]) -> (u64, u64) {
    let start = u128::from_be_bytes(padded(key));
    ((start >> 64) as u64, start as u64)
}

fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
    bytes
        .first_chunk()
        .copied()
        .unwrap_or_else(|| std::array::from_fn(|i| bytes.get(i).copied().unwrap_or(0)))
}

pub fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}
