//! The system's clocks: the same two that the reactor's timers run on.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use crate::{application::ports::Clock, domain::Timestamp};

pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        let time = clock_gettime(ClockId::Realtime);
        Timestamp(time.tv_sec.saturating_mul(1_000_000_000).saturating_add(time.tv_nsec))
    }

    fn monotonic(&self) -> Duration {
        clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default()
    }
}
