//! What a job's process is given: its environment and its input.

use std::{collections::BTreeMap, env, ffi::OsStr, fs, io, path::Path, time::Duration};

use super::{
    children::Children,
    message::Message,
    process::{self, Keeper},
    spawn::{Program, Variable},
    watch::Watch,
    watcher::Watcher,
};
use crate::{
    application::ports::{Attempt, Outcome},
    domain::excerpt,
    infrastructure::systemd,
};

pub struct Launcher {
    /// Our environment, less our own settings, which may hold secrets, and our line to the service manager.
    inherited_variables: Vec<Variable>,
    children: Children,
    kill_grace: Duration,
}

impl Launcher {
    /// Jobs do not inherit the `secret_variables`.
    pub fn new(kill_grace: Duration, secret_variables: &[String], watcher: Option<Watcher>) -> Self {
        let is_withheld = |name: &OsStr| {
            name.as_encoded_bytes().starts_with(b"ZTICK_")
                || name == systemd::SOCKET_VARIABLE
                || secret_variables.iter().any(|secret| name == &**secret)
        };
        let inherited_variables = env::vars_os()
            .filter(|(name, _)| !is_withheld(name))
            .flat_map(|(name, value)| Variable::new(name, value))
            .collect();
        Self { inherited_variables, children: Children::new(watcher), kill_grace }
    }

    /// Runs the program `words[0]` with the other words as its arguments. Blocks until it has ended.
    pub fn run(&self, words: &[&OsStr], attempt: &Attempt, run_id: &str, watch: &Watch) -> Outcome {
        let folder = attempt.rule.options.cwd.as_deref();
        // Otherwise the error would seem to be about the program.
        if let Some(folder) = folder
            && let Err(error) = fs::metadata(Path::new(folder).join("."))
        {
            return Outcome::failure(format!("cannot enter the folder {}: {error}", excerpt(folder)));
        }
        let added = match added_variables(attempt, run_id) {
            Ok(added) => added,
            Err(error) => return Outcome::failure(format!("cannot set the environment: {error}")),
        };
        let is_outdated = |name: &[u8]| {
            (name == b"PWD" && folder.is_some()) || added.iter().any(|variable| variable.name() == name)
        };
        let inherited = self.inherited_variables.iter().filter(|variable| !is_outdated(variable.name()));
        let variables: Vec<_> = inherited.chain(&added).collect();

        let program =
            Program { executable: words[0], words, variables: &variables, folder: folder.map(Path::new) };
        let keeper = Keeper { children: &self.children, watch, kill_grace: self.kill_grace };
        process::run(&program, Message::of(attempt).text.as_bytes(), attempt.rule.timeout(), keeper)
    }

    /// Ends every process, and starts no more.
    pub fn stop(&self) {
        self.children.stop();
    }
}

/// The rule's `env` and the run's own data. Of two with the same name, the later one counts.
fn added_variables(attempt: &Attempt, run_id: &str) -> io::Result<Vec<Variable>> {
    let execution = attempt.execution.0.to_string();
    let number = attempt.number.to_string();
    let trace = attempt.trace.map(|trace| trace.to_string());
    let mut variables = BTreeMap::new();
    variables.extend(attempt.rule.options.env.iter().map(|(name, value)| (&**name, &**value)));
    variables.extend([
        ("ZTICK_JOB_ID", &*attempt.job),
        ("ZTICK_EXECUTION", &execution),
        ("ZTICK_RULE_ID", &attempt.rule.id),
        ("ZTICK_RUN_ID", run_id),
        ("ZTICK_ATTEMPT", &number),
    ]);
    variables.extend(trace.as_deref().map(|trace| ("TRACEPARENT", trace)));
    variables.into_iter().map(|(name, value)| Variable::new(name, value)).collect()
}
