//! `ADVANCE`, which moves the clock of `ztick sandbox`.

use super::parse;
use crate::{
    application::{Refusal, Reply, Scheduler},
    domain::Timestamp,
    infrastructure::{clock::SandboxClock, reactor::Need},
    interfaces::node::Node,
};

pub struct Advance {
    clock: SandboxClock,
    to: Timestamp,
    /// It ends at the first time at which the scheduler has something to do.
    is_step: bool,
}

impl Advance {
    /// `None` if the text is another command.
    pub fn read(text: &str, node: &Node, now: Timestamp) -> Option<Result<Self, Refusal>> {
        let parsed = parse::advance(text, now)?;
        let Some(clock) = node.sandbox_clock.clone() else {
            return Some(Err(refusal!(InvalidCommand, "only `ztick sandbox` has a clock that can be moved")));
        };
        Some(parsed.map_err(Refusal::from).and_then(|(to, is_step)| {
            if to < now {
                return Err(refusal!(InvalidArgs, "the clock is at {now} already, and does not go back"));
            }
            Ok(Self { clock, to, is_step })
        }))
    }

    /// Moves the clock to the scheduler's next deadline, once all that was due has been done. The reply has the time.
    pub fn go_on(&mut self, scheduler: &Scheduler) -> Result<Reply, Need> {
        let next = self.clock.time_until(scheduler.deadline());
        if !scheduler.is_settled() || next.is_some_and(|next| next.is_zero()) {
            return Err(Need::Batch);
        }
        let left = self.to.since(scheduler.now());
        if left.is_zero() {
            return Ok(Reply::Count(scheduler.now().0.unsigned_abs()));
        }
        self.clock.skip(next.map_or(left, |next| next.min(left)));
        if self.is_step {
            self.to = scheduler.now();
        }
        Err(Need::Turn)
    }
}
