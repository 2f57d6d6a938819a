//! The system's clocks, which the reactor's timers run on, and the clock of `ztick sandbox`.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use rustix::time::{ClockId, clock_gettime};

use crate::{
    application::{Deadline, ports::Clock},
    domain::Timestamp,
};

pub struct SystemClock;

/// Its wall clock stands still but for `skip`. Its monotonic clock also follows the system's, so that a client's wait ends.
#[derive(Clone)]
pub struct SandboxClock {
    start: Timestamp,
    skipped_ns: Arc<AtomicU64>,
}

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        let time = clock_gettime(ClockId::Realtime);
        Timestamp(time.tv_sec.saturating_mul(1_000_000_000).saturating_add(time.tv_nsec))
    }

    fn monotonic(&self) -> Duration {
        clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default()
    }
}

impl SandboxClock {
    pub fn new(start: Timestamp) -> Self {
        Self { start, skipped_ns: Arc::default() }
    }

    pub fn skip(&self, time: Duration) {
        self.skipped_ns.fetch_add(time.as_nanos() as u64, Relaxed);
    }

    /// How much must be skipped for the deadline to come.
    pub fn time_until(&self, deadline: Deadline) -> Option<Duration> {
        let wall = deadline.wall.map(|at| at.since(self.now()));
        let monotonic = deadline.monotonic.map(|at| at.saturating_sub(self.monotonic()));
        [deadline.at_once.then_some(Duration::ZERO), wall, monotonic].into_iter().flatten().min()
    }

    /// The deadline for the system's timers.
    pub fn for_timers(&self, deadline: Deadline) -> Deadline {
        Deadline {
            at_once: deadline.at_once || deadline.wall.is_some_and(|at| at <= self.now()),
            wall: None,
            monotonic: deadline.monotonic.map(|at| at.saturating_sub(self.skipped())),
            ..deadline
        }
    }

    fn skipped(&self) -> Duration {
        Duration::from_nanos(self.skipped_ns.load(Relaxed))
    }
}

impl Clock for SandboxClock {
    fn now(&self) -> Timestamp {
        self.start.plus(self.skipped())
    }

    fn monotonic(&self) -> Duration {
        SystemClock.monotonic() + self.skipped()
    }
}
