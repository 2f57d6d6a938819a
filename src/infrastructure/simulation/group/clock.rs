//! The database's time, and the nodes' clocks, which run apart from it.

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::Poll,
    time::Duration,
};

use fastrand::Rng;

use crate::{application::ports::Clock, domain::Timestamp, infrastructure::postgres::group::Timer};

pub const START: Timestamp = Timestamp(1_800_000_000_000_000_000);

#[derive(Clone, Debug, Default)]
pub struct Time(Arc<AtomicU64>);

#[derive(Clone, Debug)]
pub struct NodeClock {
    time: Time,
    offset: Duration,
    rate: f64,
}

impl Time {
    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.0.load(Relaxed))
    }

    pub fn pass(&self, time: Duration) {
        self.0.fetch_add(time.as_nanos() as u64, Relaxed);
    }

    /// Up to 15% slow or fast, which is far more than any real clock.
    pub fn node_clock(&self, rng: &mut Rng) -> NodeClock {
        let offset = Duration::from_millis(rng.u64(1..2000));
        NodeClock { time: self.clone(), offset, rate: [0.85, 1.0, 1.15][rng.usize(..3)] }
    }
}

impl Timer for NodeClock {
    fn now(&self) -> Duration {
        self.offset + self.time.now().mul_f64(self.rate)
    }

    /// Every node is polled at every step, so nothing needs waking.
    async fn sleep_until(&self, at: Duration) {
        poll_fn(|_| if Timer::now(self) >= at { Poll::Ready(()) } else { Poll::Pending }).await;
    }
}

impl Clock for NodeClock {
    fn now(&self) -> Timestamp {
        START.plus(Timer::now(self))
    }

    fn monotonic(&self) -> Duration {
        Timer::now(self)
    }
}
