//! When each key of a rule with a `key_rate` may next start an attempt.

use std::{collections::BTreeSet, time::Duration};

use foldhash::HashMap;

use super::rates::TIMER_DELAY;
use crate::{
    application::state::{Key, LaneId},
    domain::{Id, Rule},
};

/// A key's entries in the map and in the tree.
const KEY_BYTES: u64 = 128;

/// Times are by the monotonic clock.
#[derive(Default)]
pub struct KeyRates {
    /// Only keys whose interval may not have passed yet, each with the rule that started it first.
    next_starts: HashMap<Key, (Duration, Id)>,
    /// How many of those each rule has, and how many all may have.
    counts: HashMap<Id, usize>,
    most: usize,
    by_time: BTreeSet<(Duration, Key)>,
    /// The keys that have due jobs, and rest until then.
    waiting: BTreeSet<(Duration, LaneId, Key)>,
}

impl KeyRates {
    pub fn new(memory_bytes: u64) -> Self {
        Self {
            most: usize::try_from(memory_bytes / KEY_BYTES).unwrap_or(usize::MAX).max(1024),
            ..Self::default()
        }
    }

    /// When to ask again, if the rule holds as many keys as are left for all others, and so must start nothing.
    pub fn full_until(&self, rule: &Rule, now: Duration) -> Option<Duration> {
        let own = rule.options.key_spacing.and_then(|_| self.counts.get(&rule.id))?;
        let (first, _) = self.by_time.first().filter(|_| own + self.next_starts.len() >= self.most)?;
        Some(now.max(*first).saturating_add(2 * TIMER_DELAY))
    }

    /// `None` if the key may start one now.
    pub fn next_start(&self, key: Key, now: Duration) -> Option<Duration> {
        self.next_starts.get(&key).map(|(at, _)| *at).filter(|at| *at > now)
    }

    pub fn note_start(&mut self, rule: &Rule, job: &str, now: Duration) {
        let Some(spacing) = rule.options.key_spacing else { return };
        let key = Key::of(&rule.pattern, job);
        let (next, _) = self.next_starts.entry(key).or_insert_with(|| {
            *self.counts.entry(rule.id.clone()).or_default() += 1;
            (now, rule.id.clone())
        });
        self.by_time.remove(&(*next, key));
        let is_on_time = *next <= now && now - *next <= TIMER_DELAY;
        *next = if is_on_time { *next } else { now }.saturating_add(spacing);
        self.by_time.insert((*next, key));
    }

    pub fn wait(&mut self, until: Duration, lane: LaneId, key: Key) {
        self.waiting.insert((until, lane, key));
    }

    pub fn next_timer(&self) -> Option<Duration> {
        self.waiting.first().map(|(at, ..)| *at)
    }

    /// A key whose rest is over.
    pub fn next_woken(&mut self, now: Duration) -> Option<(LaneId, Key)> {
        self.next_timer().filter(|at| *at <= now)?;
        self.waiting.pop_first().map(|(_, lane, key)| (lane, key))
    }

    /// Drops up to `most` keys whose interval has passed. That needs no timer, since it can wait for any later turn.
    pub fn forget_passed(&mut self, most: usize, now: Duration) {
        for _ in 0..most {
            let Some(&(at, key)) =
                self.by_time.first().filter(|(at, _)| at.saturating_add(TIMER_DELAY) < now)
            else {
                break;
            };
            self.by_time.remove(&(at, key));
            let (_, rule) = self.next_starts.remove(&key).expect("each key is in both");
            let count = self.counts.remove(&rule).expect("it was counted") - 1;
            self.counts.extend((count > 0).then_some((rule, count)));
        }
        if self.next_starts.len() < self.next_starts.capacity() / 8 {
            self.next_starts.shrink_to_fit();
        }
    }

    pub fn forget_lanes(&mut self) {
        self.waiting.clear();
    }
}
