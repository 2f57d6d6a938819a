//! Keeping the timer's ticks a frame apart, so that jobs which are due close together share a turn.

use std::time::Duration;

use crate::{
    application::{ports::Moment, scheduler::deadline::Deadline},
    domain::Timestamp,
};

#[derive(Default)]
pub struct Frames {
    length: Duration,
    /// By the monotonic clock: when the timer may next tick.
    next: Duration,
}

impl Frames {
    pub fn new(framerate: u16) -> Self {
        Self { length: Duration::from_secs(1) / u32::from(framerate), next: Duration::ZERO }
    }

    /// The timer has ticked, and a frame begins.
    pub fn begin(&mut self, now: Duration) {
        self.next = now + self.length;
    }

    /// A turn at `alarm`, or at the end of the current frame if that is later.
    pub fn deadline_for(&self, alarm: Timestamp, now: Moment) -> Deadline {
        let frame_left = self.next.saturating_sub(now.monotonic);
        if !frame_left.is_zero() && alarm < now.wall.plus(frame_left) {
            Deadline::monotonic(Some(self.next))
        } else {
            Deadline::wall(Some(alarm))
        }
    }
}
