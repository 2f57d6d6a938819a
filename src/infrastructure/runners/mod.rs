//! The `Runner` port: hands each attempt to a worker, a broker's thread or that of the webhooks, and its outcome back to the loop.

mod address;
mod brokers;
mod closures;
mod groups;
mod message;
mod pool;
mod process;
#[cfg(test)]
mod tests;
pub mod webhooks;

use std::{
    env,
    ffi::{OsStr, OsString},
    path::PathBuf,
    process::Command,
    sync::{Arc, mpsc},
    time::Duration,
};

use brokers::Brokers;
pub use closures::Closures;
use groups::Groups;
use message::Message;
use pool::Pool;
use webhooks::Webhooks;

use super::{
    mailbox::{Wake, mailbox},
    shortage::SMALL_STACK_BYTES,
    systemd,
};
use crate::{
    application::ports::{Finished, Outcome, Run, Runner},
    domain::{Target, duration, limits},
};

/// Between two times of asking idle threads to end.
const MAKE_WAY_PAUSE: Duration = Duration::from_millis(100);
/// A broker's thread and connection end after this long without work, before a NAT would forget them.
const BROKER_IDLE: Duration = Duration::from_secs(180);

pub struct RunnerSettings {
    pub shell_path: PathBuf,
    pub shell_args: Vec<String>,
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
    /// The daemon's own settings in the environment, which may hold secrets, and its line to the service manager.
    hidden_variables: Vec<OsString>,
    groups: Groups,
}

impl Runners {
    pub fn new(settings: RunnerSettings, wake: Wake) -> Self {
        crate::infrastructure::tls::install_provider();
        let (post, finished) = mailbox(wake);
        let names = env::vars_os().map(|(name, _)| name);
        let hidden_variables = names
            .filter(|name| name.as_encoded_bytes().starts_with(b"ZTICK_") || name == systemd::SOCKET_VARIABLE)
            .chain(settings.secret_variables.iter().map(OsString::from))
            .collect();
        let brokers = Brokers::new(post.clone(), BROKER_IDLE);
        let webhooks = Webhooks::new(settings.webhooks, post.clone());
        let context = Arc::new(Context { settings, hidden_variables, groups: Groups::default() });
        let theirs = Arc::clone(&context);
        let pool = Pool::new(SMALL_STACK_BYTES, post, move |run| theirs.attempt(run));
        Self { pool, brokers, webhooks, context, finished, made_way_at: None }
    }
}

impl Runner for Runners {
    fn start(&mut self, run: Run) {
        let timeout = run.timeout().unwrap_or(limits::NETWORK_TIMEOUT);
        match &run.rule.target {
            target if target.is_broker() => self.brokers.start(run, timeout),
            target if target.is_webhook() => self.webhooks.start(run, timeout),
            _ => self.pool.start(run),
        }
    }

    fn poll(&mut self) -> Option<Finished> {
        let finished = self.finished.try_recv().ok()?;
        if finished.outcome.is_withdrawn
            && self.made_way_at.is_none_or(|at| at + MAKE_WAY_PAUSE <= finished.run.started)
        {
            self.made_way_at = Some(finished.run.started);
            self.pool.make_way();
            self.brokers.make_way();
            self.webhooks.make_way();
        }
        Some(finished)
    }
}

impl Drop for Runners {
    fn drop(&mut self) {
        self.context.groups.stop();
    }
}

impl Context {
    fn attempt(&self, run: &Run) -> Outcome {
        match &run.rule.target {
            _ if !run.may_begin() => Outcome::withdrawn(),
            Target::Shell { command } => {
                let RunnerSettings { shell_path, shell_args, .. } = &self.settings;
                self.run_process(run, Command::new(shell_path), shell_args.iter().chain([command]))
            }
            Target::Direct { executable, args } => {
                self.run_process(run, Command::new(executable), args.iter())
            }
            Target::Awf { .. } => self.run_process(
                run,
                Command::new("awf"),
                ["run"].into_iter().chain(run.rule.target.arguments()),
            ),
            Target::Http { .. } | Target::Amqp { .. } | Target::Redis { .. } => {
                unreachable!("they take no thread")
            }
            Target::Closure => unreachable!("a daemon has no closures"),
        }
    }

    fn run_process(
        &self,
        run: &Run,
        mut command: Command,
        args: impl IntoIterator<Item = impl AsRef<OsStr>>,
    ) -> Outcome {
        // Not `env_clear`: after it, the standard library forks to look a bare name up on PATH.
        for name in &self.hidden_variables {
            command.env_remove(name);
        }
        command
            .args(args)
            .env("ZTICK_JOB_ID", &*run.job)
            .env("ZTICK_EXECUTION", run.execution.0.to_string())
            .env("ZTICK_RULE_ID", &*run.rule.id)
            .env("ZTICK_RUN_ID", run.id().to_string())
            .env("ZTICK_ATTEMPT", run.attempt.to_string());
        if let Some(trace) = run.trace {
            command.env("TRACEPARENT", trace.parent_header());
        }
        process::run(command, Message::of(run).text.as_bytes(), run.timeout(), &self.groups)
    }
}

pub fn timed_out(timeout: Duration) -> String {
    format!("timed out after {}", duration::format(timeout))
}
