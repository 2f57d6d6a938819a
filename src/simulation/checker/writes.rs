//! The writes that join the open batch: whose each is, and that a command's has the effect that the model expects.

use super::{Checker, Request, storage::Effect};
use crate::{
    application::{Admission, Bulk, BulkAction, Command, JobAction, Record, Reply, Scheduler},
    simulation::workload::TENANT,
    simulation::{
        model::{Model, State, Verdict, selections},
        tally::count,
    },
};

impl Checker {
    /// Takes the writes that have joined the open batch in a turn, or for a request.
    pub(super) fn follow_writes(
        &mut self,
        scheduler: &Scheduler,
        request: Option<(&mut Request, &Admission)>,
    ) {
        let writes = scheduler.open_writes(self.batches.seen_writes);
        let mut calls = self.newly_taken_calls(scheduler);
        if writes.is_empty() && calls.is_empty() && request.is_none() {
            return;
        }
        self.batches.seen_writes += writes.len();
        let command = request.as_ref().map(|(request, _)| &request.command);
        let (is_crowded, mut coming) = (self.is_crowded(command), self.coming());
        let is_tenant_crowded = self.is_tenant_crowded(command);
        let has_effect = |model: &Model, call: &Command, state: &State| {
            matches!(model.verdict(call, state), Verdict::Allowed(_))
        };
        let before = coming.clone();
        let (mut asked, mut in_bulk) = (Vec::new(), Vec::new());
        for (client, records) in writes {
            match client {
                None => {
                    let is_tenants =
                        records.first().and_then(Record::job_id).is_some_and(|id| id.starts_with(TENANT));
                    self.take_own_write(records, is_crowded || is_tenants && is_tenant_crowded);
                }
                Some(Scheduler::NOBODY) if matches!(command, Some(Command::Bulk(_))) => {
                    in_bulk.extend(records)
                }
                Some(Scheduler::NOBODY) => self.take_unasked_write(records, &mut calls, &mut coming),
                Some(_) => asked = records,
            }
        }
        // These calls have left no record. One that a ceiling holds back gives way to a client's write for its job.
        calls.retain(|_, call| {
            has_effect(&self.model, call, &before) && has_effect(&self.model, call, &self.coming())
        });
        let is_overruled = |id| command.is_some_and(|command| command.written_jobs().any(|it| it == id));
        let lost_call = calls.keys().find(|id| !is_overruled(*id) || !self.model.has_low_ceiling());
        assert_eq!(lost_call, None, "a call is taken without its effect");
        let Some((request, admission)) = request else { return };
        request.has_written |= !asked.is_empty();
        if let Command::Bulk(bulk) = request.command.clone() {
            return self.take_bulk_slice(&bulk, request, admission, in_bulk, coming);
        }
        let mut state = if matches!(admission, Admission::Later) { coming } else { self.model.state.clone() };
        request.verdict = self.model.verdict(&request.command, &state);
        if request.is_detached_cancel || request.verdict == Verdict::NotFound && !calls.is_empty() {
            request.verdict = Verdict::Allowed(Vec::new());
        }
        let is_refused = matches!(admission, Admission::Now(Reply::Refused(_)) | Admission::Busy(_));
        if !is_refused || !asked.is_empty() {
            self.check_ceilings(&request.command, &asked);
            self.take_write(&request.verdict, asked, &mut state);
        }
    }

    /// The records must have the effect that the verdict asks for, and no other.
    pub(super) fn take_write(&mut self, verdict: &Verdict, records: Vec<Record>, state: &mut State) {
        let wanted = if let Verdict::Allowed(wanted) = verdict { &wanted[..] } else { &[] };
        let mut expected = state.clone();
        wanted.iter().for_each(|record| expected.apply(record));
        records.iter().for_each(|record| state.apply(record));
        assert!(expected.has_rules_of(state), "{records:?} is written, and not {verdict:?}");
        for id in wanted.iter().chain(&records).filter_map(Record::job_id) {
            let (expected, found) = (expected.jobs.get(id), state.jobs.get(id));
            assert!(
                self.model.trims().allow(expected, found),
                "a write makes {found:?}, and not {expected:?}"
            );
        }
        for record in records {
            let effect = match wanted.iter().find(|wanted| wanted.job_id() == record.job_id()) {
                None | Some(Record::ReviseJob(_)) => Effect::Revise,
                Some(Record::Progress(_)) => Effect::Cancel,
                Some(_) => Effect::Replace,
            };
            self.batches.add(record, effect);
        }
    }

    /// A slice takes the jobs that match, from where the command was up to where it is. Each is held to the same as a
    /// command of its own.
    fn take_bulk_slice(
        &mut self,
        bulk: &Bulk,
        request: &mut Request,
        admission: &Admission,
        records: Vec<Record>,
        mut coming: State,
    ) {
        let until = match admission {
            Admission::Busy(Command::Bulk(rest)) => Some(rest.listing.after.clone().unwrap_or_default()),
            _ => None,
        };
        let taken: Vec<_> = records.iter().filter_map(Record::job_id).collect();
        let mut expected = selections::for_bulk(bulk, &request.scope, until.as_ref(), &self.model);
        // It leaves out a job that another write is replacing or removing.
        expected.retain(|id| bulk.is_dry_run || taken.contains(id) || !self.batches.replaces(id));
        expected.truncate(bulk.listing.limit.map_or(usize::MAX, |limit| (limit - bulk.count) as usize));
        request.taken_jobs += if bulk.is_dry_run { expected.len() } else { taken.len() } as u64;
        let is_refused = matches!(admission, Admission::Now(Reply::Refused(_)));
        // A short disk may stop it anywhere.
        let may_stop = is_refused || until.is_none() && self.model.disk.may_seem_short;
        let is_right = if may_stop { expected.starts_with(&taken) } else { taken == expected };
        assert!(if bulk.is_dry_run { taken.is_empty() } else { is_right }, "{taken:?} for {bulk:?}");
        let (action, event) = match bulk.action {
            BulkAction::Retry => (JobAction::Retry, "retried in bulk"),
            BulkAction::Cancel => (JobAction::Cancel, "cancelled in bulk"),
            BulkAction::Remove => (JobAction::Remove, "removed in bulk"),
        };
        if !request.has_written && !records.is_empty() {
            request.has_written = true;
            request.failures = self.batches.failures;
        }
        request.is_lost = request.has_written && request.failures != self.batches.failures;
        for record in records {
            let id = record.job_id().unwrap();
            // Unlike a single retry, it takes a job whose needs are still broken.
            let verdict = match action {
                JobAction::Retry => {
                    Verdict::Allowed(Vec::from_iter(self.model.act(action, coming.jobs[id].clone())))
                }
                _ => self.model.verdict(&Command::Job(action, id.clone()), &coming),
            };
            self.take_write(&verdict, vec![record], &mut coming);
            count(event);
        }
    }
}
