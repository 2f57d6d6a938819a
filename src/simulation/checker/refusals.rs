//! The causes that a refusal must have, and the limits that a write must not pass.

use std::time::Duration;

use super::{Checker, Request};
use crate::{
    application::{
        Admission, Code, Command, Condition, JobAction, Record, Refusal, Reply, StoredSize, WaitRequest,
    },
    domain::{Id, Job, Scope},
    simulation::{
        model::selections::is_expendable,
        ports::Pressure,
        tally::count,
        workload::{FOLLOW_UP, TENANT},
    },
};

/// More than a job takes beside its text, and than any rule of the workload takes.
const JOB_MEMORY_BYTES: usize = 500;
const RULE_MEMORY_BYTES: usize = 3750;
/// After a failed batch, a write that would have to wait for further batches is refused for this long.
const STORAGE_PAUSE: Duration = Duration::from_millis(200);
/// The least that any disk here keeps free.
const DISK_MARGIN_BYTES: u64 = 500;

impl Checker {
    /// A node that does not lead turns everything down, and a leader what is outside the token's scope. Returns
    /// whether the request was turned down for either.
    pub(super) fn check_access(&self, request: &Request, admission: &Admission) -> bool {
        let code =
            if let Admission::Now(Reply::Refused(refusal)) = admission { Some(refusal.code) } else { None };
        let Request { command, scope, .. } = request;
        if !self.leads {
            assert!(
                matches!(code, Some(Code::Standby | Code::Unavailable)),
                "served without the lease: {command}"
            );
        } else if let Some(is_denied) = self.is_denied(command, scope) {
            assert_eq!(is_denied, code == Some(Code::AuthDenied), "whether {command} is denied to {scope:?}");
        }
        let turned_down = code.filter(|code| !self.leads || *code == Code::AuthDenied);
        turned_down.inspect(|code| count(code.name())).is_some()
    }

    /// Notes the limits that the request may meet, even if all that may make way does.
    pub(super) fn note_causes(&self, request: &mut Request) {
        let (model, command) = (&self.model, &request.command);
        let is_rule = matches!(command, Command::SetRule(_));
        let is_revision = match command {
            Command::SetJobs { jobs, condition } => jobs.iter().any(|new| condition.revises(new)),
            command => matches!(command, Command::Job(JobAction::Pause | JobAction::Resume, _)),
        };
        let is_for_worker = matches!(command, Command::Claim(_) | Command::UpdateClaims(_));
        let has_calls = command.written_jobs().next().is_some() && model.disk.available_bytes.is_none();
        let adds = is_rule || is_revision || has_calls || command.new_jobs().next().is_some();
        // A job that has lost its cause to be kept goes back to its queue only in a later slice.
        let may_be_kept = |job: &Job| job.view().result().is_some() || model.has_flows;
        let mut held = self.held_jobs(Some(command), |job| !is_expendable(job) || may_be_kept(job));
        // A revision keeps all that its job has, the output too.
        let revised = command.written_jobs().filter_map(|id| model.shown.get(id)).filter(|_| is_revision);
        let waiting = self.batches.records().filter_map(Record::job);
        let kept_output_bytes: u64 = revised.clone().chain(waiting).map(output_bytes).sum();
        held.extend(revised.filter(|job| is_expendable(job)).cloned());
        let rules = self.batches.records().filter(|record| matches!(record, Record::PutRule(_))).count();
        let memory_bytes =
            held.iter().map(|job| JOB_MEMORY_BYTES + 3 * job.view().stored_bytes()).sum::<usize>()
                + (model.state.rules.len() + rules + usize::from(is_rule)) * RULE_MEMORY_BYTES;
        let is_over_budget =
            memory_bytes as u64 > model.settings.max_memory_bytes || model.pressure > Pressure::None;
        let is_paused = self.batches.failed_at.is_some_and(|at| model.now.monotonic - at <= STORAGE_PAUSE);
        let has_write_id = command.new_jobs().any(|job| job.view().write_id().is_some());
        let is_crowded = self.is_crowded(Some(command)) || self.is_tenant_crowded(Some(command));
        let may_wait = is_revision || is_for_worker || has_write_id || is_crowded;
        let causes = [
            ("has its quota", adds && self.is_past_quota(&held)),
            ("(max_jobs) is reached", adds && held.len() as u64 > model.settings.max_jobs),
            (
                "max_payloads_mib",
                adds && kept_output_bytes + held.iter().map(payload_bytes).sum::<u64>()
                    > model.settings.max_payload_bytes,
            ),
            ("(max_memory_mib)", adds && is_over_budget),
            ("have named too many rules", is_for_worker && model.settings.max_memory_bytes < 1 << 20),
            ("in gaps", adds && model.pressure == Pressure::Exhausted),
            ("is full", model.disk.may_seem_short && !matches!(command, Command::Job(JobAction::Remove, _))),
            ("storage is failing", model.disk.may_seem_short && matches!(command, Command::UpdateClaims(_))),
            ("storage is failing", is_paused && may_wait),
            ("the inbox cannot be read", has_calls),
            ("the logfile stays", matches!(command, Command::Compact(_))),
        ];
        request.causes.extend(causes.into_iter().filter(|(_, holds)| *holds).map(|(words, _)| words));
    }

    /// During a compaction nobody knows how much space the disk has, so a new job waits for its end.
    pub(super) fn check_refusal_for_disk(&self, command: &Command, admission: &Admission) {
        let is_refused =
            matches!(admission, Admission::Now(Reply::Refused(it)) if it.message.contains("is full"));
        assert!(
            !(is_refused && self.model.disk.is_compacting && command.new_jobs().next().is_some()),
            "refused for the disk during a compaction: {command}"
        );
    }

    pub(super) fn has_cause(&self, request: &Request, refusal: &Refusal) -> bool {
        let is_claim = matches!(request.command, Command::Claim(_));
        let says = |words: &str| refusal.message.contains(words);
        request.causes.iter().any(|words| says(words))
            || request.failures != self.batches.failures && says("storage is failing")
            || matches!(request.command, Command::Wait(_)) && (!self.may_start() || says("try again"))
            || is_claim && (!self.may_start() || self.model.disk.may_seem_short && says("is full"))
    }

    /// Whether finished jobs may have to make way, for the command or for calls, files and follow-ups.
    pub(super) fn is_crowded(&self, command: Option<&Command>) -> bool {
        let (held, settings) = (self.held_jobs(command, |_| true), &self.model.settings);
        // Output may have been dropped just now, while a revision still had a copy of it.
        let output: u64 = self.model.state.jobs.values().map(output_bytes).sum();
        self.model.is_short_of_space()
            || held.len() as u64 > settings.max_jobs
            || output + held.iter().map(payload_bytes).sum::<u64>() > settings.max_payload_bytes
    }

    /// As `is_crowded`, for the jobs of the namespace that has a quota.
    pub(super) fn is_tenant_crowded(&self, command: Option<&Command>) -> bool {
        self.is_past_quota(&self.held_jobs(command, |_| true))
    }

    fn is_past_quota(&self, jobs: &[Job]) -> bool {
        let tenants = jobs.iter().filter(|job| job.id.starts_with(TENANT)).count();
        self.model.quota.jobs.is_some_and(|most| tenants as u64 > most)
    }

    /// For the records that a command has written.
    pub(super) fn check_ceilings(&self, command: &Command, records: &[Record]) {
        let mut coming = self.coming();
        let is_new = |record: &Record| record.job().is_some_and(|job| !coming.jobs.contains_key(&job.id));
        let adds = command.new_jobs().count() == 1 && records.iter().any(is_new);
        assert!(
            !adds || self.model.pressure < Pressure::Exhausted,
            "a job is admitted while memory is exhausted"
        );
        let is_plain_set = matches!(command, Command::SetJobs { condition: Condition::Always, .. });
        let space = self.model.disk.available_bytes.filter(|_| adds || is_plain_set && !records.is_empty());
        assert!(
            space.is_none_or(|bytes| bytes >= DISK_MARGIN_BYTES),
            "jobs are admitted into {space:?} bytes"
        );
        let adds_to_tenant = records
            .iter()
            .any(|record| is_new(record) && record.job_id().is_some_and(|id| id.starts_with(TENANT)));
        records.iter().for_each(|record| coming.apply(record));
        let jobs: Vec<_> = coming.jobs.values().filter(|_| adds_to_tenant).cloned().collect();
        assert!(!self.is_past_quota(&jobs), "more jobs than the quota allows");
        let jobs = coming.jobs.keys().filter(|id| !id.starts_with(FOLLOW_UP)).count();
        assert!(jobs as u64 <= self.model.settings.max_jobs, "more jobs than max_jobs");
    }

    /// The jobs that `stay`, and all that are about to be set. Some may be there twice.
    fn held_jobs(&self, command: Option<&Command>, stay: impl Fn(&Job) -> bool) -> Vec<Job> {
        let shown = self.model.shown.values();
        let stay = shown.filter(|job| stay(job) || self.batches.changes(&job.id));
        let asked = command.into_iter().flat_map(Command::new_jobs);
        let declared =
            self.model.files.jobs.values().map(|it| &it.as_read().job).filter(|_| command.is_none());
        let waiting = self.batches.records().filter_map(Record::job);
        let calls: Vec<_> = self.inbox.borrow().values().flatten().cloned().collect();
        stay.chain(asked).chain(declared).chain(waiting).cloned().chain(calls).collect()
    }

    /// `None` if that depends on a write that is under way.
    fn is_denied(&self, command: &Command, scope: &Scope) -> Option<bool> {
        let is_outside = |text: &str| !text.starts_with(&*scope.namespace);
        let (is_plainly_denied, rule): (_, Option<&Id>) = match command {
            Command::Compact(_) | Command::Hold(_) => (!scope.namespace.is_empty(), None),
            Command::Bulk(bulk) => (
                is_outside(&bulk.listing.prefix) && !scope.namespace.starts_with(&*bulk.listing.prefix)
                    || bulk.listing.filter.batch.as_deref().is_some_and(is_outside),
                None,
            ),
            Command::ListJobs(listing) => (listing.filter.batch.as_deref().is_some_and(is_outside), None),
            Command::SetRule(new) => {
                let rule = &new.rule;
                let is_denied = is_outside(&rule.pattern)
                    || rule.options.has_follow_ups() && is_outside(FOLLOW_UP)
                    || scope.runners.as_ref().is_some_and(|runners| !runners.contains(&rule.target.kind()));
                (is_denied, Some(&rule.id))
            }
            Command::RemoveRule(id) | Command::PauseRule(id) | Command::ResumeRule(id) => (false, Some(id)),
            Command::GetJob(id) | Command::ShowBatch(id) | Command::Wait(WaitRequest { id, .. }) => {
                (is_outside(id), None)
            }
            Command::Claim(request) if !request.also.is_empty() && !scope.namespace.is_empty() => {
                return None;
            }
            Command::Claim(request) => (false, Some(&request.rule)),
            _ => {
                let jobs = command.new_jobs().map(Job::view);
                let mut names = jobs.flat_map(|job| job.needs().map(|(_, id)| id).chain(job.batch()));
                (command.written_jobs().any(|id| is_outside(id)) || names.any(is_outside), None)
            }
        };
        let reaches_out =
            |id: &Id| is_outside(id) || self.model.rule(id).is_some_and(|it| is_outside(&it.pattern));
        // A rule from a file hides one that is being stored.
        let stored_rule = rule.filter(|id| self.model.file_rule(id).is_none());
        let will_reach_out = self.batches.records().any(
            |record| matches!(record, Record::PutRule(new) if Some(&new.id) == stored_rule && is_outside(&new.pattern)),
        );
        let is_denied =
            is_plainly_denied || rule.is_some_and(reaches_out) || scope.read_only && command.is_write();
        (is_denied || !will_reach_out).then_some(is_denied)
    }
}

/// With the payload of a run that began before the job got its present one.
fn payload_bytes(job: &Job) -> u64 {
    let Some(detail) = &job.detail else { return 0 };
    let earlier = detail.state.run_payload.iter().flat_map(|payload| payload.as_ref());
    detail
        .payload
        .iter()
        .chain(earlier)
        .chain(&detail.state.result)
        .map(|payload| payload.json().len() as u64)
        .sum()
}

fn output_bytes(job: &Job) -> u64 {
    job.detail.as_ref().map_or(0, |detail| detail.output_bytes() as u64)
}
