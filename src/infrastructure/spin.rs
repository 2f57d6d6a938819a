//! Staying awake for a hand-off that is about to come. Waking a sleeping core takes about a quarter
//! as long as a fast disk's sync, and a write passes between threads twice.

#![allow(clippy::disallowed_methods, reason = "it measures how the kernel treats this thread")]

use std::{
    thread,
    time::{Duration, Instant},
};

/// A yield that takes this long shows that the machine has no core to spare.
const SPIN_LOST_CORE: Duration = Duration::from_millis(1);
/// How long the thread then goes straight to sleep instead.
const SPIN_REST: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Spin {
    resting_since: Option<Instant>,
}

impl Spin {
    /// Asks `ready` again and again for up to `patience`, and lets other threads run in between.
    /// After `None` the caller sleeps.
    pub fn wait<T>(&mut self, patience: Duration, mut ready: impl FnMut() -> Option<T>) -> Option<T> {
        let start = Instant::now();
        self.resting_since.take_if(|since| start - *since >= SPIN_REST);
        let mut last = start;
        while self.resting_since.is_none() && last - start < patience {
            if let Some(value) = ready() {
                return Some(value);
            }
            thread::yield_now();
            let now = Instant::now();
            // Others want the core. A sleeper would get it back from them at once, and a yielder does not.
            self.resting_since = (now - last > SPIN_LOST_CORE).then_some(now);
            last = now;
        }
        None
    }
}
