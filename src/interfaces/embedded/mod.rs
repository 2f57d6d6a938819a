//! The scheduler inside your own program, with closures for runners.
//!
//! ```
//! use std::{sync::mpsc, time::Duration};
//! use ztick::embedded::Scheduler;
//!
//! let (sent, mailbox) = mpsc::channel();
//! let scheduler = Scheduler::builder()
//!     .on("mail.", move |job| {
//!         let address: String = job.payload()?;
//!         Ok(sent.send(format!("{} to {address}", job.id()))?)
//!     })
//!     .start()?;
//!
//! scheduler.schedule_in("mail.welcome", Duration::from_millis(10), &"ada@example.com")?;
//! assert_eq!(mailbox.recv()?, "mail.welcome to ada@example.com");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! With [`Builder::logfile`], jobs outlive the program and run at least once. Failures are
//! reported through the `log` crate.

mod builder;
mod error;
mod event_loop;
mod job;

use std::{
    fmt,
    sync::{Mutex, PoisonError, mpsc},
    thread::JoinHandle,
    time::{Duration, SystemTime},
};

pub use builder::Builder;
pub use error::Error;
pub use job::Job;
use serde::Serialize;

use self::event_loop::Call;
use crate::{
    application::{Command, Reply, ports::Clock},
    domain::{self, Id, Payload, Timestamp},
    infrastructure::{clock::SystemClock, mailbox::Post},
};

/// A running scheduler. Share it between threads by reference or in an `Arc`. Dropping it stops it.
///
/// Its methods block until the change is stored.
pub struct Scheduler {
    calls: Post<Call>,
    /// `None` in the one that closures see.
    thread: Option<Mutex<Option<JoinHandle<()>>>>,
}

impl Scheduler {
    /// Starts from a scheduler that keeps its jobs in memory and has no closures.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Sets the job `id` for `time`, replacing any job of that id. A past time runs at once.
    ///
    /// Pass `&()` for no payload.
    pub fn schedule_at<P: Serialize + ?Sized>(
        &self,
        id: &str,
        time: SystemTime,
        payload: &P,
    ) -> Result<(), Error> {
        self.schedule(id, time.into(), payload)
    }

    /// Like [`schedule_at`](Self::schedule_at), counted from now.
    pub fn schedule_in<P: Serialize + ?Sized>(
        &self,
        id: &str,
        delay: Duration,
        payload: &P,
    ) -> Result<(), Error> {
        self.schedule(id, SystemClock.now().plus(delay), payload)
    }

    /// Removes the job, and returns whether there was one. An attempt under way runs to its end.
    pub fn remove(&self, id: &str) -> Result<bool, Error> {
        self.ask(Command::RemoveJob(Id::parse(id).map_err(Error::invalid)?))
    }

    /// Starts nothing more, gives running closures up to 5 s, stores their outcomes and closes the
    /// logfile. A job whose closure takes longer runs again at the next start.
    ///
    /// Calling it again does nothing. Through [`Job::scheduler`] it does not wait.
    pub fn stop(&self) {
        self.calls.send(Call::Stop);
        if let Some(thread) = &self.thread {
            // Held while waiting, so that a second caller waits too.
            let mut thread = thread.lock().unwrap_or_else(PoisonError::into_inner);
            // A panic has been reported by its own thread.
            let _ = thread.take().map(JoinHandle::join);
        }
    }

    fn schedule<P: Serialize + ?Sized>(&self, id: &str, time: Timestamp, payload: &P) -> Result<(), Error> {
        if time.0 == i64::MAX {
            return Err(Error::invalid("the time is out of range; times end in 2262"));
        }
        let json = serde_json::to_string(payload)
            .map_err(|error| Error::invalid(format!("the payload: {error}")))?;
        let payload =
            (json != "null").then(|| Payload::within_limits(&json)).transpose().map_err(Error::invalid)?;
        let job = domain::Job::with_options(Id::parse(id).map_err(Error::invalid)?, time, payload, None);
        self.ask(Command::SetJob(job)).map(drop)
    }

    /// Returns false if the job does not exist.
    fn ask(&self, command: Command) -> Result<bool, Error> {
        let (answer, reply) = mpsc::channel();
        self.calls.send(Call::Ask(command, answer));
        match reply.recv().map_err(|_| Error::Stopped)? {
            Reply::Refused(refusal) => Err(Error::refused(refusal)),
            reply => Ok(reply.is_success()),
        }
    }
}

impl Drop for Scheduler {
    fn drop(&mut self) {
        self.stop();
    }
}

impl fmt::Debug for Scheduler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scheduler").finish_non_exhaustive()
    }
}
