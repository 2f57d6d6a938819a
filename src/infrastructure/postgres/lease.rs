//! How long this node may act on its lease, by its own clock.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use rustix::time::{ClockId, clock_gettime};

use crate::application::ports::Lease;

/// By the database's clock. After a leader dies, nobody takes writes for up to this long.
pub const LEASE: Duration = Duration::from_secs(5);
/// How much of the lease the leader acts on. The rest covers clocks that run apart, and a start that is under way.
pub const LEASE_TRUSTED: Duration = Duration::from_secs(4);
/// The lease is renewed after this long without a batch, which renews it too.
pub const LEASE_RENEWAL: Duration = Duration::from_secs(1);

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
        self.end_ns.store((asked_at + LEASE_TRUSTED).as_nanos() as u64, Relaxed);
    }

    pub fn end(&self) {
        self.end_ns.store(0, Relaxed);
    }

    pub fn until_renewal(&self) -> Duration {
        self.left().saturating_sub(LEASE_TRUSTED - LEASE_RENEWAL)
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
