//! How long this node may act on its lease, by its own clock, and when it must renew it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use super::Timer;
use crate::application::ports::Lease;

/// A lease is asked for at least this many times as long as the last commit took. One commit grants it and the next
/// renews it, so with less it would lapse between them.
const COMMITS_PER_LEASE: u32 = 5;

/// How much of a lease its holder acts on. The rest covers clocks that run apart, and a start that is under way.
pub fn trusted(lease: Duration) -> Duration {
    lease / 5 * 4
}

pub struct Tenure<T> {
    /// As configured.
    lease: Duration,
    last_commit: Duration,
    local: Arc<LocalLease<T>>,
}

/// A request for the lease. What it grants counts from before the database was asked.
#[derive(Clone, Copy)]
pub struct LeaseRequest {
    pub at: Duration,
    pub lease: Duration,
}

#[derive(Debug)]
struct LocalLease<T> {
    timer: T,
    end_ns: AtomicU64,
}

impl<T: Timer> Tenure<T> {
    pub fn new(timer: T, lease: Duration) -> Self {
        let local = Arc::new(LocalLease { timer, end_ns: AtomicU64::new(0) });
        Self { lease, last_commit: Duration::ZERO, local }
    }

    pub fn shared(&self) -> Arc<dyn Lease> {
        self.local.clone()
    }

    pub fn is_running(&self) -> bool {
        self.local.is_running()
    }

    pub fn request(&self) -> LeaseRequest {
        LeaseRequest {
            at: self.local.timer.now(),
            lease: self.lease.max(self.last_commit * COMMITS_PER_LEASE),
        }
    }

    /// How long the database may take to answer.
    pub fn patience(&self) -> Duration {
        trusted(self.lease)
    }

    pub fn grant(&mut self, request: LeaseRequest) {
        // A longer time is that of a freeze.
        self.last_commit = (self.local.timer.now() - request.at).min(self.patience());
        self.local.end_ns.fetch_max((request.at + trusted(request.lease)).as_nanos() as u64, Relaxed);
    }

    /// Unless a batch comes first, which renews it too. With quick commits, that is a fifth of a lease after the last.
    pub fn renewal(&self) -> Duration {
        self.local.end().saturating_sub((self.lease / 5 * 3).max(2 * self.last_commit))
    }

    pub fn end(&self) {
        self.local.end_ns.store(0, Relaxed);
    }

    /// For whoever holds the lease that has been shared so far, it stays ended.
    pub fn end_for_good(&mut self) {
        self.end();
        self.local = Self::new(self.local.timer.clone(), self.lease).local;
    }
}

impl<T> LocalLease<T> {
    fn end(&self) -> Duration {
        Duration::from_nanos(self.end_ns.load(Relaxed))
    }
}

impl<T: Timer> Lease for LocalLease<T> {
    fn is_running(&self) -> bool {
        self.timer.now() < self.end()
    }
}
