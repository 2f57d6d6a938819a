//! Telling a client why a job has not started.

use super::{Dispatcher, gate::Obstacle};
use crate::{
    application::{
        api::Waiting,
        ports::Moment,
        scheduler::runs::{Runs, is_suspect, places_for},
        state::{Handle, Key, Place, Schedule},
    },
    domain::Status,
};

impl Dispatcher {
    /// `None` for a job that is not planned, not due, or about to start.
    pub fn why_waiting(
        &self,
        job: Handle,
        schedule: &Schedule,
        runs: &Runs,
        may_start: bool,
        now: Moment,
    ) -> Option<Waiting> {
        let unpacked = schedule.job(job);
        let view = unpacked.view();
        let rule = schedule.rule_for(view.id).map(|rule| &**rule);
        let is_for_later = || view.time > now.wall && view.needs().all(|need| schedule.has_finished(need));
        if view.waits_for_needs() && !view.is_paused() && !schedule.lanes.is_held() && !is_for_later() {
            Some(Waiting::Needs)
        } else if view.status != Status::Planned
            || view.time.min(view.due()) > now.wall
            || view.may_catch_up() && view.due() > now.wall
        {
            None
        } else if schedule.lanes.is_held() && view.due() <= now.wall {
            Some(Waiting::Held)
        } else if view.is_paused() || rule.is_some_and(|rule| schedule.rules().is_paused(&rule.id)) {
            Some(Waiting::Paused)
        } else if view.due() > now.wall {
            Some(if view.next_attempt().is_snoozed() { Waiting::Snoozed } else { Waiting::Retry })
        } else if runs.is_open(view.id) {
            Some(Waiting::PreviousRun)
        } else if rule.is_none() {
            Some(Waiting::NoRule)
        } else if !may_start {
            Some(Waiting::Slots)
        } else if schedule.place(job) == Place::Parked
            && is_suspect(view)
            && rule.is_some_and(|rule| self.suspects.has_any_of(&rule.id))
        {
            Some(if runs.workers().are_busy(&rule?.id, now.wall) {
                Waiting::WorkersBusy
            } else {
                Waiting::NoWorker
            })
        } else if schedule.place(job) == Place::Parked {
            Some(if self.postponed.is_empty() { Waiting::Slots } else { Waiting::Memory })
        } else {
            let (rule, loads) = (rule?, runs.loads());
            let is_large = places_for(rule, view.run_payload()) > 1;
            let obstacle = self.gate.obstacle(rule, is_large, loads, now.monotonic).map(Obstacle::as_shown);
            let key = Key::of(&rule.pattern, view.id);
            let is_held = self.gate.is_key_full(key, rule, loads, now.monotonic)
                || self.gate.next_start_of_key(key, rule, now.monotonic).is_some();
            let key = (rule.has_keys() && is_held).then_some(Waiting::Key);
            let unclaimed = rule.target.is_worker() && self.claimers.next(rule, |_| true).is_none();
            // A rule with a rate may be due for its next start at this very moment.
            let first = schedule.lane_of(rule).and_then(|lane| schedule.lanes.first_in_line(lane, view.id));
            let is_behind_retry =
                rule.keeps_order() && first.and_then(|first| schedule.retry_at(first)) > Some(now.wall);
            key.or(is_behind_retry.then_some(Waiting::Order))
                .or(obstacle)
                .or(unclaimed.then(|| {
                    if runs.workers().are_busy(&rule.id, now.wall) {
                        Waiting::WorkersBusy
                    } else {
                        Waiting::NoWorker
                    }
                }))
                .or(rule.options.spacing.map(|_| Waiting::Rate))
        }
    }
}
