//! The one copy of each job: a cell for its id and fixed fields, and its detail if it has one.
//!
//! A cell costs 20 bytes and the id, and everything else refers to it by a 4-byte handle.

mod chunks;
mod details;

use std::borrow::Cow;

pub use self::chunks::Handle;
use self::{
    chunks::Chunks,
    details::{Details, Tag},
};
use super::packing::{self, Spot};
use crate::domain::{Detail, JobView, Rhythm, Status, Timestamp};

// Where each field lies in a cell.
const TIME: usize = 0;
const POSITION: usize = 8;
/// With a detail: where that lies on its shelf. The lane is then in its tag, so a plain job pays nothing for details.
const LANE: usize = 12;
const SHELF: usize = 16;
const FLAGS: usize = 17;
const ID_LENGTH: usize = 18;
const ID: usize = 20;

const TYPICAL_ID_BYTES: usize = 24;
/// In place of a shelf: the job has no detail.
const NO_SHELF: u8 = u8::MAX;
/// In place of a shelf: the cell is freed, or was never used. No detail is short enough for the shelf of this number.
const NO_JOB: u8 = 0;

// The flags.
const PLACE: u8 = 0x07;
const STATUS: u8 = 0x18;
const HAS_ERROR: u8 = 0x20;
const RECURS: u8 = 0x40;
const IS_CRON: u8 = 0x80;

/// Which queue holds a job, or why none does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// The job is in its lane's heap of jobs whose time has not come.
    Future = 0,
    /// The job is in its lane's heap of jobs that wait to start.
    Due = 1,
    /// Taken for a run, until the outcome is stored.
    Running = 2,
    /// Due, but an earlier job of the same id is still running, or there is no room for it to fail.
    Parked = 3,
    /// The heap of executed or of failed jobs.
    Finished = 4,
    /// The job's removal, cancel or revision is being stored.
    Leaving = 5,
    /// As `Due`, under a rule with `key_concurrency`.
    Keyed = 6,
    /// Planned, and in no queue until it is resumed.
    Paused = 7,
    /// Finished, and not to be dropped for now. A cell stores it as `Future`, which no finished job is.
    Kept = 8,
    /// Planned, and its needs have not let it go. A cell stores it as `Finished`, which no planned job is.
    Needing = 12,
}

#[derive(Default)]
pub struct Arena {
    pub chunks: Chunks,
    pub details: Details,
}

impl Arena {
    /// The new cell is `Leaving`, which is in no queue, until it is given a place.
    pub fn allocate(&mut self, id: &str) -> Handle {
        let length = u16::try_from(id.len()).expect("decoders and parsers bound ids");
        let handle = self.chunks.allocate(ID + id.len());
        let cell = self.chunks.get_mut(handle);
        cell[SHELF] = NO_SHELF;
        cell[FLAGS] = Place::Leaving as u8;
        cell[ID_LENGTH..ID].copy_from_slice(&length.to_ne_bytes());
        cell[ID..ID + id.len()].copy_from_slice(id.as_bytes());
        handle
    }

    /// For a job whose detail has been taken.
    pub fn release(&mut self, handle: Handle) {
        self.set_field(handle, SHELF, [NO_JOB]);
        self.chunks.free(handle, ID + self.key(handle).len());
    }

    /// Moves a job whose detail has been taken to a cell that fills no gap.
    pub fn relocate(&mut self, old: Handle) -> Handle {
        let new = self.chunks.copy(old, ID + self.key(old).len());
        self.release(old);
        new
    }

    /// Every job, in the order of their handles, which spares a cache miss for each.
    pub fn handles(&self) -> impl Iterator<Item = Handle> {
        self.chunks
            .cells(ID, |cell| ID + self.key(cell).len())
            .filter(|cell| self.field(*cell, SHELF) != [NO_JOB])
    }

    /// Of the cells, freed ones included, and of what details share.
    pub fn used_bytes(&self) -> usize {
        self.chunks.used_bytes() + self.details.shared.memory_bytes()
    }

    /// What the job would add to that, as a new one or in the place of another.
    pub fn growth_bytes(&self, job: JobView<'_>, is_new: bool) -> usize {
        let shared = job.recurrence().map_or(0, |it| self.details.shared.growth_bytes(&it.rhythm));
        shared + if is_new { self.chunks.growth_bytes(ID + job.id.len()) } else { 0 }
    }

    #[inline]
    pub fn key(&self, handle: Handle) -> &[u8] {
        let length = u16::from_ne_bytes(self.field(handle, ID_LENGTH));
        &self.chunks.get(handle)[ID..ID + usize::from(length)]
    }

    /// Reads both ends of a typical cell, which may lie in two cache lines, without waiting for either.
    #[inline]
    pub fn touch(&self, handle: Handle) -> u8 {
        let cell = self.chunks.get(handle);
        cell[TIME] ^ cell.get(ID + TYPICAL_ID_BYTES).unwrap_or(&0)
    }

    #[inline]
    pub fn id(&self, handle: Handle) -> &str {
        str::from_utf8(self.key(handle)).expect("it was stored from a string")
    }

    #[inline]
    pub fn time(&self, handle: Handle) -> Timestamp {
        Timestamp(i64::from_ne_bytes(self.field(handle, TIME)))
    }

    #[inline]
    pub fn set_time(&mut self, handle: Handle, time: Timestamp) {
        self.set_field(handle, TIME, time.0.to_ne_bytes());
    }

    /// In the heap that `place` names.
    #[inline]
    pub fn position(&self, handle: Handle) -> usize {
        u32::from_ne_bytes(self.field(handle, POSITION)) as usize
    }

    #[inline]
    pub fn set_position(&mut self, handle: Handle, position: usize) {
        self.set_field(handle, POSITION, (position as u32).to_ne_bytes());
    }

    #[inline]
    pub fn lane(&self, handle: Handle) -> u32 {
        match self.spot(handle) {
            Some(spot) => self.details.tag(spot).word,
            None => u32::from_ne_bytes(self.field(handle, LANE)),
        }
    }

    #[inline]
    pub fn set_lane(&mut self, handle: Handle, lane: u32) {
        match self.spot(handle) {
            Some(spot) => self.details.set_tag(spot, Tag { owner: handle.0, word: lane }),
            None => self.set_field(handle, LANE, lane.to_ne_bytes()),
        }
    }

    /// The status as it is stored. A running job is usually still `Planned` here, which is why it runs again after a crash.
    #[inline]
    pub fn status(&self, handle: Handle) -> Status {
        Status::ALL[usize::from(self.flags(handle, STATUS))]
    }

    #[inline]
    pub fn set_status(&mut self, handle: Handle, status: Status) {
        self.set_flags(handle, STATUS, status as u8);
    }

    #[inline]
    pub fn place(&self, handle: Handle) -> Place {
        use Place::*;
        let places = match self.status(handle) {
            Status::Planned | Status::Triggered => {
                &[Future, Due, Running, Parked, Needing, Leaving, Keyed, Paused]
            }
            Status::Executed | Status::Failed => {
                &[Kept, Due, Running, Parked, Finished, Leaving, Keyed, Paused]
            }
        };
        places[usize::from(self.flags(handle, PLACE))]
    }

    #[inline]
    pub fn set_place(&mut self, handle: Handle, place: Place) {
        self.set_flags(handle, PLACE, place as u8 & PLACE);
    }

    pub fn has_error(&self, handle: Handle) -> bool {
        self.flags(handle, HAS_ERROR) != 0
    }

    pub fn recurs(&self, handle: Handle) -> bool {
        self.flags(handle, RECURS) != 0
    }

    pub fn is_cron(&self, handle: Handle) -> bool {
        self.flags(handle, IS_CRON) != 0
    }

    pub fn has_detail(&self, handle: Handle) -> bool {
        self.spot(handle).is_some()
    }

    /// Whether it is known without unpacking that the job, if it is unfinished, is due at its own time and has no priority.
    #[inline]
    pub fn is_queued_plainly(&self, handle: Handle) -> bool {
        self.spot(handle).is_none_or(|spot| self.details.packed(spot).is_some_and(packing::is_queued_plainly))
    }

    pub fn detail(&self, handle: Handle) -> Option<Cow<'_, Detail>> {
        self.spot(handle).map(|spot| self.details.get(spot))
    }

    /// The name of the job's batch, without unpacking it.
    pub fn batch(&self, handle: Handle) -> Option<&str> {
        self.details.batch(self.spot(handle)?)
    }

    /// For a job that has none.
    pub fn put_detail(&mut self, handle: Handle, detail: Box<Detail>) {
        let rhythm = detail.recurrence.as_ref().map(|recurrence| &recurrence.rhythm);
        self.set_flags(handle, HAS_ERROR, detail.state.error.is_some().into());
        self.set_flags(handle, RECURS, rhythm.is_some().into());
        self.set_flags(handle, IS_CRON, matches!(rhythm, Some(Rhythm::Cron(_))).into());
        let spot = self.details.put(Tag { owner: handle.0, word: self.lane(handle) }, detail);
        self.set_field(handle, LANE, spot.at.to_ne_bytes());
        self.set_field(handle, SHELF, [spot.shelf]);
    }

    pub fn take_detail(&mut self, handle: Handle) -> Option<Box<Detail>> {
        let spot = self.spot(handle)?;
        self.set_field(handle, LANE, self.lane(handle).to_ne_bytes());
        self.set_field(handle, SHELF, [NO_SHELF]);
        self.set_flags(handle, HAS_ERROR | RECURS | IS_CRON, 0);
        let (detail, moved) = self.details.take(spot);
        moved.into_iter().for_each(|owner| self.set_field(Handle(owner), LANE, spot.at.to_ne_bytes()));
        Some(detail)
    }

    #[inline]
    fn spot(&self, handle: Handle) -> Option<Spot> {
        let [shelf] = self.field(handle, SHELF);
        (shelf != NO_SHELF).then(|| Spot { shelf, at: u32::from_ne_bytes(self.field(handle, LANE)) })
    }

    #[inline]
    fn flags(&self, handle: Handle, mask: u8) -> u8 {
        (self.chunks.get(handle)[FLAGS] & mask) >> mask.trailing_zeros()
    }

    #[inline]
    fn set_flags(&mut self, handle: Handle, mask: u8, value: u8) {
        let flags = &mut self.chunks.get_mut(handle)[FLAGS];
        *flags = *flags & !mask | value << mask.trailing_zeros();
    }

    #[inline]
    fn field<const N: usize>(&self, handle: Handle, at: usize) -> [u8; N] {
        *self.chunks.get(handle)[at..].first_chunk().expect("a cell holds all its fields")
    }

    #[inline]
    fn set_field<const N: usize>(&mut self, handle: Handle, at: usize, bytes: [u8; N]) {
        self.chunks.get_mut(handle)[at..at + N].copy_from_slice(&bytes);
    }
}

impl Place {
    pub fn is_in_lane(self) -> bool {
        matches!(self, Self::Future | Self::Due | Self::Keyed)
    }
}
