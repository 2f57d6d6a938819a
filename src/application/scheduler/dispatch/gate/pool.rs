//! The one policy for all that rules share: slots, webhooks in flight and open runs.
//!
//! No attempt is ever stopped to make room, so room is kept back from rules that may be stuck, and goes to rules that
//! have shown that they are not. A rule may take one more place if any of these holds:
//!
//! | The rule | And the pool |
//! |---|---|
//! | Has none | Has a free place. For a large payload, it has a quarter free, and more than is kept back |
//! | Has earned one, by attempts that ended promptly | Has a quarter as many free as the rule holds |
//! | Is below its `concurrency` | Has more free than is kept back, which is a quarter if that `concurrency` cannot be met |
//! | Holds less than half of what the others leave of the common part | Has a quarter free, and more than is kept back |
//!
//! What is kept back grows with the number of rules that hold places, up to half of the pool.

use std::{cmp::Reverse, collections::BTreeMap};

use foldhash::HashMap;

use crate::application::state::LaneId;

/// With so many other rules, half of the pool is kept back.
const CROWD: usize = 17;

#[derive(Default)]
pub struct Pool {
    size: usize,
    /// The part that rules share before they have earned anything.
    common: usize,
    /// The lanes that wait. Those that need the least room come first, and then those that have waited longest.
    line: BTreeMap<Turn, LaneId>,
    turns: HashMap<LaneId, Turn>,
    last_arrival: u64,
    /// The most rules that held places when a lane began to wait, as far as their number matters.
    crowd: usize,
}

/// A lane's `Pool::ceiling` and whether its rule holds any place, and then its number in the order of arrival.
type Turn = ((Reverse<usize>, bool), u64);

/// How much of a pool is taken, and by how many rules.
#[derive(Clone, Copy)]
pub struct Taken {
    pub own: usize,
    pub total: usize,
    pub rules: usize,
}

/// What speaks for or against a rule that wants one more place.
#[derive(Clone, Copy, Default)]
pub struct Plea {
    pub concurrency: Option<usize>,
    pub has_earned_it: bool,
    pub has_large_payload: bool,
}

impl Pool {
    pub fn new(size: usize, common: usize) -> Self {
        Self { size, common: common.min(size), ..Self::default() }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Whether even a rule that has nothing may be turned down.
    pub fn is_nearly_full(&self, total: usize) -> bool {
        total >= self.size / 2
    }

    pub fn has_room(&self, taken: Taken, plea: Plea) -> bool {
        taken.total < self.ceiling(taken, plea)
    }

    /// Notes a lane that has found no room.
    pub fn wait(&mut self, lane: LaneId, taken: Taken, plea: Plea) {
        let need = (Reverse(self.ceiling(taken, plea)), taken.own > 0);
        let earlier = self.turns.remove(&lane).inspect(|turn| _ = self.line.remove(turn));
        self.last_arrival += 1;
        let turn = earlier.filter(|(same, _)| *same == need).unwrap_or((need, self.last_arrival));
        self.line.insert(turn, lane);
        self.turns.insert(lane, turn);
        self.crowd = self.crowd.max(taken.rules.min(CROWD + 1));
    }

    /// Whether `next_served` has a lane to give.
    pub fn can_serve(&self, total: usize) -> bool {
        self.line.first_key_value().is_some_and(|(((Reverse(ceiling), _), _), _)| total < *ceiling)
    }

    /// The lane that is next in line, if there is a place for it.
    pub fn next_served(&mut self, total: usize) -> Option<LaneId> {
        let (_, lane) = self.can_serve(total).then(|| self.line.pop_first())??;
        self.turns.remove(&lane).map(|_| lane)
    }

    /// The lanes that room was kept back from, if less is kept back now that only so many `rules` hold places.
    pub fn woken_by(&mut self, rules: usize) -> impl Iterator<Item = LaneId> {
        let has_thinned = rules < self.crowd;
        self.crowd = self.crowd.min(rules);
        let short_of_all = || self.line.range(((Reverse(self.size - 1), false), 0)..).map(|(_, lane)| *lane);
        has_thinned.then(short_of_all).into_iter().flatten()
    }

    pub fn forget_lanes(&mut self) {
        *self = Self::new(self.size, self.common);
    }

    /// The rule may take one more place while all rules together hold fewer than this.
    fn ceiling(&self, Taken { own, rules, .. }: Taken, plea: Plea) -> usize {
        let (size, others) = (self.size, rules.saturating_sub(1));
        let unkept = size - size * others.min(CROWD).saturating_sub(1) / (2 * (CROWD - 1));
        let unearned = match plea.concurrency {
            _ if own == 0 && plea.has_large_payload => unkept.min(self.three_quarters()),
            _ if own == 0 => size,
            Some(most) => {
                unkept.min((size + own + 1).saturating_sub(most).clamp(self.three_quarters(), size))
            }
            None => unkept.min(self.three_quarters()).min(self.common.saturating_sub(own + 1)),
        };
        if plea.has_earned_it { unearned.max(size - own.min(size) / 4) } else { unearned }
    }

    fn three_quarters(&self) -> usize {
        self.size - self.size / 4
    }
}
