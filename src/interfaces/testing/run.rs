//! An attempt as a test sees it, and how the test lets it end.

use std::time::{Duration, SystemTime};

use crate::application::ports::{self, AttemptResult, Failure, FailureKind};

/// One attempt at a job.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Run {
    /// The job's id.
    pub job: String,
    /// The id of the rule that runs it.
    pub rule: String,
    /// The time that it was scheduled for.
    pub scheduled_for: SystemTime,
    /// The wall clock when it started.
    pub started_at: SystemTime,
    /// As JSON.
    pub payload: Option<String>,
    /// From 1.
    pub attempt: u32,
    /// The same on every retry and redelivery.
    pub run_id: String,
}

/// How an attempt ends, and when.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[must_use]
pub struct Outcome {
    pub(super) result: ports::Outcome,
    pub(super) takes: Duration,
}

impl Run {
    pub(super) fn of(run: &ports::Attempt) -> Self {
        Self {
            job: run.job.to_string(),
            rule: run.rule.id.to_string(),
            scheduled_for: run.execution.into(),
            started_at: run.started_at.into(),
            payload: run.payload.as_ref().map(|payload| payload.json().to_owned()),
            attempt: run.number,
            run_id: run.id().to_string(),
        }
    }
}

impl Outcome {
    /// It succeeds at once.
    pub fn success() -> Self {
        Self { result: ports::Outcome::default(), takes: Duration::ZERO }
    }

    /// It fails at once. An error such as `exit status 3` or `HTTP status 404` counts for its rule's `no_retry`.
    /// The statuses 429, 502 and 503 turn the job away, and so does an error that starts with `cannot connect`.
    pub fn failure(error: impl Into<String>) -> Self {
        let error = error.into();
        let status =
            ["exit status ", "HTTP status "].iter().find_map(|start| error.strip_prefix(start)?.parse().ok());
        let kind = match status {
            _ if error.starts_with("cannot connect") => FailureKind::Unreachable,
            status => status.map(FailureKind::of_http_status).unwrap_or_default(),
        };
        Self { result: Failure { kind, error, status, retry_after: None }.into(), takes: Duration::ZERO }
    }

    /// It ends only after this long, unless its rule's timeout or a cancel comes first.
    pub fn after(self, takes: Duration) -> Self {
        Self { takes, ..self }
    }

    /// Its target asks for this wait before a retry, as a webhook does with `Retry-After`.
    pub fn retry_after(mut self, wait: Duration) -> Self {
        if let AttemptResult::Failed(failure) = &mut self.result.result {
            failure.retry_after = Some(wait);
        }
        self
    }

    /// It prints this, as soon as it starts.
    pub fn with_output(mut self, output: impl Into<Vec<u8>>) -> Self {
        self.result.output = output.into();
        self
    }
}
