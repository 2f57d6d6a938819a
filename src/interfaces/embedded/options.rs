//! How a job repeats, and how a prefix's jobs are run.

use std::time::{Duration, SystemTime};

use crate::domain::{Invalid, JobInput, RuleOptions, Timestamp};

/// How a job repeats; see [`Scheduler::repeat`](super::Scheduler::repeat).
#[derive(Clone, Debug)]
#[must_use]
pub struct Repeat {
    pub(super) input: JobInput,
    pub(super) from: Option<SystemTime>,
}

/// What becomes of occurrences that could not start in time, as while the program was not running.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Missed {
    /// They become one run, for the latest of them.
    #[default]
    Latest,
    /// Each is run, oldest first, up to the latest 1,000.
    All,
    /// One that comes while the job still runs, or is over a minute old, is not run.
    Skip,
}

/// How the jobs of one prefix are run; see [`Builder::on_with`](super::Builder::on_with). Durations count in whole milliseconds,
/// and are rounded up to them.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Options(Vec<(&'static str, String)>);

impl Repeat {
    /// At this interval, of at least 100 ms. The first run is when the job is first set, unless [`from`](Self::from) says otherwise.
    pub fn every(interval: Duration) -> Self {
        Self { input: JobInput::default(), from: None }.with("every", milliseconds(interval))
    }

    /// On a cron expression, such as `0 9 * * MON-FRI`, in UTC.
    pub fn cron(expression: &str) -> Self {
        Self { input: JobInput::default(), from: None }.with("cron", expression.into())
    }

    /// The zone of the cron expression, or the one in which an interval of whole days keeps its time of day, such as `Europe/Paris`.
    pub fn zone(self, name: &str) -> Self {
        self.with("tz", name.into())
    }

    /// No occurrence is before this time.
    pub fn from(self, time: SystemTime) -> Self {
        Self { from: Some(time), ..self }
    }

    /// No occurrence is after this time.
    pub fn until(self, time: SystemTime) -> Self {
        self.with("until", Timestamp::from(time).to_string())
    }

    /// Each occurrence starts later by a fixed part of this, which comes from the job's id.
    pub fn jitter(self, most: Duration) -> Self {
        self.with("jitter", milliseconds(most))
    }

    /// The default is [`Missed::Latest`].
    pub fn missed(self, missed: Missed) -> Self {
        self.with("missed", format!("{missed:?}"))
    }

    fn with(mut self, name: &str, value: String) -> Self {
        self.input.set(name, &value).expect("it is one of them");
        self
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Further attempts after a failure, in place of [`Builder::retries`](super::Builder::retries).
    pub fn retries(self, retries: u32) -> Self {
        self.with("retries", retries.to_string())
    }

    /// The wait before a retry doubles from `first` to `most`.
    pub fn backoff(self, first: Duration, most: Duration) -> Self {
        self.with("backoff", milliseconds(first)).with("max_backoff", milliseconds(most))
    }

    /// Attempts at once.
    pub fn concurrency(self, most: u32) -> Self {
        self.with("concurrency", most.to_string())
    }

    /// Attempts at once for each key, as `acme` is of `mail.acme.42` under the prefix `mail.`.
    pub fn key_concurrency(self, most: u32) -> Self {
        self.with("key_concurrency", most.to_string())
    }

    /// At most so many `starts` in each `period`, evenly spaced.
    pub fn rate(self, starts: u32, period: Duration) -> Self {
        self.with("rate", format!("{starts}/{}", milliseconds(period)))
    }

    /// As `rate`, for each key.
    pub fn key_rate(self, starts: u32, period: Duration) -> Self {
        self.with("key_rate", format!("{starts}/{}", milliseconds(period)))
    }

    /// A run that cannot start within this long of its time fails.
    pub fn max_late(self, late: Duration) -> Self {
        self.with("max_late", milliseconds(late))
    }

    /// A run that is cut off fails, instead of being made again. It gets no retries.
    pub fn at_most_once(self) -> Self {
        self.with("delivery", "at_most_once".into())
    }

    /// A run that fails for good sets the job `<prefix><job id>.<run id>`, whose payload describes the failure.
    pub fn on_failure(self, prefix: &str) -> Self {
        self.with("on_failure", prefix.into())
    }

    /// As [`on_failure`](Self::on_failure), for a run that succeeds.
    pub fn on_success(self, prefix: &str) -> Self {
        self.with("on_success", prefix.into())
    }

    pub(super) fn to_rule_options(&self, usual_retries: u32) -> Result<RuleOptions, Invalid> {
        let mut options = RuleOptions::default();
        self.0.iter().try_for_each(|(name, value)| options.set(name, value))?;
        if !options.at_most_once && self.0.iter().all(|(name, _)| *name != "retries") {
            options.retries = usual_retries;
        }
        Ok(options)
    }

    fn with(mut self, name: &'static str, value: String) -> Self {
        self.0.retain(|(other, _)| *other != name);
        self.0.push((name, value));
        self
    }
}

fn milliseconds(duration: Duration) -> String {
    format!("{}ms", duration.as_nanos().div_ceil(1_000_000))
}
