//! How large a batch or a page of the inbox may be, so that it gets through in time over a slow link too.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

/// The least, the first and the most. A batch always takes one request, whatever its size.
const BYTES: (usize, usize, usize) = (4 << 10, 256 << 10, 4 << 20);

/// Set by the member, and read by the scheduler's thread.
#[derive(Clone)]
pub struct Portion(Arc<AtomicUsize>);

impl Portion {
    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// A slow batch that was stored shrinks nothing, since the time may be the commit's whatever the size.
    pub fn note_success(&self, bytes: usize, took: Duration, patience: Duration) {
        if bytes >= self.bytes() / 2 && took < patience / 8 {
            self.0.store((2 * self.bytes()).min(BYTES.2), Relaxed);
        }
    }

    pub fn note_failure(&self, bytes: usize, took: Duration, patience: Duration) {
        if bytes > BYTES.0 && took >= patience / 2 {
            self.0.fetch_min((bytes / 4).max(BYTES.0), Relaxed);
        }
    }
}

impl Default for Portion {
    fn default() -> Self {
        Self(Arc::new(AtomicUsize::new(BYTES.1)))
    }
}
