//! What the scheduler reports, turned into measurements, log lines and spans.
//!
//! `Metrics` are always kept. Spans and log records are queued only while an `Export` runs.

pub mod activity;
mod client;
mod endpoint;
mod export;
mod instruments;
mod lateness;
mod metrics;
mod prometheus;
mod queue;
mod records;

use std::sync::Arc;

pub use activity::Activity;
pub use endpoint::Endpoint;
pub use export::{Encoding, Export, ExportSettings, SIGNALS};
use lateness::Lateness;
pub use metrics::Metrics;
pub use prometheus::Prometheus;
use queue::{Queue, Span, Work};

use super::clock::SystemClock;
use crate::{
    application::ports::{Attempt, Clock, Event, Telemetry},
    domain::{AttemptRecord, Timestamp, Trace},
};

/// The default one exports nothing.
#[derive(Default)]
pub struct Observer {
    metrics: Arc<Metrics>,
    /// Only while there is a dashboard to show it.
    activity: Option<Arc<Activity>>,
    queue: Option<Arc<Queue>>,
    lateness: Lateness,
}

impl Observer {
    /// No other observer may write to `metrics`.
    pub fn new(metrics: Arc<Metrics>, activity: Option<Arc<Activity>>, export: Option<&Export>) -> Self {
        Self { metrics, activity, queue: export.map(Export::queue), lateness: Lateness::default() }
    }
}

impl Telemetry for Observer {
    fn record(&mut self, event: Event<'_>) {
        self.metrics.record(&event);
        match event {
            Event::Request { command, id, received_at, success } => {
                if let Some(queue) = &self.queue {
                    trace_request(queue, command, id, received_at, success);
                }
            }
            Event::AttemptEnded { attempt, record } => {
                log_attempt(attempt, record);
                let lateness = self.lateness.of(attempt);
                lateness.into_iter().for_each(|lateness| self.metrics.record_lateness(lateness));
                if let Some(activity) = &self.activity {
                    let is_success = record.error.is_none();
                    activity.record(&attempt.job, record.ended_at(), is_success, lateness);
                }
                if let Some(queue) = &self.queue {
                    trace_attempt(queue, attempt, record);
                }
            }
            Event::NotRun { job, reason } => {
                log::warn!(job:%; "job {job} failed: {reason}");
                if let Some(activity) = &self.activity {
                    activity.record(job, SystemClock.now(), false, None);
                }
            }
            Event::SetInThePast { job, at } => self.lateness.note_set_in_the_past(job, at),
            Event::Compacted => log::debug!("compacted the logfile"),
            _ => {}
        }
    }

    fn wants_rules(&self) -> bool {
        self.queue.is_some()
    }

    fn new_trace(&mut self) -> Option<Trace> {
        self.queue.is_some().then(|| Trace::sampled(fastrand::u128(1..), fastrand::u64(1..)))
    }
}

fn log_attempt(attempt: &Attempt, record: &AttemptRecord) {
    let AttemptRecord { rule, number, error, .. } = record;
    let Trace { trace_id, span_id, .. } = attempt.trace.unwrap_or(Trace::sampled(0, 0));
    let job = &attempt.job;
    match error {
        None => {
            log::debug!(job:%, rule:%, run_id:% = attempt.id(), attempt = number; "job {job} executed by rule {rule}")
        }
        Some(error) => log::warn!(
            trace_id, span_id, job:%, rule:%, run_id:% = attempt.id(), attempt = number;
            "job {job} failed (rule {rule}, attempt {number}): {error}"
        ),
    }
}

fn trace_request(queue: &Queue, command: &'static str, id: &str, start: Timestamp, success: bool) {
    // The wall clock may have stepped back meanwhile.
    let end = SystemClock.now().max(start);
    queue.push_span(Span { start, end, work: Work::Request { command, id: id.into(), success } });
}

fn trace_attempt(queue: &Queue, attempt: &Attempt, record: &AttemptRecord) {
    let Some(trace) = attempt.trace else { return };
    let work = Work::Execution {
        trace,
        origin: attempt.origin.clone(),
        job: attempt.job.clone(),
        rule: record.rule.clone(),
        attempt: record.number,
        error: record.error.clone(),
    };
    queue.push_span(Span { start: record.started_at, end: record.ended_at(), work });
}
