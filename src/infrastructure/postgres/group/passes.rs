//! When the leader reads the inbox. A pass goes through all of it, with one page at the scheduler at a time.

use std::time::Duration;

use super::{Page, seat::Desk};
use crate::application::ports::{SharedEvent, StoreEvent};

/// From the start of one pass to the start of the next.
const PASS_PERIOD: Duration = Duration::from_millis(100);
/// After a pass that found nothing, or left calls waiting: so many times its length, up to this pause. Such a pass
/// is long only over very many waiting or deleted rows, and must then leave the connection to batches.
const IDLE_PAUSE: (u32, Duration) = (3, Duration::from_secs(5));

#[derive(Default)]
pub struct Passes {
    next_read: Duration,
    pass: Option<Pass>,
    /// What went wrong in the last pass, which has been logged.
    fault: Option<String>,
}

#[derive(Default)]
struct Pass {
    began: Duration,
    /// The next page has the ids below this one.
    below: Option<String>,
    has_calls: bool,
    has_last_page: bool,
    unread_rows: u64,
    fault: Option<String>,
}

impl Passes {
    /// `None` while the scheduler has a page.
    pub fn next_read(&mut self, now: Duration, desk: &mut Desk) -> Option<Duration> {
        if desk.has_page_out {
            return None;
        }
        if let Some(pass) = self.pass.take_if(|pass| pass.has_last_page) {
            let waiting_rows = desk.waiting_rows + pass.unread_rows;
            desk.tell_waiting_rows(waiting_rows);
            let is_idle = waiting_rows > 0 || !pass.has_calls;
            let pause =
                if is_idle { ((now - pass.began) * IDLE_PAUSE.0).min(IDLE_PAUSE.1) } else { Duration::ZERO };
            self.next_read = (pass.began + PASS_PERIOD).max(now + pause);
            if let Some(fault) = pass.fault.as_ref().filter(|_| self.fault.is_none()) {
                log::error!("calls wait in the inbox: {fault}");
            }
            self.fault = pass.fault;
        }
        Some(self.next_read)
    }

    /// Returns the id below which to read.
    pub fn begin_read(&mut self, now: Duration, desk: &mut Desk) -> Option<&str> {
        let pass = self.pass.get_or_insert_with(|| {
            desk.waiting_rows = 0;
            Pass { began: now, ..Pass::default() }
        });
        pass.below.as_deref()
    }

    pub fn end_read(&mut self, page: Page, desk: &mut Desk) {
        let pass = self.pass.as_mut().expect("the read has begun");
        pass.has_calls |= !page.calls.is_empty();
        pass.unread_rows += page.unread_rows;
        pass.has_last_page = page.last.is_none();
        pass.below = page.last;
        pass.fault = page.fault.or(pass.fault.take());
        if !page.calls.is_empty() {
            desk.send(StoreEvent::Shared(SharedEvent::Calls(page.calls)));
        }
    }
}
