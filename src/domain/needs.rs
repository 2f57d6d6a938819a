//! What a job waits for: other jobs, and batches.

use super::{JobView, Status, Timestamp};

/// A job or a batch that must have finished before another job starts, with its id or name.
pub type Need<'a> = (NeedKind, &'a str);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum NeedKind {
    Job,
    Batch,
}

impl<'a> JobView<'a> {
    /// The jobs in the order that they were given, and then the batches.
    pub fn needs(self) -> impl DoubleEndedIterator<Item = Need<'a>> {
        self.detail.into_iter().flat_map(|detail| detail.options.needs())
    }

    pub fn has_needs(self) -> bool {
        self.detail.is_some_and(|detail| detail.options.has_needs())
    }

    /// The batch that it is a member of.
    pub fn batch(self) -> Option<&'a str> {
        self.detail?.options.batch()
    }

    pub fn needs_met_at(self) -> Option<Timestamp> {
        self.detail?.state.needs_met_at
    }

    /// Whether it has needs that have never let it go. If it has failed, it waits for them again once it is retried.
    pub fn has_unmet_needs(self) -> bool {
        self.wants_its_needs() && self.needs_met_at().is_none()
    }

    /// Whether it has needs, and may yet run. It then keeps them from being dropped, and must not be in a circle.
    pub fn wants_its_needs(self) -> bool {
        self.has_needs() && self.status != Status::Executed
    }

    pub fn waits_for_needs(self) -> bool {
        self.status == Status::Planned && self.has_unmet_needs()
    }
}
