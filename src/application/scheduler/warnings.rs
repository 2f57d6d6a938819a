//! Warnings about a state that may last, which must not fill the log.

use std::time::Duration;

pub const HELD: &str = "everything is held, so no job starts until `ztick unhold`";
/// The remedy in refusals and warnings about a full memory or disk.
pub const REMOVE_JOBS: &str =
    "remove jobs, such as the failed ones with `ztick job remove --all --status failed`";
const PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct WarningTimer {
    last: Option<Duration>,
}

impl WarningTimer {
    /// Whether to warn now, by the monotonic clock.
    pub fn is_due(&mut self, now: Duration) -> bool {
        let is_due = self.last.is_none_or(|last| now - last >= PAUSE);
        if is_due {
            self.last = Some(now);
        }
        is_due
    }

    /// When it is next due.
    pub fn next(&self) -> Duration {
        self.last.map_or(Duration::ZERO, |last| last + PAUSE)
    }
}
