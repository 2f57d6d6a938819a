//! Starting the jobs that are due. Lanes take turns, and each turn is bounded.

use std::{sync::Arc, time::Duration};

use super::{JOBS_PER_TURN, Scheduler};
use crate::{
    application::{
        ports::Run,
        schedule::{Handle, LaneId, Place},
    },
    domain::{Id, Rule, Timestamp, duration},
};

/// Jobs of one rule that are handled before the next rule has its go.
const JOBS_PER_VISIT: usize = 128;

impl Scheduler {
    pub(super) fn dispatch(&mut self) {
        let (now, monotonic) = (self.now(), self.monotonic());
        if self.schedule.lanes.ring(now, self.settings.bounds.count(JOBS_PER_TURN)) {
            self.next_frame = monotonic + Duration::from_secs(1) / u32::from(self.settings.framerate);
        }
        for lane in self.slots.take_woken(monotonic) {
            self.schedule.lanes.activate(lane);
        }
        let mut work = 0;
        while work < self.settings.bounds.count(JOBS_PER_TURN) {
            if let Some(lane) = self.slots.next_starved() {
                self.schedule.lanes.activate_first(lane);
            }
            let Some(lane) = self.schedule.lanes.next_visit() else { break };
            let (done, again) = self.visit(lane, now, monotonic);
            self.schedule.lanes.end_visit(lane, again);
            work += done.max(1);
        }
    }

    /// Returns how many jobs it handled, and whether the lane has more that needs no waiting.
    fn visit(&mut self, lane: LaneId, now: Timestamp, monotonic: Duration) -> (usize, bool) {
        let most = self.settings.bounds.count(JOBS_PER_VISIT);
        // No more are started than could be promoted, so the earliest jobs are always among the due.
        let promoted = self.schedule.promote(lane, now, most);
        for handled in 0..most {
            let rest = |again| (promoted.max(handled), again || promoted == most);
            let Some((since, job)) = self.schedule.lanes.first_due(lane) else { return rest(false) };
            if since > now {
                // The clock went back. The next visit returns the job to the future.
                return rest(true);
            }
            if !self.handle_due(lane, job, since, now, monotonic) {
                return rest(false);
            }
        }
        (most, true)
    }

    /// Returns false if the job, and so its lane, has to wait.
    fn handle_due(
        &mut self,
        lane: LaneId,
        job: Handle,
        since: Timestamp,
        now: Timestamp,
        monotonic: Duration,
    ) -> bool {
        if self.schedule.is_moving() && self.schedule.correct_lane(job) {
            return true;
        }
        if self.runs.is_full(self.settings.bounds) {
            self.slots.cap(lane);
            return false;
        }
        if self.runs.is_open(self.schedule.view(job).id) {
            self.schedule.take(job, Place::Parked);
            return true;
        }
        let Some(rule) = self.schedule.lanes.rule(lane).cloned() else {
            self.catch_up(job, now);
            self.give_up(job, "no rule matches this job's id", now);
            return true;
        };
        if rule.options.is_too_late(since, now) {
            self.expire(job, &rule, now);
            return true;
        }
        let admitted = self.slots.admits(lane, &rule, monotonic);
        if admitted {
            self.start(job, rule, now, monotonic);
        }
        admitted
    }

    fn expire(&mut self, job: Handle, rule: &Rule, now: Timestamp) {
        self.catch_up(job, now);
        if rule.options.is_too_late(self.schedule.view(job).due(), now) {
            let allowed = duration::format(rule.options.max_late.unwrap_or_default());
            self.give_up(job, &format!("expired: it could not start within {allowed} of its time"), now);
        } else {
            // A later occurrence is still in time.
            self.schedule.requeue(job);
        }
    }

    /// Moves a recurring job on to the latest occurrence that it has missed. A retry keeps its own.
    fn catch_up(&mut self, job: Handle, now: Timestamp) {
        if self.schedule.detail(job).is_none() {
            return;
        }
        let view = self.schedule.view(job);
        if let Some(recurrence) = view.recurrence().filter(|_| view.failures() == 0) {
            let time = recurrence.collapse(view.time, now);
            self.schedule.set_time(job, time);
        }
    }

    fn start(&mut self, job: Handle, rule: Arc<Rule>, now: Timestamp, monotonic: Duration) {
        self.catch_up(job, now);
        let view = self.schedule.view(job);
        let run = Run {
            job: Id::unchecked(view.id),
            execution: view.time,
            payload: view.payload().cloned(),
            rule,
            attempt: view.failures().saturating_add(1),
            started_at: now,
            started: monotonic,
            trace: self.ports.telemetry.new_trace(),
            lease: self.leadership.lease.clone(),
        };
        self.schedule.take(job, Place::Running);
        self.runs.open(run.job.clone(), job);
        self.slots.occupy(&run.rule, monotonic);
        if run.rule.options.at_most_once {
            self.start_once_stored(job, run);
        } else {
            self.ports.runner.start(run);
        }
    }
}
