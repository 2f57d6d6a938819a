//! What each request may be answered, and which causes a refusal must have.

use super::{Census, Strain, model::Model};
use crate::{
    application::{Code, Command, Listing, Reply, Settings},
    domain::{Id, Job, Scope, Status, Timestamp},
};

/// More than a job takes beside its text, and than any rule of the workload takes.
const JOB_MEMORY_BYTES: usize = 500;
const RULE_MEMORY_BYTES: usize = 2200;

/// A command, with what held when it was given.
#[derive(Clone, Debug)]
pub struct Request {
    pub command: Command,
    pub at: Timestamp,
    /// Outside the token's scope. `None` if that depends on a write that is under way.
    is_denied: Option<bool>,
    is_file_rule: bool,
    /// The ceilings that it may pass, even if all that may make way does.
    ceilings: Vec<&'static str>,
    /// It may pass a ceiling unless something makes way.
    pub needs_room: bool,
    /// Storage has refused a batch that it depends on.
    pub storage_failed: bool,
    /// Some of its jobs have been seen, so a restart must find the rest.
    pub is_stored: bool,
}

impl Request {
    /// `coming` are the writes that were taken and not answered yet.
    pub fn new(command: Command, scope: &Scope, at: Timestamp, seen: Seen<'_>, coming: &[&Command]) -> Self {
        let Seen { model, census, settings, may_disk_be_short, strain } = seen;
        let new: Vec<_> = coming.iter().copied().chain([&command]).flat_map(jobs_of).collect();
        let passed = |stay: &dyn Fn(&Job) -> bool, bytes: &dyn Fn(&Job) -> usize| {
            let held: Vec<_> = census.jobs.values().filter(|job| stay(job)).chain(new.clone()).collect();
            let bytes = held.iter().map(|job| bytes(job)).sum::<usize>() as u64;
            let passed = [
                (held.len() as u64 > settings.max_jobs, "max_jobs"),
                (bytes > settings.max_payload_bytes, "max_payloads_mib"),
            ];
            let adds = !jobs_of(&command).is_empty();
            passed.into_iter().filter(|(is_passed, _)| *is_passed && adds).map(|(_, name)| name).collect()
        };
        let payload = |job: &Job| job.view().payload().map_or(0, |payload| payload.json().len());
        let with_output =
            |job: &Job| payload(job) + job.detail.as_ref().map_or(0, |detail| detail.output_bytes());
        let all: Vec<_> = passed(&|_| true, &with_output);
        let mut ceilings: Vec<_> = passed(&|job| job.status != Status::Executed, &payload);
        let unfinished =
            census.jobs.values().filter(|job| matches!(job.status, Status::Planned | Status::Triggered));
        let jobs: usize =
            unfinished.chain(new.clone()).map(|job| JOB_MEMORY_BYTES + 3 * job.view().weight_bytes()).sum();
        let rules =
            coming.iter().copied().chain([&command]).filter(|command| matches!(command, Command::SetRule(_)));
        let memory_bytes = jobs + (model.stored_rules.len() + rules.count()) * RULE_MEMORY_BYTES;
        if matches!(
            command,
            Command::SetJob(_) | Command::SetJobs { .. } | Command::SetRule(_) | Command::RunJob(_)
        ) {
            let is_over_budget = memory_bytes as u64 > settings.max_memory_bytes || strain > Strain::None;
            ceilings.extend(is_over_budget.then_some("(max_memory_mib)"));
            ceilings.extend((strain == Strain::Exhausted).then_some("in gaps"));
            ceilings.extend(may_disk_be_short.then_some("storage is full"));
        }
        Self {
            is_denied: is_denied(&command, scope, model, coming),
            is_file_rule: rule_of(&command).is_some_and(|id| model.file_rules.contains_key(id)),
            ceilings,
            needs_room: !all.is_empty(),
            storage_failed: false,
            is_stored: false,
            command,
            at,
        }
    }

    /// Whether the reply is right, with `model` as the earlier writes have left it.
    pub fn fits(&self, reply: &Reply, model: &Model) -> bool {
        let code = if let Reply::Refused(refusal) = reply { Some(refusal.code) } else { None };
        let is_denied = code == Some(Code::AuthDenied);
        if self.is_denied.is_some_and(|expected| expected != is_denied) || is_denied {
            return self.is_denied.is_none_or(|expected| expected == is_denied);
        }
        let jobs = &model.jobs;
        let is_missing = |id| jobs.get(id).is_none_or(|life| life.may_go);
        match (&self.command, reply) {
            (_, Reply::Refused(refusal))
                if matches!(refusal.code, Code::Unavailable | Code::OutcomeUnknown) =>
            {
                self.storage_failed && refusal.message.contains("storage")
                    || self.ceilings.iter().any(|ceiling| refusal.message.contains(ceiling))
            }
            (Command::GetJob(id), Reply::Brief(..)) => jobs.contains_key(id),
            (Command::GetJob(id) | Command::RemoveJob(id) | Command::RunJob(id), Reply::NotFound) => {
                is_missing(id)
            }
            (Command::SetRule(_) | Command::RemoveRule(_), _) if self.is_file_rule => {
                code == Some(Code::Conflict)
            }
            (Command::RemoveRule(id) | Command::PauseRule(id) | Command::ResumeRule(id), _) => {
                code.is_none()
                    && reply.is_success() == (self.is_file_rule || model.stored_rules.contains_key(id))
            }
            (Command::RunJob(id), _) => {
                jobs.contains_key(id) && code.is_none_or(|code| code == Code::Conflict)
            }
            (Command::RemoveJob(id), Reply::Done) => jobs.contains_key(id),
            (Command::SetJobs { jobs: new, create_only: true }, _) if code == Some(Code::Exists) => {
                new.iter().any(|job| jobs.contains_key(&job.id))
            }
            (Command::SetJobs { jobs: new, create_only: true }, Reply::Done) => {
                new.iter().all(|job| is_missing(&job.id))
            }
            (_, reply) => reply.is_success(),
        }
    }
}

/// The state that a request meets.
#[derive(Clone, Copy)]
pub struct Seen<'a> {
    pub model: &'a Model,
    pub census: &'a Census,
    pub settings: &'a Settings,
    pub may_disk_be_short: bool,
    pub strain: Strain,
}

/// One slice of a listing has exactly the jobs that lie between where it was and where it is.
pub fn check_slice(asked: &Listing, scope: &Scope, until: Option<&Id>, rows: &[Job], census: &Census) {
    let expected = census.jobs.values().filter(|job| {
        job.id.starts_with(&*asked.prefix)
            && job.id.starts_with(&*scope.namespace)
            && asked.after.as_ref().is_none_or(|after| job.id > *after)
            && until.is_none_or(|until| job.id <= *until)
            && asked.status.is_none_or(|status| status == job.status)
    });
    // Not the history, of which a write in the same turn may have dropped some to make room.
    let brief = |job: &Job| (job.id.clone(), job.time, job.status);
    let expected: Vec<_> = expected.take(asked.limit.unwrap_or(u64::MAX) as usize).map(brief).collect();
    assert_eq!(rows.iter().map(brief).collect::<Vec<_>>(), expected, "wrong rows for {asked:?}");
}

fn is_denied(command: &Command, scope: &Scope, model: &Model, coming: &[&Command]) -> Option<bool> {
    let is_outside = |text: &str| !text.starts_with(&*scope.namespace);
    let is_plainly_denied = match command {
        Command::SetRule(rule) => {
            is_outside(&rule.pattern)
                || scope.runners.as_ref().is_some_and(|runners| !runners.contains(&rule.target.kind()))
        }
        Command::RunJob(id) | Command::GetJob(id) | Command::RemoveJob(id) => is_outside(id),
        _ => jobs_of(command).iter().any(|job| is_outside(&job.id)),
    };
    let rule = rule_of(command);
    let reaches_out =
        rule.is_some_and(|id| is_outside(id) || model.rule(id).is_some_and(|rule| is_outside(&rule.pattern)));
    let will_reach_out = coming.iter().any(
        |other| matches!(other, Command::SetRule(new) if Some(&new.id) == rule && is_outside(&new.pattern)),
    );
    let is_denied = is_plainly_denied || reaches_out || scope.read_only && command.is_write();
    (is_denied || !will_reach_out).then_some(is_denied)
}

pub fn jobs_of(command: &Command) -> &[Job] {
    match command {
        Command::SetJob(job) => std::slice::from_ref(job),
        Command::SetJobs { jobs, .. } => jobs,
        _ => &[],
    }
}

fn rule_of(command: &Command) -> Option<&Id> {
    match command {
        Command::SetRule(rule) => Some(&rule.id),
        Command::RemoveRule(id) | Command::PauseRule(id) | Command::ResumeRule(id) => Some(id),
        _ => None,
    }
}
