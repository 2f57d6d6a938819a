//! What the scheduler needs of the world. No call here may block: an adapter takes the work,
//! wakes the loop when it is done, and hands the result over in `poll`.

mod clock;
mod log_store;
mod memory;
mod persistence;
mod runner;
mod shared_store;
mod telemetry;

pub use self::{
    clock::{Clock, Moment},
    log_store::{LogEvent, LogStore, Space},
    memory::MemoryGauge,
    persistence::{Persistence, StoreError, StoreEvent},
    runner::{
        Attempt, AttemptResult, Failure, FailureKind, Finished, Live, Outcome, Runner, Trace, timed_out,
    },
    shared_store::{Call, FoundCalls, Lease, Receipt, Role, SharedEvent, SharedStore},
    telemetry::{Event, Telemetry},
};

pub struct Ports {
    pub clock: Box<dyn Clock>,
    /// It comes before the store, so that at a drop processes are stopped before another node can take over.
    pub runner: Box<dyn Runner>,
    pub persistence: Box<dyn Persistence>,
    pub telemetry: Box<dyn Telemetry>,
    /// `None` where the process is not ours alone.
    pub memory: Option<Box<dyn MemoryGauge>>,
}

impl Ports {
    pub fn now(&self) -> Moment {
        Moment { wall: self.clock.now(), monotonic: self.clock.monotonic() }
    }
}
