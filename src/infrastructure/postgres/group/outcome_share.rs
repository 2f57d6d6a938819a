//! How many outcomes a batch may have, so that clients' writes do not queue behind them.
//!
//! Part of a batch's time is spent on its rows, and the rest on the round trip and the commit. The rows of outcomes get a
//! multiple of that rest, so the limit follows the database's speed and distance.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use crate::application::Record;

/// The multiple while clients set jobs, and while none has for `QUIET_AFTER`.
const BESIDE_CLIENTS: f64 = 2.0;
const ALONE: f64 = 12.0;
const QUIET_AFTER: Duration = Duration::from_secs(1);
const LEAST: usize = 8;
const MOST: usize = 2048;

/// The member's end.
pub struct OutcomeShare {
    limit: OutcomeLimit,
    /// Averages of the last few batches.
    commit_seconds: f64,
    outcome_seconds: f64,
    last_commit_seconds: f64,
    quiet_at: Duration,
}

/// The scheduler's end.
#[derive(Clone)]
pub struct OutcomeLimit(Arc<AtomicUsize>);

/// How many of a batch's records set a job, and how many others change a job's row.
#[derive(Clone, Copy)]
pub struct RowCounts {
    sets: usize,
    others: usize,
}

impl OutcomeShare {
    pub fn limit(&self) -> OutcomeLimit {
        self.limit.clone()
    }

    /// Of the time that a stored batch `took`, the database spent `on_rows`.
    pub fn note_batch(&mut self, counts: RowCounts, took: Duration, on_rows: Duration, now: Duration) {
        let commit_seconds = took.saturating_sub(on_rows).as_secs_f64();
        average(&mut self.commit_seconds, commit_seconds);
        // Two slow commits in a row are no freeze, but a database that has become slow.
        let lately = std::mem::replace(&mut self.last_commit_seconds, commit_seconds).min(commit_seconds);
        if counts.others >= LEAST && counts.others > counts.sets {
            average(&mut self.outcome_seconds, on_rows.as_secs_f64() / (counts.others + counts.sets) as f64);
        }
        if counts.sets > 0 {
            self.quiet_at = now + QUIET_AFTER;
        }
        let multiple = if now < self.quiet_at { BESIDE_CLIENTS } else { ALONE };
        let fitting = (multiple * self.commit_seconds.max(lately) / self.outcome_seconds) as usize;
        // Jobs must be able to finish as fast as they are set.
        self.limit.0.store(fitting.max(counts.sets).clamp(LEAST, MOST), Relaxed);
    }
}

impl Default for OutcomeShare {
    fn default() -> Self {
        let limit = OutcomeLimit(Arc::new(AtomicUsize::new(LEAST)));
        Self {
            limit,
            commit_seconds: 500e-6,
            outcome_seconds: 20e-6,
            last_commit_seconds: 0.0,
            quiet_at: Duration::ZERO,
        }
    }
}

impl OutcomeLimit {
    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }
}

impl RowCounts {
    pub fn of(records: &[Record]) -> Self {
        let sets = records.iter().filter_map(Record::job).count();
        Self { sets, others: records.iter().filter_map(Record::job_id).count() - sets }
    }
}

/// One freeze of the database moves it little.
fn average(mean: &mut f64, sample: f64) {
    *mean += (sample.min(4.0 * *mean).max(1e-7) - *mean) / 8.0;
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit after a second of full batches, each with so many of clients' jobs. An outcome takes 50 µs.
    fn limit_with(sets: usize, commit: Duration) -> usize {
        let mut share = OutcomeShare::default();
        for batch in 0..100 {
            let counts = RowCounts { sets, others: share.limit.get() };
            let on_rows = Duration::from_micros(50) * (counts.others + sets) as u32;
            share.note_batch(counts, commit + on_rows, on_rows, Duration::from_millis(10) * batch);
        }
        share.limit.get()
    }

    #[test]
    fn outcomes_give_way_to_clients_as_far_as_commits_are_quick() {
        assert!((19..=21).contains(&limit_with(1, Duration::from_micros(500))));
        assert!((390..=410).contains(&limit_with(1, Duration::from_millis(10))));
        assert!((115..=125).contains(&limit_with(0, Duration::from_micros(500))));
    }

    #[test]
    fn one_slow_commit_changes_little_and_two_raise_the_limit_at_once() {
        let mut share = OutcomeShare::default();
        let limits = [0; 2].map(|_| {
            share.note_batch(
                RowCounts { sets: 1, others: 0 },
                Duration::from_secs(1),
                Duration::ZERO,
                Duration::ZERO,
            );
            share.limit.get()
        });
        assert!(limits[0] < 100 && limits[1] == MOST, "{limits:?}");
    }

    #[test]
    fn outcomes_keep_up_with_the_jobs_that_are_set() {
        assert_eq!(limit_with(500, Duration::from_micros(500)), 500);
    }
}
