//! The stores that a daemon can run on, each with its threads and its faults.

mod database;
mod disk;
mod logfile;
mod member;
mod zig_files;

use fastrand::Rng;

pub use self::{database::Database, logfile::LogfileHost, member::MemberHost};
use super::{
    model::{DiskState, State},
    ports::Outside,
};
use crate::{
    application::{Schedule, Scheduler, Settings, ports::Persistence},
    infrastructure::mailbox::Wake,
};

/// What outlives a process, and the store's threads of the present one.
pub trait Host {
    /// Ends the process at once.
    fn kill(&mut self, _scheduler: Option<Scheduler>) {}
    /// Starts the store of the next process.
    fn boot(&mut self, outside: &Outside, settings: &Settings, wake: Wake, rng: &mut Rng);
    /// The store and the schedule for a scheduler to start with, once they are ready.
    fn take_store(&mut self) -> Option<(Box<dyn Persistence>, Schedule)>;
    /// One step of one of the store's threads. Returns whether the store has more to do before time need pass.
    fn work(&mut self, rng: &mut Rng) -> bool;
    fn go_wrong(&mut self, rng: &mut Rng);
    /// From now on nothing goes wrong. A store that `is_slow` takes most of the time that it may for each commit.
    fn calm_down(&mut self, is_slow: bool);
    /// For a scheduler that has shut down.
    fn close(&mut self) {}
    fn has_ended(&self) -> bool;

    /// Whether the process is suspended.
    fn is_frozen(&self) -> bool {
        false
    }
    /// Whether the logfile has gone, so that a crash would lose everything.
    fn has_lost_its_log(&self) -> bool {
        false
    }
    fn disk(&self) -> DiskState {
        DiskState::default()
    }
    /// What the store holds, if it can be read while the daemon runs.
    fn contents(&self) -> Option<State> {
        None
    }
    /// Whether this node alone may act now.
    fn has_lease(&self) -> bool {
        true
    }
}
