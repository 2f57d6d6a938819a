//! How late an attempt has started. A job that was set for the past is late only from the moment that it was set.

use std::{hash::BuildHasher, time::Duration};

use foldhash::{HashMap, fast::FixedState};

use crate::{
    application::ports::Attempt,
    domain::{JobView, Timestamp},
};

/// Jobs that are remembered at once, in about 3 MiB.
const MOST_JOBS: usize = 100_000;

#[derive(Default)]
pub struct Lateness {
    /// The jobs that were set for the past and have not run, by a hash of their id.
    backdated: HashMap<u64, Backdated>,
    /// The latest time that any such job was set for.
    latest_time: Option<Timestamp>,
    /// A job whose time is not after this may have been among those that there was no room to remember.
    forgotten_until: Option<Timestamp>,
}

#[derive(Clone, Copy)]
struct Backdated {
    set_at: Timestamp,
    /// It may have several runs to make up for.
    repeats: bool,
}

impl Lateness {
    pub fn note_set_in_the_past(&mut self, job: JobView<'_>, set_at: Timestamp) {
        if self.backdated.len() >= MOST_JOBS {
            self.backdated.clear();
            self.forgotten_until = self.latest_time;
        }
        self.latest_time = self.latest_time.max(Some(job.time));
        self.backdated.insert(key(job.id), Backdated { set_at, repeats: job.recurrence().is_some() });
    }

    /// `None` for an attempt that is late on purpose, or of which that can no longer be told.
    pub fn of(&mut self, attempt: &Attempt) -> Option<Duration> {
        let due = attempt.due?;
        let from = match self.take_set_at(&attempt.job, due) {
            Some(set_at) => set_at.max(due),
            None if Some(due) <= self.forgotten_until => return None,
            None => due,
        };
        Some(attempt.started_at.since(from))
    }

    fn take_set_at(&mut self, job: &str, due: Timestamp) -> Option<Timestamp> {
        let key = (!self.backdated.is_empty()).then(|| key(job))?;
        let Backdated { set_at, repeats } = *self.backdated.get(&key)?;
        if !repeats || due >= set_at {
            self.backdated.remove(&key);
        }
        Some(set_at)
    }
}

fn key(job: &str) -> u64 {
    FixedState::default().hash_one(job)
}
