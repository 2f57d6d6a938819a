//! The `Runner` port: hands each attempt to a worker, a broker's thread or that of the webhooks, and its outcome back to the loop.

mod address;
mod brokers;
mod children;
mod closures;
mod launcher;
mod message;
mod pool;
mod process;
mod session;
mod spawn;
#[cfg(test)]
mod tests;
mod watch;
mod watcher;
pub mod webhooks;

use std::{
    ffi::OsStr,
    path::PathBuf,
    sync::{Arc, mpsc},
    time::Duration,
};

use brokers::Brokers;
pub use closures::Closures;
pub use launcher::Launcher;
use pool::Pool;
pub use watch::Watch;
use watch::Watches;
pub use watcher::{Watcher, serve::run_if_watcher};
use webhooks::Webhooks;

use super::{
    mailbox::{Wake, mailbox},
    shortage::SMALL_STACK_BYTES,
};
use crate::{
    application::ports::{Attempt, Finished, Live, Outcome, Runner, timed_out},
    domain::{Id, Rule, Target},
};

/// The error of an attempt that `stop` has ended. The scheduler puts the reason in its place.
const STOPPED: &str = "stopped";
/// Between two times of asking idle threads to end.
const MAKE_WAY_PAUSE: Duration = Duration::from_millis(100);
/// A broker's thread and connection end after this long without work, before a NAT would forget them.
const BROKER_IDLE: Duration = Duration::from_secs(180);

pub struct RunnerSettings {
    pub shell_path: PathBuf,
    pub shell_args: Vec<String>,
    pub kill_grace: Duration,
    /// The most that the scheduler has in flight.
    pub webhooks: usize,
    /// Jobs do not inherit them.
    pub secret_variables: Vec<String>,
}

/// Dropping it stops the processes that still run. They get no outcome.
pub struct Runners {
    pool: Pool,
    brokers: Brokers,
    webhooks: Webhooks,
    context: Arc<Context>,
    finished: mpsc::Receiver<Finished>,
    /// By the monotonic clock: when idle threads were last asked to end, for a run that met a shortage.
    made_way_at: Option<Duration>,
}

/// What the workers share.
struct Context {
    settings: RunnerSettings,
    launcher: Launcher,
    watches: Watches,
}

impl Runners {
    /// Without a `watcher`, processes outlive a crash, and what they leave running loses its output pipe.
    pub fn new(settings: RunnerSettings, watcher: Option<Watcher>, wake: Wake) -> Self {
        crate::infrastructure::tls::install_provider();
        let (post, finished) = mailbox(wake);
        let brokers = Brokers::new(post.clone(), BROKER_IDLE);
        let webhooks = Webhooks::new(settings.webhooks, post.clone());
        let launcher = Launcher::new(settings.kill_grace, &settings.secret_variables, watcher);
        let context = Arc::new(Context { settings, launcher, watches: Watches::default() });
        let theirs = Arc::clone(&context);
        let pool = Pool::new(SMALL_STACK_BYTES, post, move |attempt| theirs.make(attempt));
        Self { pool, brokers, webhooks, context, finished, made_way_at: None }
    }
}

impl Runner for Runners {
    fn start(&mut self, attempt: Attempt) {
        match (&attempt.rule.target, attempt.rule.timeout()) {
            (target, Some(timeout)) if target.is_broker() => self.brokers.start(attempt, timeout),
            (target, Some(timeout)) if target.is_webhook() => self.webhooks.start(attempt, timeout),
            _ => {
                self.context.watches.open(&attempt.job);
                self.pool.start(attempt);
            }
        }
    }

    fn stop(&mut self, job: &Id, rule: &Rule) -> bool {
        match &rule.target {
            target if target.is_broker() => self.brokers.stop(job, target),
            target if target.is_webhook() => self.webhooks.stop(job),
            _ => self.context.watches.get(job).iter().for_each(Watch::stop),
        }
        !rule.target.is_broker()
    }

    fn watch(&self, job: &str) -> Live {
        self.context.watches.get(job).map(|watch| watch.live()).unwrap_or_default()
    }

    fn poll(&mut self) -> Option<Finished> {
        let finished = self.finished.try_recv().ok()?;
        if finished.attempt.rule.target.takes_thread() {
            self.context.watches.close(&finished.attempt.job);
        }
        if finished.outcome.is_withdrawn()
            && self.made_way_at.is_none_or(|at| at + MAKE_WAY_PAUSE <= finished.attempt.started)
        {
            self.made_way_at = Some(finished.attempt.started);
            self.pool.make_way();
            self.brokers.make_way();
            self.webhooks.make_way();
        }
        Some(finished)
    }
}

impl Drop for Runners {
    fn drop(&mut self) {
        self.context.launcher.stop();
    }
}

impl Context {
    fn make(&self, attempt: &Attempt) -> Outcome {
        match &attempt.rule.target {
            _ if !attempt.may_begin() => Outcome::withdrawn(),
            Target::Shell { command } => {
                let RunnerSettings { shell_path, shell_args, .. } = &self.settings;
                self.run_process(attempt, shell_path, shell_args.iter().chain([command]).map(String::as_str))
            }
            Target::Direct { executable, args } => self.run_process(attempt, executable, args.iter()),
            Target::Awf { .. } => {
                self.run_process(attempt, "awf", ["run"].into_iter().chain(attempt.rule.target.arguments()))
            }
            Target::Http { .. } | Target::Amqp { .. } | Target::Redis { .. } | Target::Worker => {
                unreachable!("they take no thread")
            }
            Target::Closure => unreachable!("a daemon has no closures"),
        }
    }

    fn run_process<'a>(
        &self,
        attempt: &Attempt,
        executable: &'a (impl AsRef<OsStr> + ?Sized),
        args: impl IntoIterator<Item = &'a str>,
    ) -> Outcome {
        let mut words = vec![executable.as_ref()];
        words.extend(args.into_iter().map(OsStr::new));
        let watch = self.watches.get(&attempt.job).expect("it is opened at the start");
        self.launcher.run(&words, attempt, &attempt.id().to_string(), &watch)
    }
}
