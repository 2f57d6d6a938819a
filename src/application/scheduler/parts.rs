//! The parts that a request or a stored batch may change. Each owns its state, and is handed whatever else it needs.

use std::time::Duration;

use super::{
    capacity::Capacity,
    dispatch::Dispatcher,
    flows::Flows,
    runs::{Runs, Writing},
    storage::Storage,
    waits::Waits,
};
use crate::application::{
    ports::{Finished, Moment, Ports},
    settings::Settings,
    slices::Allowance,
    state::Schedule,
};

pub struct Parts {
    pub ports: Ports,
    pub settings: Settings,
    pub schedule: Schedule,
    pub storage: Storage,
    pub capacity: Capacity,
    pub runs: Runs,
    pub dispatcher: Dispatcher,
    pub flows: Flows,
    pub waits: Waits,
    /// When the scheduler started, by the monotonic clock.
    pub started: Duration,
    /// A request that goes in slices needs only another turn for its next one.
    pub has_next_slice: bool,
}

impl Parts {
    pub fn new(ports: Ports, settings: Settings) -> Self {
        let started = ports.clock.monotonic();
        Self {
            schedule: Schedule::default(),
            storage: Storage::new(&settings, started),
            capacity: Capacity::new(&settings),
            runs: Runs::new(&settings),
            dispatcher: Dispatcher::new(&settings),
            flows: Flows::default(),
            waits: Waits::default(),
            started,
            has_next_slice: false,
            ports,
            settings,
        }
    }

    /// What one slice of long work may cost.
    pub fn allowance(&self) -> Allowance {
        Allowance::of_slice(self.settings.bounds)
    }

    /// Takes the outcome of an attempt, whether from the runner, a worker or a lease that has run out.
    pub fn end_attempt(&mut self, mut finished: Finished, now: Moment, allowance: &mut Allowance) {
        // Ending the attempt may close its run, so this is asked first.
        let is_alone = self.runs.loads().of(Some(&finished.attempt.rule)).places <= 1;
        self.runs.end_attempt(&mut finished, now, allowance, &mut self.schedule, &mut self.ports);
        self.dispatcher.note_end(&finished, is_alone, self.runs.loads(), &self.schedule, now);
    }

    /// Ends a worker's claim of a run that is cancelled, without waiting for the worker or the lease.
    pub fn end_cancelled_claim(&mut self, job: &str) {
        if let Some(finished) = self.runs.forced_ending(job) {
            self.end_attempt(finished, self.ports.now(), &mut Allowance::default());
            self.runs.note_forced_end(job);
        }
    }

    /// The runs, and what they need to write their starts and outcomes.
    pub fn writing(&mut self) -> (&mut Runs, Writing<'_>) {
        let Self { runs, schedule, storage: Storage { queue, logfile, .. }, capacity, ports, .. } = self;
        (runs, Writing { queue, schedule, ceilings: &mut capacity.ceilings, logfile, ports })
    }

    /// Hands the open batch to the store, unless one is under way.
    pub fn submit_batch(&mut self) {
        let Ports { clock, persistence, .. } = &mut self.ports;
        self.storage.queue.flush(self.runs.has_attempts(), clock.monotonic(), &mut **persistence);
    }
}
