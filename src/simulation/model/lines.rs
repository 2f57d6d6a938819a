//! Which rules keep their jobs in line, and where a job stands.

use crate::domain::{Job, Rule, Timestamp};

pub fn has_default_retries(rule: &Rule) -> bool {
    let options = &rule.options;
    (rule.target.is_broker() || rule.target.is_webhook())
        && !options.at_most_once
        && !options.is_given("retries")
}

pub fn keeps_order(rule: &Rule) -> bool {
    let limits = [rule.options.concurrency, rule.options.key_concurrency];
    has_default_retries(rule)
        && (rule.target.is_broker() || limits.iter().flatten().any(|most| most.get() == 1))
}

/// A worker gets one such job at a time, so it may wait while others pass it.
pub fn is_suspect(job: &Job) -> bool {
    job.view().failures() >= 2 && job.view().error() == Some("lease expired")
}

pub fn place_in_line(job: &Job) -> Timestamp {
    if job.view().failures() > 0 { job.view().first_due().min(job.view().due()) } else { job.view().due() }
}

/// Every pattern here ends with a dot.
pub fn share_a_key(rule: &Rule, one: &str, other: &str) -> bool {
    let [one, other] =
        [one, other].map(|id| id.strip_prefix(&*rule.pattern).map(|rest| rest.split('.').next()));
    one == other
}
