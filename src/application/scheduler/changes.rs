//! The history's entries for what clients, files and SQL change. A write that changes nothing makes none.

use std::{collections::BTreeSet, sync::Arc};

use super::{parts::Parts, requests::FILES};
use crate::{
    application::{
        ports::{Importance, Ports},
        state::{Record, Schedule},
    },
    domain::{Author, Entry, HistoryEvent, JobView, Rule, Status, Timestamp},
};

/// Applies a record that is stored. `is_action` if it comes from a `JobAction`, and not from setting the job.
pub fn apply(record: Record, author: &Author, is_action: bool, schedule: &mut Schedule, ports: &mut Ports) {
    if ports.history.is_none() {
        return schedule.apply(record);
    }
    let mut changes = Changes { author, ports };
    match record {
        // A new job costs no lookup beyond that of storing it.
        Record::PutJob(job) if !is_action => {
            if let Some((handle, old)) = schedule.put_job(job) {
                changes.note_new_terms(old.view(), schedule.stored(handle).view());
            }
        }
        record => {
            changes.note(&record, schedule);
            schedule.apply(record);
        }
    }
}

/// For rules that are about to replace those of the files.
pub fn remember_file_rules(new: &[Arc<Rule>], Parts { schedule, ports, .. }: &mut Parts) {
    let (mut changes, rules) = (Changes { author: &Author::named(FILES), ports }, schedule.rules());
    let ids: BTreeSet<_> = new.iter().map(|rule| &rule.id).collect();
    for old in rules.file_rules().iter().filter(|old| !ids.contains(&old.id)) {
        match rules.stored(&old.id) {
            Some(hidden) => changes.note_rule(Some(old), hidden),
            None => changes.note_event(HistoryEvent::RuleRemoved, &old.id, Some(old)),
        }
    }
    new.iter().for_each(|rule| changes.note_rule(rules.get(&rule.id), rule));
}

struct Changes<'a> {
    author: &'a Author,
    ports: &'a mut Ports,
}

impl Changes<'_> {
    /// Before the record is applied.
    fn note(&mut self, record: &Record, schedule: &Schedule) {
        let old = record.job_id().and_then(|id| schedule.find(id)).map(|job| schedule.stored(job));
        match (record, old.as_ref().map(|old| old.view())) {
            (Record::PutJob(new), Some(old)) => self.note_job(HistoryEvent::Run, old, Some(new.time)),
            (Record::ReviseJob(new), Some(old)) => self.note_new_terms(old, new.view()),
            (Record::RemoveJob(_), Some(old)) => self.note_job(HistoryEvent::Removed, old, None),
            (Record::Progress(step), Some(old)) => {
                let is_cancel = step.state.finished_at.is_some();
                let event = match old.status {
                    _ if is_cancel => HistoryEvent::Cancelled,
                    Status::Failed if step.time == old.time => HistoryEvent::Retried,
                    _ => HistoryEvent::Run,
                };
                self.note_job(event, old, Some(step.time));
            }
            (Record::PutRule(new), _) => self.note_rule(schedule.rules().stored(&new.id), new),
            (Record::RemoveRule(id), _) => {
                self.note_event(HistoryEvent::RuleRemoved, id, schedule.rules().stored(id))
            }
            (Record::Pause { rule, paused }, _) if schedule.rules().is_paused(rule) != *paused => {
                let event = match (rule.is_empty(), paused) {
                    (true, true) => HistoryEvent::Held,
                    (true, false) => HistoryEvent::Unheld,
                    (false, true) => HistoryEvent::RulePaused,
                    (false, false) => HistoryEvent::RuleResumed,
                };
                self.note_event(event, rule, schedule.rules().get(rule));
            }
            (Record::Pause { .. } | Record::RuleStarted { .. }, _) => {}
            (Record::PutJob(_) | Record::ReviseJob(_) | Record::RemoveJob(_) | Record::Progress(_), None) => {
            }
        }
    }

    /// For a job that is set again, paused or resumed.
    fn note_new_terms(&mut self, old: JobView<'_>, new: JobView<'_>) {
        let is_same = (old.time, old.status, old.failures(), old.recurrence())
            == (new.time, new.status, new.failures(), new.recurrence())
            && old.carries_the_same_as(new);
        if !is_same {
            self.note_job(HistoryEvent::Replaced, old, Some(new.time));
        }
        if old.is_paused() != new.is_paused() {
            let event = if new.is_paused() { HistoryEvent::Paused } else { HistoryEvent::Resumed };
            self.note_job(event, old, Some(new.time));
        }
    }

    fn note_job(&mut self, event: HistoryEvent, old: JobView<'_>, time_after: Option<Timestamp>) {
        let importance = if event == HistoryEvent::Replaced { Importance::Middle } else { Importance::High };
        self.ports.remember(importance, |at| Entry {
            time_before: Some(old.time),
            time_after,
            ..Entry::of_change(event, old.id, self.author, at)
        });
    }

    fn note_rule(&mut self, old: Option<&Arc<Rule>>, new: &Rule) {
        let changed = changed_names(old.map(|old| &**old), new);
        if !changed.is_empty() {
            self.ports.remember(Importance::High, |at| Entry {
                rule: Some(new.id.clone()),
                pattern: Some(new.pattern.clone()),
                changed: Some(changed.join(",").into()),
                ..Entry::of_change(HistoryEvent::RuleSet, &new.id, self.author, at)
            });
        }
    }

    /// For a rule, or with an empty id for the whole daemon.
    fn note_event(&mut self, event: HistoryEvent, id: &str, rule: Option<&Arc<Rule>>) {
        self.ports.remember(Importance::High, |at| Entry {
            rule: rule.map(|rule| rule.id.clone()),
            pattern: rule.map(|rule| rule.pattern.clone()),
            ..Entry::of_change(event, id, self.author, at)
        });
    }
}

/// Only names, since values may be secrets.
fn changed_names<'a>(old: Option<&'a Rule>, new: &'a Rule) -> Vec<&'a str> {
    let fields = [
        ("pattern", old.is_none_or(|old| old.pattern != new.pattern)),
        ("runner", old.is_none_or(|old| old.target != new.target)),
    ];
    let options = |rule: &'a Rule| rule.options.given().iter().map(|(name, value)| (&**name, &**value));
    let (before, after): (BTreeSet<_>, BTreeSet<_>) =
        (old.into_iter().flat_map(options).collect(), options(new).collect());
    let options: BTreeSet<_> = before.symmetric_difference(&after).map(|(name, _)| *name).collect();
    fields.into_iter().filter_map(|(name, has_changed)| has_changed.then_some(name)).chain(options).collect()
}
