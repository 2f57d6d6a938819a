//! The one copy of each job's id and fixed fields, packed into large chunks.
//!
//! A job costs 20 bytes and its id, with no allocator overhead, and everything else refers to it
//! by a 4-byte handle. Freed space is reused by ids of the same length.

use crate::domain::{Status, Timestamp};

const WORD_BYTES: usize = 4;
const CHUNK_WORDS: usize = 1 << 18;
const CHUNK_BYTES: usize = CHUNK_WORDS * WORD_BYTES;
const MAX_CHUNKS: usize = (u32::MAX as usize + 1) / CHUNK_WORDS;
/// Room kept for writes that were admitted and are not applied yet.
const RESERVE_CHUNKS: usize = 64;

// Where each field lies in a slot.
const TIME: usize = 0;
const POSITION: usize = 8;
const LANE: usize = 12;
const STATUS: usize = 16;
const FLAGS: usize = 17;
const ID_LENGTH: usize = 18;
const ID: usize = 20;

const TYPICAL_ID_BYTES: usize = 24;
const HAS_DETAIL: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Handle(u32);

/// Which queue holds a job, or why none does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// Its lane's heap of jobs whose time has not come.
    Future = 0,
    /// Its lane's heap of jobs that wait to start.
    Due = 1,
    /// Taken for a run, until the outcome is stored.
    Running = 2,
    /// Due, but an earlier job of the same id is still running, or there is no room for it to fail.
    Parked = 3,
    /// The heap of executed or of failed jobs.
    Finished = 4,
    /// Its removal is being stored.
    Leaving = 5,
}

#[derive(Default)]
pub struct Arena {
    chunks: Vec<Box<[u8]>>,
    /// Used in the last chunk.
    used_words: usize,
    /// By slot size in words: the first free slot, which links to the next one.
    free: Vec<Option<Handle>>,
}

impl Arena {
    /// The new slot is `Leaving`, which is in no queue, until it is given a place.
    pub fn allocate(&mut self, id: &str) -> Handle {
        let length = u16::try_from(id.len()).expect("decoders and parsers bound ids");
        let words = slot_words(id.len());
        let handle = match self.free.get(words).copied().flatten() {
            Some(handle) => {
                let next = Handle(self.position(handle) as u32);
                self.free[words] = (next != handle).then_some(next);
                handle
            }
            None => self.extend(words),
        };
        let slot = self.slot_mut(handle);
        slot[FLAGS] = Place::Leaving as u8;
        slot[ID_LENGTH..ID].copy_from_slice(&length.to_ne_bytes());
        slot[ID..ID + id.len()].copy_from_slice(id.as_bytes());
        handle
    }

    pub fn release(&mut self, handle: Handle) {
        let words = slot_words(self.key(handle).len());
        if self.free.len() <= words {
            self.free.resize(words + 1, None);
        }
        let next = self.free[words].replace(handle).unwrap_or(handle);
        self.set_position(handle, next.0 as usize);
    }

    /// Freed slots included.
    pub fn used_bytes(&self) -> usize {
        self.chunks.len().saturating_sub(1) * CHUNK_BYTES + self.used_words * WORD_BYTES
    }

    /// What `allocate` would add to that.
    pub fn growth_bytes(&self, id: &str) -> usize {
        let words = slot_words(id.len());
        if self.free.get(words).is_some_and(Option::is_some) { 0 } else { words * WORD_BYTES }
    }

    /// Handles reach 16 GiB.
    pub fn is_full(&self) -> bool {
        self.chunks.len() + RESERVE_CHUNKS >= MAX_CHUNKS
    }

    pub fn key(&self, handle: Handle) -> &[u8] {
        let length = u16::from_ne_bytes(self.field(handle, ID_LENGTH));
        &self.slot(handle)[ID..ID + usize::from(length)]
    }

    /// Reads both ends of a typical slot, which may lie in two cache lines, without waiting for either.
    pub fn touch(&self, handle: Handle) -> u8 {
        let slot = self.slot(handle);
        slot[TIME] ^ slot.get(ID + TYPICAL_ID_BYTES).unwrap_or(&0)
    }

    pub fn id(&self, handle: Handle) -> &str {
        str::from_utf8(self.key(handle)).expect("it was stored from a string")
    }

    pub fn time(&self, handle: Handle) -> Timestamp {
        Timestamp(i64::from_ne_bytes(self.field(handle, TIME)))
    }

    pub fn set_time(&mut self, handle: Handle, time: Timestamp) {
        self.set_field(handle, TIME, time.0.to_ne_bytes());
    }

    /// In the heap that `place` names.
    pub fn position(&self, handle: Handle) -> usize {
        u32::from_ne_bytes(self.field(handle, POSITION)) as usize
    }

    pub fn set_position(&mut self, handle: Handle, position: usize) {
        self.set_field(handle, POSITION, (position as u32).to_ne_bytes());
    }

    pub fn lane(&self, handle: Handle) -> u32 {
        u32::from_ne_bytes(self.field(handle, LANE))
    }

    pub fn set_lane(&mut self, handle: Handle, lane: u32) {
        self.set_field(handle, LANE, lane.to_ne_bytes());
    }

    /// As stored. A running job is usually still `Planned` here, which is why it runs again after a crash.
    pub fn status(&self, handle: Handle) -> Status {
        Status::ALL[usize::from(self.slot(handle)[STATUS])]
    }

    pub fn set_status(&mut self, handle: Handle, status: Status) {
        self.slot_mut(handle)[STATUS] = status as u8;
    }

    pub fn place(&self, handle: Handle) -> Place {
        use Place::*;
        [Future, Due, Running, Parked, Finished, Leaving][usize::from(self.slot(handle)[FLAGS] & !HAS_DETAIL)]
    }

    pub fn set_place(&mut self, handle: Handle, place: Place) {
        let flags = &mut self.slot_mut(handle)[FLAGS];
        *flags = *flags & HAS_DETAIL | place as u8;
    }

    pub fn has_detail(&self, handle: Handle) -> bool {
        self.slot(handle)[FLAGS] & HAS_DETAIL != 0
    }

    pub fn set_has_detail(&mut self, handle: Handle, has: bool) {
        let flags = &mut self.slot_mut(handle)[FLAGS];
        *flags = *flags & !HAS_DETAIL | if has { HAS_DETAIL } else { 0 };
    }

    fn extend(&mut self, words: usize) -> Handle {
        if self.chunks.is_empty() || self.used_words + words > CHUNK_WORDS {
            assert!(self.chunks.len() < MAX_CHUNKS, "the job table is full");
            self.chunks.push(vec![0; CHUNK_BYTES].into_boxed_slice());
            self.used_words = 0;
        }
        let handle = Handle(((self.chunks.len() - 1) * CHUNK_WORDS + self.used_words) as u32);
        self.used_words += words;
        handle
    }

    fn slot(&self, Handle(word): Handle) -> &[u8] {
        &self.chunks[word as usize / CHUNK_WORDS][word as usize % CHUNK_WORDS * WORD_BYTES..]
    }

    fn slot_mut(&mut self, Handle(word): Handle) -> &mut [u8] {
        &mut self.chunks[word as usize / CHUNK_WORDS][word as usize % CHUNK_WORDS * WORD_BYTES..]
    }

    fn field<const N: usize>(&self, handle: Handle, at: usize) -> [u8; N] {
        *self.slot(handle)[at..].first_chunk().expect("a slot holds all its fields")
    }

    fn set_field<const N: usize>(&mut self, handle: Handle, at: usize, bytes: [u8; N]) {
        self.slot_mut(handle)[at..at + N].copy_from_slice(&bytes);
    }
}

impl From<Handle> for u32 {
    fn from(Handle(word): Handle) -> Self {
        word
    }
}

fn slot_words(id_bytes: usize) -> usize {
    (ID + id_bytes).div_ceil(WORD_BYTES)
}
