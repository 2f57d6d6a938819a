//! The rules, and which of them a job's id leads to.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
    sync::Arc,
};

use super::{
    codec::StoredSize,
    index::common_prefix,
    lanes::{LaneId, Lanes, UNMATCHED},
    record::Record,
    size::Size,
};
use crate::domain::{Id, Rule, Timestamp};

#[derive(Default)]
pub struct Rulebook {
    /// The rules in force: those from files, and the stored ones that they do not hide.
    rules: BTreeMap<Id, Arc<Rule>>,
    stored: BTreeMap<Id, Arc<Rule>>,
    from_files: BTreeSet<Id>,
    patterns: BTreeMap<Box<[u8]>, Pattern>,
    paused: BTreeSet<Id>,
    last_starts: BTreeMap<Id, Timestamp>,
    /// The size of the stored rules, pauses and last starts.
    size: Size,
    /// How often a rule in force has been set or removed.
    changes: u64,
}

struct Pattern {
    lane: LaneId,
    /// The smallest id wins.
    rules: BTreeSet<Id>,
}

impl Rulebook {
    pub fn len(&self) -> usize {
        self.rules.len()
    }

    pub fn size(&self) -> Size {
        self.size
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn stored(&self, id: &str) -> Option<&Arc<Rule>> {
        self.stored.get(id)
    }

    pub fn get(&self, id: &str) -> Option<&Arc<Rule>> {
        self.rules.get(id)
    }

    pub fn from<'a>(&'a self, start: Bound<&str>) -> impl Iterator<Item = &'a Arc<Rule>> + use<'a> {
        self.rules.range::<str, _>((start, Bound::Unbounded)).map(|(_, rule)| rule)
    }

    pub fn stored_from<'a>(&'a self, start: Bound<&str>) -> impl Iterator<Item = &'a Arc<Rule>> + use<'a> {
        self.stored.range::<str, _>((start, Bound::Unbounded)).map(|(_, rule)| rule)
    }

    pub fn file_rules(&self) -> Vec<Arc<Rule>> {
        self.from_files.iter().map(|id| self.rules[id].clone()).collect()
    }

    pub fn is_from_file(&self, id: &str) -> bool {
        self.from_files.contains(id)
    }

    pub fn is_paused(&self, id: &str) -> bool {
        self.paused.contains(id)
    }

    pub fn paused_from<'a>(&'a self, start: Bound<&str>) -> impl Iterator<Item = &'a Id> + use<'a> {
        self.paused.range::<str, _>((start, Bound::Unbounded))
    }

    pub fn last_start(&self, id: &str) -> Option<Timestamp> {
        self.last_starts.get(id).copied()
    }

    pub fn last_starts_from<'a>(
        &'a self,
        start: Bound<&str>,
    ) -> impl Iterator<Item = (&'a Id, &'a Timestamp)> + use<'a> {
        self.last_starts.range::<str, _>((start, Bound::Unbounded))
    }

    pub(super) fn set_last_start(&mut self, id: Id, at: Option<Timestamp>) {
        let had = self.last_starts.remove(&id).is_some();
        self.count_note(&id, had, at.is_some());
        self.last_starts.extend(at.map(|at| (id, at)));
    }

    /// The lane of exactly this pattern.
    pub fn lane_of(&self, pattern: &str) -> Option<LaneId> {
        self.patterns.get(pattern.as_bytes()).map(|pattern| pattern.lane)
    }

    /// The lane of the longest pattern that `id` starts with.
    pub fn lane_for(&self, mut id: &[u8]) -> LaneId {
        // The nearest pattern at or below the id is either a prefix of it, or shows how much of the
        // id a prefix can still cover.
        while let Some((text, pattern)) =
            self.patterns.range::<[u8], _>((Bound::Unbounded, Bound::Included(id))).next_back()
        {
            let shared = common_prefix(text, id);
            if shared == text.len() {
                return pattern.lane;
            }
            id = &id[..shared];
        }
        UNMATCHED
    }

    /// The rule that would match the jobs of this one without it.
    pub fn successor<'a>(&'a self, rule: &Rule, lanes: &'a Lanes) -> Option<&'a Arc<Rule>> {
        let pattern = rule.pattern.as_bytes();
        match self.patterns.get(pattern)?.rules.iter().find(|id| **id != rule.id) {
            Some(id) => self.rules.get(id),
            None => lanes.rule(self.lane_for(pattern.split_last()?.1)),
        }
    }

    /// Sets or removes a stored rule. Returns the patterns that appeared or vanished, whose jobs must move.
    pub(super) fn put(&mut self, lanes: &mut Lanes, id: &Id, rule: Option<Arc<Rule>>) -> Vec<Id> {
        let old = replace(&mut self.stored, id, rule.clone());
        self.size += rule.as_deref().map(Size::of_rule).unwrap_or_default();
        self.size -= old.as_deref().map(Size::of_rule).unwrap_or_default();
        if self.is_from_file(id) { Vec::new() } else { self.enforce(lanes, id, rule) }
    }

    /// Like `put`, for all the rules from files at once.
    pub(super) fn put_files(&mut self, lanes: &mut Lanes, rules: &[Arc<Rule>]) -> Vec<Id> {
        let old = std::mem::replace(&mut self.from_files, rules.iter().map(|rule| rule.id.clone()).collect());
        let gone = old.difference(&self.from_files).map(|id| (id.clone(), self.stored.get(id).cloned()));
        let changes: Vec<_> =
            rules.iter().map(|rule| (rule.id.clone(), Some(rule.clone()))).chain(gone).collect();
        let changes: Vec<_> =
            changes.into_iter().filter(|(id, rule)| self.rules.get(id) != rule.as_ref()).collect();
        changes.into_iter().flat_map(|(id, rule)| self.enforce(lanes, &id, rule)).collect()
    }

    fn enforce(&mut self, lanes: &mut Lanes, id: &Id, rule: Option<Arc<Rule>>) -> Vec<Id> {
        self.changes += 1;
        let old = replace(&mut self.rules, id, rule.clone());
        let mut changed = Vec::new();
        if let Some(pattern) = old.as_ref().and_then(|old| self.patterns.get_mut(old.pattern.as_bytes())) {
            pattern.rules.remove(id);
        }
        if let Some(rule) = &rule {
            let pattern = self.patterns.entry(rule.pattern.as_bytes().into()).or_insert_with(|| {
                changed.push(rule.pattern.clone());
                Pattern { lane: lanes.open(&rule.pattern), rules: BTreeSet::new() }
            });
            pattern.rules.insert(id.clone());
        }
        for text in [old, rule].iter().flatten().map(|rule| &rule.pattern) {
            let pattern = &self.patterns[text.as_bytes()];
            self.refresh_lane(lanes, pattern);
            if pattern.rules.is_empty() {
                lanes.close(pattern.lane);
                self.patterns.remove(text.as_bytes());
                changed.push(text.clone());
            }
        }
        changed
    }

    pub(super) fn set_paused(&mut self, lanes: &mut Lanes, id: Id, paused: bool) {
        let changed = if paused { self.paused.insert(id.clone()) } else { self.paused.remove(&id) };
        self.count_note(&id, paused != changed, paused);
        if changed && id.is_empty() {
            lanes.hold(paused);
        } else if changed && let Some(rule) = self.rules.get(&id) {
            self.refresh_lane(lanes, &self.patterns[rule.pattern.as_bytes()]);
        }
    }

    /// For a pause or a last start, each of which is a record of its own.
    fn count_note(&mut self, id: &Id, had: bool, has: bool) {
        let stored_bytes = Record::RuleStarted { rule: id.clone(), at: Timestamp(0) }.stored_bytes() as i64;
        self.size.stored_bytes += (i64::from(has) - i64::from(had)) * stored_bytes;
    }

    /// A paused rule still wins its pattern: its jobs wait rather than go to another rule.
    fn refresh_lane(&self, lanes: &mut Lanes, pattern: &Pattern) {
        let winner = pattern.rules.first();
        let paused = winner.is_some_and(|id| self.is_paused(id));
        lanes.set_rule(pattern.lane, winner.map(|id| self.rules[id].clone()), paused);
    }
}

fn replace(rules: &mut BTreeMap<Id, Arc<Rule>>, id: &Id, rule: Option<Arc<Rule>>) -> Option<Arc<Rule>> {
    match rule {
        Some(rule) => rules.insert(id.clone(), rule),
        None => rules.remove(id),
    }
}
