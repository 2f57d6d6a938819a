//! The real scheduler on a fake clock, for testing a schedule without waiting for it.
//!
//! Nothing is really run, stored or slept for. Send lines of the protocol, let time pass, and look
//! at the replies and at what would have run.
//!
//! ```
//! use std::time::Duration;
//! use ztick::testing::Harness;
//!
//! let mut ztick = Harness::new();
//! assert_eq!(ztick.send("r1 RULE SET mailer mail. shell send-mail"), "r1 OK");
//! assert_eq!(ztick.send("r2 SET mail.42 +30d"), "r2 OK");
//!
//! ztick.advance(Duration::from_secs(29 * 86_400));
//! assert!(ztick.take_runs().is_empty());
//! ztick.advance(Duration::from_secs(86_400));
//! assert_eq!(ztick.take_runs()[0].job, "mail.42");
//! ```

#[cfg(test)]
mod accounting;
mod fakes;
mod history;
mod run;

use std::{
    rc::Rc,
    time::{Duration, SystemTime},
};

pub use run::{Outcome, Run};

use self::fakes::Shared;
use super::{config, line::Session};
use crate::{
    application::{ClientId, Files, Scheduler, Settings},
    domain::Timestamp,
    infrastructure::reactor::{Context, Io, Need, Protocol},
};

/// A daemon with one client, a clock that only the test moves, and runners that only take notes.
///
/// The clock starts at 2026-01-01T00:00:00Z.
#[derive(derive_more::Debug)]
#[debug("Harness at {}", scheduler.now())]
pub struct Harness {
    world: Shared,
    settings: Settings,
    scheduler: Scheduler,
    files: Files,
}

/// The settings of a [`Harness`]. They default to the daemon's.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// How many processes may run at once, as `workers` under `[runner]`.
    pub workers: usize,
    /// How many webhooks may be in flight.
    pub webhooks: usize,
    /// The most timer ticks per second.
    pub framerate: u16,
    /// How long an executed job is kept; `None` for ever.
    pub retain_executed: Option<Duration>,
    /// How long a failed job is kept; `None` for ever.
    pub retain_failed: Option<Duration>,
    /// The ceiling on jobs.
    pub max_jobs: u64,
    /// The ceiling on payloads and kept output together.
    pub max_payload_bytes: u64,
    /// The memory budget. The default is none, where the daemon's follows from its machine.
    pub max_memory_bytes: u64,
}

impl Harness {
    /// An empty scheduler with the daemon's defaults, whose runs succeed at once.
    pub fn new() -> Self {
        Self::with_options(Options::default())
    }

    /// # Panics
    ///
    /// If `workers`, `webhooks` or `framerate` is zero.
    pub fn with_options(options: Options) -> Self {
        let counts = [options.workers, options.webhooks, options.framerate.into()];
        assert!(!counts.contains(&0), "workers, webhooks and framerate start at 1");
        let settings = Settings {
            slots: options.workers,
            webhooks: options.webhooks,
            // Here a sync costs nothing, so no outcome waits to share one.
            outcome_spacing: Duration::ZERO,
            framerate: options.framerate,
            retain_executed: options.retain_executed,
            retain_failed: options.retain_failed,
            max_jobs: options.max_jobs,
            max_payload_bytes: options.max_payload_bytes,
            max_memory_bytes: options.max_memory_bytes,
            ..Settings::default()
        };
        let world = Shared::new(Timestamp(1_767_225_600_000_000_000));
        Self { scheduler: world.start(&settings), world, settings, files: Files::default() }
    }

    /// Sends one or more lines on a new connection, and returns the replies without the last newline.
    /// Whatever is due by then has started. A `CLAIM` does not wait, and time passes only for a `WAIT`, until it is answered.
    pub fn send(&mut self, lines: &str) -> String {
        let mut session = Session::new(Rc::default(), None, Duration::ZERO);
        let mut replies = self.converse(&mut session, format!("{lines}\n").as_bytes(), usize::MAX);
        replies.pop();
        String::from_utf8_lossy(&replies).into_owned()
    }

    /// Lets time pass, stopping at each deadline on the way.
    pub fn advance(&mut self, duration: Duration) {
        let mut left = duration;
        while !left.is_zero() {
            let step = self.until_next_event().map_or(left, |until| until.min(left));
            self.world.lock().pass(step);
            left -= step;
            self.settle();
        }
    }

    /// The wall clock.
    pub fn now(&self) -> SystemTime {
        self.scheduler.now().into()
    }

    /// Steps the wall clock, either way, while no time passes: timeouts and running attempts do not notice.
    pub fn set_wall_clock(&mut self, time: SystemTime) {
        self.world.lock().wall = time.into();
        self.settle();
    }

    /// Decides how each attempt that starts from now on ends.
    pub fn on_run(&mut self, decide: impl FnMut(&Run) -> Outcome + Send + 'static) {
        self.world.lock().decide = Box::new(decide);
    }

    /// The attempts that started since the last call, in order. Those of a `worker` rule are for the test to `CLAIM`.
    pub fn take_runs(&mut self) -> Vec<Run> {
        std::mem::take(&mut self.world.lock().runs)
    }

    /// Makes `toml` the daemon's only file of rules and jobs, and reloads. The file is still there after a restart.
    ///
    /// # Errors
    ///
    /// The file's problems, one to a line. Nothing is changed then.
    pub fn load_file(&mut self, toml: &str) -> Result<(), String> {
        self.files =
            config::files_of_text(toml, self.scheduler.now()).map_err(|problems| problems.to_string())?;
        self.scheduler.set_files(self.files.clone());
        self.settle();
        Ok(())
    }

    /// While this is on, storage refuses every write, as a full disk does.
    pub fn fail_writes(&mut self, fail: bool) {
        self.world.lock().fail_writes = fail;
    }

    /// Kills the daemon, with the attempts under way, and starts it from storage after `downtime`.
    pub fn crash_and_restart(&mut self, downtime: Duration) {
        self.world.lock().crash(downtime);
        self.settings.token_key += 1;
        self.scheduler = self.world.start(&self.settings);
        self.scheduler.set_files(self.files.clone());
        self.settle();
    }

    /// All that `protocol` says to `input`, which arrives `piece_bytes` at a time and then ends.
    pub(super) fn converse(
        &mut self,
        protocol: &mut dyn Protocol,
        input: &[u8],
        piece_bytes: usize,
    ) -> Vec<u8> {
        let (mut consumed, mut arrived, mut replies) = (0, piece_bytes.min(input.len()), Vec::new());
        loop {
            let mut io = Io {
                input: &input[consumed..arrived],
                eof: arrived == input.len(),
                output: &mut Vec::new(),
                share_bytes: usize::MAX,
            };
            let scheduler = &mut self.scheduler;
            let mut cx = Context {
                arrival: scheduler.arrival(),
                scheduler,
                client: ClientId(0),
                connections: 1,
                input_is_scarce: false,
                share_bytes: usize::MAX,
                claims: Vec::new(),
            };
            let need = protocol.advance(&mut io, &mut cx);
            consumed = arrived - io.input.len();
            replies.append(io.output);
            self.scheduler.end_wait(ClientId(0));
            self.settle();
            let replies_now = std::iter::from_fn(|| self.scheduler.next_reply());
            let has_replies = replies_now.map(|(_, reply)| protocol.reply(reply)).count() > 0;
            match need {
                Need::Close => return replies,
                Need::Reply if !has_replies => self.advance(self.until_next_event().unwrap_or_default()),
                Need::Input => arrived = input.len().min(arrived.saturating_add(piece_bytes)),
                _ => {}
            }
        }
    }

    /// Turns the scheduler until only time can bring more work.
    fn settle(&mut self) {
        loop {
            self.scheduler.turn();
            self.scheduler.flush();
            if self.until_next_event() != Some(Duration::ZERO) {
                return;
            }
        }
    }

    fn until_next_event(&self) -> Option<Duration> {
        let deadline = self.scheduler.deadline();
        self.world.lock().until_next_event(deadline)
    }
}

impl Default for Harness {
    fn default() -> Self {
        Self::new()
    }
}

impl Default for Options {
    fn default() -> Self {
        let usual = Settings::default();
        Self {
            workers: usual.slots,
            webhooks: usual.webhooks,
            framerate: usual.framerate,
            retain_executed: usual.retain_executed,
            retain_failed: usual.retain_failed,
            max_jobs: usual.max_jobs,
            max_payload_bytes: usual.max_payload_bytes,
            max_memory_bytes: usual.max_memory_bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::interfaces::json;

    #[test]
    fn a_job_option_is_checked_stored_shown_and_compared_for_its_row_alone() {
        let mut ztick = Harness::new();
        let shown = |ztick: &mut Harness| {
            ztick.crash_and_restart(Duration::ZERO);
            let job: serde_json::Value =
                serde_json::from_str(&ztick.send("r SHOW a")["r OK ".len()..]).unwrap();
            job["priority"].as_i64()
        };
        for repeats in ["", "every=1d"] {
            for (option, expected) in [("priority=+7", Some(7)), ("priority=-1", Some(-1)), ("", None)] {
                let reply =
                    ztick.send(&format!("r SET a 2030-01-01T00:00:00Z {repeats} {option} if=changed"));
                assert_eq!((&*reply, shown(&mut ztick)), ("r OK", expected));
            }
        }
        assert_eq!(
            ztick.send("r SET a now priority=300"),
            "r ERROR invalid_args priority: '300' is not a whole number from -100 to 100"
        );
        let job = json::read_job_with_id(r#"{"id":"a","execution":"now","priority":7}"#, Default::default());
        assert_eq!(json::job_members(job.unwrap().job.view()), [("priority", 7.into())]);
    }
}
