//! Each run from its start to its end: that it starts only when it may, and is stopped only when it should be.

use std::{sync::Arc, time::Duration};

use super::{Checker, storage::Effect};
use crate::{
    application::{
        Scheduler,
        ports::{Attempt, AttemptResult, Finished, Outcome},
    },
    domain::{Id, Job, Missed, Rule, Status, Target},
    simulation::{
        model::{
            Run, Tie,
            lines::{keeps_order, place_in_line},
            occurrences::{self, due},
            outcomes::INTERRUPTED,
        },
        ports::Sighting,
        tally::{count, count_if},
        workload::FOLLOW_UP,
    },
};

const BROKEN_NEED: &str = "not run, since it needs";

impl Checker {
    /// For an attempt that is about to begin, some time after the runner got it.
    pub fn expect_of_this_schedule(&self, attempt: &Attempt) {
        let tie = self.model.runs[&attempt.job].tie;
        assert_ne!(tie, Tie::Orphaned, "a run of an old schedule begins: {}", attempt.job);
    }

    pub(super) fn follow_runs(&mut self, scheduler: &Scheduler, sightings: Vec<Sighting>) {
        // The first thing in a turn is to launch the claims that have been stored.
        self.follow_new_claims(scheduler);
        for sighting in sightings {
            match sighting {
                Sighting::Started(attempt) => self.start(attempt),
                Sighting::Collected(Finished { attempt, outcome }) => self.end(&attempt.job, outcome),
                Sighting::Stopped(id) => {
                    let run = self.model.runs.get_mut(&id).expect("it has started");
                    assert!(run.is_cancelled() || self.is_draining, "stopped without a cause: {id}");
                    run.is_stopped = true;
                }
                Sighting::Ended(id, error) => {
                    match self.model.runs.get(&id).filter(|run| run.end.is_none()) {
                        Some(Run { lease: Some(_), .. }) => self.lapse(&id, error.as_deref()),
                        Some(_) => {
                            assert!(self.is_draining, "an attempt has ended without its runner: {id}");
                            self.end(&id, Outcome::failure(INTERRUPTED));
                            count("cut off");
                        }
                        None => {}
                    }
                }
                Sighting::NotRun(id, reason) => self.fail_without_attempt(&id, reason),
                _ => {}
            }
        }
        self.follow_withdrawn_claims(scheduler);
        for run in self.model.running().filter(|run| run.is_cancelled() && run.lease.is_none()) {
            assert!(run.is_stopped, "cancelled, and not stopped: {}", run.attempt.job);
        }
    }

    /// `admitted` are the jobs whose run has opened in this turn, in order. A start that has to be stored is launched only later.
    pub(super) fn follow_admissions(&mut self, scheduler: &Scheduler, admitted: &[Id]) {
        for id in admitted {
            self.turned_away.forget(id);
            self.note_options(id);
            let has_no_attempt = self.model.own_run(id).is_some_and(|run| run.attempt.number == 0);
            let Some(rule) = self.model.rule_for(id).filter(|_| !has_no_attempt) else { continue };
            let job = &self.model.state.jobs[id];
            assert!(self.may_start(), "admitted by a node that may start nothing: {id}");
            let is_declared = self.model.files.jobs.contains_key(id);
            assert!(is_declared || !job.view().is_from_file(), "admitted while in no file: {id}");
            let latest = occurrences::caught_up(job, self.model.now.wall, rule.options.max_late);
            assert_eq!(job.time, latest, "admitted for an occurrence that it should leave out: {id}");
            // At a ceiling, jobs may wait for room for their errors or results.
            if !self.model.trims().output {
                let mut earlier = self.pace.passed_over(job, rule, &self.model);
                assert_eq!(earlier.find(|other| !self.is_held(other)), None, "{id} is admitted first");
            }
            let mut ahead = self.turned_away.passed_by(job, rule, &self.model);
            assert_eq!(
                ahead.find(|other| !self.is_held(other)),
                None,
                "{id} passes a job that was turned away"
            );
        }
        self.follow_claimers(scheduler, admitted);
    }

    pub(super) fn start(&mut self, attempt: Attempt) {
        let (id, options, now) = (attempt.job.clone(), &attempt.rule.options, self.model.now.wall);
        let stored =
            self.model.state.jobs.get(&id).unwrap_or_else(|| panic!("started, and not stored: {id}"));
        let job = stored.view();
        assert!(!self.model.state.is_held(), "started while everything is held: {id}");
        assert!(self.may_start(), "started by a node that may start nothing: {id}");
        let rule = self.model.rule_for(&id).filter(|rule| !self.model.state.paused.contains(&rule.id));
        assert_eq!(rule, Some(&attempt.rule), "started by the wrong rule: {id}");
        self.expect_no_open_run(&id);
        let is_stored_first = options.at_most_once || attempt.rule.target.is_worker();
        let status = if is_stored_first { Status::Triggered } else { Status::Planned };
        assert!(
            job.status == status && !self.inherited.contains(&id),
            "started while it is stored as {job:?}"
        );
        assert!(!job.has_unmet_needs(), "started before its needs have let it go: {id}");
        assert!(!job.is_paused(), "started while paused: {id}");
        assert!(job.due() <= now, "started early: {id} is for {}, and it is {now}", job.due());
        assert!(options.max_late.is_none_or(|late| now <= job.due().plus(late)), "started too late: {id}");
        assert_eq!(
            (true, job.time, job.run_payload(), job.failures() + 1),
            (self.model.is_triggered(&id), attempt.execution, attempt.payload.as_ref(), attempt.number),
            "started as another job or attempt than clients see: {id}"
        );
        count_traits(&attempt, stored);
        self.model.runs.insert(id.clone(), Run::new(attempt));
        self.pace.started(&self.model.runs[&id].attempt, &self.model);
    }

    /// The scheduler has taken the outcome of the job's attempt.
    pub(super) fn end(&mut self, id: &Id, mut outcome: Outcome) {
        let run = self.model.runs.get_mut(id).expect("it has started");
        if let AttemptResult::Failed(failure) = &mut outcome.result
            && run.is_stopped
        {
            failure.error = INTERRUPTED.into();
        }
        self.pace.ended(&run.attempt, &outcome, self.model.now);
        if outcome.is_withdrawn() {
            self.model.runs.remove(id);
            // It may be admitted again in this very turn, which clients cannot see.
            return self.note_options(id);
        }
        run.end = Some((outcome, self.model.now.wall));
        self.turned_away.ended(&self.model.runs[id], &self.model);
    }

    /// For a record that has been applied. `old` is its job as it was before.
    pub(super) fn tie_run(&mut self, id: &Id, old: Option<&Job>, effect: Effect) {
        if let Effect::FollowUp(followed) = &effect {
            self.model.runs.remove(followed);
        }
        if matches!(effect, Effect::Replace | Effect::Cancel | Effect::FollowUp(_)) {
            self.turned_away.forget(id);
            self.unmatched_since.remove(id);
        }
        let Some(run) = self.model.runs.get_mut(id) else { return };
        match effect {
            Effect::End => _ = self.model.runs.remove(id),
            Effect::Revise => run.is_revised |= run.end.is_some(),
            Effect::Replace | Effect::FollowUp(_) if run.tie == Tie::Own => run.tie = Tie::Replaced,
            Effect::Cancel if !run.is_cancelled() => {
                let job = &self.model.state.jobs[id];
                // An attempt was handed back meanwhile, and this run is for the occurrence that the cancel leaves.
                let is_later = job.status == Status::Planned && old.is_some_and(|old| old.time >= job.time);
                run.tie = match run.tie {
                    Tie::Own if is_later => Tie::Replaced,
                    Tie::Own => Tie::Cancelled(job.view().last_run_at().unwrap()),
                    tie if run.end.is_some() => tie,
                    _ => Tie::Dropped,
                };
            }
            _ => {}
        }
    }

    /// While storage is at rest.
    pub(super) fn expect_runs_stored(&self) {
        for (id, job) in &self.model.state.jobs {
            let run = self.model.runs.get(id);
            assert!(run.is_none_or(|run| !run.amends(job)), "a cancelled attempt's end is lost: {id}");
            let is_its = |run: &&Run| run.tie == Tie::Own || self.inherited.contains(id);
            let is_running = run.filter(is_its).is_some_and(|run| run.end.is_none());
            assert!(
                is_running || !self.model.is_triggered(id),
                "triggered, and nothing is under way: {job:?}"
            );
            let is_loose = job.view().recurrence().is_some() && job.view().may_catch_up();
            assert!(
                !(is_running && is_loose && job.status == Status::Planned),
                "a start is not stored: {id}"
            );
        }
    }

    fn note_options(&mut self, id: &Id) {
        let detail = self.model.state.jobs.get(id).and_then(|job| job.detail.as_ref());
        self.admitted_options.insert(id.clone(), detail.map(|it| it.options.clone()).unwrap_or_default());
    }

    fn expect_no_open_run(&self, id: &Id) {
        let Some(run) = self.model.runs.get(id) else { return };
        assert!(run.end.is_some(), "running twice at once: {id}");
        let is_unstored = run.tie == Tie::Own || run.amends(&self.model.state.jobs[id]);
        assert!(!is_unstored, "run again before its outcome was stored: {id}");
    }

    fn fail_without_attempt(&mut self, id: &Id, reason: String) {
        let (job, rule, now) = (&self.model.state.jobs[id], self.model.rule_for(id), self.model.now.wall);
        let cause = ["no rule matches", "expired", INTERRUPTED, BROKEN_NEED]
            .into_iter()
            .find(|it| reason.starts_with(it));
        let has_cause = match (cause, rule) {
            (Some(INTERRUPTED), _) => self.inherited.contains(id) && job.view().claim().is_none(),
            _ if job.status != Status::Planned || job.view().is_paused() || !self.may_start() => false,
            (Some(BROKEN_NEED), _) => self.may_fail_for_needs(job, &reason),
            _ if job.view().has_unmet_needs() => false,
            (Some("expired"), _)
                if occurrences::missed(job) == Some(Missed::Skip)
                    && now > due(job, job.time).plus(Duration::from_secs(60)) =>
            {
                true
            }
            (Some("expired"), Some(rule)) => {
                let since = if keeps_order(rule) { place_in_line(job) } else { job.view().due() };
                rule.options.max_late.is_some_and(|late| now > since.plus(late))
            }
            (Some("no rule matches"), None) => {
                self.unmatched_since.get(id).is_some_and(|at| at.plus(self.model.settings.rule_wait) < now)
            }
            _ => false,
        };
        assert!(has_cause, "failed without a cause, as {reason}: {job:?}");
        self.expect_no_open_run(id);
        count(cause.unwrap());
        // Such a run is followed up by the rule that matches when its outcome is written.
        let unknown = || Arc::new(Rule::new(Id::default(), Id::default(), Target::Worker));
        let attempt = Attempt {
            job: id.clone(),
            execution: job.time,
            payload: job.view().run_payload().cloned(),
            rule: rule
                .filter(|_| matches!(cause, Some("expired" | BROKEN_NEED)))
                .cloned()
                .unwrap_or_else(unknown),
            number: 0,
            due: None,
            started_at: now,
            started: Duration::ZERO,
            trace: None,
            origin: None,
            lease: None,
        };
        let end = Some((Outcome::failure(reason), now));
        self.model.runs.insert(id.clone(), Run { end, ..Run::new(attempt) });
    }
}

fn count_traits(attempt: &Attempt, job: &Job) {
    let Rule { options, target, .. } = &*attempt.rule;
    count("run");
    count_if(options.at_most_once, "run at most once");
    count_if(target.is_broker(), "run on a broker");
    count_if(target.is_webhook(), "run by webhook");
    count_if(target.is_worker() && job.view().recurrence().is_some(), "claim of a recurring job");
    count_if(attempt.execution.0 % 1_000_000_000 == 0, "run by cron");
    count_if(due(job, job.time) > job.time, "run with jitter");
    count_if(
        occurrences::latest_due(job, attempt.started_at) > job.time && job.view().may_catch_up(),
        "made up",
    );
    count_if(attempt.payload.as_ref() != job.view().payload(), "run with an earlier payload");
    count_if(attempt.job.starts_with(FOLLOW_UP), "run of a follow-up");
    count_if(options.key_concurrency.is_some(), "run by key");
    count_if(options.key_spacing.is_some(), "run at a key's rate");
    count_if(job.view().priority() > 0, "run with a priority");
    count_if(attempt.number > 2, "third attempt");
    count_if(
        attempt.number > 1 && target.url().is_some() && !options.is_given("retries"),
        "retry by default",
    );
}
