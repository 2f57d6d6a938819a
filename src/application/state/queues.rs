//! Where each job waits. None of this is stored: it follows from the jobs and the rules.

use std::borrow::Cow;

use super::{
    Rank, Schedule,
    arena::{Handle, Place},
    lanes::{LaneId, UNMATCHED},
    size::Size,
};
use crate::domain::{Detail, JobView, Rhythm, Rule, Status, Timestamp};

/// How a finished job has ended. Each kind has a queue of its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finish {
    Executed,
    Cancelled,
    Failed,
}

/// What queueing a job needs of its detail, which a caller that holds it need not look up.
pub struct Queueing {
    /// When it is due, or when it finished.
    time: Timestamp,
    /// As `JobView::place_in_line`, if it waits for a retry.
    place_in_line: Option<Timestamp>,
    priority: i8,
    /// Of a finished job only.
    size: Size,
    is_paused: bool,
    is_cancelled: bool,
    waits_for_needs: bool,
}

impl Schedule {
    /// Ends loading, unless that has been done, and queues every job.
    pub fn open(&mut self) {
        if self.is_open {
            return;
        }
        self.link_all();
        let mut jobs = Vec::with_capacity(self.job_count() as usize);
        jobs.extend(self.arena.handles());
        for job in jobs {
            self.enqueue(job);
            self.interrupted.extend((self.arena.status(job) == Status::Triggered).then_some(job));
        }
        self.is_open = true;
    }

    /// For expressions that are refused when they are set, and were once taken.
    pub fn warn_of_doubtful_crons(&self) {
        let doubt = |rhythm: &Rhythm| match rhythm {
            Rhythm::Cron(cron) if cron.expression.contains(['/', '?']) => cron.check().err(),
            _ => None,
        };
        if self.arena.details.rhythms().all(|rhythm| doubt(rhythm).is_none()) {
            return;
        }
        let crons = self.arena.handles().filter(|job| self.arena.is_cron(*job));
        let mut doubtful =
            crons.filter_map(|job| Some((job, doubt(&self.detail(job)?.recurrence.as_ref()?.rhythm)?)));
        if let Some((job, why)) = doubtful.next() {
            log::warn!(
                "the job {} and {} more are kept as they are, but could not be set today: {why}",
                self.id(job),
                doubtful.count()
            );
        }
    }

    /// The jobs that were loaded with a stored start and no outcome.
    pub fn take_interrupted(&mut self) -> Vec<Handle> {
        std::mem::take(&mut self.interrupted)
    }

    /// Whether the handle, which may have been released since, is still that of this running job.
    pub fn is_running(&self, job: Handle, id: &str) -> bool {
        job != Handle::NOWHERE
            && self.arena.place(job) == Place::Running
            && self.arena.key(job) == id.as_bytes()
    }

    pub fn place(&self, job: Handle) -> Place {
        self.arena.place(job)
    }

    /// Jobs that are due and wait to start.
    pub fn pending(&self) -> u64 {
        self.lanes.due_jobs() as u64 + self.parked
    }

    /// The due jobs of one rule. It has none if another rule has won its pattern.
    pub fn pending_of(&self, rule: &Rule) -> u64 {
        self.lane_of(rule).map_or(0, |lane| self.lanes.pending(lane) as u64)
    }

    /// When the earliest run of the rule's waiting jobs is or was due.
    pub fn earliest_run_of(&self, rule: &Rule) -> Option<Timestamp> {
        let lane = self.lane_of(rule)?;
        let resting = self.lanes.first_resting(lane).map(|job| self.job(job).view().run_due());
        self.lanes.earliest(lane).map(|(time, _)| time).into_iter().chain(resting).min()
    }

    /// `None` if another rule has won its pattern.
    pub fn lane_of(&self, rule: &Rule) -> Option<LaneId> {
        let is_its = |lane: &LaneId| self.lanes.rule(*lane).is_some_and(|winner| winner.id == rule.id);
        self.rules.lane_of(&rule.pattern).filter(is_its)
    }

    /// Jobs that are due and that no rule matches.
    pub fn unmatched(&self) -> u64 {
        self.lanes.waiting_for_rule().len() as u64
    }

    /// Marks up to `most` jobs of the lane as due, or as not due after the clock went back. Returns how many.
    pub fn promote(&mut self, lane: LaneId, now: Timestamp, most: usize) -> usize {
        (0..most).take_while(|_| self.promote_one(lane, now)).count()
    }

    fn promote_one(&mut self, lane: LaneId, now: Timestamp) -> bool {
        if lane == UNMATCHED {
            let Some((_, job)) = self.lanes.first_future(lane).filter(|(time, _)| *time <= now) else {
                return false;
            };
            if !(self.is_moving() && self.correct_lane(job)) {
                self.lanes.wait_for_rule(&mut self.arena, job, now);
            }
        } else if !self.lanes.end_a_wait(lane, now) {
            let Some((job, place)) = self.lanes.next_promotion(lane, now) else { return false };
            let ignores_order = || self.lanes.rule(lane).is_some_and(|rule| !rule.keeps_order());
            if self.retry_at(job).is_some_and(|at| at > now) && ignores_order() {
                // It was queued at its place in line, in case its rule would keep order.
                self.requeue(job);
            } else {
                self.lanes.promote(&mut self.arena, lane, job, place);
            }
        }
        true
    }

    /// The job that has ended in this way first, and when.
    pub fn oldest(&self, finish: Finish) -> Option<(Timestamp, Handle)> {
        self.finished[finish as usize].first()
    }

    /// For a job that is `Place::Finished`. It does not unpack the job.
    pub(super) fn finish_of(&self, job: Handle) -> Finish {
        match self.arena.status(job) {
            Status::Executed => Finish::Executed,
            _ if self.finished[Finish::Cancelled as usize].contains(&self.arena, job) => Finish::Cancelled,
            _ => Finish::Failed,
        }
    }

    pub(super) fn finished_at(&self, job: Handle, detail: Option<&Detail>) -> Timestamp {
        detail.and_then(|detail| detail.state.finished_at).unwrap_or(self.arena.time(job))
    }

    /// For a recurring job that catches up, and is taken or requeued next. It needs no storing,
    /// since a restart would find the same occurrence or a later one.
    pub fn set_time(&mut self, job: Handle, time: Timestamp) {
        self.arena.set_time(job, time);
    }

    /// Takes a job out of its queue as `Running`, `Parked` or `Leaving`.
    pub fn take(&mut self, job: Handle, place: Place) {
        if self.arena.place(job) == Place::Needing {
            // A parked job counts for a lane, and this one has been in none.
            self.arena.set_lane(job, self.rules.lane_for(self.arena.key(job)));
        }
        self.dequeue(job);
        self.set_aside(job, place);
    }

    /// Puts a job back where it belongs.
    pub fn requeue(&mut self, job: Handle) {
        self.dequeue(job);
        self.enqueue(job);
    }

    /// Does nothing to a job that is not `Parked`, such as one that has been replaced since it was.
    pub fn unpark(&mut self, job: Handle) {
        if self.place(job) == Place::Parked {
            self.requeue(job);
        }
    }

    /// Queues a job that is in no queue.
    fn enqueue(&mut self, job: Handle) {
        let is_plain = self.arena.status(job) == Status::Planned && self.arena.is_queued_plainly(job);
        let detail = if is_plain { None } else { self.detail(job).map(Cow::into_owned) };
        if let Some(queueing) = self.queueing(job, detail.as_ref()) {
            self.enqueue_as(job, queueing);
        }
    }

    /// `None` for a finished job that must be kept, which it now is.
    pub(super) fn queueing(&mut self, job: Handle, detail: Option<&Detail>) -> Option<Queueing> {
        let (time, status) = (self.arena.time(job), self.arena.status(job));
        let (time, size) = match (status, detail) {
            (Status::Planned | Status::Triggered, None) => (time, Size::default()),
            (Status::Planned | Status::Triggered, _) => {
                (JobView { id: self.arena.id(job), time, status, detail }.due(), Size::default())
            }
            _ if self.keep(job, self.finished_at(job, detail), detail) => return None,
            _ => (self.finished_at(job, detail), self.size_without_output(job, detail)),
        };
        let place_in_line = detail.and_then(|_| {
            let view = JobView { id: self.arena.id(job), time: self.arena.time(job), status, detail };
            view.is_retrying().then(|| view.place_in_line())
        });
        let is_paused = detail.is_some_and(|detail| detail.is_paused);
        let is_cancelled = detail.is_some_and(|detail| detail.state.is_cancelled());
        let priority = detail.map_or(0, |detail| detail.options.priority());
        let waits_for_needs = JobView { id: "", time, status, detail }.waits_for_needs();
        Some(Queueing { time, place_in_line, priority, size, is_paused, is_cancelled, waits_for_needs })
    }

    pub(super) fn enqueue_as(
        &mut self,
        job: Handle,
        Queueing { time, place_in_line, priority, size, is_paused, is_cancelled, waits_for_needs }: Queueing,
    ) {
        match self.arena.status(job) {
            Status::Planned if is_paused => {
                let lane = self.rules.lane_for(self.arena.key(job));
                self.arena.set_place(job, Place::Paused);
                self.lanes.note_resting(&mut self.arena, lane, job);
            }
            Status::Planned if waits_for_needs => self.join_judging(job),
            Status::Planned => {
                let lane = self.rules.lane_for(self.arena.key(job));
                // A rule that is yet to come may keep order, as one from a file does while the jobs are loaded.
                let keeps_order =
                    |_: &_| !self.is_open || self.lanes.rule(lane).is_none_or(|rule| rule.keeps_order());
                let time = place_in_line.filter(keeps_order).unwrap_or(time);
                self.lanes.push(&mut self.arena, lane, Rank::new(priority, time), job);
                if place_in_line.is_some() {
                    self.lanes.note_resting(&mut self.arena, lane, job);
                }
                if self.has_recurring_jobs() && self.recurs(job) {
                    self.lanes.note_recurring_job(lane);
                }
            }
            Status::Triggered => self.set_aside(job, Place::Running),
            status => {
                let finish = match status {
                    Status::Executed => Finish::Executed,
                    _ if is_cancelled => Finish::Cancelled,
                    _ => Finish::Failed,
                };
                self.arena.set_place(job, Place::Finished);
                if finish != Finish::Failed {
                    self.sizes.removable += size;
                    self.note_removable(job, time, true);
                }
                self.finished[finish as usize].push(&mut self.arena, time, job);
            }
        }
    }

    fn dequeue(&mut self, job: Handle) {
        let detail = matches!(self.arena.place(job), Place::Finished | Place::Kept)
            .then(|| self.detail(job))
            .flatten();
        self.dequeue_with(job, detail.map(Cow::into_owned).as_ref());
    }

    /// Only a finished job's detail is looked at.
    pub(super) fn dequeue_with(&mut self, job: Handle, detail: Option<&Detail>) {
        let status = self.arena.status(job);
        match self.arena.place(job) {
            Place::Future | Place::Due | Place::Keyed => {
                self.lanes.forget_resting(&self.arena, job);
                self.lanes.remove(&mut self.arena, job);
            }
            Place::Paused => self.lanes.forget_resting(&self.arena, job),
            Place::Finished => {
                let finish = self.finish_of(job);
                self.finished[finish as usize].remove(&mut self.arena, job);
                if finish != Finish::Failed {
                    let size = self.size_without_output(job, detail);
                    self.sizes.removable -= size;
                    self.note_removable(job, self.finished_at(job, detail), false);
                }
            }
            Place::Kept => self.unkeep(job, detail),
            Place::Needing => self.leave_judging(job),
            Place::Running => self.recount(Status::Triggered, status),
            Place::Parked => {
                self.parked -= 1;
                self.lanes.note_parked(self.arena.lane(job), false);
            }
            Place::Leaving => {}
        }
        self.arena.set_place(job, Place::Leaving);
    }

    fn set_aside(&mut self, job: Handle, place: Place) {
        match place {
            Place::Running => self.recount(self.arena.status(job), Status::Triggered),
            Place::Parked => {
                self.parked += 1;
                self.lanes.note_parked(self.arena.lane(job), true);
            }
            _ => assert_eq!(place, Place::Leaving, "other places are queues"),
        }
        self.arena.set_place(job, place);
    }

    fn recount(&mut self, from: Status, to: Status) {
        self.counts[from as usize] -= 1;
        self.counts[to as usize] += 1;
    }
}
