//! The replies that only look at the schedule and the runs.

use std::ops::Bound;

use super::{claimers::Claimers, gate::Gate, runs::Runs, settings::Ports, tallies::Tallies};
use crate::{
    application::{
        command::Reply,
        schedule::{Handle, Key, Place, Schedule},
        views::{JobReport, RuleState, RuleView, Waiting},
    },
    domain::{Id, Job, Rule, Scope, Status},
};

pub struct Reads<'a> {
    pub schedule: &'a Schedule,
    pub runs: &'a Runs,
    pub gate: &'a Gate,
    pub claimers: &'a Claimers,
    pub tallies: &'a Tallies,
    pub ports: &'a Ports,
    pub may_start: bool,
}

pub fn brief(schedule: &Schedule, id: &str) -> Reply {
    schedule.find(id).map_or(Reply::NotFound, |job| Reply::Brief(schedule.status(job), schedule.time(job)))
}

impl Reads<'_> {
    /// An attempt whose job was removed stands in for it.
    pub fn job(&self, id: &Id, namespace: &Id) -> Reply {
        let (handle, rule) = (self.schedule.find(id), self.schedule.rule_for(id));
        let stand_in = || {
            let begun = self.runs.attempt(id)?;
            let job = Job::with_options(id.clone(), begun.execution, begun.payload.clone(), None);
            Some(Job { status: Status::Triggered, ..job })
        };
        let Some(mut job) = handle.map(|job| self.schedule.job(job).into_job()).or_else(stand_in) else {
            return Reply::NotFound;
        };
        let scope = Scope { namespace: namespace.clone(), ..Scope::default() };
        for attempt in job.detail.iter_mut().flat_map(|detail| &mut detail.history) {
            let rule = self.schedule.rules().get(&attempt.rule);
            if !scope.reaches(&attempt.rule) || rule.is_some_and(|rule| !scope.reaches_rule(rule)) {
                attempt.rule = Id::default();
            }
        }
        Reply::Job(Box::new(JobReport {
            job,
            rule: self.rule_for(id, namespace),
            waiting: handle.and_then(|job| self.waiting(job, rule.map(|rule| &**rule))),
            running: self.runs.running(id, &*self.ports.runner),
        }))
    }

    pub fn rule(&self, id: &str, is_for_reader: bool) -> Reply {
        let rules = self.schedule.rules();
        let view = rules.get(id).map(|rule| self.with_state(rules.view(rule)));
        view.map_or(Reply::NotFound, |view| Reply::Rule(if is_for_reader { view.for_reader() } else { view }))
    }

    pub fn with_state(&self, view: RuleView) -> RuleView {
        RuleView { state: self.state(&view.rule), ..view }
    }

    /// Of so many rules by id from `start` on, those that the scope reaches.
    pub fn states(&self, scope: &Scope, start: Bound<&str>, most: usize) -> Vec<(Id, RuleState)> {
        let rules = self.schedule.rules().from(start).take(most);
        rules
            .filter(|rule| scope.reaches_rule(rule))
            .map(|rule| (rule.id.clone(), self.state(rule)))
            .collect()
    }

    /// As `JobReport::rule`.
    pub fn rule_for(&self, job: &str, namespace: &str) -> Option<Option<Id>> {
        let rule = self.schedule.rule_for(job);
        let scope = Scope { namespace: Id::unchecked(namespace), ..Scope::default() };
        rule.is_none_or(|rule| scope.reaches_rule(rule)).then(|| rule.map(|rule| rule.id.clone()))
    }

    fn state(&self, rule: &Rule) -> RuleState {
        RuleState {
            is_from_file: self.schedule.rules().is_from_file(&rule.id),
            pending: self.schedule.pending_of(rule),
            running: self.runs.loads().of(Some(rule)).attempts as u64,
            claimers: self.claimers.count(&rule.id) as u64,
            ..self.tallies.of(&rule.id, self.ports.clock.monotonic())
        }
    }

    fn waiting(&self, job: Handle, rule: Option<&Rule>) -> Option<Waiting> {
        let unpacked = self.schedule.job(job);
        let (view, now) = (unpacked.view(), self.ports.now());
        if view.status != Status::Planned
            || view.time.min(view.due()) > now.wall
            || view.may_catch_up() && view.due() > now.wall
        {
            None
        } else if view.is_paused() || rule.is_some_and(|rule| self.schedule.rules().is_paused(&rule.id)) {
            Some(Waiting::Paused)
        } else if view.due() > now.wall {
            Some(Waiting::Retry)
        } else if self.runs.is_open(view.id) {
            Some(Waiting::PreviousRun)
        } else if rule.is_none() {
            Some(Waiting::NoRule)
        } else if !self.may_start || self.schedule.place(job) == Place::Parked {
            Some(Waiting::Slots)
        } else {
            let (rule, loads) = (rule?, self.runs.loads());
            let obstacle = self.gate.obstacle(rule, loads, now.monotonic);
            let key = loads.is_full(Key::of(&rule.pattern, view.id), rule).then_some(Waiting::Key);
            let unclaimed = rule.target.is_worker() && self.claimers.next(rule).is_none();
            // A rule with a rate may be due for its next start at this very moment.
            let first =
                self.schedule.lane_of(rule).and_then(|lane| self.schedule.lanes.first_in_line(lane, view.id));
            let is_behind_retry =
                rule.keeps_order() && first.and_then(|first| self.schedule.retry_at(first)) > Some(now.wall);
            key.or(is_behind_retry.then_some(Waiting::Order))
                .or(obstacle)
                .or(unclaimed.then_some(Waiting::NoWorker))
                .or(rule.options.spacing.map(|_| Waiting::Rate))
        }
    }
}
