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
mod info;
mod job;
mod options;

use std::{
    sync::mpsc,
    thread::JoinHandle,
    time::{Duration, SystemTime},
};

pub use builder::Builder;
pub use error::Error;
pub use info::{JobInfo, Status};
pub use job::Job;
pub use options::{Missed, Options, Repeat};
use parking_lot::Mutex;
use serde::Serialize;

use self::event_loop::Call;
use crate::{
    application::{Code, Command, Condition, JobAction, Listing, Reply, ports::Clock},
    domain::{self, GivenTime, Id, Payload, Timestamp},
    infrastructure::{clock::SystemClock, mailbox::Post},
};

/// A running scheduler. Share it between threads by reference or in an `Arc`. Dropping it stops it.
///
/// Its methods block until the change is stored.
#[derive(derive_more::Debug)]
#[debug("Scheduler")]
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

    /// Sets the job `id` for `time`, replacing any job of that id but one that still repeats. A past time runs at once.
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

    /// Sets a recurring job, in a way that is safe at each start of the program. If the job is there with the same
    /// interval or expression, it keeps its run, and its next time unless [`Repeat::from`] moves it. A new payload or option is for later runs.
    pub fn repeat<P: Serialize + ?Sized>(&self, id: &str, repeat: Repeat, payload: &P) -> Result<(), Error> {
        let (id, now) = (parse_id(id)?, SystemClock.now());
        let mut new = repeat
            .input
            .job(id, repeat.from.map_or(now, Into::into), to_payload(payload)?, now)
            .map_err(Error::invalid)?;
        new.time = repeat.from.map_or(new.time, |time| GivenTime::Fixed(time.into()));
        self.ask(Command::set_job(new, Condition::Changed)).map(drop)
    }

    /// The job with this id, if there is one.
    pub fn get(&self, id: &str) -> Result<Option<JobInfo>, Error> {
        let reply = self.reply_to(Command::ShowJob(parse_id(id)?))?;
        Ok(if let Reply::Job(report) = reply { Some(JobInfo(report.job.clone())) } else { None })
    }

    /// The jobs whose id starts with `prefix`, in id order. They are read in slices, which hold up no job.
    pub fn list(&self, prefix: &str) -> Result<Vec<JobInfo>, Error> {
        let prefix = Id::parse_pattern(prefix).map_err(Error::invalid)?;
        let (mut jobs, mut rest) = (Vec::new(), Some(Box::new(Listing { prefix, ..Listing::default() })));
        while let Some(listing) = rest {
            let (answer, reply) = mpsc::channel();
            let slice;
            self.calls.send(Call::List(listing, answer));
            (slice, rest) = reply.recv().map_err(|_| Error::Stopped)?;
            jobs.extend(slice.into_iter().map(JobInfo));
        }
        Ok(jobs)
    }

    /// Ends the job's current run without a retry, and returns false if there is none. A recurring job goes on to its
    /// next occurrence. A closure that is running cannot be stopped, and if it succeeds that counts.
    pub fn cancel(&self, id: &str) -> Result<bool, Error> {
        match self.reply_to(Command::Job(JobAction::Cancel, parse_id(id)?))? {
            Reply::Refused(refusal) if refusal.code != Code::Conflict => Err(Error::refused(refusal)),
            reply => Ok(reply.is_success()),
        }
    }

    /// Removes the job, and returns whether there was one. An attempt under way runs to its end.
    pub fn remove(&self, id: &str) -> Result<bool, Error> {
        self.ask(Command::Job(JobAction::Remove, parse_id(id)?))
    }

    /// Starts nothing more, gives running closures up to 25 s, stores their outcomes and closes the
    /// logfile. A job whose closure takes longer runs again at the next start.
    ///
    /// Calling it again does nothing. Through [`Job::scheduler`] it does not wait.
    pub fn stop(&self) {
        self.calls.send(Call::Stop);
        if let Some(thread) = &self.thread {
            // Held while waiting, so that a second caller waits too.
            let mut thread = thread.lock();
            // A panic has been reported by its own thread.
            let _ = thread.take().map(JoinHandle::join);
        }
    }

    fn schedule<P: Serialize + ?Sized>(&self, id: &str, time: Timestamp, payload: &P) -> Result<(), Error> {
        if time.0 == i64::MAX {
            return Err(Error::invalid("the time is out of range; times end in 2262"));
        }
        let job = domain::Job::with_options(parse_id(id)?, time, to_payload(payload)?, None);
        self.ask(Command::SetJob(job)).map(drop)
    }

    /// Returns false if the job does not exist.
    fn ask(&self, command: Command) -> Result<bool, Error> {
        match self.reply_to(command)? {
            Reply::Refused(refusal) => Err(Error::refused(refusal)),
            reply => Ok(reply.is_success()),
        }
    }

    fn reply_to(&self, command: Command) -> Result<Reply, Error> {
        let (answer, reply) = mpsc::channel();
        self.calls.send(Call::Ask(command, answer));
        reply.recv().map_err(|_| Error::Stopped)
    }
}

fn parse_id(id: &str) -> Result<Id, Error> {
    Id::parse(id).map_err(Error::invalid)
}

fn to_payload<P: Serialize + ?Sized>(payload: &P) -> Result<Option<Payload>, Error> {
    let json =
        serde_json::to_string(payload).map_err(|error| Error::invalid(format!("the payload: {error}")))?;
    (json != "null").then(|| Payload::within_limits(&json)).transpose().map_err(Error::invalid)
}

impl Drop for Scheduler {
    fn drop(&mut self) {
        self.stop();
    }
}
