//! Which job goes to which worker, and when: in order, never early, and never later than it could.

use std::{collections::BTreeSet, time::Duration};

use super::{
    super::checker::{Census, Moment},
    crew::Caller,
    grants::Grants,
};
use crate::{
    application::{ClaimRequest, Settings},
    domain::{Id, Job, Rule, Status, Token},
};

#[derive(Default)]
pub struct Handouts {
    /// As the last turn left it.
    census: Census,
    tokens: BTreeSet<Token>,
    /// By worker: when a claim was last stored for it.
    served: Vec<(Id, Duration)>,
    /// By the monotonic clock: the last turn after something that may have taken a job back from a claimer.
    disturbed_at: Duration,
    is_disturbed: bool,
}

impl Handouts {
    pub fn disturb(&mut self) {
        self.is_disturbed = true;
    }

    /// After each turn, before its replies.
    pub fn observe(&mut self, census: &Census, callers: &[Caller], grants: &Grants, now: Moment) {
        let has_changed = |job: &Job| grants.changing.contains(&job.id) && job.status == Status::Triggered;
        if std::mem::take(&mut self.is_disturbed)
            || census.rules != self.census.rules
            || self.census.jobs.values().any(has_changed)
        {
            self.disturbed_at = now.monotonic;
        }
        for job in census.jobs.values().filter(|job| job.status == Status::Triggered) {
            let (Some(before), Some(rule)) = (self.census.jobs.get(&job.id), grants.rule(&job.id)) else {
                continue;
            };
            if before.status == Status::Planned {
                assert!(
                    before.view().due() <= now.wall && !census.rules[&rule.id].paused,
                    "handed out early: {job:?}"
                );
                assert_eq!(
                    self.passed_over(before, rule, census, grants),
                    None,
                    "{} is handed out first",
                    job.id
                );
            }
        }
        let claims = census.jobs.values().filter_map(|job| job.view().claim());
        let new: Vec<_> = claims.filter(|claim| self.tokens.insert(claim.token)).collect();
        self.served.extend(new.iter().map(|claim| (claim.worker.clone(), now.monotonic)));
        for claim in new.into_iter().filter(|_| !grants.may_drop) {
            let line = || {
                callers.iter().filter_map(Caller::waiting).filter(|(request, _)| request.rule == claim.rule)
            };
            // One with another lease was made for an earlier request, which failing storage has had refused.
            let is_its =
                |request: &ClaimRequest| (&request.worker, request.lease) == (&claim.worker, claim.lease);
            let Some((_, its_since)) = line().find(|(request, _)| is_its(request)) else { continue };
            let mut ahead = line().filter(|(request, since)| {
                (self.disturbed_at..its_since).contains(since)
                    && *since > self.disturbed_at
                    && now.monotonic < *since + request.wait
            });
            let is_passed = ahead.any(|(request, since)| {
                !self.served.iter().any(|(worker, at)| *worker == request.worker && *at >= since)
            });
            assert!(!is_passed, "worker {} passes one that has waited longer", claim.worker);
        }
        self.census = census.clone();
    }

    /// While storage rests, and the scheduler is about to `sleep`.
    pub fn expect_none_due(
        &self,
        sleep: Option<Duration>,
        callers: &[Caller],
        grants: &Grants,
        now: Moment,
        settings: &Settings,
    ) {
        let frame = Duration::from_secs(1) / u32::from(settings.framerate);
        for (request, since) in callers.iter().filter_map(Caller::waiting) {
            let left = (since + request.wait).saturating_sub(now.monotonic);
            assert!(sleep.is_some_and(|time| time <= left), "a claim waits too long: {request:?}");
            let rule = grants.rule(&request.rule).expect("its id is its pattern");
            let triggered =
                self.census.jobs.values().filter(|job| job.status == Status::Triggered).map(|job| &job.id);
            let open: Vec<_> = triggered.chain(grants.strays()).collect();
            let count = |start: &str| open.iter().filter(|id| id.starts_with(start)).count();
            let is_below = |start, limit: Option<std::num::NonZeroU32>| {
                limit.is_none_or(|most| count(start) < most.get() as usize)
            };
            // Far below any share of the places for open runs.
            let has_place = 4 * (open.len() + 1) <= settings.bounds.scaled(1 << 15, 2) || open.is_empty();
            let could_go = |job: &&'_ Job| {
                job.status == Status::Planned && job.view().due() <= now.wall && job.id.starts_with(&*rule.id)
            };
            let may_go = has_place
                && !grants.may_drop
                && !self.census.rules[&rule.id].paused
                && is_below(&rule.id, rule.options.concurrency);
            let due = self
                .census
                .jobs
                .values()
                .filter(could_go)
                .find(|job| is_below(&job.id[..4], rule.options.key_concurrency));
            assert!(
                !may_go || due.is_none() || sleep <= Some(frame),
                "a worker waits while a job is due: {due:?}"
            );
        }
    }

    /// A job that was due before this one, and could have gone instead.
    fn passed_over<'a>(
        &self,
        job: &Job,
        rule: &Rule,
        census: &'a Census,
        grants: &Grants,
    ) -> Option<&'a Job> {
        let start = if rule.options.key_concurrency.is_some() { &job.id[..4] } else { &*rule.pattern };
        census.jobs.values().filter(|_| !grants.may_drop).find(|other| {
            other.status == Status::Planned
                && other.id.starts_with(start)
                && other.view().due() < job.view().due()
                && !grants.changing.contains(&other.id)
        })
    }
}
