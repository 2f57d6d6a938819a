//! The workers that have been heard from, by name, so that a rule can show who works for it.

use std::{collections::BTreeMap, time::Duration};

use foldhash::HashMap;

use crate::{
    application::api::{ClaimRequest, WorkerView},
    domain::{Id, Timestamp},
};

/// A worker that holds nothing is forgotten so long after it has asked for jobs.
const REMEMBERED: Duration = Duration::from_secs(60);
/// The most that a rule shows.
const SHOWN: usize = 100;
/// What remembering one worker for one rule may take, beside the rule's id.
const ENTRY_BYTES: usize = 512;

#[derive(Default)]
pub struct Workers {
    /// For each rule and worker: its claims of that rule, and when it last asked for some.
    by_rule: HashMap<Id, BTreeMap<Id, Presence>>,
    /// For each worker: its claims of all rules, and when it last asked for any.
    by_name: HashMap<Id, Presence>,
    bytes: usize,
    /// Beyond this, only workers that hold claims are added.
    pub most_bytes: usize,
    swept_at: Timestamp,
}

#[derive(Clone, Copy, Default)]
struct Presence {
    claims: u32,
    asked_at: Timestamp,
    /// When it last asked or reported.
    seen_at: Timestamp,
}

impl Workers {
    pub fn note_request(&mut self, request: &ClaimRequest, now: Timestamp) {
        self.sweep(now);
        for rule in request.rules() {
            let is_known =
                || self.by_rule.get(rule).is_some_and(|workers| workers.contains_key(&request.worker));
            if self.bytes < self.most_bytes || is_known() {
                self.change(rule, &request.worker, |presence| {
                    presence.asked_at = now;
                    presence.seen_at = now;
                });
            }
        }
    }

    pub fn note_report(&mut self, worker: &Id, now: Timestamp) {
        self.by_name.get_mut(worker).into_iter().for_each(|presence| presence.seen_at = now);
    }

    pub fn note_claim(&mut self, rule: &Id, worker: &Id, at: Timestamp) {
        self.change(rule, worker, |presence| {
            presence.claims += 1;
            presence.seen_at = presence.seen_at.max(at);
        });
    }

    pub fn note_claim_end(&mut self, rule: &Id, worker: &Id) {
        self.change(rule, worker, |presence| presence.claims -= 1);
    }

    pub fn of_rule(&self, rule: &str, now: Timestamp) -> Vec<WorkerView> {
        let view = |(name, here, overall): (&Id, Presence, Presence)| WorkerView {
            name: name.clone(),
            running: here.claims,
            last_seen_at: overall.seen_at,
        };
        self.present(rule, now).take(SHOWN).map(view).collect()
    }

    /// Whether a worker of the rule has its hands on a job, of this rule or of another.
    pub fn are_busy(&self, rule: &str, now: Timestamp) -> bool {
        self.present(rule, now).any(|(.., overall)| overall.claims > 0)
    }

    fn present(&self, rule: &str, now: Timestamp) -> impl Iterator<Item = (&Id, Presence, Presence)> {
        let workers = self.by_rule.get(rule).into_iter().flatten();
        let workers = workers.map(|(name, here)| (name, *here, self.by_name[name]));
        workers.filter(move |(_, here, overall)| here.counts(*overall, now))
    }

    fn change(&mut self, rule: &Id, worker: &Id, change: impl Fn(&mut Presence)) {
        let Some(here) = self.by_rule.get_mut(rule).and_then(|workers| workers.get_mut(worker)) else {
            self.by_rule.entry(rule.clone()).or_default().insert(worker.clone(), Presence::default());
            self.by_name.entry(worker.clone()).or_default();
            self.bytes += ENTRY_BYTES + rule.len();
            return self.change(rule, worker, change);
        };
        change(here);
        change(self.by_name.get_mut(worker).expect("it is known for a rule"));
    }

    /// Forgets those that no rule shows any more.
    fn sweep(&mut self, now: Timestamp) {
        // Claims add workers even beyond the limit, so those are swept more often.
        let pause = if self.bytes < 2 * self.most_bytes { REMEMBERED } else { Duration::from_secs(1) };
        if now.since(self.swept_at).max(self.swept_at.since(now)) < pause {
            return;
        }
        let (is_crowded, mut by_name) = (pause < REMEMBERED, HashMap::default());
        self.bytes = 0;
        self.by_rule.retain(|rule, workers| {
            workers
                .retain(|name, here| here.claims > 0 || !is_crowded && here.counts(self.by_name[name], now));
            by_name.extend(workers.keys().map(|name| (name.clone(), self.by_name[name])));
            self.bytes += workers.len() * (ENTRY_BYTES + rule.len());
            !workers.is_empty()
        });
        self.by_name = by_name;
        self.swept_at = now;
    }
}

impl Presence {
    /// Whether a worker that has this presence at a rule is still one of that rule's.
    fn counts(self, overall: Self, now: Timestamp) -> bool {
        let is_busy_since_asking = overall.claims > 0 && overall.asked_at == self.asked_at;
        self.claims > 0 || now.since(self.asked_at) <= REMEMBERED || is_busy_since_asking
    }
}
