//! Room for the jobs' cells, in large chunks and with no allocator overhead.
//!
//! A cell stays where it is. A freed one is used again for a cell of its size, and a chunk that has none in use is given up.

use std::collections::{BTreeMap, BTreeSet};

const WORD_BYTES: usize = 4;
const CHUNK_WORDS: usize = 1 << 16;
const CHUNK_BYTES: usize = CHUNK_WORDS * WORD_BYTES;
const MAX_CHUNKS: usize = (u32::MAX as usize + 1) / CHUNK_WORDS;
/// Room kept for writes that were admitted and are not applied yet.
const RESERVE_CHUNKS: usize = (64 << 20) / CHUNK_BYTES;
/// Given up at one time, since each may cost a system call.
const RELEASED_CHUNKS: usize = 16;

/// Where a job's cell lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Handle(pub(in crate::application::state) u32);

#[derive(Default)]
pub struct Chunks {
    /// Empty for one that was given up.
    bytes: Vec<Box<[u8]>>,
    /// How many of each chunk's cells are in use.
    cells: Vec<u32>,
    /// The chunk that is being filled, and how much of it is left.
    last: usize,
    left_words: usize,
    /// The bytes of the cells in use.
    live_words: usize,
    /// By size in words and chunk: the first free cell, whose own first word leads to the next. Low chunks
    /// are used first, so that high ones come free.
    free: BTreeMap<(usize, usize), Handle>,
    /// Chunks that have no cell in use, other than `last`.
    unused: BTreeSet<usize>,
    given_up: BTreeSet<usize>,
}

impl Chunks {
    pub fn allocate(&mut self, bytes: usize) -> Handle {
        let words = bytes.div_ceil(WORD_BYTES);
        let handle = self.reuse(words).unwrap_or_else(|| self.extend(words));
        self.occupy(handle, words)
    }

    /// Copies a cell to a new one, which fills no gap.
    pub fn copy(&mut self, old: Handle, bytes: usize) -> Handle {
        let (words, cell) = (bytes.div_ceil(WORD_BYTES), self.get(old)[..bytes].to_vec());
        let new = self.extend(words);
        self.get_mut(new)[..bytes].copy_from_slice(&cell);
        self.occupy(new, words)
    }

    /// The next cells that fill no gap go there.
    pub fn begin_chunk(&mut self) {
        let chunk = self.given_up.pop_first().unwrap_or_else(|| {
            assert!(self.bytes.len() < MAX_CHUNKS, "the job table is full");
            self.bytes.push(Box::default());
            self.cells.push(0);
            self.bytes.len() - 1
        });
        self.bytes[chunk] = vec![0; CHUNK_BYTES].into_boxed_slice();
        let before = std::mem::replace(&mut self.last, chunk);
        self.left_words = CHUNK_WORDS;
        self.note_if_unused(before);
    }

    /// It overwrites the cell's first word only, so a stale handle still finds the rest.
    pub fn free(&mut self, handle: Handle, bytes: usize) {
        let next = self.free.insert((bytes.div_ceil(WORD_BYTES), handle.chunk()), handle).unwrap_or(handle);
        self.get_mut(handle)[..WORD_BYTES].copy_from_slice(&next.0.to_ne_bytes());
        self.cells[handle.chunk()] -= 1;
        self.live_words -= bytes.div_ceil(WORD_BYTES);
        self.note_if_unused(handle.chunk());
    }

    /// From the start of the cell to the end of its chunk.
    #[inline]
    pub fn get(&self, handle: Handle) -> &[u8] {
        &self.bytes[handle.chunk()][handle.offset()..]
    }

    #[inline]
    pub fn get_mut(&mut self, handle: Handle) -> &mut [u8] {
        &mut self.bytes[handle.chunk()][handle.offset()..]
    }

    /// All of them, freed ones included. The zeros after a chunk's last cell count as cells too.
    pub fn cells(
        &self,
        least_bytes: usize,
        bytes_of: impl Fn(Handle) -> usize,
    ) -> impl Iterator<Item = Handle> {
        let (mut chunk, mut word) = (0, 0);
        std::iter::from_fn(move || {
            while word * WORD_BYTES + least_bytes > self.bytes.get(chunk)?.len() {
                chunk += 1;
                word = 0;
            }
            let cell = Handle((chunk * CHUNK_WORDS + word) as u32);
            word += bytes_of(cell).div_ceil(WORD_BYTES);
            Some(cell)
        })
    }

    /// Freed cells included.
    pub fn used_bytes(&self) -> usize {
        (self.bytes.len() - self.given_up.len()) * CHUNK_BYTES - self.left_words * WORD_BYTES
    }

    /// Whether more than a sixteenth of that is in no cell that is in use.
    pub fn has_many_gaps(&self) -> bool {
        self.live_words * WORD_BYTES < self.used_bytes() / 16 * 15
    }

    /// What `allocate` would add to `used_bytes`.
    pub fn growth_bytes(&self, bytes: usize) -> usize {
        let words = bytes.div_ceil(WORD_BYTES);
        if self.first_free(words).is_some() { 0 } else { words * WORD_BYTES }
    }

    /// Handles reach 16 GiB.
    pub fn is_full(&self) -> bool {
        self.bytes.len() - self.given_up.len() + RESERVE_CHUNKS >= MAX_CHUNKS
    }

    pub fn has_unused(&self) -> bool {
        !self.unused.is_empty()
    }

    /// Gives up some of the unused chunks.
    pub fn release_unused(&mut self) {
        for _ in 0..RELEASED_CHUNKS {
            let Some(chunk) = self.unused.pop_last() else { break };
            self.bytes[chunk] = Box::default();
            self.given_up.insert(chunk);
            let mut words = 0;
            while let Some((&(larger, _), _)) = self.free.range((words + 1, 0)..).next() {
                words = larger;
                self.free.remove(&(words, chunk));
            }
        }
    }

    /// Whether the handle's chunk is there. Once it was not, the handle may lead into the middle of any cell.
    pub fn has(&self, handle: Handle) -> bool {
        self.bytes.get(handle.chunk()).is_some_and(|bytes| handle.offset() < bytes.len())
    }

    fn occupy(&mut self, handle: Handle, words: usize) -> Handle {
        self.cells[handle.chunk()] += 1;
        self.live_words += words;
        handle
    }

    fn first_free(&self, words: usize) -> Option<Handle> {
        self.free.range((words, 0)..).next().filter(|((found, _), _)| *found == words).map(|(_, cell)| *cell)
    }

    fn reuse(&mut self, words: usize) -> Option<Handle> {
        let handle = self.first_free(words)?;
        let next = Handle(u32::from_ne_bytes(*self.get(handle).first_chunk()?));
        if next == handle {
            self.free.remove(&(words, handle.chunk()));
        } else {
            self.free.insert((words, handle.chunk()), next);
        }
        self.unused.remove(&handle.chunk());
        Some(handle)
    }

    fn extend(&mut self, words: usize) -> Handle {
        if words > self.left_words {
            self.begin_chunk();
        }
        self.left_words -= words;
        Handle(((self.last + 1) * CHUNK_WORDS - self.left_words - words) as u32)
    }

    fn note_if_unused(&mut self, chunk: usize) {
        if self.cells[chunk] == 0 && chunk != self.last {
            self.unused.insert(chunk);
        }
    }
}

impl Handle {
    pub const LOWEST: Self = Self(0);
    /// A handle that no job can have, since a cell has more than one word.
    pub const NOWHERE: Self = Self(u32::MAX);

    #[inline]
    fn chunk(self) -> usize {
        self.0 as usize / CHUNK_WORDS
    }

    #[inline]
    fn offset(self) -> usize {
        self.0 as usize % CHUNK_WORDS * WORD_BYTES
    }
}
