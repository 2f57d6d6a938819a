//! Which of the Zig ztick's jobs and rules cannot be taken over as they are, and telling the operator.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    application::Record,
    domain::{Detail, Id, Job, Rule, RunError, RunState, Status, Timestamp, excerpt},
};

/// Ids that one warning of a conversion lists. The rest are counted, so that the log's queue holds it.
const LISTED_IDS: usize = 200;
const MAY_HAVE_RUN: &str = "already due when the logfile was converted from the Zig ztick, which stores no outcomes: it may or may not have run";

/// The live jobs and rules whose last entry has the Zig format.
#[derive(Default)]
pub struct Findings {
    jobs: BTreeMap<Id, (Timestamp, Status, Origin)>,
    rules: BTreeMap<Id, (Arc<Rule>, Origin)>,
}

#[derive(Clone, Copy)]
pub struct Origin {
    /// From a file that the Zig ztick never loaded again.
    pub older: bool,
    pub escaped: bool,
}

impl Findings {
    /// `origin` is `None` for a record in our own format.
    pub fn note(&mut self, record: Record, origin: Option<Origin>) {
        match (record, origin) {
            (Record::PutJob(job), Some(origin)) => {
                self.jobs.insert(job.id, (job.time, job.status, origin));
            }
            (Record::PutRule(rule), Some(origin)) => drop(self.rules.insert(rule.id.clone(), (rule, origin))),
            (
                Record::PutJob(Job { id, .. }) | Record::ReviseJob(Job { id, .. }) | Record::RemoveJob(id),
                _,
            ) => {
                self.jobs.remove(&id);
            }
            (Record::PutRule(rule), None) => drop(self.rules.remove(&rule.id)),
            (Record::RemoveRule(id), _) => drop(self.rules.remove(&id)),
            (Record::Progress(_) | Record::Pause { .. } | Record::RuleStarted { .. }, _) => {}
        }
    }

    /// The records that keep anything from running by surprise.
    pub fn amendments(&self, now: Timestamp) -> impl Iterator<Item = Record> {
        let pauses = self.rules_where(|_, origin| origin.older || origin.escaped);
        let failures = self.in_doubt(now).map(move |(id, time)| {
            let mut detail = Box::<Detail>::default();
            detail.state = RunState {
                finished_at: Some(now),
                error: Some(RunError::Failed(MAY_HAVE_RUN.into())),
                ..RunState::default()
            };
            Record::PutJob(Job { id: id.clone(), time, status: Status::Failed, detail: Some(detail) })
        });
        pauses.map(|id| Record::Pause { rule: id.clone(), paused: true }).chain(failures)
    }

    pub fn warn(&self, now: Timestamp) {
        const OLDER: &str = "found only in files that the Zig ztick no longer loaded";
        const ESCAPED: &str = "with bytes that are not UTF-8, now written \\xNN";
        let due = self.in_doubt(now).count();
        if due > 0 {
            let jobs = if due == 1 { "job" } else { "jobs" };
            log::warn!(
                "{due} {jobs} already due may or may not have run: marked failed; use `ztick job retry` for what should run"
            );
        }
        list(
            &format!("rules {OLDER}, paused until you resume them"),
            self.rules_where(|_, origin| origin.older),
        );
        list(&format!("jobs {OLDER}"), self.jobs_where(|_, origin| origin.older));
        list(
            &format!("rules {ESCAPED}, paused until you resume them"),
            self.rules_where(|_, origin| origin.escaped),
        );
        list(&format!("jobs {ESCAPED}"), self.jobs_where(|_, origin| origin.escaped));
        list(
            "jobs kept though their id would be refused today",
            self.jobs_where(|id, _| Id::parse(id).is_err()),
        );
        for (id, (rule, _)) in &self.rules {
            if let Err(why) = Id::parse(id).and(Id::parse_pattern(&rule.pattern)).and(rule.check()) {
                log::warn!("the rule {} is kept, though it would be refused today: {why}", excerpt(id));
            }
        }
    }

    fn in_doubt(&self, now: Timestamp) -> impl Iterator<Item = (&Id, Timestamp)> {
        self.jobs.iter().filter_map(move |(id, &(time, status, _))| {
            (status == Status::Triggered || (status == Status::Planned && time <= now)).then_some((id, time))
        })
    }

    fn jobs_where(&self, test: fn(&Id, Origin) -> bool) -> impl Iterator<Item = &Id> {
        self.jobs.iter().filter(move |(id, (.., origin))| test(id, *origin)).map(|(id, _)| id)
    }

    fn rules_where(&self, test: fn(&Id, Origin) -> bool) -> impl Iterator<Item = &Id> {
        self.rules.iter().filter(move |(id, (_, origin))| test(id, *origin)).map(|(id, _)| id)
    }
}

fn list<'a>(what: &str, mut ids: impl Iterator<Item = &'a Id>) {
    let listed: Vec<_> = ids.by_ref().take(LISTED_IDS).map(|id| excerpt(id)).collect();
    match (listed.join(", "), ids.count()) {
        _ if listed.is_empty() => {}
        (listed, 0) => log::warn!("{what}: {listed}"),
        (listed, more) => log::warn!("{what}: {listed} and {more} more; `ztick dump` reads the .v0 files"),
    }
}
