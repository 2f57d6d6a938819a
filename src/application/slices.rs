//! The one way to do long work: a slice at a time, each until its allowance is spent, with a turn between them.
//!
//! Costs are estimates and no clock is read, so the same work is always sliced the same way.

use derive_more::{Add, Mul};

use super::bounds::Bounds;
use crate::domain::{Detail, Id, Rhythm};

/// What one slice may cost: about a quarter of a millisecond.
const SLICE: Cost = Cost(2048);

/// In units of about 100 ns of the loop's time.
#[derive(Clone, Copy, Add, Mul)]
pub struct Cost(usize);

/// What is left for the slice under way. Its first piece of work is always allowed, whatever that costs.
pub struct Allowance(usize);

impl Cost {
    /// Looking at one job or rule.
    pub const LOOK: Self = Self(1);
    /// Taking one job from one queue to another.
    pub const STEP: Self = Self(4);
    /// Finding an occurrence of a cron expression, which may have to be parsed first.
    pub const CRON: Self = Self(64);
    /// Waking or starting a thread.
    pub const THREAD: Self = Self(48);

    /// Working out the job's occurrences, if it has any.
    pub fn of_recurrence(detail: Option<&Detail>) -> Self {
        let recurrence = detail.and_then(|detail| detail.recurrence.as_deref());
        let is_cron = recurrence.is_some_and(|recurrence| matches!(recurrence.rhythm, Rhythm::Cron(_)));
        if is_cron { Self::CRON } else { Self(0) }
    }

    /// Copying or encoding so many bytes.
    pub fn bytes(bytes: usize) -> Self {
        Self(bytes / 256)
    }
}

impl Allowance {
    pub fn of_slice(bounds: Bounds) -> Self {
        Self(bounds.scaled(SLICE.0, 2))
    }

    pub fn spend(&mut self, Cost(cost): Cost) {
        self.0 = self.0.saturating_sub(cost);
    }

    /// Ends the slice early, as when its reader wants no more for now.
    pub fn spend_all(&mut self) {
        self.0 = 0;
    }

    pub fn is_spent(&self) -> bool {
        self.0 == 0
    }

    /// One slice of a walk in id order. `items` are those after the id `after`, which moves on to the last one
    /// visited. Returns whether they have ended.
    pub fn walk<'a, T>(
        &mut self,
        after: &mut Option<Id>,
        mut items: impl Iterator<Item = (&'a str, T)>,
        mut visit: impl FnMut(T, &mut Self),
    ) -> bool {
        let mut last = None;
        while !self.is_spent()
            && let Some((id, item)) = items.next()
        {
            last = Some(id);
            self.spend(Cost::LOOK);
            visit(item, self);
        }
        if let Some(last) = last {
            *after = Some(Id::unchecked(last));
        }
        !self.is_spent()
    }
}

impl Default for Allowance {
    fn default() -> Self {
        Self::of_slice(Bounds::default())
    }
}
