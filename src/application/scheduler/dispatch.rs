//! Starting the jobs that are due. Lanes take turns, and each turn is bounded.

use std::{sync::Arc, time::Duration};

use super::Scheduler;
use crate::{
    application::{
        ports::Run,
        schedule::{Handle, LaneId, Place},
    },
    domain::{Id, Rule, Timestamp, limits},
};

impl Scheduler {
    pub(super) fn dispatch(&mut self) {
        let now = self.now();
        if self.schedule.lanes.ring(now, limits::JOBS_PER_TURN) {
            self.next_frame = self.monotonic() + Duration::from_secs(1) / u32::from(self.settings.framerate);
        }
        for lane in self.slots.take_capped() {
            self.schedule.lanes.activate(lane);
        }
        let mut work = 0;
        while work < limits::JOBS_PER_TURN {
            if let Some(lane) = self.slots.next_starved() {
                self.schedule.lanes.activate_first(lane);
            }
            let Some(lane) = self.schedule.lanes.next_visit() else { break };
            let (done, again) = self.visit(lane, now);
            self.schedule.lanes.end_visit(lane, again);
            work += done.max(1);
        }
    }

    /// Returns how many jobs it handled, and whether the lane has more that needs no waiting.
    fn visit(&mut self, lane: LaneId, now: Timestamp) -> (usize, bool) {
        // No more are started than could be promoted, so the earliest jobs are always among the due.
        let promoted = self.schedule.promote(lane, now, limits::JOBS_PER_VISIT);
        for handled in 0..limits::JOBS_PER_VISIT {
            let rest = |again| (promoted.max(handled), again || promoted == limits::JOBS_PER_VISIT);
            let Some((since, job)) = self.schedule.lanes.first_due(lane) else { return rest(false) };
            if since > now {
                // The clock went back. The next visit returns the job to the future.
                return rest(true);
            }
            if !self.handle_due(lane, job, now) {
                return rest(false);
            }
        }
        (limits::JOBS_PER_VISIT, true)
    }

    /// Returns false if the job, and so its lane, has to wait.
    fn handle_due(&mut self, lane: LaneId, job: Handle, now: Timestamp) -> bool {
        if self.schedule.is_moving() && self.schedule.correct_lane(job) {
            return true;
        }
        if self.runs.is_full() {
            self.slots.cap(lane);
            return false;
        }
        if self.runs.is_open(self.schedule.view(job).id) {
            self.schedule.take(job, Place::Parked);
            return true;
        }
        match self.schedule.lanes.rule(lane) {
            None => self.give_up(job, "no rule matches this job's id", now),
            Some(rule) if self.slots.admits(lane, rule) => self.start(job, rule.clone(), now),
            Some(_) => return false,
        }
        true
    }

    fn start(&mut self, job: Handle, rule: Arc<Rule>, now: Timestamp) {
        let view = self.schedule.view(job);
        let run = Run {
            job: Id::unchecked(view.id),
            execution: view.time,
            rule,
            attempt: 1,
            started_at: now,
            started: self.monotonic(),
            trace: self.ports.telemetry.new_trace(),
        };
        self.schedule.take(job, Place::Running);
        self.runs.open(run.job.clone());
        self.slots.occupy(&run.rule);
        self.ports.runner.start(run);
    }
}
