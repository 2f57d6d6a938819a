//! The lanes that wait for their namespace to have fewer attempts than its quota allows. They take turns.

use std::{collections::VecDeque, time::Duration};

use foldhash::{HashMap, HashSet};

use crate::{
    application::{
        scheduler::{runs::Loads, warnings::WarningTimer},
        state::LaneId,
    },
    domain::{Id, Rule},
};

/// A worker that polls is seldom there when its turn comes. So one place is kept for so long for a rule whose worker was
/// turned down while the rule had no attempt.
const KEPT_FOR: Duration = Duration::from_secs(5);

/// Times are by the monotonic clock.
#[derive(Default)]
pub struct QuotaLines {
    /// By namespace: its waiting lanes in order, and the same as a set.
    lines: HashMap<Id, (VecDeque<LaneId>, HashSet<LaneId>)>,
    kept: HashMap<Id, Kept>,
    /// The namespaces that may have room.
    freed: VecDeque<Id>,
    warning: WarningTimer,
}

/// A place of a namespace that is kept for one rule.
struct Kept {
    rule: Id,
    /// Until the lane has been told that its place is free.
    lane: Option<LaneId>,
    until: Duration,
}

impl QuotaLines {
    pub fn holds_back(&self, rule: &Rule, loads: &Loads, now: Duration) -> bool {
        loads.room_in_namespace(&rule.pattern).is_some_and(|(namespace, room)| {
            room <= usize::from(self.kept_in(namespace, now).is_some_and(|kept| kept.rule != rule.id))
        })
    }

    /// For a rule that is held back. Returns when to try again even if no attempt ends.
    pub fn wait(&mut self, lane: LaneId, rule: &Rule, loads: &Loads, now: Duration) -> Option<Duration> {
        let (namespace, _) = loads.room_in_namespace(&rule.pattern)?;
        let (line, members) = self.lines.entry(namespace.clone()).or_default();
        line.extend(members.insert(lane).then_some(lane));
        if rule.target.is_worker()
            && loads.of(Some(rule)).attempts == 0
            && self.kept_in(namespace, now).is_none()
        {
            self.kept
                .insert(namespace.clone(), Kept { rule: rule.id.clone(), lane: None, until: now + KEPT_FOR });
        }
        if let Some(kept) = self.kept.get_mut(namespace).filter(|kept| kept.rule == rule.id) {
            kept.lane = Some(lane);
        }
        if self.warning.is_due(now) {
            log::warn!(
                "jobs of the rule {} wait, since the namespace {namespace} has its max_running",
                rule.id
            );
        }
        self.kept_in(namespace, now).map(|kept| kept.until)
    }

    pub fn note_start(&mut self, rule: &Rule, loads: &Loads) {
        if let Some((namespace, _)) = loads.room_in_namespace(&rule.pattern)
            && self.kept.get(namespace).is_some_and(|kept| kept.rule == rule.id)
        {
            self.kept.remove(namespace);
            self.freed.push_back(namespace.clone());
        }
    }

    pub fn note_freed(&mut self, namespaces: Vec<Id>) {
        self.freed.extend(namespaces);
    }

    pub fn can_serve(&self) -> bool {
        !self.freed.is_empty()
    }

    /// The lane that has waited longest in a namespace that has room now.
    pub fn next_served(&mut self, loads: &Loads, now: Duration) -> Option<LaneId> {
        while let Some(namespace) = self.freed.front() {
            let bounded = loads.room_in_namespace(namespace).filter(|(found, _)| *found == namespace);
            let room = bounded.map_or(usize::MAX, |(_, room)| room);
            if let Some(lane) = self.kept.get_mut(namespace).and_then(|kept| kept.lane.take_if(|_| room > 0))
            {
                return Some(lane);
            }
            if room > usize::from(self.kept_in(namespace, now).is_some()) {
                if let Some((line, members)) = self.lines.get_mut(namespace)
                    && let Some(lane) = line.pop_front()
                {
                    members.remove(&lane);
                    return Some(lane);
                }
                self.lines.remove(namespace);
            }
            self.freed.pop_front();
        }
        None
    }

    fn kept_in(&self, namespace: &Id, now: Duration) -> Option<&Kept> {
        self.kept.get(namespace).filter(|kept| kept.until > now)
    }
}
