//! How long this node may act on its lease, by its own clock.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use rustix::time::{ClockId, clock_gettime};

use crate::{application::ports::Lease, domain::limits};

/// Counted from before the database was asked, and a margin shorter than it granted. The default has ended.
#[derive(Debug, Default)]
pub struct LocalLease {
    end_ns: AtomicU64,
}

impl LocalLease {
    /// Unlike the monotonic clock, this one goes on while the machine is suspended.
    pub fn now() -> Duration {
        clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
    }

    pub fn renew_from(&self, asked_at: Duration) {
        self.end_ns.store((asked_at + limits::LEASE_TRUSTED).as_nanos() as u64, Relaxed);
    }

    pub fn end(&self) {
        self.end_ns.store(0, Relaxed);
    }

    pub fn until_renewal(&self) -> Duration {
        self.left().saturating_sub(limits::LEASE_TRUSTED - limits::LEASE_RENEWAL)
    }

    fn left(&self) -> Duration {
        Duration::from_nanos(self.end_ns.load(Relaxed)).saturating_sub(Self::now())
    }
}

impl Lease for LocalLease {
    fn is_running(&self) -> bool {
        !self.left().is_zero()
    }
}
