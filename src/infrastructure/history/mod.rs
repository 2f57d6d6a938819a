//! The history of attempts and changes, in SQLite or in PostgreSQL. docs/history.md says what it promises.

mod keeper;
mod search;
pub mod sql;
mod sqlite;
mod tables;
mod thread;

pub use self::{
    keeper::{HistorySettings, Keeper},
    sql::Place,
    sqlite::{BesideLogfile, InMemory},
    thread::HistoryThread,
};
use self::{search::Search, sql::Fault, tables::Tables};
use crate::{application::ports::HistoryQuery, domain::Timestamp};

/// The most that a history takes in memory, where it has no other place.
pub const MEMORY_BYTES: i64 = 8 << 20;

/// Adds all entries of one history to another, while no daemon has either. Returns how many.
pub fn copy(from: &mut dyn Place, to: &mut dyn Place, now: Timestamp) -> Result<u64, Fault> {
    if !from.exists()? {
        return Ok(0);
    }
    let (mut from, mut to) = (Tables::prepare(from.open()?, now)?, Tables::prepare(to.open()?, now)?);
    let (mut newer, mut count) = (0, 0);
    loop {
        let mut search =
            Search::new(HistoryQuery { newer: Some(newer), limit: Some(4096), ..HistoryQuery::default() });
        let page = std::iter::repeat_with(|| search.step(&mut from))
            .find_map(Result::transpose)
            .expect("it never ends")?;
        if page.entries.is_empty() {
            let state = from.state()?;
            to.set_reach(state.successes_since, state.others_since)?;
            // If the last daemon crashed, the next one says so.
            return to.set_writer(state.writer, state.written_at).map(|()| count);
        }
        newer = page.newer;
        count += page.entries.len() as u64;
        to.append(&Vec::from_iter(page.entries.into_iter().map(|(_, entry)| entry)), fastrand::i64(1..))?;
    }
}
