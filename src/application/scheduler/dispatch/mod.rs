//! Which due job starts next, and whether it may.

mod choosing;
mod claimers;
mod frames;
mod gate;
mod postponed;
mod set_aside;
mod suspects;
mod tallies;
mod unmatched;
mod visits;
mod waiting;

pub use self::visits::Dispatch;
use self::{
    claimers::Claimers, frames::Frames, gate::Gate, postponed::Postponed, set_aside::Outdated,
    suspects::Suspects, tallies::Tallies, unmatched::UnmatchedWarning,
};
use super::{deadline::Deadline, runs::Loads};
use crate::application::{
    ports::{Finished, Moment, Ports},
    settings::Settings,
    state::Schedule,
};

#[derive(Default)]
pub struct Dispatcher {
    pub gate: Gate,
    pub claimers: Claimers,
    pub postponed: Postponed,
    pub tallies: Tallies,
    suspects: Suspects,
    outdated: Outdated,
    frames: Frames,
    unmatched_warning: UnmatchedWarning,
}

impl Dispatcher {
    pub fn new(settings: &Settings) -> Self {
        Self { gate: Gate::new(settings), frames: Frames::new(settings.framerate), ..Self::default() }
    }

    /// Learns from an attempt that has ended, and that `loads` no longer count.
    pub fn note_end(
        &mut self,
        finished: &Finished,
        is_alone: bool,
        loads: &Loads,
        schedule: &Schedule,
        now: Moment,
    ) {
        self.gate.note_end(finished, is_alone, loads, now.monotonic);
        self.tallies.note_attempt(finished, now, schedule);
    }

    pub fn forget_rule(&mut self, rule: &str) {
        self.gate.forget_rule(rule);
        self.tallies.forget(rule);
    }

    /// Goes on with a schedule that has just been loaded.
    pub fn resume(&mut self, schedule: &mut Schedule, now: Moment) {
        self.tallies.resume(schedule);
        self.postponed = Postponed::default();
        self.suspects = Suspects::default();
        self.outdated = Outdated::default();
        self.gate.resume(schedule, now);
    }

    /// When `Dispatch::run` next has something to do.
    pub fn deadline(&self, schedule: &Schedule, loads: &Loads, ports: &Ports) -> Deadline {
        let can_start = schedule.lanes.any_active() || loads.has_freed() || self.gate.can_serve(loads);
        let alarm = schedule.lanes.next_alarm().map(|alarm| self.frames.deadline_for(alarm, ports.now()));
        Deadline::at_once(can_start)
            .or(alarm.unwrap_or_default())
            .or(Deadline::monotonic(self.gate.next_timer()))
            .or(Deadline::monotonic(self.postponed.next_warning()))
            .or(Deadline::monotonic(self.unmatched_warning.deadline(schedule)))
    }
}
