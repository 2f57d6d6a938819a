//! The open runs by their job's id. What they take is counted here alone, from their stages.

use std::{
    collections::VecDeque,
    ops::{AddAssign, SubAssign},
    sync::Arc,
};

use foldhash::HashMap;

use super::stage::Stage;
use crate::{
    application::schedule::Handle,
    domain::{Id, Rule, Target},
};

#[derive(Default)]
pub struct Table {
    runs: HashMap<Id, OpenRun>,
    /// Those that await a batch, oldest first.
    unbatched: VecDeque<Id>,
    loads: Loads,
}

pub struct OpenRun {
    /// Where its job was when it opened. The job may have been replaced or removed since.
    pub job: Handle,
    /// `None` if no rule matched.
    pub rule: Option<Arc<Rule>>,
    pub places: usize,
    pub stage: Stage,
}

/// What the open runs take, in all and by rule.
#[derive(Default)]
pub struct Loads {
    total: Load,
    by_rule: HashMap<Id, Load>,
    /// The rules that have given up something that a lane may be waiting for. Some may repeat.
    freed: Vec<Id>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Load {
    /// A run takes one, or more if it copies a large payload.
    pub places: usize,
    pub attempts: usize,
    /// Attempts whose start is being stored.
    pub starting: usize,
    /// Attempts at processes and closures.
    pub workers: usize,
    pub webhooks: usize,
}

impl Table {
    pub fn get(&self, id: &str) -> Option<&OpenRun> {
        self.runs.get(id)
    }

    pub fn ids(&self) -> Vec<Id> {
        let mut ids: Vec<_> = self.runs.keys().cloned().collect();
        // The map's order differs between processes, and a simulation must replay.
        ids.sort_unstable();
        ids
    }

    pub fn loads(&self) -> &Loads {
        &self.loads
    }

    pub fn take_freed(&mut self) -> Vec<Id> {
        std::mem::take(&mut self.loads.freed)
    }

    pub fn open(&mut self, id: Id, run: OpenRun) {
        assert!(run.stage.may_follow(None), "a run cannot open as {:?}", run.stage);
        self.loads.change(&run, Load::default(), run.load());
        self.unbatched.extend(run.stage.awaits_batch().then(|| id.clone()));
        assert!(self.runs.insert(id, run).is_none(), "an id has one open run at most");
    }

    /// Returns the stage that it leaves.
    pub fn advance(&mut self, id: &Id, next: Stage) -> Stage {
        let run = self.runs.get_mut(id).expect("the run is open");
        assert!(next.may_follow(Some(&run.stage)), "{next:?} cannot follow {:?}", run.stage);
        let before = run.load();
        let left = std::mem::replace(&mut run.stage, next);
        let after = run.load();
        if after != before {
            self.loads.change(run, before, after);
        }
        self.unbatched.extend(run.stage.awaits_batch().then(|| id.clone()));
        left
    }

    pub fn close(&mut self, id: &str) -> OpenRun {
        let run = self.runs.remove(id).expect("the run is open");
        self.loads.change(&run, run.load(), Load::default());
        run
    }

    pub fn unbatched(&self) -> usize {
        self.unbatched.len()
    }

    /// The caller advances the run, closes it or puts it back.
    pub fn next_unbatched(&mut self) -> Option<Id> {
        self.unbatched.pop_front()
    }

    pub fn put_back(&mut self, id: Id) {
        self.unbatched.push_back(id);
    }
}

impl OpenRun {
    fn load(&self) -> Load {
        let is_attempt = self.stage.is_attempt();
        let target = self.rule.as_ref().filter(|_| is_attempt).map(|rule| &rule.target);
        Load {
            places: self.places,
            attempts: is_attempt.into(),
            starting: matches!(self.stage, Stage::Admitted(_) | Stage::Announcing(_)).into(),
            workers: target.is_some_and(Target::takes_thread).into(),
            webhooks: target.is_some_and(Target::is_webhook).into(),
        }
    }
}

impl Loads {
    pub fn total(&self) -> Load {
        self.total
    }

    /// With `None`, of the jobs that no rule matched.
    pub fn of(&self, rule: Option<&Rule>) -> Load {
        self.by_rule.get(key(rule)).copied().unwrap_or_default()
    }

    pub fn has_freed(&self) -> bool {
        !self.freed.is_empty()
    }

    fn change(&mut self, run: &OpenRun, before: Load, after: Load) {
        let rule = key(run.rule.as_deref());
        if before.places > 0 && self.freed.last().is_none_or(|last| **last != *rule) {
            self.freed.push(Id::unchecked(rule));
        }
        self.total += after;
        self.total -= before;
        let Some(own) = self.by_rule.get_mut(rule) else {
            self.by_rule.insert(Id::unchecked(rule), after);
            return;
        };
        *own += after;
        *own -= before;
        if own.places == 0 {
            self.by_rule.remove(rule);
        }
    }
}

/// No rule has an empty id.
fn key(rule: Option<&Rule>) -> &str {
    rule.map_or("", |rule| &rule.id)
}

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        self.places += other.places;
        self.starting += other.starting;
        self.attempts += other.attempts;
        self.workers += other.workers;
        self.webhooks += other.webhooks;
    }
}

impl SubAssign for Load {
    fn sub_assign(&mut self, other: Self) {
        self.places -= other.places;
        self.starting -= other.starting;
        self.attempts -= other.attempts;
        self.workers -= other.workers;
        self.webhooks -= other.webhooks;
    }
}
