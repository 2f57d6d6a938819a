//! A store that appends to a file, and so needs disk space and compaction.

use crate::application::state::Record;

pub trait LogStore {
    /// As it was last measured.
    fn space(&self) -> Space;
    /// From now on the store keeps `bytes` of the disk free for itself, where it can. A compaction would take `copy_bytes`.
    fn keep_free(&mut self, bytes: u64, copy_bytes: u64);
    /// Looks at the file and its disk again, and writes nothing. Answered by `Inspected`.
    fn inspect(&mut self);
    /// Starts a compaction, which asks for the live state with `SliceWanted` and ends in `Compacted`.
    fn compact(&mut self);
    /// Answers one `SliceWanted`. Batches stored after the first `SliceWanted` are replayed over
    /// the slices, so the state may change between them.
    fn slice(&mut self, records: &[Record], last: bool);
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    pub log_bytes: u64,
    /// What the log and a copy of it can still get of the disk.
    pub available_bytes: u64,
    pub disk_bytes: u64,
}

pub enum LogEvent {
    /// Comes instead of `Stored`: the file is gone, and takes no batch until a compaction has written it again.
    Lost,
    Inspected {
        is_lost: bool,
    },
    SliceWanted,
    Compacted(Result<(), String>),
}
