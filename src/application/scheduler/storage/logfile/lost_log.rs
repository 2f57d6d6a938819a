//! Writing a log again from memory, after something has removed, replaced or cut it.

use super::compaction::Compaction;
use crate::application::ports::{LogStore, StoreError};

#[derive(Default)]
pub struct LostLog {
    is_noticed: bool,
    /// The batch under way waits for the new log.
    holds_batch: bool,
    /// The compaction under way began before the loss, which may make it fail.
    is_inherited: bool,
    /// The last try to write it again has failed.
    has_failed: bool,
}

impl LostLog {
    pub fn is_noticed(&self) -> bool {
        self.is_noticed
    }

    /// Whether what was acknowledged is in memory alone.
    pub fn is_unmended(&self) -> bool {
        self.is_noticed || self.has_failed
    }

    pub fn notice(&mut self, holds_batch: bool, compaction: &mut Compaction, store: &mut dyn LogStore) {
        self.holds_batch |= holds_batch;
        if !std::mem::replace(&mut self.is_noticed, true) {
            self.is_inherited = compaction.is_running();
            compaction.restore(store);
        }
    }

    /// Takes the result of a compaction. If a batch has waited, returns whether it can be submitted again or must fail.
    pub fn settle(
        &mut self,
        result: Result<(), String>,
        compaction: &mut Compaction,
        store: &mut dyn LogStore,
    ) -> Option<Result<(), StoreError>> {
        if std::mem::take(&mut self.is_inherited) && result.is_err() {
            compaction.restore(store);
            return None;
        }
        let has_failed = self.is_unmended() && result.is_err();
        let refusal =
            |cause| StoreError::Refused(format!("the logfile is gone, and cannot be written again: {cause}"));
        std::mem::replace(self, Self { has_failed, ..Self::default() })
            .holds_batch
            .then(|| result.map_err(refusal))
    }
}
