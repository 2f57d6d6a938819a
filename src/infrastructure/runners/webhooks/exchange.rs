//! One request and its response, on a connection that is open.

use std::{io, rc::Rc, time::Duration};

use rustix::io::Errno;
use ureq_proto::http::StatusCode;

use super::{
    super::{address::may_pass, timed_out},
    request::Template,
    response::{Head, Response},
};
use crate::{
    application::ports::{Attempt, Clock, FailureKind, Finished, Outcome},
    infrastructure::{clock::SystemClock, resolver, stream::Stream, trust},
};

/// Reads of one connection before the others have their go.
const READS_PER_VISIT: usize = 4;

/// An attempt that has no outcome yet.
pub struct Delivery {
    pub attempt: Attempt,
    pub template: Rc<Template>,
    pub timeout: Duration,
    /// By the monotonic clock.
    pub deadline: Duration,
    /// Its request has gone out on a connection that then died, so the receiver may have it.
    pub was_sent: bool,
    /// Until an exchange takes it.
    request: Option<Vec<u8>>,
}

pub struct Exchange {
    unsent: Vec<u8>,
    pub response: Response,
    sending: Sending,
    /// The connection has carried a request before.
    is_reused: bool,
}

enum Sending {
    /// For TLS to finish its handshake.
    Waits,
    Begun,
    Done,
    /// The receiver may have answered before it closed.
    Failed(io::Error),
}

pub enum Progress {
    Waits,
    /// There is more to read, of which no event will tell.
    HasMore,
    /// With an outcome in `response`.
    Answered,
    /// The lease has lapsed, and nothing was sent.
    Withdrawn,
    Failed(io::Error),
}

impl Delivery {
    pub fn new(attempt: Attempt, template: Rc<Template>, timeout: Duration, now: Duration) -> Self {
        let request = Some(template.request(&attempt));
        Self { attempt, template, timeout, deadline: now.saturating_add(timeout), was_sent: false, request }
    }

    pub fn end(self, outcome: Outcome) -> Finished {
        Finished { attempt: self.attempt, outcome }
    }

    /// For an error after the request may have gone out.
    pub fn fail(self, error: &io::Error) -> Finished {
        let outcome = self.failure(FailureKind::Ordinary, error);
        self.end(outcome)
    }

    /// For an error from before the connection was open and its TLS handshake done.
    pub fn fail_unconnected(self, error: &io::Error) -> Finished {
        // The last is a want of local ports.
        let wants =
            [Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::NOBUFS, Errno::NOSPC, Errno::ADDRNOTAVAIL];
        let is_short = resolver::is_starved(error)
            || Errno::from_io_error(error).is_some_and(|errno| wants.contains(&errno));
        if is_short && !self.was_sent {
            return self.end(Outcome::shortage(error));
        }
        trust::note_refusal(error);
        let kind =
            if !self.was_sent && may_pass(error) { FailureKind::Unreachable } else { FailureKind::Ordinary };
        let outcome = self.failure(kind, error);
        self.end(outcome)
    }

    /// For a timeout after the request may have gone out.
    pub fn time_out(self) -> Finished {
        let outcome = Outcome::failure_of_kind(FailureKind::Unanswered, timed_out(self.timeout));
        self.end(outcome)
    }

    /// For a timeout before the connection was open and its TLS handshake done.
    pub fn time_out_unconnected(self) -> Finished {
        let kind = if self.was_sent { FailureKind::Unanswered } else { FailureKind::Busy };
        let outcome = Outcome::failure_of_kind(kind, timed_out(self.timeout));
        self.end(outcome)
    }

    fn failure(&self, kind: FailureKind, error: &io::Error) -> Outcome {
        let cause = trust::describe(error, "SSL_CERT_FILE");
        Outcome::failure_of_kind(kind, format!("the request to {} failed: {cause}", self.template.peer))
    }
}

impl Exchange {
    pub fn new(delivery: &mut Delivery, is_reused: bool) -> Self {
        let unsent = delivery.request.take().unwrap_or_else(|| delivery.template.request(&delivery.attempt));
        Self { unsent, response: Response::new(), sending: Sending::Waits, is_reused }
    }

    pub fn is_sent(&self) -> bool {
        matches!(self.sending, Sending::Done)
    }

    /// For one that has failed or has a status: whether the receiver may have been closing the connection as idle just as the request
    /// went out. Some say 408 as they do so.
    pub fn has_met_idle_close(&self) -> bool {
        let is_timeout = |head: &Head| head.status == StatusCode::REQUEST_TIMEOUT;
        self.is_reused && (!self.response.has_begun() || self.response.head.as_ref().is_some_and(is_timeout))
    }

    pub fn advance(&mut self, stream: &mut Stream, attempt: &Attempt, scratch: &mut [u8]) -> Progress {
        for _ in 0..READS_PER_VISIT {
            let was_handshaking = stream.is_handshaking();
            if matches!(self.sending, Sending::Waits) && !was_handshaking {
                if !attempt.may_begin() {
                    return Progress::Withdrawn;
                }
                self.sending = Sending::Begun;
            }
            self.send(stream);
            let read = read_into(&mut self.response, stream, scratch);
            let status = self.response.head.as_ref().map(|head| head.status);
            // A receiver may say yes first and read the body afterwards. One that says no does not want it.
            let is_answered = match status {
                Some(status) if status.is_success() => !matches!(self.sending, Sending::Begun),
                Some(_) if self.has_met_idle_close() => true,
                _ => self.response.has_ended(),
            };
            match read {
                _ if is_answered => return Progress::Answered,
                Err(_) if status.is_some() => return Progress::Answered,
                Err(error) => return Progress::Failed(error),
                Ok(()) if stream.is_readable() || was_handshaking && !stream.is_handshaking() => {}
                Ok(()) => match std::mem::replace(&mut self.sending, Sending::Begun) {
                    Sending::Failed(_) if status.is_some() => return Progress::Answered,
                    Sending::Failed(error) => return Progress::Failed(error),
                    sending => {
                        self.sending = sending;
                        // A step of the handshake may want answering.
                        if !was_handshaking || stream.send(&mut Vec::new()).is_ok() {
                            return Progress::Waits;
                        }
                    }
                },
            }
        }
        Progress::HasMore
    }

    fn send(&mut self, stream: &mut Stream) {
        let sent = match self.sending {
            Sending::Waits => stream.send(&mut Vec::new()).map(|_| false),
            Sending::Begun => stream.send(&mut self.unsent),
            Sending::Done | Sending::Failed(_) => return,
        };
        match sent {
            Ok(true) => (self.sending, self.unsent) = (Sending::Done, Vec::new()),
            Ok(false) => {}
            Err(error) => {
                self.sending = Sending::Failed(error);
                stream.assume_readable();
            }
        }
    }
}

/// One read. The end of the input is an error.
pub fn read_into(response: &mut Response, stream: &mut Stream, scratch: &mut [u8]) -> io::Result<()> {
    match stream.read(scratch)? {
        None => Ok(()),
        Some(0) if response.has_begun() => {
            Err(io::Error::other("it closed the connection in the middle of its response"))
        }
        Some(0) => Err(io::Error::other("it closed the connection without a response")),
        Some(read) => response.feed(&scratch[..read], SystemClock.now()).map_err(io::Error::other),
    }
}
