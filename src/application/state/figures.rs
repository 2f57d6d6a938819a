//! The numbers that describe the jobs and rules, for clients and for telemetry.

use std::time::Duration;

use crate::domain::{Id, Timestamp};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    /// The jobs of each status, in the order of `Status::ALL`.
    pub jobs: [u64; 4],
    pub rules: u64,
    /// Jobs that are due and wait, and those among them that no rule matches.
    pub pending: u64,
    pub unmatched: u64,
    pub in_flight: u64,
    pub is_held: bool,
}

/// What jobs and rules take, by an estimate, and what they may.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Memory {
    pub used_bytes: u64,
    pub budget_bytes: u64,
}

/// One limit of a namespace's quota.
#[derive(Clone, Debug, PartialEq)]
pub struct QuotaUse {
    pub namespace: Id,
    /// `jobs`, `memory_bytes` or `running`.
    pub name: &'static str,
    pub used: u64,
    pub most: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RuleState {
    pub is_from_file: bool,
    /// Jobs that are due and wait.
    pub pending: u64,
    pub running: u64,
    /// Workers that wait for its jobs.
    pub claimers: u64,
    /// `None` if only its workers bound its attempts.
    pub limit: Option<Limit>,
    /// Attempts since start-up.
    pub succeeded: u64,
    pub failed: u64,
    /// Failures in about the last hour, with the runs that failed without an attempt.
    pub recent_failures: u64,
    /// How far back the earliest of those failures may lie.
    pub recent_span: Duration,
    pub last_success_at: Option<Timestamp>,
    /// When the earliest of its runs that have not ended is or was due. Only metrics have it.
    pub earliest_run: Option<Timestamp>,
}

/// How many attempts a rule may have at once, as things are now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit {
    pub attempts: u64,
    pub cause: LimitCause,
}

words! {
    pub enum LimitCause {
        Concurrency = "concurrency",
        /// What a rule without `concurrency` has for its runner.
        Usual = "default",
        /// What a webhook rule has found that its receiver takes.
        Receiver = "receiver",
        Overload = "overload",
        Down = "down",
        Slots = "workers",
        Webhooks = "webhooks",
        OpenRuns = "open_runs",
        Quota = "quota",
    }
}
