//! Commands, replies and refusals.

use std::{fmt, sync::Arc, time::Duration};

use super::{
    bulk::{Bulk, BulkAction},
    cancels::Cancel,
    census::Census,
    claims::{ClaimRequest, ClaimStatus, Claimed, Updates},
    conditions::Condition,
    history::HistoryRequest,
    listing::Listing,
    patches::RulePatch,
    views::{BatchReport, JobReport, RuleView},
    waits::{WaitId, WaitRequest},
};
use crate::{
    application::{
        ports::{Addresses, HistoryPage, StoreError},
        state::{Counts, Memory, QuotaUse},
    },
    domain::{Author, Id, Invalid, Job, NewJob, NewRule, Scope, Status, Timestamp, Token},
};

/// In place of `Command::name`, for a request that is refused before it has become one.
pub const UNKNOWN_COMMAND: &str = "unknown";

#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    /// `SetJobs` with `Condition::Usual` for one job that runs once, which saves an allocation.
    SetJob(Job),
    /// Sets all of the jobs or none.
    SetJobs {
        jobs: Vec<NewJob>,
        condition: Condition,
    },
    Job(JobAction, Id),
    /// `JobAction::Cancel` with options.
    Cancel(Id, Cancel),
    Bulk(Box<Bulk>),
    GetJob(Id),
    ShowJob(Id),
    ShowBatch(Id),
    Wait(WaitRequest),
    ListJobs(Box<Listing>),
    SetRule(Box<NewRule>),
    PatchRule(Box<RulePatch>),
    GetRule(Id),
    ListRules(Box<Listing>),
    RemoveRule(Id),
    PauseRule(Id),
    ResumeRule(Id),
    /// Stops all starts and claims, or with `false` lets them go on.
    Hold(bool),
    Claim(Box<ClaimRequest>),
    UpdateClaims(Box<Updates>),
    History(Box<HistoryRequest>),
    /// Clients give `None`. A namespace is counted in slices, and `Busy` hands back the count so far.
    Stats(Option<Box<Census>>),
    /// Clients give `None`. `Busy` hands back the number of the compaction that the client waits for.
    Compact(Option<u64>),
}

words! {
    /// What a client can do to one job that exists. The line protocol and HTTP offer each under its `name`.
    pub enum JobAction {
        Run = "run",
        Cancel = "cancel",
        Retry = "retry",
        Pause = "pause",
        Resume = "resume",
        Remove = "remove",
    }
}

impl JobAction {
    /// For the command line, which offers each action too.
    pub fn help(self) -> &'static str {
        match self {
            Self::Run => "Make jobs due now, as new runs",
            Self::Cancel => "End the current run of jobs, and stop their attempts",
            Self::Retry => "Run failed jobs again, with their run ids",
            Self::Pause => "Keep jobs from starting, with their history",
            Self::Resume => "Let paused jobs go on",
            Self::Remove => "Remove jobs",
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Reply {
    Done,
    Brief(Status, Timestamp),
    /// All who have waited for one job share its report.
    Job(Arc<JobReport>),
    Batch(Box<BatchReport>),
    WaitBegun(WaitId),
    /// It answers no request, and so may come between any two replies. With `None` the time is up, and the protocol shows
    /// the job as it is when the client is ready to read it.
    WaitEnded(WaitId, Option<Box<Reply>>),
    /// How many jobs a bulk command has taken, or how many entries of the history are erased.
    Count(u64),
    Rule(Box<RuleView>),
    /// The jobs that a worker gets. If they cannot reach it, they must go to `Scheduler::part_with`.
    Claimed(Vec<Claimed>),
    /// The status of the claim that each update was about.
    ClaimStatuses(Vec<ClaimStatus>),
    /// To be read in slices with `Scheduler::list_jobs`.
    Jobs(Box<Listing>),
    /// To be read in slices with `Scheduler::list_rules`.
    Rules(Box<Listing>),
    Stats(Box<Stats>),
    History(Box<HistoryPage>),
    NotFound,
    Refused(Refusal),
}

/// What became of a request.
pub enum Admission {
    Now(Reply),
    /// The reply comes from `Scheduler::next_reply`, in the order of that client's requests.
    Later,
    /// Not taken, or only in part. Offer what is returned after the next turn that says so.
    Busy(Command),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Default)]
pub struct ClientId(pub u64);

#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub client: ClientId,
    /// The client still awaits `Later` replies, whose writes this request must see.
    pub behind: bool,
    pub scope: &'a Scope,
    pub author: &'a Arc<Author>,
    pub arrival: Arrival,
}

/// How often the store's inbox had been searched for calls when a request came. Take it from `Scheduler::arrival` once the request is received.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Arrival(pub(in crate::application) u64);

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub code: Code,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    InvalidCommand,
    InvalidArgs,
    /// The client has no token, and is not trusted without one.
    AuthRequired,
    AuthDenied,
    /// One of several things that the request names. Otherwise the reply is `Reply::NotFound`.
    NotFound,
    Conflict,
    /// A conflict with a write's condition.
    Exists,
    TooLarge,
    Quota,
    Unavailable,
    OutcomeUnknown,
    Standby,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Stats {
    pub uptime: Duration,
    pub counts: Counts,
    pub persistence: &'static str,
    pub compaction: &'static str,
    pub framerate: u16,
    pub leads: bool,
    /// The node that leads instead, if that is known.
    pub leader: Option<Addresses>,
    pub memory: Memory,
    /// The limits of the client's own namespace.
    pub quota: Vec<QuotaUse>,
}

impl Command {
    pub fn set_job(new: NewJob, condition: Condition) -> Self {
        if condition == Condition::Usual && !new.repeats() && new.job.view().deadline().is_none() {
            Self::SetJob(new.job)
        } else {
            Self::SetJobs { jobs: vec![new], condition }
        }
    }

    pub fn cancel(id: Id, cancel: Cancel) -> Self {
        if cancel == Cancel::default() { Self::Job(JobAction::Cancel, id) } else { Self::Cancel(id, cancel) }
    }

    pub fn is_write(&self) -> bool {
        if let Self::Bulk(bulk) = self {
            return !bulk.is_dry_run;
        }
        if let Self::History(_) = self {
            return self.name() == "forget";
        }
        !matches!(
            self,
            Self::GetJob(_)
                | Self::ShowJob(_)
                | Self::ShowBatch(_)
                | Self::Wait(_)
                | Self::ListJobs(_)
                | Self::GetRule(_)
                | Self::ListRules(_)
                | Self::Stats(_)
        )
    }

    /// The ids of the jobs that it changes, if it names them.
    pub fn written_jobs(&self) -> impl Iterator<Item = &Id> + Clone {
        let (one, many) = match self {
            Self::SetJob(Job { id, .. }) | Self::Job(_, id) | Self::Cancel(id, _) => (Some(id), &[][..]),
            Self::SetJobs { jobs, .. } => (None, &jobs[..]),
            _ => (None, &[][..]),
        };
        one.into_iter().chain(many.iter().map(|new| &new.job.id))
    }

    /// The jobs that it sets.
    pub fn new_jobs(&self) -> impl Iterator<Item = &Job> + Clone {
        let (one, many) = match self {
            Self::SetJob(job) => (Some(job), &[][..]),
            Self::SetJobs { jobs, .. } => (None, &jobs[..]),
            _ => (None, &[][..]),
        };
        one.into_iter().chain(many.iter().map(|new| &new.job))
    }

    /// The command's name in logs and spans.
    pub fn name(&self) -> &'static str {
        match self {
            Self::SetJob(_) | Self::SetJobs { .. } => "set",
            Self::Job(JobAction::Pause, _) => "pause_job",
            Self::Job(JobAction::Resume, _) => "resume_job",
            Self::Job(action, _) => action.name(),
            Self::Cancel(..) => "cancel",
            Self::Wait(_) => "wait",
            Self::PatchRule(_) => "rule_patch",
            Self::Bulk(bulk) => match bulk.action {
                BulkAction::Retry => "bulk_retry",
                BulkAction::Cancel => "bulk_cancel",
                BulkAction::Remove => "bulk_remove",
            },
            Self::Claim(_) => "claim",
            Self::UpdateClaims(updates) => match &updates.all[..] {
                [update] => update.action.name(),
                _ => "claims",
            },
            Self::History(request) => match **request {
                HistoryRequest::Forget(_) | HistoryRequest::Asked { is_forget: true, .. } => "forget",
                HistoryRequest::Search(_) | HistoryRequest::Asked { .. } => "history",
            },
            Self::Compact(_) => "compact",
            Self::Hold(true) => "hold",
            Self::Hold(false) => "unhold",
            Self::PauseRule(_) => "pause",
            Self::ResumeRule(_) => "resume",
            Self::GetJob(_) | Self::ShowJob(_) => "get",
            Self::ShowBatch(_) => "batch",
            Self::GetRule(_) => "get_rule",
            Self::ListJobs(_) => "query",
            Self::SetRule(_) => "rule_set",
            Self::ListRules(_) => "list_rules",
            Self::RemoveRule(_) => "remove_rule",
            Self::Stats(_) => "stat",
        }
    }
}

/// For logs: the command and what it is about, without any of its data.
impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let subject = match self {
            Self::SetJob(job) => &job.id,
            Self::SetJobs { jobs, .. } => return write!(f, "set {} jobs", jobs.len()),
            Self::SetRule(new) => &new.rule.id,
            Self::PatchRule(patch) => &patch.id,
            Self::Wait(request) => &request.id,
            Self::ShowBatch(name) => name,
            Self::Job(_, id) | Self::Cancel(id, _) | Self::PauseRule(id) | Self::ResumeRule(id) => id,
            Self::Bulk(bulk) => &bulk.listing.prefix,
            Self::Claim(request) => &request.rule,
            Self::GetJob(id) | Self::ShowJob(id) | Self::GetRule(id) | Self::RemoveRule(id) => id,
            Self::ListJobs(listing) | Self::ListRules(listing) => &listing.prefix,
            Self::Stats(_) | Self::Compact(_) | Self::Hold(_) | Self::History(_) | Self::UpdateClaims(_) => {
                return f.write_str(self.name());
            }
        };
        write!(f, "{} {subject}", self.name())
    }
}

impl Reply {
    pub fn listing(&self) -> Option<&Listing> {
        if let Self::Jobs(listing) = self { Some(listing) } else { None }
    }

    pub fn is_success(&self) -> bool {
        match self {
            Self::ClaimStatuses(statuses) => statuses.iter().all(|status| *status == ClaimStatus::Ok),
            reply => !matches!(reply, Self::NotFound | Self::Refused(_)),
        }
    }

    /// The tokens of the claims that the reply hands to a worker.
    pub fn tokens(&self) -> impl Iterator<Item = Token> {
        let jobs = if let Self::Claimed(jobs) = self { &jobs[..] } else { &[] };
        jobs.iter().map(|job| job.token)
    }
}

impl Refusal {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }
}

impl From<Refusal> for Admission {
    fn from(refusal: Refusal) -> Self {
        Self::Now(Reply::Refused(refusal))
    }
}

impl From<Invalid> for Refusal {
    fn from(invalid: Invalid) -> Self {
        match invalid {
            Invalid::Value(message) => Self::new(Code::InvalidArgs, message),
            Invalid::Size(message) => Self::new(Code::TooLarge, message),
        }
    }
}

impl From<&StoreError> for Refusal {
    fn from(error: &StoreError) -> Self {
        match error {
            StoreError::Refused(cause) => Self::new(
                Code::Unavailable,
                format!("storage is failing ({cause}); nothing was changed, try again"),
            ),
            StoreError::Unknown(cause) => Self::new(
                Code::OutcomeUnknown,
                format!("storage is failing ({cause}); the write may appear later, and repeating it is safe"),
            ),
        }
    }
}

impl Code {
    pub fn name(self) -> &'static str {
        match self {
            Self::InvalidCommand => "invalid_command",
            Self::InvalidArgs => "invalid_args",
            Self::AuthRequired => "auth_required",
            Self::AuthDenied => "auth_denied",
            Self::Conflict | Self::Exists => "conflict",
            Self::NotFound => "not_found",
            Self::TooLarge => "too_large",
            Self::Quota => "quota",
            Self::Unavailable => "unavailable",
            Self::OutcomeUnknown => "outcome_unknown",
            Self::Standby => "standby",
        }
    }
}
