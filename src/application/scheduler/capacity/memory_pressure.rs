//! Lowering the memory budget while the process itself is close to its limit.
//!
//! When jobs of one size leave and larger ones come, the allocator cannot use the gaps, and the process grows while the
//! estimate does not. The budget then stays at what is held, and at last no write may add anything.

use std::time::Duration;

use crate::application::{ports::MemoryGauge, scheduler::warnings::WarningTimer};

/// In sixteenths of the process's limit. From the first on, the budget is what is held. From the second on, no write may add.
const LEVELS: (u64, u64) = (12, 13);
/// The gauge is read after so many stored bytes, or after this long if there is a turn anyway.
const READ_AFTER: (i64, Duration) = (128 << 10, Duration::from_millis(100));

#[derive(Default)]
pub struct MemoryPressure {
    stored_bytes: i64,
    read_at: Duration,
    /// What was held when the process passed the first level.
    pub budget: Option<i64>,
    /// The process's use and limit, while it is past the second.
    pub exhausted: Option<(u64, u64)>,
    warning: WarningTimer,
}

impl MemoryPressure {
    pub fn note_stored(&mut self, bytes: i64) {
        self.stored_bytes += bytes;
    }

    pub fn look(&mut self, held: i64, now: Duration, gauge: &mut dyn MemoryGauge) {
        if self.stored_bytes < READ_AFTER.0 && now < self.read_at + READ_AFTER.1 {
            return;
        }
        self.stored_bytes = 0;
        self.read_at = now;
        let figures = gauge.read();
        let past = |level| figures.filter(|(used, limit)| *used > limit / 16 * level);
        if let Some((used, limit)) =
            past(LEVELS.0).filter(|_| self.budget.is_none() && self.warning.is_due(now))
        {
            log::warn!(
                "ztick has {} of the {} MiB of memory that it may have, so the memory budget drops to the {} MiB in use; \
                 restart it, or give it more memory",
                used >> 20,
                limit >> 20,
                held >> 20
            );
        }
        self.budget = past(LEVELS.0).map(|_| self.budget.unwrap_or(held));
        self.exhausted = past(LEVELS.1);
    }
}
