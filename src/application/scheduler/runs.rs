//! Open runs, and getting their steps into storage.
//!
//! A run stays open until its outcome is stored. So an id never runs twice at once, and a job that
//! is `Running` is known not to have been replaced since its run began.

use std::{collections::VecDeque, sync::Arc};

use foldhash::{HashMap, HashSet};

use super::Scheduler;
use crate::{
    application::{
        Bounds, Progress, Record,
        ports::Run,
        schedule::{Handle, Place},
    },
    domain::{Id, Status},
};

/// Runs that have started and whose outcome is not stored yet. Due jobs beyond it stay planned.
pub const OPEN_RUNS: usize = 32 * 1024;

#[derive(Default)]
pub struct Runs {
    /// With where each job was when its run began.
    open: HashMap<Id, Handle>,
    /// Steps that are not in a batch yet.
    pub unstored: VecDeque<Box<Progress>>,
    /// At-most-once runs that wait for their start to be stored.
    starting: HashMap<Id, Run>,
    /// Attempts under way from before the schedule was loaded anew. Their jobs wait for them, and run again.
    orphans: HashSet<Id>,
    /// The last turn may have left finished attempts with the runner.
    pub more_finished: bool,
}

impl Runs {
    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub fn is_full(&self, bounds: Bounds) -> bool {
        self.open.len() >= bounds.scaled(OPEN_RUNS, 2)
    }

    pub fn is_open(&self, id: &str) -> bool {
        self.open.contains_key(id) || self.orphans.contains(id)
    }

    pub fn open(&mut self, id: Id, job: Handle) {
        self.open.insert(id, job);
    }
}

impl Scheduler {
    /// Stores that the run has begun before it does, so that no crash can lead to a second one.
    pub(super) fn start_once_stored(&mut self, job: Handle, run: Run) {
        self.runs.unstored.push_back(Progress::keeping(self.schedule.view(job), Status::Triggered));
        self.runs.starting.insert(run.job.clone(), run);
    }

    /// Moves waiting steps into the open batch.
    pub(super) fn store_progress(&mut self) {
        if self.retry_writes_at.is_some() {
            return;
        }
        let mut unexamined = self.runs.unstored.len();
        while unexamined > 0
            && self.journal.has_room_for_own()
            && let Some(progress) = self.runs.unstored.pop_front()
        {
            unexamined -= 1;
            if self.running_job(&progress.id).is_none() {
                self.close_run(&progress.id);
            } else if self.journal.has_requests() && self.journal.job_fate(&progress.id).is_some() {
                // A client's write may yet replace the job, or fail and leave it to this step.
                self.runs.unstored.push_back(progress);
            } else {
                self.journal.write_own(Record::Progress(progress));
            }
        }
    }

    /// Returns the job's id if this was a start, which `launch` must follow.
    pub(super) fn progress_stored(&mut self, progress: Progress) -> Option<Id> {
        let start = (progress.status == Status::Triggered).then(|| progress.id.clone());
        let job = match start {
            Some(_) => self.runs.open.get(&progress.id).copied(),
            None => self.runs.open.remove(&progress.id).inspect(|_| self.slots.note_room()),
        };
        let job = job.filter(|job| self.schedule.is_running(*job, &progress.id));
        let job = job.expect("no write to the job came before this one");
        self.schedule.advance_job(job, progress);
        start
    }

    /// `None` if the job was replaced or removed since its run began.
    pub(super) fn running_job(&self, id: &str) -> Option<Handle> {
        self.runs.open.get(id).copied().filter(|job| self.schedule.is_running(*job, id))
    }

    /// Ends a run whose job is no longer there, and lets its successor start.
    pub(super) fn close_run(&mut self, id: &str) {
        self.runs.open.remove(id);
        self.slots.note_room();
        if let Some(run) = self.runs.starting.remove(id) {
            self.slots.release(&run.rule);
        }
        self.unpark(id);
    }

    /// Returns whether the attempt that has ended was an orphan, whose outcome does not count.
    pub(super) fn close_orphan(&mut self, id: &str) -> bool {
        let is_orphan = self.runs.orphans.remove(id);
        if is_orphan {
            self.unpark(id);
        }
        is_orphan
    }

    /// For when the schedule is about to be replaced. No batch may be under way.
    pub(super) fn disown_runs(&mut self) {
        let Runs { open, unstored, starting, orphans, .. } = &mut self.runs;
        unstored.drain(..).for_each(|progress| _ = open.remove(&progress.id));
        starting.drain().for_each(|(_, run)| self.slots.release(&run.rule));
        orphans.extend(open.drain().map(|(id, _)| id));
    }

    fn unpark(&mut self, id: &str) {
        if let Some(job) = self.schedule.find(id).filter(|job| self.schedule.place(*job) == Place::Parked) {
            self.schedule.requeue(job);
        }
    }

    /// Makes a stored start, or takes it back if the job should no longer start.
    pub(super) fn launch(&mut self, id: &str) {
        let Some(job) = self.running_job(id) else { return self.close_run(id) };
        let (job, run) = (self.schedule.view(job), self.runs.starting.remove(id).expect("it has a start"));
        let (now, rules) = (self.now(), self.schedule.rules());
        let rule_stands = self.schedule.rule_for(id).is_some_and(|rule| Arc::ptr_eq(rule, &run.rule));
        let in_time = job.due() <= now && !run.rule.options.is_too_late(job.due(), now);
        if self.may_start() && rule_stands && !rules.is_paused(&run.rule.id) && in_time {
            self.ports.runner.start(Run { started_at: now, started: self.monotonic(), ..run });
        } else {
            self.runs.unstored.push_back(Progress::keeping(job, Status::Planned));
            self.slots.release(&run.rule);
        }
    }
}
