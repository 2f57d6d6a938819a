//! Starting the jobs that are due. Lanes take turns, and each turn is bounded.

use std::{sync::Arc, time::Duration};

use super::{Deadline, Moment, Ports, gate::Gate, postponed::Postponed, runs::Runs};
use crate::{
    application::{
        Allowance, Bounds, Cost, Schedule,
        ports::{Lease, Run},
        schedule::{Handle, LaneId, Place},
    },
    domain::{Id, Rule, Timestamp, duration},
};

/// Jobs of one rule that are handled before the next rule has its go.
const JOBS_PER_VISIT: usize = 128;
/// Lanes that one turn wakes for their time.
const ALARMS_PER_TURN: usize = 512;

/// Keeps the timer's ticks a frame apart.
pub struct Frames {
    length: Duration,
    /// By the monotonic clock: when the timer may next tick.
    next: Duration,
}

/// One turn's dispatching, with all that it may change.
pub struct Dispatch<'a> {
    pub schedule: &'a mut Schedule,
    pub runs: &'a mut Runs,
    pub gate: &'a mut Gate,
    pub postponed: &'a mut Postponed,
    pub ports: &'a mut Ports,
    pub lease: Option<&'a Arc<dyn Lease>>,
    pub bounds: Bounds,
    pub now: Moment,
}

impl Frames {
    pub fn new(framerate: u16) -> Self {
        Self { length: Duration::from_secs(1) / u32::from(framerate), next: Duration::ZERO }
    }

    /// Asks for a turn at `alarm`, or at the end of the current frame if that is later.
    pub fn wake_for(&self, alarm: Timestamp, now: Moment, deadline: &mut Deadline) {
        let frame_left = self.next.saturating_sub(now.monotonic);
        if !frame_left.is_zero() && alarm < now.wall.plus(frame_left) {
            deadline.or_monotonic(Some(self.next));
        } else {
            deadline.or_wall(Some(alarm));
        }
    }
}

impl Dispatch<'_> {
    pub fn run(&mut self, frames: &mut Frames) {
        if self.schedule.lanes.ring(self.now.wall, self.bounds.count(ALARMS_PER_TURN)) {
            frames.next = self.now.monotonic + frames.length;
        }
        for lane in self.gate.take_woken(&self.runs.take_freed(), self.runs.loads(), self.now.monotonic) {
            self.schedule.lanes.activate(lane);
        }
        let mut allowance = Allowance::of_slice(self.bounds);
        while !allowance.is_spent() {
            if let Some(lane) = self.gate.next_served(self.runs.loads()) {
                self.schedule.lanes.activate_first(lane);
            }
            let Some(lane) = self.schedule.lanes.next_visit() else { break };
            let again = self.visit(lane, &mut allowance);
            self.schedule.lanes.end_visit(lane, again);
        }
    }

    /// Returns whether the lane has more that needs no waiting.
    fn visit(&mut self, lane: LaneId, allowance: &mut Allowance) -> bool {
        // No more are started than could be promoted, so the earliest jobs are always among the due.
        let most = self.bounds.count(JOBS_PER_VISIT);
        let promoted = self.schedule.promote(lane, self.now.wall, most);
        allowance.spend(Cost::LOOK * (1 + promoted));
        let earliest_stray = self.schedule.earliest_stray(lane, allowance);
        for _ in 0..most {
            let Some((since, job)) = self.schedule.lanes.first_due(lane) else { return promoted == most };
            if since > self.now.wall {
                // The clock went back. The next visit returns the job to the future.
                return true;
            }
            if earliest_stray.is_some_and(|stray| stray < since) {
                self.schedule.await_strays(lane);
                return promoted == most;
            }
            allowance.spend(Cost::STEP + Cost::of_recurrence(self.schedule.detail(job)));
            if !self.handle_due(lane, job, since, allowance) {
                return promoted == most;
            }
            if allowance.is_spent() {
                break;
            }
        }
        true
    }

    /// Returns false if the job, and so its lane, has to wait.
    fn handle_due(&mut self, lane: LaneId, job: Handle, since: Timestamp, allowance: &mut Allowance) -> bool {
        if self.schedule.is_moving() && self.schedule.correct_lane(job) {
            return true;
        }
        let rule = self.schedule.lanes.rule(lane).map(|rule| &**rule);
        let own = self.runs.loads().of(rule);
        if !self.gate.admits_run(lane, rule, own, self.runs.loads()) {
            self.schedule.lanes.block(lane);
            return false;
        }
        if self.runs.is_open(self.schedule.id(job)) {
            self.schedule.take(job, Place::Parked);
            return true;
        }
        let Some(rule) = self.schedule.lanes.rule(lane).cloned() else {
            self.catch_up(job);
            self.runs.give_up(job, None, "no rule matches this job's id", self.schedule, self.ports);
            return true;
        };
        if rule.options.is_too_late(since, self.now.wall) {
            self.expire(job, rule);
            return true;
        }
        if self.postponed.takes(job, &rule, self.schedule) {
            return true;
        }
        let is_admitted = self.gate.admits_attempt(lane, &rule, own, self.runs.loads(), self.now.monotonic);
        if is_admitted {
            // A rule's first message or webhook may need a thread too.
            if rule.target.takes_thread() || own.attempts == 0 {
                allowance.spend(Cost::THREAD);
            }
            self.start(job, rule);
        }
        is_admitted
    }

    fn expire(&mut self, job: Handle, rule: Arc<Rule>) {
        self.catch_up(job);
        if rule.options.is_too_late(self.schedule.view(job).due(), self.now.wall) {
            let allowed = duration::format(rule.options.max_late.unwrap_or_default());
            let reason = format!("expired: it could not start within {allowed} of its time");
            self.runs.give_up(job, Some(rule), &reason, self.schedule, self.ports);
        } else {
            // A later occurrence is still in time.
            self.schedule.requeue(job);
        }
    }

    /// Moves a recurring job on to the latest occurrence that it has missed. A retry keeps its own.
    fn catch_up(&mut self, job: Handle) {
        if self.schedule.detail(job).is_none() {
            return;
        }
        let view = self.schedule.view(job);
        if let Some(recurrence) = view.recurrence().filter(|_| view.failures() == 0) {
            let time = recurrence.collapse(view.time, self.now.wall);
            self.schedule.set_time(job, time);
        }
    }

    fn start(&mut self, job: Handle, rule: Arc<Rule>) {
        self.catch_up(job);
        let view = self.schedule.view(job);
        let run = Run {
            job: Id::unchecked(view.id),
            execution: view.time,
            payload: view.payload().cloned(),
            rule,
            attempt: view.failures().saturating_add(1),
            started_at: self.now.wall,
            started: self.now.monotonic,
            trace: self.ports.telemetry.new_trace(),
            lease: self.lease.cloned(),
        };
        if !run.rule.options.has_slow_rate() {
            self.gate.note_start(&run);
        }
        self.runs.start(job, run, self.schedule, self.ports);
    }
}
