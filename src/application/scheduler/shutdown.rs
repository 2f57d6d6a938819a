//! The way from a stop signal to the end of the process.
//!
//! | Phase | Lasts until | Or at most |
//! |---|---|---|
//! | `Waiting` | The attempts have ended | `shutdown_grace` |
//! | `Stopping` | They have ended, now that the runner is stopping them | `kill_grace`, and a moment for the kill |
//! | `Storing` | Their outcomes are stored, and clients have their replies | `LAST_WRITES` |

use std::time::Duration;

use super::{parts::Parts, runs::Runs};
use crate::{
    application::{ports::Moment, settings::Settings, slices::Allowance},
    domain::duration,
};

const KILLING: Duration = Duration::from_secs(1);
const LAST_WRITES: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Shutdown {
    /// The phase and when it ends, by the monotonic clock. `None` until a shutdown begins.
    phase: Option<(Phase, Duration)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Waiting,
    Stopping,
    Storing,
}

impl Settings {
    pub fn longest_shutdown(&self) -> Duration {
        self.shutdown_grace + self.kill_grace + KILLING + LAST_WRITES
    }
}

impl Shutdown {
    pub fn begin(&mut self, settings: &Settings, runs: &Runs, now: Duration) {
        if self.phase.is_none() && runs.has_attempts() {
            let (count, grace) = (runs.own_attempts(), duration::format(settings.shutdown_grace));
            log::info!("waiting up to {grace} for running attempts ({count}); a second signal ends the wait");
        }
        self.phase.get_or_insert((Phase::Waiting, now + settings.shutdown_grace));
    }

    /// Ends the grace.
    pub fn hurry(&mut self) {
        if let Some((Phase::Waiting, until)) = &mut self.phase {
            *until = Duration::ZERO;
        }
    }

    /// Each turn. On entering the last phase, it gives up the attempts that are left.
    pub fn advance(&mut self, parts: &mut Parts, now: Moment) {
        let Parts { runs, ports, settings, .. } = parts;
        match self.phase {
            None | Some((Phase::Storing, _)) => {}
            Some((_, until)) if runs.has_attempts() && now.monotonic < until => {}
            Some((Phase::Waiting, _)) if runs.interrupt(&mut *ports.runner) => {
                self.phase = Some((Phase::Stopping, now.monotonic + settings.kill_grace + KILLING));
            }
            Some(_) => {
                self.phase = Some((Phase::Storing, now.monotonic + LAST_WRITES));
                for finished in runs.cut_off(&*ports.runner) {
                    parts.end_attempt(finished, now, &mut Allowance::default());
                }
            }
        }
    }

    /// Whether the last phase has begun, in which the runner's reports are ignored.
    pub fn is_past_attempts(&self) -> bool {
        matches!(self.phase, Some((Phase::Storing, _)))
    }

    pub fn is_out_of_time(&self, now: Duration) -> bool {
        matches!(self.phase, Some((Phase::Storing, until)) if until <= now)
    }

    pub fn deadline(&self, runs: &Runs) -> Option<Duration> {
        self.phase.map(
            |(phase, until)| {
                if phase == Phase::Storing || runs.has_attempts() { until } else { Duration::ZERO }
            },
        )
    }
}
