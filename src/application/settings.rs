//! The scheduler's settings, with their defaults.

use std::time::Duration;

use super::bounds::Bounds;

/// The most for `[runner] workers`. Each slot is a thread, and takes one of the places for open runs.
pub const MOST_SLOTS: usize = MOST_OPEN_RUNS;
/// Runs that have started and whose outcome is not stored yet. Due jobs beyond so many stay planned.
pub const MOST_OPEN_RUNS: usize = 32 * 1024;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// How many processes may run at once.
    pub slots: usize,
    /// How many webhooks may be in flight.
    pub webhooks: usize,
    /// How many webhooks a rule without `concurrency` has in flight, until it has found its own limit.
    pub first_window: usize,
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
    /// For so long after its end, a job with a result or a batch is dropped neither for its age nor for room.
    pub keep_recent: Duration,
    pub max_jobs: u64,
    pub max_payload_bytes: u64,
    /// The memory budget for jobs and rules. Buffers and open runs are bounded by further shares of it.
    pub max_memory_bytes: u64,
    pub bounds: Bounds,
    /// The seed for the random part of a retry's wait.
    pub seed: u64,
    /// Claims' tokens come from it, so it must be secret, and new at each start.
    pub token_key: u128,
}

impl Settings {
    /// The budget for a process that may have so much memory. The rest is for threads, buffers, jobs' processes,
    /// and what the allocator cannot use again.
    pub fn memory_budget(limit_bytes: u64) -> u64 {
        (limit_bytes / 2).max((limit_bytes / 4 * 3).saturating_sub(256 << 20)) >> 20 << 20
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            slots: 2048,
            webhooks: 8192,
            first_window: 32,
            outcome_spacing: Duration::from_millis(5),
            shutdown_grace: Duration::from_secs(25),
            kill_grace: Duration::from_secs(2),
            rule_wait: Duration::from_secs(7 * 86_400),
            framerate: 512,
            compaction_interval: Some(Duration::from_secs(3600)),
            retain_executed: Some(Duration::from_secs(7 * 86_400)),
            retain_failed: Some(Duration::from_secs(30 * 86_400)),
            keep_recent: Duration::from_secs(60),
            max_jobs: 50_000_000,
            max_payload_bytes: 2048 << 20,
            max_memory_bytes: i64::MAX as u64,
            bounds: Bounds::default(),
            seed: 0,
            token_key: 0,
        }
    }
}
