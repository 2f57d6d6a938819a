//! How many attempts go at once and how often: never more than the rules allow, and never fewer.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{Census, Moment, model::Model};
use crate::{
    application::{Settings, ports::Run},
    domain::{Id, Rule, Status},
};

/// A start may make up for a timer that was this late for the one before.
const TIMER_SLACK: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Pace {
    /// With the setting of its job.
    running: BTreeMap<Id, (Run, u64)>,
    /// Ids that may still have a run open, since storage has been busy from when they had one.
    unsettled: BTreeSet<Id>,
    /// By the monotonic clock: each rule's last start that its rate held apart.
    last_starts: BTreeMap<Id, Duration>,
    /// The last time that a job of each rule may have been let through.
    last_admissions: BTreeMap<Id, Duration>,
}

impl Pace {
    pub fn started(&mut self, run: &Run, setting: u64, now: Moment, settings: &Settings) {
        let (id, rule) = (&run.job, &*run.rule);
        assert!(
            self.running.insert(id.clone(), (run.clone(), setting)).is_none(),
            "running twice at once: {id}"
        );
        let most = rule.options.concurrency.map_or(usize::MAX, |most| most.get() as usize);
        assert!(
            self.count(|other| other.id == rule.id) <= most,
            "more at once than the concurrency of {}",
            rule.id
        );
        assert!(
            self.count(|other| other.target.takes_worker()) <= settings.workers,
            "more at once than workers"
        );
        self.last_admissions.insert(rule.id.clone(), now.monotonic);
        if let Some(spacing) = rule.options.spacing
            && let Some(last) = self.last_starts.insert(rule.id.clone(), now.monotonic)
        {
            assert!(
                now.monotonic - last + TIMER_SLACK >= spacing,
                "started sooner than the rate of {}",
                rule.id
            );
        }
    }

    /// Returns the setting of the job that the attempt was for.
    pub fn ended(&mut self, run: &Run) -> u64 {
        self.running.remove(&run.job).expect("it has started").1
    }

    pub fn forget_rate(&mut self, rule: &str) {
        self.last_starts.remove(rule);
    }

    /// After each turn.
    pub fn observe(&mut self, census: &Census, model: &Model, now: Moment, storage_rests: bool) {
        if storage_rests {
            self.unsettled.clear();
        }
        self.unsettled.extend(self.running.keys().cloned());
        for (id, job) in census.jobs.iter().filter(|(_, job)| job.status == Status::Triggered) {
            self.unsettled.insert(id.clone());
            let setting = self.running.get(id).map(|(_, setting)| *setting);
            let is_running = setting == Some(model.jobs[id].setting);
            assert!(is_running || !storage_rests, "triggered, and nothing is under way: {job:?}");
            if let Some(view) = model.rule_for(id).filter(|_| !is_running) {
                self.last_admissions.insert(view.rule.id.clone(), now.monotonic);
            }
        }
    }

    /// A job that is due, and that nothing holds back.
    pub fn overdue<'a>(
        &self,
        census: &'a Census,
        model: &Model,
        now: Moment,
        settings: &Settings,
    ) -> Option<&'a Id> {
        if self.unsettled.len() >= settings.bounds.scaled(usize::MAX, 2) {
            return None;
        }
        let due =
            census.jobs.values().filter(|job| job.status == Status::Planned && job.view().due() <= now.wall);
        let mut free = due.map(|job| &job.id).filter(|id| !self.unsettled.contains(*id));
        free.find(|id| {
            model.rule_for(id).is_none_or(|view| !view.paused && self.has_room(&view.rule, now, settings))
        })
    }

    fn has_room(&self, rule: &Rule, now: Moment, settings: &Settings) -> bool {
        // Any of these may hold a place for a start that is being stored.
        let unseen = self.unsettled.len() - self.running.len();
        let own = self.count(|other| other.id == rule.id) + unseen;
        let busy = self.count(|other| other.target.takes_worker()) + unseen;
        let share = match rule.options.concurrency {
            Some(most) => most.get() as usize,
            None if rule.target.takes_worker() => {
                (settings.workers.saturating_sub(busy.saturating_sub(own) + unseen) / 2).max(1)
            }
            None => usize::MAX,
        };
        let next_start = rule.options.spacing.zip(self.last_admissions.get(&rule.id));
        own < share
            && (busy < settings.workers || !rule.target.takes_worker())
            && next_start.is_none_or(|(spacing, last)| *last + spacing <= now.monotonic)
    }

    fn count(&self, counts: impl Fn(&Rule) -> bool) -> usize {
        self.running.values().filter(|(run, _)| counts(&run.rule)).count()
    }
}
