//! When the scheduler next needs a turn.

use std::time::Duration;

use crate::domain::Timestamp;

/// When the next turn is needed, if nothing else happens first.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Deadline {
    pub at_once: bool,
    /// Something waits for a batch that is under way, so the sleep will probably be short.
    pub awaits_storage: bool,
    pub wall: Option<Timestamp>,
    pub monotonic: Option<Duration>,
}

impl Deadline {
    pub fn at_once(at_once: bool) -> Self {
        Self { at_once, ..Self::default() }
    }

    pub fn wall(wall: Option<Timestamp>) -> Self {
        Self { wall, ..Self::default() }
    }

    pub fn monotonic(monotonic: Option<Duration>) -> Self {
        Self { monotonic, ..Self::default() }
    }

    /// Whichever comes first.
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        Self {
            at_once: self.at_once || other.at_once,
            awaits_storage: self.awaits_storage || other.awaits_storage,
            wall: self.wall.into_iter().chain(other.wall).min(),
            monotonic: self.monotonic.into_iter().chain(other.monotonic).min(),
        }
    }
}
