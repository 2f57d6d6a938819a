//! A job as a client or a file gives it.

use std::{num::NonZeroU64, time::Duration};

use sha2::{Digest, Sha256};

use super::{Job, JobView, Timestamp};

/// A program that means "now" often writes it as a fixed time, and its clock may differ from ours by this much.
const ABOUT_NOW: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub struct NewJob {
    pub job: Job,
    pub time: GivenTime,
    /// It was given as not paused, which ends a pause that would otherwise be kept.
    pub ends_pause: bool,
}

/// How the job's time was written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GivenTime {
    Fixed(Timestamp),
    /// Counted from the request. Zero for `now`, and for no time at all.
    After(Duration),
}

/// Tells the request that set a job from any other, so that sending that request again changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, derive_more::Display)]
#[display("{_0:016x}")]
pub struct WriteId(pub NonZeroU64);

impl NewJob {
    /// The time that it was given, if that may move a recurring job which exists already.
    pub fn fixed_time(&self, now: Timestamp) -> Option<Timestamp> {
        match self.time {
            GivenTime::Fixed(time) => (time.since(now).max(now.since(time)) > ABOUT_NOW).then_some(time),
            GivenTime::After(_) => None,
        }
    }

    pub fn repeats(&self) -> bool {
        self.job.view().recurrence().is_some()
    }

    /// Takes the option `paused`.
    pub fn with_pause(mut self, paused: Option<bool>) -> Self {
        if paused == Some(true) {
            self.job.detail.get_or_insert_default().is_paused = true;
        }
        Self { ends_pause: paused == Some(false), ..self }
    }

    /// Whether a job that keeps its history is paused, once this has been set over it.
    pub fn leaves_paused(&self, old: JobView<'_>) -> bool {
        self.job.view().is_paused() || old.is_paused() && !self.ends_pause
    }

    pub fn with_write_id(mut self, write_id: Option<WriteId>) -> Self {
        if write_id.is_some() {
            self.job.detail.get_or_insert_default().write_id = write_id;
        }
        self
    }
}

/// For a job that is given for its own time.
impl From<Job> for NewJob {
    fn from(job: Job) -> Self {
        Self { time: GivenTime::Fixed(job.time), job, ends_pause: false }
    }
}

impl WriteId {
    /// From the parts of a request, one of which is the client's own word for it. Jobs keep these ids through an
    /// upgrade, so the recipe must never change.
    pub fn of(parts: &[&[u8]]) -> Self {
        let hash = parts.iter().fold(Sha256::new(), |hash, part| {
            hash.chain_update((part.len() as u32).to_be_bytes()).chain_update(part)
        });
        let digest = hash.finalize();
        Self(
            NonZeroU64::new(u64::from_be_bytes(std::array::from_fn(|i| digest[i])))
                .unwrap_or(NonZeroU64::MIN),
        )
    }
}
