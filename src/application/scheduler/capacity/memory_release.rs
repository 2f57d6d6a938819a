//! When to hand freed memory back to the system. The allocator would otherwise keep it for as long as the process lives.

use std::time::Duration;

use crate::application::ports::{Clock, MemoryGauge};

/// Memory is handed back once an eighth of what was held has gone, within these bounds. Less is not worth faulting in again,
/// and more would take long to hand back at once.
const STEP_BYTES: (i64, i64) = (1 << 20, 16 << 20);
/// The rest that follows, as a multiple of the time that it took.
const REST: u32 = 8;

#[derive(Default)]
pub struct MemoryRelease {
    /// The most that was held since the last time.
    most_held: i64,
    is_due: bool,
    /// By the monotonic clock.
    rests_until: Duration,
}

impl MemoryRelease {
    /// Loading leaves its buffers behind.
    pub fn note_load(&mut self, held: i64) {
        self.is_due |= held >= STEP_BYTES.0;
    }

    /// Hands memory back if that is due. `held` is what jobs and rules take now.
    pub fn look(&mut self, held: i64, clock: &dyn Clock, memory: &mut dyn MemoryGauge) {
        self.most_held = self.most_held.max(held);
        self.is_due |= self.most_held - held >= (self.most_held / 8).clamp(STEP_BYTES.0, STEP_BYTES.1);
        if let Some(start) = self.is_due.then(|| clock.monotonic()).filter(|now| *now >= self.rests_until) {
            memory.give_back();
            let end = clock.monotonic();
            *self = Self { most_held: held, is_due: false, rests_until: end + (end - start) * REST };
        }
    }

    /// By the monotonic clock.
    pub fn deadline(&self) -> Option<Duration> {
        self.is_due.then_some(self.rests_until)
    }
}
