//! The first few jobs in an order other than that of their ids, kept while all are walked through.

use std::collections::BTreeSet;

use crate::{
    application::state::Lookup,
    domain::{Id, Status},
};

#[derive(Clone, Debug, PartialEq)]
pub struct Ranking {
    pub order: Order,
    best: BTreeSet<(i64, Id)>,
    /// The walk has ended, and `best` is being handed out.
    pub is_complete: bool,
}

words! {
    pub enum Order {
        /// Planned jobs, the soonest first.
        Next = "next",
        /// Jobs that have run, the latest first.
        Recent = "recent",
    }
}

impl Order {
    /// The lowest comes first. `None` for a job that has no place in the order.
    pub fn rank(self, lookup: &Lookup<'_>) -> Option<i64> {
        match self {
            Self::Next => (lookup.schedule.status(lookup.job) == Status::Planned).then(|| lookup.due().0),
            Self::Recent => lookup.last_run_at().map(|at| !at.0),
        }
    }
}

impl Ranking {
    pub fn new(order: Order) -> Self {
        Self { order, best: BTreeSet::new(), is_complete: false }
    }

    /// Jobs come in id order, so of two with one rank the earlier stays. Returns whether this one is among the `most` best.
    pub fn offer(&mut self, lookup: &Lookup<'_>, most: usize) -> bool {
        let is_full = self.best.len() >= most;
        let rank = self.order.rank(lookup);
        let Some(rank) =
            rank.filter(|rank| !is_full || self.best.last().is_some_and(|(last, _)| rank < last))
        else {
            return false;
        };
        if is_full {
            self.best.pop_last();
        }
        self.best.insert((rank, Id::unchecked(lookup.schedule.id(lookup.job))))
    }

    pub fn take_best(&mut self) -> Option<(i64, Id)> {
        self.best.pop_first()
    }
}
