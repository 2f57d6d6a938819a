//! What workers ask and report, and what they are told.

use std::{collections::BTreeSet, time::Duration};

use super::listing::unknown_option;
use crate::{
    application::ports::{Failure, FailureKind},
    domain::{Id, Invalid, JobOptions, Payload, RunId, Timestamp, Token, Trace, duration, excerpt, limits},
};

/// Jobs in one claim, and reports in one request.
pub const MOST_AT_ONCE: usize = 1000;
const MOST_RULES: usize = 1000;
/// A rule's entries in the request and in its line of claimers, beside its id.
const RULE_BYTES: usize = 96;
pub const LONGEST_WAIT: Duration = Duration::from_secs(60);
const USUAL_LEASE: Duration = Duration::from_secs(30);
const LONGEST_LEASE: Duration = Duration::from_secs(86_400);
const WORKER_NAME_BYTES: usize = 128;

/// A request for due jobs.
#[derive(Clone, Debug, PartialEq)]
pub struct ClaimRequest {
    pub rule: Id,
    /// Further rules to claim from.
    pub also: BTreeSet<Id>,
    pub max: usize,
    pub wait: Duration,
    pub lease: Duration,
    pub worker: Id,
}

/// An attempt that a worker now holds.
#[derive(Clone, Debug, PartialEq)]
pub struct Claimed {
    pub token: Token,
    pub job: Id,
    pub rule: Id,
    pub priority: i8,
    pub execution: Timestamp,
    pub payload: Option<Payload>,
    pub attempt: u32,
    pub lease: Duration,
    pub timeout: Option<Duration>,
    pub at_most_once: bool,
    pub trace: Option<Trace>,
    /// As `JobOptions::of_flow`.
    pub flow: JobOptions,
}

words! {
    pub enum ClaimAction {
        Done = "done",
        Fail = "fail",
        Extend = "extend",
        Release = "release",
    }
}

/// What a worker says about one of its claims.
#[derive(Clone, Debug, PartialEq)]
pub struct Update {
    /// `None` for a text that is no token, and so is lost like any unknown one.
    pub token: Option<Token>,
    pub action: ClaimAction,
    pub output: Option<String>,
    /// How much the attempt has printed in all, if `output` is only the end of it.
    pub output_bytes: Option<u64>,
    pub lease: Option<Duration>,
    /// The result for `ClaimAction::Done`, and the progress for `ClaimAction::Extend`.
    pub value: Option<Payload>,
    /// For `ClaimAction::Release`: for how long the job is snoozed.
    pub delay: Option<Duration>,
    /// For `ClaimAction::Fail`. Its error is empty if the worker has given none.
    pub failure: Failure,
}

/// Updates that are taken in order, over as many turns as they need.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Updates {
    pub all: Vec<Update>,
    /// The answers to the updates that have been dealt with so far.
    pub statuses: Vec<ClaimStatus>,
    /// The next update has ended its attempt, and waits for the outcome to join a batch.
    pub is_next_taken: bool,
    /// The answer must wait for a batch.
    pub needs_storing: bool,
    /// Why some outcomes may not be stored.
    pub doubt: Option<String>,
    /// How many batches had failed when the request was first taken up.
    pub failed_batches: Option<u64>,
}

words! {
    pub enum ClaimStatus {
        Ok = "ok",
        Lost = "lost",
        Cancelled = "cancelled",
    }
}

impl ClaimRequest {
    pub const OPTIONS: [&str; 5] = ["max", "wait", "lease", "worker", "also"];

    pub fn new(rule: Id) -> Self {
        Self {
            rule,
            also: BTreeSet::new(),
            max: 1,
            wait: Duration::ZERO,
            lease: USUAL_LEASE,
            worker: Id::unchecked("unnamed"),
        }
    }

    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        let about = |invalid: Invalid| invalid.about(name);
        match name {
            "max" => self.max = number(value, 1, MOST_AT_ONCE as u64).map_err(about)? as usize,
            "wait" => self.wait = wait(value)?,
            "lease" => self.lease = lease(value).map_err(about)?,
            "worker" => {
                Invalid::check_size("the worker's name", value.len(), WORKER_NAME_BYTES)?;
                self.worker = Id::parse(value).map_err(about)?;
            }
            "also" => {
                self.also.extend(Some(Id::parse(value).map_err(about)?).filter(|rule| *rule != self.rule));
                if self.also.len() >= MOST_RULES {
                    return Err(Invalid::Size(format!("a claim takes at most {MOST_RULES} rules")));
                }
            }
            _ => return Err(unknown_option(name, &Self::OPTIONS)),
        }
        Ok(())
    }

    pub fn rules(&self) -> impl Iterator<Item = &Id> {
        std::iter::once(&self.rule).chain(&self.also)
    }

    /// The memory that `also` takes while the request waits.
    pub fn further_rules_bytes(&self) -> usize {
        self.also.iter().map(|rule| RULE_BYTES + rule.len()).sum()
    }
}

impl Claimed {
    pub fn run_id(&self) -> RunId {
        RunId::derive(&self.job, self.execution, self.payload.as_ref().map(Payload::json))
    }
}

impl ClaimAction {
    pub fn options(self) -> &'static [&'static str] {
        match self {
            Self::Done => &["output", "result"],
            Self::Fail => &["error", "output", "retry", "retry_after", "status"],
            Self::Extend => &["lease", "output", "output_bytes", "progress"],
            Self::Release => &["delay"],
        }
    }
}

impl Update {
    pub fn new(token: Option<Token>, action: ClaimAction) -> Self {
        Self {
            token,
            action,
            output: None,
            output_bytes: None,
            lease: None,
            value: None,
            delay: None,
            failure: Failure::default(),
        }
    }

    /// Texts that are too long are cut, since refusing them would lose the outcome. A result or a progress is known to be valid JSON.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        let about = |invalid: Invalid| invalid.about(name);
        match name {
            _ if !self.action.options().contains(&name) => {
                return Err(unknown_option(name, self.action.options()));
            }
            "error" => self.failure.error = limits::head(value, limits::ERROR_BYTES).into(),
            "output" => {
                self.output = Some(limits::tail(value, limits::OUTPUT_BYTES).into());
                if value.len() > limits::OUTPUT_BYTES {
                    self.output_bytes.get_or_insert(value.len() as u64);
                }
            }
            "output_bytes" => self.output_bytes = Some(number(value, 0, 1 << 53).map_err(about)?),
            "retry" => match value.to_ascii_lowercase().as_str() {
                "no" | "false" => self.failure.kind = FailureKind::Final,
                "yes" | "true" => self.failure.kind = FailureKind::Ordinary,
                _ => return Err(invalid!("retry: {} is not yes or no", excerpt(value))),
            },
            "retry_after" => self.failure.retry_after = Some(duration::parse(value).map_err(about)?),
            "status" => self.failure.status = Some(number(value, 1, 999).map_err(about)? as u16),
            "result" => self.value = Some(Payload::named_within_limits(value, "the result")?),
            "progress" => {
                Invalid::check_size("the progress", value.len(), limits::PROGRESS_BYTES)?;
                self.value = Some(Payload::unchecked(value));
            }
            "delay" => self.delay = Some(duration::parse(value).map_err(about)?),
            _ => self.lease = Some(lease(value).map_err(about)?),
        }
        Ok(())
    }
}

impl Updates {
    pub fn new(all: Vec<Update>) -> Box<Self> {
        Box::new(Self { all, ..Self::default() })
    }
}

/// The option `wait`, of a claim or of a wait for a job.
pub fn wait(text: &str) -> Result<Duration, Invalid> {
    between(text, Duration::ZERO, LONGEST_WAIT).map_err(|invalid| invalid.about("wait"))
}

fn number(text: &str, least: u64, most: u64) -> Result<u64, Invalid> {
    let number = text.parse().ok().filter(|number| (least..=most).contains(number));
    number.ok_or_else(|| invalid!("{} is not a whole number from {least} to {most}", excerpt(text)))
}

fn lease(text: &str) -> Result<Duration, Invalid> {
    between(text, Duration::from_millis(1), LONGEST_LEASE)
}

fn between(text: &str, least: Duration, most: Duration) -> Result<Duration, Invalid> {
    Some(duration::parse(text)?).filter(|time| (least..=most).contains(time)).ok_or_else(|| {
        invalid!("{} is not from {} to {}", excerpt(text), duration::format(least), duration::format(most))
    })
}
