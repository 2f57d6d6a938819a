//! Wiring an embedded scheduler together.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, thread};

use parking_lot::Mutex;

use super::{Error, Job, Options, Scheduler, event_loop};
use crate::{
    application::{
        self, MOST_SLOTS, Schedule, Settings,
        ports::{Attempt, Outcome, Persistence, Ports},
    },
    domain::{Id, Rule, Target, limits},
    infrastructure::{
        capacity,
        clock::SystemClock,
        logfile::Logfile,
        mailbox::{Wake, mailbox},
        memory::Memory,
        reactor::Sleeper,
        runners::Closures,
        telemetry::Observer,
    },
};

type Failure = Box<dyn std::error::Error + Send + Sync>;
type Closure = Box<dyn Fn(&Job<'_>) -> Result<(), Failure> + Send + Sync>;

/// The settings and closures of a [`Scheduler`].
#[derive(Default, derive_more::Debug)]
#[must_use]
pub struct Builder {
    logfile: Option<PathBuf>,
    workers: Option<usize>,
    retries: u32,
    /// By prefix.
    #[debug("{:?}", closures.keys())]
    closures: BTreeMap<String, (Options, Closure)>,
}

impl Builder {
    /// Keeps the jobs in this file, in the daemon's format, rather than only in memory.
    pub fn logfile(self, path: impl Into<PathBuf>) -> Self {
        Self { logfile: Some(path.into()), ..self }
    }

    /// How many closures may run at once. Of several prefixes, each takes at most half of what the
    /// others leave. The default is 64, and one more for each prefix that would otherwise have none.
    pub fn workers(self, workers: usize) -> Self {
        Self { workers: Some(workers), ..self }
    }

    /// Further attempts after a failure; none by default. The wait doubles from 1 s to 1 h.
    pub fn retries(self, retries: u32) -> Self {
        Self { retries, ..self }
    }

    /// Runs `closure` for the jobs whose id starts with `prefix`, unless a longer prefix matches.
    /// An error or a panic fails that attempt only. A job that no prefix matches waits for a week, and then fails.
    pub fn on(
        self,
        prefix: &str,
        closure: impl Fn(&Job<'_>) -> Result<(), Box<dyn std::error::Error + Send + Sync>> + Send + Sync + 'static,
    ) -> Self {
        self.on_with(prefix, Options::new(), closure)
    }

    /// Like [`on`](Self::on), with options for this prefix. [`start`](Self::start) checks them.
    pub fn on_with(
        mut self,
        prefix: &str,
        options: Options,
        closure: impl Fn(&Job<'_>) -> Result<(), Box<dyn std::error::Error + Send + Sync>> + Send + Sync + 'static,
    ) -> Self {
        self.closures.insert(prefix.to_owned(), (options, Box::new(closure)));
        self
    }

    /// Loads the logfile, if there is one, and starts the scheduler's thread.
    pub fn start(self) -> Result<Scheduler, Error> {
        let max_memory_bytes = Settings::memory_budget(capacity::memory_bytes());
        let mut settings = Settings { max_memory_bytes, seed: fastrand::u64(..), ..Settings::default() };
        settings.slots = self.workers.unwrap_or(settings.slots);
        if !(1..=MOST_SLOTS).contains(&settings.slots) {
            return Err(Error::invalid(format!("workers must be from 1 to {}", MOST_SLOTS)));
        }
        let rules = self.rules(self.workers.unwrap_or(2 * limits::USUAL_PROCESSES))?;
        let cannot_start = |error| Error::Unavailable(format!("cannot start the scheduler: {error}"));
        let sleeper = Sleeper::new().map_err(cannot_start)?;
        let (persistence, schedule) = self.open_store(&settings, sleeper.wake())?;
        let (calls, inbox) = mailbox(sleeper.wake());
        let for_closures = Scheduler { calls: calls.clone(), thread: None };
        let runner = Closures::new(sleeper.wake(), move |attempt| self.make(attempt, &for_closures));
        let ports = Ports {
            history: None,
            clock: Box::new(SystemClock),
            persistence,
            runner: Box::new(runner),
            telemetry: Box::new(Observer::default()),
            memory: None,
        };
        let mut scheduler = application::Scheduler::new(schedule, ports, settings);
        scheduler.set_file_rules(&rules);
        let thread = thread::Builder::new().name("ztick".into()).spawn(move || {
            if let Err(error) = event_loop::run(scheduler, sleeper, &inbox) {
                log::error!("the scheduler has stopped: {error}");
            }
        });
        Ok(Scheduler { calls, thread: Some(Mutex::new(Some(thread.map_err(cannot_start)?))) })
    }

    fn rules(&self, workers: usize) -> Result<Vec<Arc<Rule>>, Error> {
        let rule = |prefix: &str, options: &Options| {
            let mut rule = Rule::new(
                Id::unchecked(&format!("closure:{prefix}")),
                Id::parse_pattern(prefix)?,
                Target::Closure,
            );
            rule.options = options.to_rule_options(self.retries)?;
            // A lone closure has no other to leave workers for.
            let all = (workers as u32).try_into().ok().filter(|_| self.closures.len() == 1);
            rule.options.concurrency = rule.options.concurrency.or(all);
            rule.check().map(|()| Arc::new(rule))
        };
        self.closures
            .iter()
            .map(|(prefix, (options, _))| rule(prefix, options).map_err(Error::invalid))
            .collect()
    }

    fn open_store(&self, settings: &Settings, wake: Wake) -> Result<(Box<dyn Persistence>, Schedule), Error> {
        let Some(path) = &self.logfile else { return Ok((Box::new(Memory::new(wake)), Schedule::default())) };
        match Logfile::open(path, true, settings, wake) {
            Ok((logfile, schedule)) => Ok((Box::new(logfile), schedule)),
            Err(error) => {
                Err(Error::Unavailable(format!("cannot open the logfile {}: {error}", path.display())))
            }
        }
    }

    fn make(&self, attempt: &Attempt, scheduler: &Scheduler) -> Outcome {
        match self.closures.get(&*attempt.rule.pattern).filter(|_| attempt.rule.target == Target::Closure) {
            Some((_, closure)) => closure(&Job { attempt, scheduler })
                .map_or_else(|error| Outcome::failure(error.to_string()), |()| Outcome::default()),
            None => Outcome::failure(
                "the logfile's rule needs the daemon; an embedded scheduler runs only closures",
            ),
        }
    }
}
