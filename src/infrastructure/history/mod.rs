//! The history of attempts and changes, in SQLite or in PostgreSQL. docs/history.md says what it promises.
//!
//! It has a thread and a bounded queue of its own, and the same SQL for both. Its index is ordered by *segment*, which
//! is 8,192 entries in a row, and only then by id. So a new entry touches only the end of the index, pruning only its
//! start, and a search goes a few segments at a time, taking turns with other work.

mod keeper;
mod off;
mod search;
pub mod sql;
mod sqlite;
mod tables;
mod thread;

pub use self::{
    keeper::{HistorySettings, Keeper},
    off::Off,
    sql::Place,
    sqlite::{BesideLogfile, InMemory},
    thread::HistoryThread,
};
use self::{
    search::Search,
    sql::Fault,
    tables::{State, Tables},
};
use crate::{
    application::ports::HistoryQuery,
    domain::{HistoryEvent, Timestamp},
};

/// The most that a history takes in memory, where it has no other place.
pub const MEMORY_BYTES: i64 = 8 << 20;

pub fn has_entries(place: &mut dyn Place, now: Timestamp) -> Result<bool, Fault> {
    Ok(place.exists()? && Tables::prepare(place.open()?, now)?.oldest()?.is_some())
}

/// Copies a history with its cursors into one without entries, while no daemon has either. Returns how many entries.
pub fn copy(from: &mut dyn Place, to: &mut dyn Place, now: Timestamp) -> Result<u64, Fault> {
    if !from.exists()? {
        return Ok(0);
    }
    let (mut from, mut to) = (Tables::prepare(from.open()?, now)?, Tables::prepare(to.open()?, now)?);
    let (state, mut newer, mut count) = (from.state()?, 0, 0);
    to.set_state(&State { last_serial: 0, ..state })?;
    loop {
        let mut search =
            Search::new(HistoryQuery { newer: Some(newer), limit: Some(4096), ..HistoryQuery::default() });
        let mut page = std::iter::repeat_with(|| search.step(&mut from))
            .find_map(Result::transpose)
            .expect("it never ends")?;
        if page.entries.is_empty() {
            return to.set_state(&state).map(|()| count);
        }
        newer = page.newer;
        // The gap that tells a follower of pruned entries is not stored.
        page.entries.retain(|(_, entry)| entry.event != HistoryEvent::Gap || entry.time_before.is_some());
        count += page.entries.len() as u64;
        for run in page.entries.chunk_by(|(one, _), (next, _)| one + 1 == *next) {
            let entries = Vec::from_iter(run.iter().map(|(_, entry)| entry.clone()));
            to.append(&entries, &mut (run[0].0 - 1), fastrand::i64(1..))?;
        }
    }
}
