//! The lanes that wait for their namespace to have fewer attempts than its quota allows. They take turns.

use std::collections::VecDeque;

use foldhash::{HashMap, HashSet};

use crate::{
    application::{scheduler::runs::Loads, state::LaneId},
    domain::Id,
};

#[derive(Default)]
pub struct QuotaLines {
    /// By namespace: its waiting lanes in order, and the same as a set.
    lines: HashMap<Id, (VecDeque<LaneId>, HashSet<LaneId>)>,
    /// The namespaces that may have room.
    freed: VecDeque<Id>,
}

impl QuotaLines {
    pub fn wait(&mut self, namespace: &Id, lane: LaneId) {
        let (line, members) = self.lines.entry(namespace.clone()).or_default();
        line.extend(members.insert(lane).then_some(lane));
    }

    pub fn note_freed(&mut self, namespaces: Vec<Id>) {
        self.freed.extend(namespaces);
    }

    pub fn can_serve(&self) -> bool {
        !self.freed.is_empty()
    }

    /// The lane that has waited longest in a namespace that has room now.
    pub fn next_served(&mut self, loads: &Loads) -> Option<LaneId> {
        while let Some(namespace) = self.freed.front() {
            if loads.full_namespace(namespace) != Some(namespace) {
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
}
