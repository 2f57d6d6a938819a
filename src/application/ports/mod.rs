//! What the scheduler needs of the world. No call here may block: an adapter takes the work,
//! wakes the loop when it is done, and hands the result over in `poll`.

mod clock;
mod history;
mod log_store;
mod memory;
mod persistence;
mod runner;
mod shared_store;
mod telemetry;

pub use self::{
    clock::{Clock, Moment},
    history::{
        Cursor, History, HistoryAnswer, HistoryNews, HistoryPage, HistoryQuery, HistoryTask, Importance,
    },
    log_store::{LogEvent, LogStore, Space},
    memory::MemoryGauge,
    persistence::{Persistence, StoreError, StoreEvent},
    runner::{Attempt, AttemptResult, Failure, FailureKind, Finished, Live, Outcome, Runner, timed_out},
    shared_store::{Addresses, Call, FoundCalls, Lease, Receipt, Role, SharedEvent, SharedStore},
    telemetry::{Event, Telemetry},
};
use crate::domain::{Entry, Timestamp};

pub struct Ports {
    pub clock: Box<dyn Clock>,
    /// It comes before the store, so that at a drop processes are stopped before another node can take over.
    pub runner: Box<dyn Runner>,
    /// `None` where nobody could ask for it. It also comes before the store, so that it is whole before another node goes on with it.
    pub history: Option<Box<dyn History>>,
    pub persistence: Box<dyn Persistence>,
    pub telemetry: Box<dyn Telemetry>,
    /// `None` where the process is not ours alone.
    pub memory: Option<Box<dyn MemoryGauge>>,
}

impl Ports {
    pub fn now(&self) -> Moment {
        Moment { wall: self.clock.now(), monotonic: self.clock.monotonic() }
    }

    /// Adds an entry to the history. It is made, from the present time, only if the history takes it.
    pub fn remember(&mut self, importance: Importance, entry: impl FnOnce(Timestamp) -> Entry) {
        let Some(history) = &mut self.history else { return };
        let now = self.clock.now();
        if history.has_room(importance, now) {
            history.record(entry(now));
        }
    }
}
