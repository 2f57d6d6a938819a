//! A job, and what it remembers of its runs.

use std::{fmt, time::Duration};

use sha2::{Digest, Sha256};
use thin_vec::ThinVec;

use super::{
    Claim, Id, JobOptions, NextAttempt, Payload, Recurrence, RunError, RunState, Timestamp, WriteId, limits,
};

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

words! {
    /// Records and replies have its place in this list as its number.
    pub enum Status {
        Planned = "planned",
        Triggered = "triggered",
        Executed = "executed",
        Failed = "failed",
    }
}

/// All that a plain job does without.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Detail {
    pub payload: Option<Payload>,
    pub recurrence: Option<Box<Recurrence>>,
    pub options: JobOptions,
    /// It starts no attempt.
    pub is_paused: bool,
    /// Of the request that set it, if that had one.
    pub write_id: Option<WriteId>,
    pub state: RunState,
    /// Oldest first.
    pub history: ThinVec<AttemptRecord>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AttemptRecord {
    /// Counts all attempts since the job was set, so that a record replayed twice adds one entry.
    pub serial: u64,
    /// From 1 within its run.
    pub number: u32,
    pub rule: Id,
    pub started_at: Timestamp,
    /// In nanoseconds, which take half the memory of a `Duration`.
    pub duration_ns: u64,
    /// `None` if it succeeded.
    pub error: Option<Box<str>>,
    pub output: Box<str>,
}

/// The same for every attempt and redelivery of one run, so that a receiver can drop duplicates.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RunId(pub [u8; 16]);

impl Job {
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

    pub fn paused(mut self, is_paused: bool) -> Self {
        self.detail.get_or_insert_default().is_paused = is_paused;
        self.detail.take_if(|detail| **detail == Detail::default());
        self
    }

    pub fn view(&self) -> JobView<'_> {
        JobView { id: &self.id, time: self.time, status: self.status, detail: self.detail.as_deref() }
    }
}

impl<'a> JobView<'a> {
    pub fn payload(self) -> Option<&'a Payload> {
        self.detail?.payload.as_ref()
    }

    /// What its current or next run is handed.
    pub fn run_payload(self) -> Option<&'a Payload> {
        self.detail?.state.run_payload.as_deref().map_or(self.payload(), Option::as_ref)
    }

    /// Those of `JOB_OPTIONS` that it has, as a client would give them.
    pub fn options(self) -> impl Iterator<Item = (&'static str, String)> {
        let others = self.detail.into_iter().flat_map(|detail| detail.options.as_given());
        let of_recurrence = self.recurrence().into_iter().flat_map(Recurrence::options);
        of_recurrence.chain(others.map(|(name, value)| (name, value.into())))
    }

    pub fn priority(self) -> i8 {
        self.detail.map_or(0, |detail| detail.options.priority())
    }

    /// As `JobOptions::deadline`.
    pub fn deadline(self) -> Option<Timestamp> {
        self.detail?.options.deadline()
    }

    /// What a worker has returned from its last run.
    pub fn result(self) -> Option<&'a Payload> {
        self.detail?.state.result.as_ref()
    }

    /// The id of its current run, or of its last one if it has finished.
    pub fn run_id(self) -> RunId {
        RunId::derive(self.id, self.time, self.run_payload().map(Payload::json))
    }

    /// Whether it is planned, and no attempt of its current run has begun.
    pub fn has_not_started(self) -> bool {
        // A shutdown leaves its error on a job whose attempt it has cut off.
        let is_cut_off = self.recurrence().is_none() && self.error().is_some();
        self.status == Status::Planned
            && match self.next_attempt() {
                NextAttempt::OnSchedule => !is_cut_off,
                // Only a job that was cancelled and retried before its time is pinned to that time.
                NextAttempt::Pinned(at) if self.recurrence().is_none() => at == self.time && !is_cut_off,
                NextAttempt::Pinned(_) | NextAttempt::Retry { .. } | NextAttempt::Snoozed { .. } => false,
            }
    }

    /// Whether the two jobs have the same payload, and the same options beside those of a recurrence.
    pub fn carries_the_same_as(self, other: JobView<'_>) -> bool {
        let none = JobOptions::default();
        let [ours, theirs] = [self.detail, other.detail].map(|detail| detail.map_or(&none, |it| &it.options));
        self.payload() == other.payload() && ours.terms().eq(theirs.terms())
    }

    pub fn is_paused(self) -> bool {
        self.detail.is_some_and(|detail| detail.is_paused)
    }

    pub fn write_id(self) -> Option<WriteId> {
        self.detail?.write_id
    }

    pub fn is_from_file(self) -> bool {
        self.recurrence().is_some_and(|recurrence| recurrence.is_from_file)
    }

    pub fn recurrence(self) -> Option<&'a Recurrence> {
        self.detail?.recurrence.as_deref()
    }

    pub fn next_attempt(self) -> NextAttempt {
        self.detail.map(|detail| detail.state.next_attempt).unwrap_or_default()
    }

    /// Attempts of its current run that have failed.
    pub fn failures(self) -> u32 {
        self.next_attempt().failures()
    }

    /// When its next attempt may start.
    pub fn due(self) -> Timestamp {
        self.next_attempt().time().unwrap_or_else(|| self.first_due())
    }

    /// When its current run was due, before any retry.
    pub fn first_due(self) -> Timestamp {
        let planned = self.recurrence().map_or(self.time, |recurrence| recurrence.due(self.id, self.time));
        self.needs_met_at().map_or(planned, |met_at| met_at.max(planned))
    }

    /// From when its next attempt counts as late. `None` if that attempt is late on purpose, as a retry is.
    pub fn late_from(self) -> Option<Timestamp> {
        self.may_catch_up().then(|| self.first_due())
    }

    /// Since when its current run is due. A run that a client has asked for is due from then, and a snoozed one from its end.
    pub fn run_due(self) -> Timestamp {
        match self.next_attempt() {
            NextAttempt::Pinned(at) | NextAttempt::Snoozed { at, .. } => at,
            NextAttempt::OnSchedule | NextAttempt::Retry { .. } => self.first_due(),
        }
    }

    /// Its place among the jobs of a rule that keeps their order, where a retry does not send it to the back.
    pub fn place_in_line(self) -> Timestamp {
        if self.is_retrying() { self.first_due().min(self.due()) } else { self.due() }
    }

    /// Whether an attempt of its current run has failed.
    pub fn is_retrying(self) -> bool {
        self.failures() > 0 && self.error().is_some()
    }

    /// Whether a recurring job may skip to the latest occurrence that it has missed. A retry keeps its own.
    pub fn may_catch_up(self) -> bool {
        self.next_attempt() == NextAttempt::OnSchedule
    }

    pub fn own_id(self) -> Id {
        Id::unchecked(self.id)
    }

    pub fn error(self) -> Option<&'a str> {
        self.detail?.state.error_text()
    }

    /// Whether a client has cancelled its last run, or it has left the files.
    pub fn is_cancelled(self) -> bool {
        self.detail.is_some_and(|detail| detail.state.is_cancelled())
    }

    /// Whether it was declared in a rule file, and no longer is.
    pub fn has_left_files(self) -> bool {
        self.detail.is_some_and(|detail| detail.state.error == Some(RunError::LeftFiles))
    }

    pub fn claim(self) -> Option<&'a Claim> {
        self.detail?.state.claim.as_deref()
    }

    /// When its last run or attempt ended.
    pub fn last_run_at(self) -> Option<Timestamp> {
        let detail = self.detail?;
        detail.state.finished_at.or_else(|| detail.history.last().map(AttemptRecord::ended_at))
    }

    pub fn is_finished(self) -> bool {
        matches!(self.status, Status::Executed | Status::Failed)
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
}

impl Detail {
    /// Adds an attempt unless it is known, and forgets the oldest beyond the limit.
    pub fn remember(&mut self, attempt: AttemptRecord) {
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

    /// With its result.
    pub fn payload_bytes(&self) -> usize {
        self.payload.as_ref().map_or(0, |payload| payload.json().len()) + self.state.result_bytes()
    }

    pub fn output_bytes(&self) -> usize {
        self.history.iter().map(|attempt| attempt.output.len()).sum()
    }
}

impl AttemptRecord {
    pub fn duration(&self) -> Duration {
        Duration::from_nanos(self.duration_ns)
    }

    pub fn ended_at(&self) -> Timestamp {
        self.started_at.plus(self.duration())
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

    /// In hexadecimal, without an allocation.
    pub fn spell(self, digits: &mut [u8; 32]) -> &str {
        let digit = |i: usize| if i.is_multiple_of(2) { self.0[i / 2] >> 4 } else { self.0[i / 2] & 15 };
        *digits = std::array::from_fn(|i| b"0123456789abcdef"[usize::from(digit(i))]);
        str::from_utf8(digits).expect("they are ASCII")
    }
}

impl fmt::Display for RunId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.spell(&mut [0; 32]))
    }
}
