//! The writes that no connection has asked for: those for calls in the inbox, and for jobs in files.

use std::collections::{BTreeMap, BTreeSet};

use super::Checker;
use crate::{
    application::{Command, Condition, JobAction, Record, Scheduler},
    domain::{Id, RunError},
    simulation::{
        model::{State, Verdict},
        tally::{count, count_if},
    },
};

/// A call's id and serial.
pub type Call = (Id, i64);

impl Checker {
    /// The calls that the scheduler has taken into a batch since the last look, each as the command that it stands for.
    pub(super) fn newly_taken_calls(&mut self, scheduler: &Scheduler) -> BTreeMap<Id, Command> {
        let taken: BTreeSet<_> = scheduler.taken_calls().map(|it| (it.id.clone(), it.serial)).collect();
        // The highest serial stands for all calls that a client's write overrules.
        let new = taken.difference(&self.taken_calls).filter(|(_, serial)| *serial < i64::MAX);
        let commands = new.map(|call| (call.0.clone(), self.command_of(call))).collect();
        self.taken_calls = taken;
        commands
    }

    /// Whether the call is in the inbox, and no waiting batch takes it out.
    pub(super) fn waits(&self, call: &Call) -> bool {
        let is_taken = self.taken_calls.range(call.clone()..).next().is_some_and(|taken| taken.0 == call.0);
        self.inbox.borrow().contains_key(call) && !is_taken
    }

    /// Takes a write for one of the new `calls`, or else for the files.
    pub(super) fn take_unasked_write(
        &mut self,
        records: Vec<Record>,
        calls: &mut BTreeMap<Id, Command>,
        coming: &mut State,
    ) {
        let id = records[0].job_id().expect("it is about a job").clone();
        let has_left =
            matches!(&records[0], Record::Progress(step) if step.state.error == Some(RunError::LeftFiles));
        let verdict = if has_left || self.model.files.jobs.contains_key(&id) {
            assert!(!self.awaits_files, "a node goes by files that it read before it took over: {id}");
            assert!(!has_left || self.model.own_run(&id).is_none(), "a running job is cancelled: {id}");
            count_if(has_left, "left the files");
            count_if(
                coming.jobs.get(&id).is_some_and(|old| old.view().has_left_files()),
                "returned to the files",
            );
            Verdict::Allowed(self.model.declaration(&id, coming.jobs.get(&id)).into_iter().collect())
        } else {
            let call = calls.remove(&id).unwrap_or_else(|| panic!("nobody has asked for {records:?}"));
            count("call applied");
            self.model.verdict(&call, coming)
        };
        self.take_write(&verdict, records, coming);
    }

    fn command_of(&self, call: &Call) -> Command {
        assert!(self.waits(call), "a call is taken again, or after a later write: {call:?}");
        let (inbox, id) = (self.inbox.borrow(), &call.0);
        let mut earlier = inbox.range((id.clone(), 0)..call.clone());
        let follows_removal = earlier.any(|(other, job)| job.is_none() && self.waits(other));
        let condition = if follows_removal { Condition::Always } else { Condition::Usual };
        let set = inbox[call].clone().map(|job| Command::set_job(job.into(), condition));
        set.unwrap_or(Command::Job(JobAction::Remove, id.clone()))
    }
}
