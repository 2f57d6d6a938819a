//! A walk through jobs or rules in id order that can be put down and taken up again.

use std::{num::NonZeroU64, ops::Bound, sync::Arc};

use super::{
    filter::{Filter, flag},
    ranking::{Order, Ranking},
    views::RuleView,
};
use crate::{
    application::{
        slices::{Allowance, Cost},
        state::{Handle, Schedule, StoredSize, Unpacked},
    },
    domain::{Id, Invalid, JobView, Rule, Scope, Timestamp, excerpt, limits},
};

/// Rows of a listing with an order, whose ids are all held at once.
const USUAL_RANKED: u64 = 100;
/// The longest id, with its entry in a ranking.
const RANKED_BYTES: usize = limits::ID_BYTES + 64;
const MOST_RANKED: u64 = 1000;

/// A listing and its progress. It holds only the last id seen, so a client that stops reading costs nothing more.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Listing {
    pub prefix: Id,
    pub after: Option<Id>,
    pub filter: Filter,
    /// Set if the rows are wanted in another order than that of their ids.
    pub ranking: Option<Box<Ranking>>,
    /// Rows still wanted.
    pub limit: Option<u64>,
    /// What the pattern of each rule must start with.
    pub namespace: Id,
    pub is_for_reader: bool,
    /// The rows of jobs show their results.
    pub has_results: bool,
}

impl Listing {
    /// What it may come to hold. An order keeps the ids of its best jobs.
    pub fn most_memory_bytes(&self) -> usize {
        self.ranking.as_ref().map_or(0, |_| self.limit.unwrap_or(USUAL_RANKED) as usize * RANKED_BYTES)
    }

    /// What a listing of jobs takes, beside its prefix.
    pub const OPTIONS: [&str; 14] = [
        "status",
        "limit",
        "after",
        "failing",
        "cancelled",
        "since",
        "before",
        "late",
        "order",
        "results",
        "batch",
        "rule",
        "recurring",
        "pending",
    ];

    /// Sets one of `OPTIONS` from a client's text. Call `check` after the last one.
    pub fn set(&mut self, name: &str, value: &str, now: Timestamp) -> Result<(), Invalid> {
        let result = match name {
            "after" => Id::parse_pattern(value).map(|after| self.after = Some(after)),
            "limit" => value
                .parse::<NonZeroU64>()
                .map(|limit| self.limit = Some(limit.get()))
                .map_err(|_| invalid!("{} is not a whole number from 1", excerpt(value))),
            "results" => flag(value).map(|flag| self.has_results = flag),
            "order" => Order::parse(value).map(|order| self.ranking = Some(Box::new(Ranking::new(order)))),
            _ if Filter::NAMES.contains(&name) => self.filter.set(name, value, now),
            _ => return Err(unknown_option(name, &Self::OPTIONS)),
        };
        result.map_err(|invalid| invalid.about(name))
    }

    pub fn check(&self) -> Result<(), Invalid> {
        match self.ranking {
            Some(_) if self.after.is_some() => Err(invalid!("after cannot go with order")),
            Some(_) if self.limit > Some(MOST_RANKED) => {
                Err(invalid!("with order, limit is at most {MOST_RANKED}"))
            }
            _ => Ok(()),
        }
    }

    /// Leaves out all that the scope may not see.
    pub fn confine(&mut self, Scope { namespace, read_only, .. }: &Scope) {
        self.namespace = namespace.clone();
        self.is_for_reader = *read_only;
        if namespace.starts_with(&*self.prefix) {
            self.prefix = namespace.clone();
        }
    }

    /// Gives `row` the next slice of jobs, for as long as it returns true.
    /// Returns whether the listing has ended.
    pub fn next_jobs(
        &mut self,
        schedule: &Schedule,
        allowance: Allowance,
        mut row: impl FnMut(JobView<'_>) -> bool,
    ) -> bool {
        if self.ranking.is_some() {
            return self.next_ranked(schedule, allowance, row);
        }
        let (jobs, filter) = (self.candidates(schedule), self.filter.clone());
        let found = |job| {
            let job = filter.matches(&schedule.look_up(job)).then(|| schedule.job(job))?;
            Some((Cost::bytes(job.view().stored_bytes()), job))
        };
        self.slice(allowance, jobs, found, |job| row(job.view()))
    }

    /// The jobs under its prefix that it has not been through yet, whether or not they match.
    pub fn rest<'a>(&self, schedule: &'a Schedule) -> impl Iterator<Item = (&'a str, Handle)> + use<'a> {
        self.within(self.candidates(schedule))
    }

    /// Like `next_jobs`, for rules.
    pub fn next_rules<'a>(
        &mut self,
        schedule: &'a Schedule,
        allowance: Allowance,
        mut row: impl FnMut(RuleView) -> bool,
    ) -> bool {
        let rules = schedule.rules().from(self.lower_bound()).map(|rule| (&*rule.id, rule));
        let (namespace, is_for_reader) = (self.namespace.clone(), self.is_for_reader);
        let found = |rule: &'a Arc<Rule>| {
            rule.pattern
                .starts_with(&*namespace)
                .then(|| (Cost::STEP + Cost::bytes(rule.stored_bytes()), rule))
        };
        self.slice(allowance, rules, found, |rule| {
            let view = RuleView::of(rule, schedule);
            row(if is_for_reader { view.for_reader() } else { view })
        })
    }

    fn next_ranked(
        &mut self,
        schedule: &Schedule,
        mut allowance: Allowance,
        mut row: impl FnMut(JobView<'_>) -> bool,
    ) -> bool {
        let (jobs, filter) = (self.rest(schedule), self.filter.clone());
        let (ranking, most) =
            (self.ranking.as_mut().expect("it has an order"), self.limit.unwrap_or(USUAL_RANKED));
        ranking.is_complete = ranking.is_complete
            || allowance.walk(&mut self.after, jobs, |job, allowance| {
                let lookup = schedule.look_up(job);
                if filter.matches(&lookup) && ranking.offer(&lookup, most as usize) {
                    allowance.spend(Cost::LOOK);
                }
            });
        while ranking.is_complete && !allowance.is_spent() {
            let Some((rank, id)) = ranking.take_best() else { return true };
            // One that has changed since it was ranked would be out of order.
            let stands = |job: &Handle| {
                let lookup = schedule.look_up(*job);
                filter.matches(&lookup) && ranking.order.rank(&lookup) == Some(rank)
            };
            let job = schedule.find(&id).filter(stands).map(|job| schedule.job(job));
            let job = job.as_ref().map(Unpacked::view);
            allowance.spend(Cost::STEP + Cost::bytes(job.map_or(0, |job| job.stored_bytes())));
            if job.is_some_and(|job| !row(job)) {
                break;
            }
        }
        false
    }

    /// The jobs from where it is on: all of them, or only those in its batch and under its rule's pattern.
    fn candidates<'a>(&self, schedule: &'a Schedule) -> impl Iterator<Item = (&'a str, Handle)> + use<'a> {
        let rule = self.filter.rule.as_ref().and_then(|id| schedule.rules().get(id));
        let pattern = rule.map_or("", |rule| &rule.pattern);
        let start = match self.lower_bound() {
            Bound::Included(id) | Bound::Excluded(id) if id < pattern => Bound::Included(pattern),
            start => start,
        };
        let batch = self.filter.batch.as_deref();
        let all = batch.is_none().then(|| schedule.handles_from(start));
        let members = batch.map(|name| schedule.members_from(name, start));
        let jobs = all.into_iter().flatten().chain(members.into_iter().flatten());
        jobs.take_while(move |(id, _)| pattern.is_empty() || id.starts_with(pattern))
    }

    fn within<'a, T, I: Iterator<Item = (&'a str, T)>>(
        &self,
        items: I,
    ) -> impl Iterator<Item = (&'a str, T)> + use<'a, T, I> {
        let (prefix, is_reachable) = (self.prefix.clone(), self.prefix.starts_with(&*self.namespace));
        items.take_while(move |(id, _)| is_reachable && (prefix.is_empty() || id.starts_with(&*prefix)))
    }

    fn lower_bound(&self) -> Bound<&str> {
        match &self.after {
            Some(after) if *after >= self.prefix => Bound::Excluded(after),
            _ => Bound::Included(&self.prefix),
        }
    }

    /// `found` gives an item's row, if it has one, and what that costs. `row` says whether the reader wants more.
    fn slice<'a, T, R>(
        &mut self,
        mut allowance: Allowance,
        items: impl Iterator<Item = (&'a str, T)>,
        found: impl Fn(T) -> Option<(Cost, R)>,
        mut row: impl FnMut(R) -> bool,
    ) -> bool {
        let items = self.within(items);
        let Self { after, limit, .. } = self;
        if *limit == Some(0) {
            return true;
        }
        let has_ended = allowance.walk(after, items, |item, allowance| {
            let Some((cost, item)) = found(item) else { return };
            allowance.spend(cost);
            *limit = limit.map(|limit| limit - 1);
            if !row(item) || *limit == Some(0) {
                allowance.spend_all();
            }
        });
        has_ended || *limit == Some(0)
    }
}

pub fn unknown_option(name: &str, known: &[&str]) -> Invalid {
    invalid!("unknown option {}; use {}", excerpt(name), known.join(", "))
}
