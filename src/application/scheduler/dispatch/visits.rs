//! Starting the jobs that are due. Lanes take turns, and each turn is bounded.

use std::sync::Arc;

use super::{
    Dispatcher,
    gate::{Obstacle, Shared},
};
use crate::{
    application::{
        bounds::Bounds,
        ports::{Attempt, Lease, Moment, Ports},
        scheduler::runs::{Runs, Ticket, is_suspect, places_for, remember_passed_over},
        slices::{Allowance, Cost},
        state::{Handle, LaneId, Place, Rank, Schedule, UNMATCHED},
    },
    domain::{Id, Rule, Timestamp, Trace, duration},
};

/// Jobs of one rule that are handled before the next rule has its go.
pub(super) const JOBS_PER_VISIT: usize = 128;
/// Lanes that one turn wakes for their time.
const ALARMS_PER_TURN: usize = 512;

/// One turn's dispatching, with all that it may change.
pub struct Dispatch<'a> {
    pub schedule: &'a mut Schedule,
    pub runs: &'a mut Runs,
    pub dispatcher: &'a mut Dispatcher,
    /// Whether a job is about to be changed or cancelled for what the files say, and so must not start.
    pub is_held: &'a dyn Fn(Handle, &Schedule) -> bool,
    pub ports: &'a mut Ports,
    pub lease: Option<&'a Arc<dyn Lease>>,
    pub bounds: Bounds,
    pub now: Moment,
    /// A worker that claims from several rules is being given the best of their jobs.
    pub is_choosing: bool,
}

/// What has come of a look at a lane's next job.
#[derive(PartialEq)]
pub(super) enum Look {
    /// The job has started, or has been dealt with in another way.
    Taken,
    /// The lane has nothing to start until something wakes it.
    Waits,
    /// The lane needs another visit before anything can start.
    Later,
}

impl Dispatch<'_> {
    pub fn run(&mut self, is_full_of_errors: bool) {
        self.dispatcher.release(
            is_full_of_errors,
            Allowance::of_slice(self.bounds),
            self.runs,
            self.schedule,
        );
        self.wake_lanes();
        self.visit_lanes();
        self.dispatcher.claimers.answer(self.now.monotonic, self.schedule);
        self.dispatcher.unmatched_warning.give(self.schedule, self.now.monotonic);
    }

    /// Activates the lanes whose time has come, and those that have waited for something that is free now.
    fn wake_lanes(&mut self) {
        if self.schedule.lanes.ring(self.now.wall, self.bounds.count(ALARMS_PER_TURN)) {
            self.dispatcher.frames.begin(self.now.monotonic);
        }
        for lane in
            self.dispatcher.gate.take_woken(&self.runs.take_freed(), self.runs.loads(), self.now.monotonic)
        {
            self.schedule.lanes.activate(lane);
        }
        self.dispatcher.gate.quota_lines.note_freed(self.runs.take_freed_namespaces());
        let (rates, most) = (&mut self.dispatcher.gate.key_rates, self.bounds.count(ALARMS_PER_TURN));
        rates.forget_passed(4 * most, self.now.monotonic);
        let rested = std::iter::from_fn(|| rates.next_woken(self.now.monotonic)).take(most);
        let freed = self.runs.take_freed_keys().into_iter();
        let freed = freed.filter_map(|(pattern, key)| Some((self.schedule.rules().lane_of(&pattern)?, key)));
        for (lane, key) in freed.chain(rested).collect::<Vec<_>>() {
            if self.schedule.lanes.keys(lane).is_some_and(|keys| keys.wake(key)) {
                self.schedule.lanes.activate(lane);
            }
        }
    }

    fn visit_lanes(&mut self) {
        let mut allowance = Allowance::of_slice(self.bounds);
        while !allowance.is_spent() {
            if let Some(lane) = self.dispatcher.gate.next_served(self.runs.loads(), self.now.monotonic) {
                self.schedule.lanes.activate_first(lane);
            }
            let Some(lane) = self.schedule.lanes.next_visit() else { break };
            let again = self.visit(lane, &mut allowance);
            self.schedule.lanes.end_visit(lane, again);
        }
    }

    /// Returns whether the lane has more that needs no waiting.
    fn visit(&mut self, lane: LaneId, allowance: &mut Allowance) -> bool {
        let most = self.bounds.count(JOBS_PER_VISIT);
        let promoted = self.schedule.promote(lane, self.now.wall, most);
        allowance.spend(Cost::LOOK * (1 + promoted));
        let misplaced = self.schedule.earliest_misplaced(lane, allowance);
        for _ in 0..most {
            match self.take_next(lane, misplaced, allowance) {
                Look::Taken if !allowance.is_spent() => {}
                Look::Taken | Look::Later => break,
                // Starts may have left room for more keys.
                Look::Waits => return promoted == most || self.can_promote(lane),
            }
        }
        true
    }

    fn can_promote(&self, lane: LaneId) -> bool {
        lane != UNMATCHED && self.schedule.lanes.next_promotion(lane, self.now.wall).is_some()
    }

    /// `misplaced` is what `Schedule::earliest_misplaced` says of the lane.
    pub(super) fn take_next(
        &mut self,
        lane: LaneId,
        misplaced: Option<Timestamp>,
        allowance: &mut Allowance,
    ) -> Look {
        let now = self.now.wall;
        let Some((since, earliest)) = self.schedule.lanes.first_due(lane) else { return Look::Waits };
        if lane == UNMATCHED && now <= since.plus(self.schedule.lanes.rule_wait) {
            return Look::Waits;
        }
        let rule = self.schedule.lanes.rule(lane);
        let (since, job) = if rule.is_none_or(|rule| rule.options.is_too_late(since, now)) {
            (since, earliest)
        } else {
            let next = match rule.filter(|rule| rule.has_keys()).cloned() {
                Some(rule) => self.next_by_key(lane, &rule, allowance),
                None => self.schedule.lanes.next_due(lane).ok_or(Look::Waits),
            };
            match next {
                Ok((rank, _)) if self.schedule.lanes.is_outranked(lane, rank, now) => return Look::Later,
                Ok((rank, job)) => (rank.time, job),
                Err(look) => return look,
            }
        };
        allowance.spend(Cost::STEP + self.schedule.recurrence_cost(job));
        if since > now {
            // The clock went back.
            self.schedule.requeue(job);
            return Look::Taken;
        }
        if misplaced.is_some_and(|time| time < since || time <= now && self.schedule.has_priorities()) {
            self.schedule.await_misplaced(lane);
            return Look::Waits;
        }
        if self.handle_due(lane, job, since, allowance) { Look::Taken } else { Look::Waits }
    }

    /// The first job of the key whose turn it is.
    fn next_by_key(
        &mut self,
        lane: LaneId,
        rule: &Rule,
        allowance: &mut Allowance,
    ) -> Result<(Rank, Handle), Look> {
        loop {
            let keys = self.schedule.lanes.keys(lane).ok_or(Look::Waits)?;
            let (key, rank, job) = keys.next().ok_or(Look::Waits)?;
            allowance.spend(Cost::STEP);
            if self.dispatcher.gate.is_key_full(key, rule, self.runs.loads(), self.now.monotonic) {
                keys.rest(key);
            } else if let Some(until) = self.dispatcher.gate.next_start_of_key(key, rule, self.now.monotonic)
            {
                keys.rest(key);
                self.dispatcher.gate.key_rates.wait(until, lane, key);
            } else {
                return Ok((rank, job));
            }
            if allowance.is_spent() {
                return Err(Look::Later);
            }
        }
    }

    /// Returns false if the job, and so its lane, has to wait.
    fn handle_due(&mut self, lane: LaneId, job: Handle, since: Timestamp, allowance: &mut Allowance) -> bool {
        if self.schedule.is_moving() && self.schedule.correct_lane(job) {
            return true;
        }
        let rule = self.schedule.lanes.rule(lane).map(|rule| &**rule);
        if self.dispatcher.gate.lacks_place(rule, self.runs.loads()) {
            let obstacle = Obstacle::Share(Shared::OpenRuns);
            self.dispatcher.gate.wait(lane, rule, obstacle, false, self.runs.loads(), self.now.monotonic);
            self.schedule.lanes.block(lane);
            return false;
        }
        if self.runs.is_open(self.schedule.id(job)) || (self.is_held)(job, self.schedule) {
            self.schedule.take(job, Place::Parked);
            return true;
        }
        let rule = self.schedule.lanes.rule(lane).cloned();
        let is_expired = rule.as_ref().is_some_and(|rule| rule.options.is_too_late(since, self.now.wall));
        // Under a rule that keeps order, a retrying job is queued at its first time, so its retry may not be due yet.
        if let Some(at) = self.schedule.retry_at(job).filter(|at| *at > self.now.wall && !is_expired) {
            if rule.is_some_and(|rule| rule.keeps_order()) {
                let id = Id::unchecked(self.schedule.id(job));
                return self.schedule.lanes.await_retry(lane, &id, at);
            }
            self.schedule.requeue(job);
            return true;
        }
        let Dispatcher { postponed, tallies, .. } = self.dispatcher;
        let takes_room = || is_expired || rule.as_ref().is_none_or(|rule| tallies.will_take_room(&rule.id));
        let full = postponed.full_for(job, self.schedule).filter(|_| takes_room());
        if full.is_some_and(|full| postponed.takes(job, full, self.schedule)) {
            return true;
        }
        let Some(rule) = rule else {
            if self.catch_up(job, None, allowance) {
                let waited = duration::format(self.schedule.lanes.rule_wait);
                let reason = format!("no rule matches this job's id, and it has waited {waited} for one");
                self.runs.give_up(job, None, &reason, self.schedule, self.ports);
            }
            return true;
        };
        if is_expired {
            self.expire(job, rule, allowance);
            // If the job is in time after all, it has been queued anew, and later ones must not pass it.
            self.schedule.promote(lane, self.now.wall, 1);
            return true;
        }
        let mut claimer = None;
        if rule.target.is_worker() {
            let is_kept_apart =
                self.schedule.retry_at(job).is_some() && is_suspect(self.schedule.job(job).view());
            let may_have_it = |worker: &Id| !is_kept_apart || !self.runs.holds_suspect(worker);
            claimer = self.dispatcher.claimers.next(&rule, may_have_it).map(|(ticket, _)| ticket);
            if claimer.is_none() {
                let others_can_pass =
                    is_kept_apart && self.dispatcher.claimers.next(&rule, |_| true).is_some();
                if others_can_pass {
                    self.dispatcher.suspects.set_aside(job, &rule.id, self.schedule);
                }
                return others_can_pass;
            }
        }
        let claimer_of_several = claimer
            .filter(|ticket| !self.is_choosing && !self.dispatcher.claimers.request(*ticket).also.is_empty());
        let (gate, loads, now) = (&mut self.dispatcher.gate, self.runs.loads(), self.now.monotonic);
        let is_large =
            gate.heeds_payloads(loads) && places_for(&rule, self.schedule.job(job).view().run_payload()) > 1;
        if let Some(obstacle) = gate.obstacle(&rule, is_large, loads, now) {
            gate.wait(lane, Some(&rule), obstacle, is_large, loads, now);
            return false;
        }
        if let Some(ticket) = claimer_of_several {
            self.serve_from_several(ticket, allowance);
            return true;
        }
        let own = loads.of(Some(&rule));
        // A rule's first message or webhook may need a thread too.
        if rule.target.takes_thread() || own.attempts == 0 && !rule.target.is_worker() {
            allowance.spend(Cost::THREAD);
        }
        if self.catch_up(job, Some(&rule), allowance) {
            self.dispatcher.gate.note_admission(&rule, self.schedule.id(job), self.runs.loads(), now);
            self.start(job, rule, claimer);
        }
        true
    }

    fn expire(&mut self, job: Handle, rule: Arc<Rule>, allowance: &mut Allowance) {
        if !self.catch_up(job, Some(&rule), allowance) {
            return;
        }
        let unpacked = self.schedule.job(job);
        let since = if rule.keeps_order() { unpacked.view().place_in_line() } else { unpacked.view().due() };
        if rule.options.is_too_late(since, self.now.wall) {
            let allowed = duration::format(rule.options.max_late.unwrap_or_default());
            let reason = format!("expired: it could not start within {allowed} of its time");
            self.dispatcher.tallies.note_failure(&rule.id, self.now.monotonic);
            self.runs.give_up(job, Some(rule), &reason, self.schedule, self.ports);
        } else {
            // A later occurrence is still in time.
            self.schedule.requeue(job);
        }
    }

    /// Moves a recurring job on to the occurrence that it is to run. Returns false if that is none of those that are due.
    fn catch_up(&mut self, job: Handle, rule: Option<&Arc<Rule>>, allowance: &mut Allowance) -> bool {
        if !self.schedule.recurs(job) {
            return true;
        }
        if self.schedule.retime(job) {
            return false;
        }
        let unpacked = self.schedule.job(job);
        let (view, now) = (unpacked.view(), self.now.wall);
        let Some(recurrence) = view.recurrence().filter(|_| view.may_catch_up()) else { return true };
        if recurrence.is_far_behind(view.time, now) {
            allowance.spend_all();
        }
        let Some(time) =
            recurrence.catch_up(view.id, view.time, now, rule.and_then(|rule| rule.options.max_late))
        else {
            let last = recurrence.latest_due(view.id, view.time, now);
            remember_passed_over(view, (view.time, last), rule.map(Arc::as_ref), allowance, self.ports);
            self.schedule.set_time(job, last);
            let reason = "expired: its last occurrence was missed";
            self.runs.give_up(job, rule.cloned(), reason, self.schedule, self.ports);
            return false;
        };
        remember_passed_over(view, (view.time, time), rule.map(Arc::as_ref), allowance, self.ports);
        let is_due = recurrence.due(view.id, time) <= now;
        self.schedule.set_time(job, time);
        if !is_due {
            let job_id = self.schedule.id(job);
            log::info!(job = job_id; "job {job_id} skips what it has missed, and goes on at {time}");
            self.schedule.requeue(job);
        }
        is_due
    }

    fn start(&mut self, job: Handle, rule: Arc<Rule>, claimer: Option<Ticket>) {
        let unpacked = self.schedule.job(job);
        let view = unpacked.view();
        let (trace, origin) =
            match (self.ports.telemetry.new_trace(), view.detail.and_then(|it| it.options.trace())) {
                (None, given) => (given.map(|(given, _)| given), None),
                (Some(own), Some((given, false))) => {
                    (Some(Trace::sampled(given.trace_id, own.span_id)), Some(given))
                }
                (Some(own), given) => (Some(own), given.map(|(given, _)| given)),
            };
        let attempt = Attempt {
            job: Id::unchecked(view.id),
            execution: view.time,
            payload: view.run_payload().cloned(),
            rule,
            number: view.failures().saturating_add(1),
            due: view.late_from(),
            started_at: self.now.wall,
            started: self.now.monotonic,
            trace,
            origin: origin.map(Box::new),
            lease: self.lease.cloned(),
        };
        if !attempt.rule.options.has_slow_rate() {
            self.dispatcher.gate.note_start(&attempt);
        }
        match claimer {
            Some(ticket) => {
                let request = self.dispatcher.claimers.request(ticket);
                let payload_bytes = attempt.payload.as_ref().map_or(0, |payload| payload.json().len());
                let flow = view.detail.map(|detail| detail.options.of_flow()).unwrap_or_default();
                let flow_bytes: usize = flow.iter().map(|(_, text)| text.len()).sum();
                let priority = view.priority();
                self.runs.claim(job, attempt, (priority, flow), (ticket, request), self.schedule);
                self.dispatcher.claimers.note_start(ticket, payload_bytes + flow_bytes);
            }
            None => self.runs.start(job, attempt, self.schedule, self.ports),
        }
    }
}
