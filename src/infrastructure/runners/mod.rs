//! The `Runner` port: hands each attempt to a worker, and its outcome back to the loop.

mod groups;
mod pool;
mod process;
#[cfg(test)]
mod tests;

use std::{
    env,
    ffi::OsString,
    panic::{AssertUnwindSafe, catch_unwind},
    path::PathBuf,
    process::Command,
    sync::{Arc, mpsc},
};

use groups::Groups;
use pool::Pool;

use super::mailbox::{Post, Wake, mailbox};
use crate::{
    application::ports::{Finished, Outcome, Run, Runner},
    domain::Target,
};

pub struct RunnerSettings {
    pub workers: usize,
    pub shell_path: PathBuf,
    pub shell_args: Vec<String>,
}

/// Dropping it stops the processes that still run. They get no outcome.
pub struct Runners {
    pool: Pool<Run>,
    context: Arc<Context>,
    finished: mpsc::Receiver<Finished>,
}

/// What the workers share.
struct Context {
    settings: RunnerSettings,
    /// The daemon's own settings in the environment, which may hold secrets.
    hidden_variables: Vec<OsString>,
    groups: Groups,
    post: Post<Finished>,
}

impl Runners {
    pub fn new(settings: RunnerSettings, wake: Wake) -> Self {
        let (post, finished) = mailbox(wake);
        let names = env::vars_os().map(|(name, _)| name);
        let hidden_variables = names.filter(|name| name.as_encoded_bytes().starts_with(b"ZTICK_")).collect();
        let context = Arc::new(Context { settings, hidden_variables, groups: Groups::default(), post });
        let theirs = Arc::clone(&context);
        let pool = Pool::new(context.settings.workers, move |run: Run| {
            // Every start must be answered, or its job would stay `triggered`.
            let outcome = catch_unwind(AssertUnwindSafe(|| theirs.attempt(&run)))
                .unwrap_or_else(|_| Outcome::failure("the runner panicked"));
            theirs.post.send(Finished { run, outcome });
        });
        Self { pool, context, finished }
    }
}

impl Runner for Runners {
    fn start(&mut self, run: Run) {
        let refused = if run.rule.target.takes_worker() {
            self.pool.submit(run).err().map(|(run, why)| (Outcome::failure(why.to_string()), run))
        } else {
            Some((unavailable(&run.rule.target), run))
        };
        if let Some((outcome, run)) = refused {
            self.context.post.send(Finished { run, outcome });
        }
    }

    fn poll(&mut self) -> Option<Finished> {
        self.finished.try_recv().ok()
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
            Target::Shell { command } => {
                let RunnerSettings { shell_path, shell_args, .. } = &self.settings;
                self.run_process(run, Command::new(shell_path), shell_args.iter().chain([command]))
            }
            Target::Direct { executable, args } => self.run_process(run, Command::new(executable), args),
            other => unavailable(other),
        }
    }

    fn run_process<'a>(
        &self,
        run: &Run,
        mut command: Command,
        args: impl IntoIterator<Item = &'a String>,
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
        process::run(command, &[], None, &self.groups)
    }
}

fn unavailable(target: &Target) -> Outcome {
    Outcome::failure(format!("the {} runner is not available", target.kind()))
}
