//! What the scheduler is given, and what it asks of whoever drives it.

use std::time::Duration;

use crate::{
    application::{
        bounds::Bounds,
        ports::{Clock, MemoryGauge, Persistence, Runner, Telemetry},
        size::Size,
    },
    domain::Timestamp,
};

pub struct Ports {
    pub clock: Box<dyn Clock>,
    /// Before the store, so that at a drop processes are stopped before another node can take over.
    pub runner: Box<dyn Runner>,
    pub persistence: Box<dyn Persistence>,
    pub telemetry: Box<dyn Telemetry>,
    /// `None` where the process is not ours alone.
    pub memory: Option<Box<dyn MemoryGauge>>,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub slots: usize,
    /// Beyond `slots`, one each for rules that have none.
    pub spare_slots: usize,
    /// How many may be in flight. With `None` each takes a worker.
    pub webhooks: Option<usize>,
    /// As `spare_slots`.
    pub spare_webhooks: usize,
    /// Where a webhook rule without `concurrency` starts when it finds its own. With `None` it takes its share at once.
    pub first_window: Option<usize>,
    /// While attempts are under way, batches that hold only outcomes are this far apart, unless they are full.
    pub outcome_spacing: Duration,
    /// What attempts get to end at a shutdown, and what the runner then gives a process between its two signals.
    pub shutdown_grace: Duration,
    pub kill_grace: Duration,
    /// How long a due job waits for a rule to match it, before it fails.
    pub rule_wait: Duration,
    /// The most timer ticks per second.
    pub framerate: u16,
    /// `None` turns all compaction off.
    pub compaction_interval: Option<Duration>,
    /// `None` keeps them for ever.
    pub retain_executed: Option<Duration>,
    pub retain_failed: Option<Duration>,
    pub max_jobs: u64,
    pub max_payload_bytes: u64,
    /// For jobs and rules. Buffers and open runs are bounded by further shares of it.
    pub max_memory_bytes: u64,
    pub bounds: Bounds,
    /// For the random part of a retry's wait.
    pub seed: u64,
    /// Claims' tokens come from it, so it must be secret, and new at each start.
    pub token_key: u128,
}

/// When the next turn is needed, if nothing else happens first.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Deadline {
    pub at_once: bool,
    /// Something waits for a batch that is under way, so the sleep will probably be short.
    pub awaits_storage: bool,
    pub wall: Option<Timestamp>,
    pub monotonic: Option<Duration>,
}

/// One reading of both clocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    pub wall: Timestamp,
    pub monotonic: Duration,
}

impl Ports {
    pub fn now(&self) -> Moment {
        Moment { wall: self.clock.now(), monotonic: self.clock.monotonic() }
    }
}

impl Settings {
    /// `slots` and `spare_slots`. A number that was `given` is a bound, so it comes without spare ones.
    pub fn pool(given: Option<usize>) -> (usize, usize) {
        let Self { slots, spare_slots, .. } = Self::default();
        given.map_or((slots, spare_slots), |slots| (slots, 0))
    }

    /// For a system that allows only so many workers. Some of them stay spare ones, if there are to be any.
    pub fn fit_slots(&mut self, most: usize) {
        (self.slots, self.spare_slots) = fitted(self.slots, self.spare_slots, most);
    }

    /// With the spare ones.
    pub fn most_webhooks(&self) -> usize {
        self.webhooks.map_or(self.slots + self.spare_slots, |webhooks| webhooks + self.spare_webhooks)
    }

    /// As `fit_slots`.
    pub fn fit_webhooks(&mut self, most: usize) {
        if let Some(webhooks) = &mut self.webhooks {
            (*webhooks, self.spare_webhooks) = fitted(*webhooks, self.spare_webhooks, most);
        }
    }

    /// The budget for a process that may have so much memory. The rest is for threads, buffers, jobs' processes,
    /// and what the allocator cannot use again.
    pub fn memory_budget(limit_bytes: u64) -> u64 {
        (limit_bytes / 2).max((limit_bytes / 4 * 3).saturating_sub(256 << 20)) >> 20 << 20
    }

    pub(in crate::application) fn ceilings(&self) -> Size {
        let most = |most: u64| most.try_into().unwrap_or(i64::MAX);
        Size {
            jobs: most(self.max_jobs),
            data: most(self.max_payload_bytes),
            memory: most(self.max_memory_bytes),
            stored_bytes: i64::MAX,
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            slots: 64,
            spare_slots: 1024,
            webhooks: Some(4096),
            spare_webhooks: 1024,
            first_window: Some(32),
            outcome_spacing: Duration::from_millis(5),
            shutdown_grace: Duration::from_secs(25),
            kill_grace: Duration::from_secs(2),
            rule_wait: Duration::from_secs(7 * 86_400),
            framerate: 512,
            compaction_interval: Some(Duration::from_secs(3600)),
            retain_executed: Some(Duration::from_secs(7 * 86_400)),
            retain_failed: Some(Duration::from_secs(30 * 86_400)),
            max_jobs: 50_000_000,
            max_payload_bytes: 2048 << 20,
            max_memory_bytes: i64::MAX as u64,
            bounds: Bounds::default(),
            seed: 0,
            token_key: 0,
        }
    }
}

impl Deadline {
    /// Brings the monotonic deadline forward to `other`, if that is earlier.
    pub fn or_monotonic(&mut self, other: Option<Duration>) {
        self.monotonic = self.monotonic.into_iter().chain(other).min();
    }

    pub fn or_wall(&mut self, other: Option<Timestamp>) {
        self.wall = self.wall.into_iter().chain(other).min();
    }
}

fn fitted(ordinary: usize, spare: usize, most: usize) -> (usize, usize) {
    let ordinary = ordinary.min(most - spare.min(most / 4));
    (ordinary, spare.min(most - ordinary))
}
