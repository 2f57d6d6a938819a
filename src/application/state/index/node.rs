//! One node of the index: sorted entries of 8 bytes.
//!
//! An entry holds the first four bytes in which the keys of its node can differ, so a search rarely
//! has to look at a key itself.

/// Nodes grow in small steps, since doubling would leave a third of them empty.
const GROWTH_ENTRIES: usize = 32;
/// Between the entries that a search looks at first.
const STRIDE_ENTRIES: usize = 16;

pub struct Node<T> {
    /// The lower bound of its keys.
    pub fence: Box<[u8]>,
    /// Every key between this fence and the next node's starts with the same `shared` bytes.
    shared: usize,
    entries: Vec<(u32, T)>,
}

impl<T: Copy> Node<T> {
    pub fn empty() -> Self {
        Self { fence: Box::default(), shared: 0, entries: Vec::new() }
    }

    /// `items` are in order, and `next` is the fence of the node that follows.
    pub fn filled<'a>(
        fence: &[u8],
        next: Option<&[u8]>,
        items: impl Iterator<Item = T>,
        key_of: impl Fn(T) -> &'a [u8],
    ) -> Self {
        let shared = next.map_or(0, |next| common_prefix(fence, next));
        let mut node = Self { fence: fence.into(), shared, entries: Vec::new() };
        node.entries = items.map(|item| (node.head(key_of(item)), item)).collect();
        node
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn at(&self, at: usize) -> T {
        self.entries[at].1
    }

    pub fn from(&self, at: usize) -> impl Iterator<Item = T> {
        self.entries[at..].iter().map(|(_, item)| *item)
    }

    pub fn search<'a>(&self, key: &[u8], key_of: impl Fn(T) -> &'a [u8]) -> Result<usize, usize> {
        let head = self.head(key);
        // A binary search would wait for one cache miss after another. These loads go out together.
        let is_below = |(other, _): &&(u32, T)| *other < head;
        let strides = self.entries.iter().step_by(STRIDE_ENTRIES).filter(is_below).count();
        let near = strides.saturating_sub(1) * STRIDE_ENTRIES;
        let first = near + self.entries[near..].iter().take(STRIDE_ENTRIES).filter(is_below).count();
        let ties = self.entries[first..].iter().take_while(|(other, _)| *other == head).count();
        let found = self.entries[first..][..ties].binary_search_by(|(_, item)| key_of(*item).cmp(key));
        found.map(|at| first + at).map_err(|at| first + at)
    }

    /// Reads what a search would, only to bring it into the cache.
    pub fn touch(&self) -> u32 {
        self.entries.iter().step_by(STRIDE_ENTRIES).fold(0, |all, (head, _)| all ^ head)
    }

    pub fn insert(&mut self, at: usize, key: &[u8], item: T) {
        if self.entries.len() == self.entries.capacity() {
            self.entries.reserve_exact(GROWTH_ENTRIES);
        }
        self.entries.insert(at, (self.head(key), item));
    }

    pub fn remove(&mut self, at: usize) -> T {
        let (_, item) = self.entries.remove(at);
        if self.entries.capacity() - self.entries.len() >= 2 * GROWTH_ENTRIES {
            self.entries.shrink_to(self.entries.len() + GROWTH_ENTRIES);
        }
        item
    }

    /// Gives up its upper half, whose fence is chosen from the items on either side of the cut.
    pub fn split(&mut self, fence: impl FnOnce(T, T) -> Box<[u8]>) -> Self {
        let half = self.entries.len() / 2;
        let fence = fence(self.at(half - 1), self.at(half));
        let upper = Self { fence, shared: self.shared, entries: self.entries.split_off(half) };
        self.entries.shrink_to_fit();
        upper
    }

    /// For when its range has changed. `shared` is what its fence has in common with the next.
    pub fn refit<'a>(&mut self, shared: usize, key_of: impl Fn(T) -> &'a [u8]) {
        if std::mem::replace(&mut self.shared, shared) != shared {
            for at in 0..self.entries.len() {
                self.entries[at].0 = self.head(key_of(self.at(at)));
            }
        }
    }

    /// Orders like the key itself, though keys that differ may tie.
    fn head(&self, key: &[u8]) -> u32 {
        u32::from_be_bytes(padded(&key[self.shared..]))
    }
}

/// The first `N` bytes, with zeros for those that are missing.
#[inline]
pub fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
    bytes
        .first_chunk()
        .copied()
        .unwrap_or_else(|| std::array::from_fn(|i| bytes.get(i).copied().unwrap_or(0)))
}

#[inline]
pub fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}
