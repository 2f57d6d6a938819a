//! What the scheduler reports, turned into log lines.

use crate::application::ports::{Event, Telemetry, Trace};

pub struct Observer;

impl Telemetry for Observer {
    fn record(&mut self, event: Event<'_>) {
        match event {
            Event::AttemptEnded { run, attempt } => match &attempt.error {
                None => log::debug!("job {} executed by rule {}", run.job, attempt.rule),
                Some(error) => {
                    log::warn!(
                        "job {} failed (rule {}, attempt {}): {error}",
                        run.job,
                        attempt.rule,
                        attempt.number
                    );
                }
            },
            Event::NotRun { job, reason } => log::warn!("job {job} failed: {reason}"),
            Event::Compacted => log::debug!("compacted the logfile"),
            _ => {}
        }
    }

    fn new_trace(&mut self) -> Option<Trace> {
        None
    }
}
