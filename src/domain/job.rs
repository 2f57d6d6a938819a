//! A job, and what it remembers of its runs.

use std::{fmt, time::Duration};

use sha2::{Digest, Sha256};

use super::{Id, Invalid, Payload, Recurrence, Timestamp, excerpt, limits};

#[derive(Clone, Debug, PartialEq)]
pub struct Job {
    pub id: Id,
    pub time: Timestamp,
    pub status: Status,
    /// `None` for a plain job that has not run.
    pub detail: Option<Box<Detail>>,
}

/// A job that is looked at where it lies.
#[derive(Clone, Copy, Debug)]
pub struct JobView<'a> {
    pub id: &'a str,
    pub time: Timestamp,
    pub status: Status,
    pub detail: Option<&'a Detail>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Planned = 0,
    Triggered = 1,
    Executed = 2,
    Failed = 3,
}

/// All that a plain job does without.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Detail {
    pub payload: Option<Payload>,
    pub recurrence: Option<Box<Recurrence>>,
    pub state: RunState,
    /// Oldest first.
    pub history: Vec<Attempt>,
}

/// How far the job's current run has come.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RunState {
    /// Attempts of this run that have failed and left it a retry.
    pub failures: u32,
    pub retry_at: Option<Timestamp>,
    pub finished_at: Option<Timestamp>,
    /// Why the last attempt or run failed.
    pub error: Option<Box<str>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Attempt {
    /// Counts all attempts since the job was set, so that a record replayed twice adds one entry.
    pub serial: u64,
    /// From 1 within its run.
    pub number: u32,
    pub rule: Id,
    pub started_at: Timestamp,
    pub duration: Duration,
    /// `None` if it succeeded.
    pub error: Option<Box<str>>,
    pub output: Box<str>,
}

/// The same for every attempt and redelivery of one run, so that a receiver can drop duplicates.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RunId([u8; 16]);

impl Job {
    /// The most that a job takes in storage, beside its id and its detail.
    pub const FIXED_WEIGHT_BYTES: usize = 20;

    pub fn planned(id: Id, time: Timestamp) -> Self {
        Self { id, time, status: Status::Planned, detail: None }
    }

    /// A recurring job is planned for its first occurrence instead of `time`.
    pub fn with_options(
        id: Id,
        time: Timestamp,
        payload: Option<Payload>,
        recurrence: Option<Recurrence>,
    ) -> Self {
        if payload.is_none() && recurrence.is_none() {
            return Self::planned(id, time);
        }
        let time = recurrence.as_ref().map_or(time, |recurrence| recurrence.start);
        let detail = Detail { payload, recurrence: recurrence.map(Box::new), ..Detail::default() };
        Self { detail: Some(Box::new(detail)), ..Self::planned(id, time) }
    }

    pub fn view(&self) -> JobView<'_> {
        JobView { id: &self.id, time: self.time, status: self.status, detail: self.detail.as_deref() }
    }
}

impl<'a> JobView<'a> {
    pub fn payload(self) -> Option<&'a Payload> {
        self.detail?.payload.as_ref()
    }

    pub fn recurrence(self) -> Option<&'a Recurrence> {
        self.detail?.recurrence.as_deref()
    }

    pub fn failures(self) -> u32 {
        self.detail.map_or(0, |detail| detail.state.failures)
    }

    /// When its next attempt may start.
    pub fn due(self) -> Timestamp {
        self.detail.and_then(|detail| detail.state.retry_at).unwrap_or(self.time)
    }

    /// The occurrences of a recurring job that have not begun.
    pub fn upcoming(self) -> impl Iterator<Item = Timestamp> {
        let after = move |time: &Timestamp| self.recurrence()?.next_after(*time).ok()?;
        let first = match self.status {
            Status::Planned if self.failures() == 0 => self.recurrence().map(|_| self.time),
            Status::Planned | Status::Triggered => after(&self.time),
            Status::Executed | Status::Failed => None,
        };
        std::iter::successors(first, after)
    }

    pub fn to_job(self) -> Job {
        let detail = self.detail.cloned().map(Box::new);
        Job { id: Id::unchecked(self.id), time: self.time, status: self.status, detail }
    }

    /// The most that the job takes in storage.
    pub fn weight_bytes(self) -> usize {
        Job::FIXED_WEIGHT_BYTES + self.id.len() + self.detail.map_or(0, Detail::weight_bytes)
    }
}

impl Status {
    pub const ALL: [Self; 4] = [Self::Planned, Self::Triggered, Self::Executed, Self::Failed];

    pub fn parse(text: &str) -> Result<Self, Invalid> {
        Self::ALL.into_iter().find(|status| status.name().eq_ignore_ascii_case(text)).ok_or_else(|| {
            Invalid::value(format!(
                "{} is not one of {}",
                excerpt(text),
                Self::ALL.map(Self::name).join(", ")
            ))
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Planned => "planned",
            Self::Triggered => "triggered",
            Self::Executed => "executed",
            Self::Failed => "failed",
        }
    }
}

impl Detail {
    /// Adds an attempt unless it is known, and forgets the oldest beyond the limit.
    pub fn remember(&mut self, attempt: Attempt) {
        if attempt.serial < self.next_serial() {
            return;
        }
        if self.history.len() >= limits::HISTORY_ATTEMPTS {
            self.history.remove(0);
        }
        self.history.reserve_exact(1);
        self.history.push(attempt);
    }

    pub fn next_serial(&self) -> u64 {
        self.history.last().map_or(0, |attempt| attempt.serial.saturating_add(1))
    }

    pub fn weight_bytes(&self) -> usize {
        let payload = self.payload.as_ref().map_or(0, |payload| 8 + payload.json().len());
        let options = payload + self.recurrence.as_deref().map_or(0, Recurrence::weight_bytes);
        options + self.state.weight_bytes() + self.history.iter().map(Attempt::weight_bytes).sum::<usize>()
    }

    pub fn payload_bytes(&self) -> usize {
        self.payload.as_ref().map_or(0, |payload| payload.json().len())
    }

    pub fn output_bytes(&self) -> usize {
        self.history.iter().map(|attempt| attempt.output.len()).sum()
    }
}

impl RunState {
    pub fn weight_bytes(&self) -> usize {
        let times = self.retry_at.map_or(0, |_| 15) + self.finished_at.map_or(0, |_| 10);
        times + self.error.as_deref().map_or(0, |error| 5 + error.len())
    }
}

impl Attempt {
    pub fn weight_bytes(&self) -> usize {
        32 + self.rule.len() + self.output.len() + self.error.as_deref().map_or(0, str::len)
    }
}

impl RunId {
    /// Receivers keep these ids, so the recipe must never change.
    pub fn derive(job: &str, execution: Timestamp, payload: Option<&str>) -> Self {
        let digest = Sha256::new()
            .chain_update((job.len() as u64).to_be_bytes())
            .chain_update(job)
            .chain_update(execution.0.to_be_bytes())
            .chain_update(payload.unwrap_or_default())
            .finalize();
        Self(std::array::from_fn(|i| digest[i]))
    }
}

impl fmt::Display for RunId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}
