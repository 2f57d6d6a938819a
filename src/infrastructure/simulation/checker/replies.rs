//! What each request may be answered, and which causes a refusal must have.

use super::{
    Census, Pressure,
    life::{Life, is_expendable},
    model::Model,
    selections::awaits_run_after_cancel,
};
use crate::application::StoredSize;
use crate::{
    application::{Code, Command, Condition, JobAction, Reply, Settings},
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
    /// Storage has refused a batch since this bulk command was first taken up.
    pub is_cut_short: bool,
    /// Some of its jobs have been seen, so a restart must find the rest.
    pub is_stored: bool,
    /// What a cancel makes of its job.
    pub cancelled: Option<Job>,
    /// A cancel, of a job that has not been due since its last one.
    pub is_repeat: bool,
    /// A job that it sets has its write id already, so it changes nothing.
    pub is_resent: bool,
    /// The new start of the rhythm of a job that is run now.
    resumes_at: Option<Timestamp>,
}

impl Request {
    /// `coming` are the writes that were taken and not answered yet.
    pub fn new(command: Command, scope: &Scope, at: Timestamp, seen: Seen<'_>, coming: &[&Command]) -> Self {
        let Seen { model, census, settings, may_disk_be_short, pressure } = seen;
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
        let mut ceilings: Vec<_> = passed(&|job| !is_expendable(job), &payload);
        let kept = census.jobs.values().filter(|job| !is_expendable(job));
        let jobs: usize =
            kept.chain(new.clone()).map(|job| JOB_MEMORY_BYTES + 3 * job.view().stored_bytes()).sum();
        let rules = coming
            .iter()
            .copied()
            .chain([&command])
            .filter(|command| matches!(command, Command::SetRule(_) | Command::CreateRule(_)));
        let memory_bytes = jobs + (model.stored_rules.len() + rules.count()) * RULE_MEMORY_BYTES;
        // Follow-ups that are being stored count too.
        let may_be_followed = !model.tickets.is_empty();
        ceilings.extend(may_be_followed.then_some("max_").filter(|_| has_low_ceiling(settings)));
        if matches!(
            command,
            Command::Job(JobAction::Cancel, _) | Command::Job(JobAction::Retry, _) | Command::Bulk(_)
        ) {
            ceilings.extend(may_disk_be_short.then_some("storage is full"));
        }
        if matches!(
            command,
            Command::SetJob(_)
                | Command::SetJobs { .. }
                | Command::SetRule(_)
                | Command::CreateRule(_)
                | Command::Job(JobAction::Run, _)
        ) {
            let is_over_budget = memory_bytes as u64 > settings.max_memory_bytes || pressure > Pressure::None;
            ceilings.extend(is_over_budget.then_some("(max_memory_mib)"));
            ceilings.extend((pressure == Pressure::Exhausted).then_some("in gaps"));
            ceilings.extend(may_disk_be_short.then_some("storage is full"));
        }
        Self {
            is_denied: is_denied(&command, scope, model, coming),
            is_file_rule: rule_of(&command).is_some_and(|id| model.file_rules.contains_key(id)),
            ceilings,
            needs_room: !all.is_empty() || may_be_followed && has_low_ceiling(settings),
            cancelled: match &command {
                Command::Job(JobAction::Cancel, id) => {
                    model.jobs.get(id).zip(census.jobs.get(id)).map(|(life, shown)| life.cancelled(shown, at))
                }
                _ => None,
            },
            is_repeat: matches!(&command, Command::Job(JobAction::Cancel, id) if census.jobs.get(id).is_some_and(|job| awaits_run_after_cancel(job, at))),
            is_resent: jobs_of(&command).iter().any(|job| {
                let stored = census.jobs.get(&job.id).and_then(|old| old.view().write_id());
                stored.is_some() && stored == job.view().write_id()
            }),
            resumes_at: match &command {
                Command::Job(JobAction::Run, id) => model
                    .jobs
                    .get(id)
                    .zip(census.jobs.get(id))
                    .and_then(|(life, shown)| life.resumes_at(shown, at)),
                _ => None,
            },
            storage_failed: false,
            is_stored: false,
            is_cut_short: false,
            command,
            at,
        }
    }

    pub fn apply_to(&self, model: &mut Model) {
        match &self.cancelled {
            Some(job) => model.cancel(job),
            None => model.apply(&self.command, self.at),
        }
        if let (Command::Job(JobAction::Run, id), Some(start)) = (&self.command, self.resumes_at)
            && let Some(recurrence) =
                model.jobs.get_mut(id).and_then(|life| life.stored.detail.as_mut()?.recurrence.as_mut())
        {
            recurrence.start = start;
        }
    }

    /// A bulk command's changes are requests of their own.
    pub fn is_change(&self) -> bool {
        self.command.is_write()
            && !self.is_resent
            && !matches!(self.command, Command::Bulk(_) | Command::Compact(_))
    }

    /// Whether it sets or removes the job.
    pub fn is_about(&self, id: &Id) -> bool {
        matches!(&self.command, Command::Job(JobAction::Remove, other) | Command::Job(JobAction::Run, other) if other == id)
            || jobs_of(&self.command).iter().any(|job| job.id == *id)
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
            (Command::Compact(_), Reply::Refused(refusal)) => {
                refusal.message.starts_with("the logfile stays")
            }
            (_, Reply::Refused(refusal))
                if matches!(refusal.code, Code::Unavailable | Code::OutcomeUnknown) =>
            {
                (self.storage_failed || self.is_cut_short) && refusal.message.contains("storage")
                    || self.ceilings.iter().any(|ceiling| refusal.message.contains(ceiling))
            }
            _ if self.is_resent => *reply == Reply::Done,
            (Command::SetJob(job), _) => {
                let repeats =
                    |life: &Life| life.stored.view().recurrence().is_some() && life.finished_at().is_none();
                code == jobs.get(&job.id).is_some_and(repeats).then_some(Code::Conflict)
            }
            (Command::GetJob(id), Reply::Brief(..)) => jobs.contains_key(id),
            (
                Command::GetJob(id)
                | Command::Job(JobAction::Remove, id)
                | Command::Job(JobAction::Run, id)
                | Command::Job(JobAction::Cancel, id)
                | Command::Job(JobAction::Retry, id),
                Reply::NotFound,
            ) => is_missing(id),
            (Command::Job(JobAction::Cancel, id), _) => match jobs.get(id) {
                Some(life) if code == Some(Code::Conflict) => life.finished_at().is_some() || self.is_repeat,
                life => code.is_none() && life.is_some_and(|life| life.finished_at().is_none()),
            },
            (Command::Job(JobAction::Retry, id), _) => jobs
                .get(id)
                .is_some_and(|life| code == (life.stored.status != Status::Failed).then_some(Code::Conflict)),
            (Command::CreateRule(rule), _) => {
                code == (self.is_file_rule || model.stored_rules.contains_key(&rule.id))
                    .then_some(Code::Exists)
            }
            (Command::SetRule(_) | Command::RemoveRule(_), _) if self.is_file_rule => {
                code == Some(Code::Conflict)
            }
            (Command::RemoveRule(id) | Command::PauseRule(id) | Command::ResumeRule(id), _) => {
                code.is_none()
                    && reply.is_success() == (self.is_file_rule || model.stored_rules.contains_key(id))
            }
            (Command::Job(JobAction::Run, id), _) => {
                jobs.contains_key(id) && code.is_none_or(|code| code == Code::Conflict)
            }
            (Command::Job(JobAction::Remove, id), Reply::Done) => jobs.contains_key(id),
            (Command::SetJobs { jobs: new, condition: Condition::Absent }, _)
                if code == Some(Code::Exists) =>
            {
                new.iter().any(|new| jobs.contains_key(&new.job.id))
            }
            (Command::SetJobs { jobs: new, condition: Condition::Absent }, Reply::Done) => {
                new.iter().all(|new| is_missing(&new.job.id))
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
    pub pressure: Pressure,
}

pub fn has_low_ceiling(settings: &Settings) -> bool {
    settings.max_jobs < 1000 || settings.max_payload_bytes.min(settings.max_memory_bytes) < 1 << 20
}

fn is_denied(command: &Command, scope: &Scope, model: &Model, coming: &[&Command]) -> Option<bool> {
    let is_outside = |text: &str| !text.starts_with(&*scope.namespace);
    let is_plainly_denied = match command {
        Command::Compact(_) => !scope.namespace.is_empty(),
        Command::Bulk(bulk) => {
            is_outside(&bulk.listing.prefix) && !scope.namespace.starts_with(&*bulk.listing.prefix)
        }
        Command::Job(JobAction::Cancel, id) | Command::Job(JobAction::Retry, id) => is_outside(id),
        Command::SetRule(rule) | Command::CreateRule(rule) => {
            is_outside(&rule.pattern)
                || rule.options.has_follow_ups() && is_outside(super::super::workload::FOLLOW_UP)
                || scope.runners.as_ref().is_some_and(|runners| !runners.contains(&rule.target.kind()))
        }
        Command::Job(JobAction::Run, id) | Command::GetJob(id) | Command::Job(JobAction::Remove, id) => {
            is_outside(id)
        }
        _ => jobs_of(command).iter().any(|job| is_outside(&job.id)),
    };
    let rule = rule_of(command);
    let reaches_out =
        rule.is_some_and(|id| is_outside(id) || model.rule(id).is_some_and(|rule| is_outside(&rule.pattern)));
    let is_hidden = rule.is_some_and(|id| model.file_rules.contains_key(id));
    let will_reach_out = !is_hidden && coming.iter().any(
        |other| matches!(other, Command::SetRule(new) | Command::CreateRule(new) if Some(&new.id) == rule && is_outside(&new.pattern)),
    );
    let is_denied = is_plainly_denied || reaches_out || scope.read_only && command.is_write();
    (is_denied || !will_reach_out).then_some(is_denied)
}

pub fn jobs_of(command: &Command) -> Vec<&Job> {
    match command {
        Command::SetJob(job) => vec![job],
        Command::SetJobs { jobs, .. } => jobs.iter().map(|new| &new.job).collect(),
        _ => Vec::new(),
    }
}

fn rule_of(command: &Command) -> Option<&Id> {
    match command {
        Command::SetRule(rule) | Command::CreateRule(rule) => Some(&rule.id),
        Command::RemoveRule(id) | Command::PauseRule(id) | Command::ResumeRule(id) => Some(id),
        _ => None,
    }
}
