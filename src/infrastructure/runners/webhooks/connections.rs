//! Each connection's steps, from the lookup of its host until it is closed.

use std::{collections::VecDeque, io, net::SocketAddr, rc::Rc, time::Duration};

use foldhash::HashSet;
use mio::{Registry, Token, event::Event};

use super::{
    dial::Dial,
    exchange::{Attempt, Exchange, Progress, read_into},
    origins::Origins,
    request::{Origin, Template},
    table::{State, Table},
};
use crate::{
    application::ports::{Finished, Outcome},
    domain::Id,
    infrastructure::{runners::STOPPED, stream::Stream},
};

/// An idle connection is kept for so long, unless its receiver has said that it keeps it for less.
const IDLE: Duration = Duration::from_secs(15);
/// Taken off what a receiver says, for the time on the way.
const IDLE_MARGIN: Duration = Duration::from_secs(1);
/// For the rest of a response whose attempt has ended.
const DRAIN: Duration = Duration::from_secs(1);
/// What one read takes.
const SCRATCH_BYTES: usize = 64 << 10;

pub struct Connections {
    pub origins: Origins,
    pub table: Table,
    /// Those that have more to read.
    pub again: Vec<usize>,
    /// By the monotonic clock.
    pub now: Duration,
    /// Idle ones are closed to stay within it.
    most: usize,
    registry: Registry,
    scratch: Vec<u8>,
    /// Outcomes that the scheduler has yet to be sent.
    pub finished: Vec<Finished>,
}

impl Connections {
    pub fn new(most: usize, registry: Registry) -> Self {
        let (origins, table, again, now, finished) = Default::default();
        Self { origins, table, again, now, most, registry, scratch: vec![0; SCRATCH_BYTES], finished }
    }

    /// The freshest connection is the least likely to be closing. A request that may not be repeated gets a new one.
    pub fn start(&mut self, attempt: Box<Attempt>) {
        let idle =
            self.origins.idle(&attempt.template.origin).filter(|_| !attempt.run.rule.options.at_most_once);
        if let Some(number) = idle.and_then(VecDeque::pop_back) {
            let Some(State::Idle(_, stream)) = self.table.take(number) else {
                unreachable!("it is listed as idle")
            };
            return self.begin_exchange(number, attempt, stream, true);
        }
        if self.table.len() >= self.most {
            self.close_one_spare();
        }
        let number = self.table.allocate();
        self.connect(number, attempt);
    }

    pub fn note(&mut self, event: &Event) {
        if let Some(stream) = self.table.get(event.token().0).and_then(State::stream) {
            stream.note(event);
            self.visit(event.token().0);
        }
    }

    /// It may be called without a cause.
    pub fn visit(&mut self, number: usize) {
        match self.table.take(number) {
            None => {}
            Some(state @ State::LookingUp(_)) => self.table.put(number, state, None),
            Some(State::Dialing(attempt, dial, stream)) => self.check_dial(number, attempt, dial, stream),
            Some(State::Busy(attempt, exchange, stream)) => self.exchange(number, attempt, exchange, stream),
            Some(State::Draining(template, exchange, stream)) => {
                self.drain(number, template, exchange, stream, None)
            }
            Some(State::Idle(template, mut stream)) => match stream.read(&mut self.scratch) {
                // TLS may send its tickets at any time. Anything else means that the receiver is done with it.
                Ok(None) if !stream.is_readable() => {
                    self.table.put(number, State::Idle(template, stream), None)
                }
                _ => self.close_idle(number, &template),
            },
        }
    }

    /// Those whose deadline is at least `overdue` ago.
    pub fn expire(&mut self, overdue: Duration) {
        while let Some(number) = self.table.expired(self.now.saturating_sub(overdue)) {
            match self.table.take(number).expect("it has a deadline") {
                State::Dialing(attempt, mut dial, stream) if self.now < attempt.deadline => {
                    drop(stream);
                    dial.note_silence();
                    self.dial(number, attempt, dial);
                }
                State::LookingUp(attempt) | State::Dialing(attempt, ..) => {
                    self.close(number, attempt.time_out_unconnected())
                }
                State::Busy(attempt, mut exchange, stream) => {
                    if let Some(address) = stream.peer().ok().filter(|_| !exchange.response.has_begun()) {
                        self.origins.get(&attempt.template.origin).avoid(address);
                    }
                    let finished = match exchange.response.outcome() {
                        Some(outcome) => attempt.end(outcome),
                        None if stream.is_handshaking() => attempt.time_out_unconnected(),
                        None => attempt.time_out(),
                    };
                    self.close(number, finished);
                }
                State::Draining(..) => self.table.free(number),
                State::Idle(template, _) => self.close_idle(number, &template),
            }
        }
    }

    /// Ends these jobs' attempts.
    pub fn cancel(&mut self, jobs: &HashSet<Id>) {
        for number in self.table.with_attempts() {
            if self
                .table
                .get(number)
                .and_then(|state| state.attempt())
                .is_some_and(|attempt| jobs.contains(&attempt.run.job))
            {
                let Some(State::LookingUp(attempt) | State::Dialing(attempt, ..) | State::Busy(attempt, ..)) =
                    self.table.take(number)
                else {
                    unreachable!("it has an attempt")
                };
                self.close(number, attempt.end(Outcome::failure(STOPPED)));
            }
        }
    }

    /// Returns false if every connection has an attempt.
    pub fn close_one_spare(&mut self) -> bool {
        let Some(number) = self.table.least_needed() else { return false };
        match self.table.take(number) {
            Some(State::Idle(template, _)) => self.close_idle(number, &template),
            _ => self.table.free(number),
        }
        true
    }

    /// `is_short` says that the error is a want of threads.
    pub fn end_lookup(&mut self, origin: &Origin, found: &io::Result<Vec<SocketAddr>>, is_short: bool) {
        for number in self.origins.end_lookup(origin, found, self.now) {
            let is_waiting = |state: &mut State| matches!(state, State::LookingUp(attempt) if attempt.template.origin == *origin);
            if !self.table.get(number).is_some_and(is_waiting) {
                continue;
            }
            let Some(State::LookingUp(attempt)) = self.table.take(number) else { unreachable!("as above") };
            match found {
                Ok(_) => self.connect(number, attempt),
                Err(error) if is_short && !attempt.was_sent => self
                    .close(number, attempt.end(Outcome::shortage(format!("cannot look a name up: {error}")))),
                Err(error) => self.close(number, attempt.fail_unconnected(error)),
            }
        }
    }

    fn connect(&mut self, number: usize, attempt: Box<Attempt>) {
        let (origin, deadline) = (&attempt.template.origin, attempt.deadline);
        match self.origins.addresses(origin, number, self.now) {
            Some(addresses) => {
                let dial = Dial::new(addresses, self.origins.get(origin).connect_time);
                self.dial(number, attempt, Box::new(dial));
            }
            None => self.table.put(number, State::LookingUp(attempt), Some(deadline)),
        }
    }

    fn dial(&mut self, number: usize, attempt: Box<Attempt>, mut dial: Box<Dial>) {
        match dial.open(&attempt.template.origin, &self.registry, Token(number), self.now) {
            Ok(stream) => {
                let deadline = dial.deadline().unwrap_or(Duration::MAX).min(attempt.deadline);
                self.table.put(number, State::Dialing(attempt, dial, stream), Some(deadline));
            }
            Err(error) => self.close(number, attempt.fail_unconnected(&error)),
        }
    }

    fn check_dial(&mut self, number: usize, attempt: Box<Attempt>, mut dial: Box<Dial>, stream: Stream) {
        match stream.peer() {
            Ok(address) => {
                let known = self.origins.get(&attempt.template.origin);
                known.connect_time = self.now - dial.began_at;
                known.prefer(address);
                self.begin_exchange(number, attempt, stream, false);
            }
            Err(error) if error.kind() == io::ErrorKind::NotConnected => {
                self.table.put(number, State::Dialing(attempt, dial, stream), None)
            }
            Err(error) => {
                drop(stream);
                match dial.note_refusal(error) {
                    Ok(()) => self.dial(number, attempt, dial),
                    Err(error) => self.close(number, attempt.fail_unconnected(&error)),
                }
            }
        }
    }

    fn begin_exchange(&mut self, number: usize, mut attempt: Box<Attempt>, stream: Stream, is_reused: bool) {
        let exchange = Box::new(Exchange::new(&mut attempt, is_reused));
        self.exchange(number, attempt, exchange, stream);
    }

    fn exchange(
        &mut self,
        number: usize,
        mut attempt: Box<Attempt>,
        mut exchange: Box<Exchange>,
        mut stream: Stream,
    ) {
        match exchange.advance(&mut stream, &attempt.run, &mut self.scratch) {
            progress @ (Progress::Waits | Progress::HasMore) => {
                self.again.extend(matches!(progress, Progress::HasMore).then_some(number));
                let deadline = attempt.deadline;
                self.table.put(number, State::Busy(attempt, exchange, stream), Some(deadline));
            }
            Progress::Answered | Progress::Failed(_) if exchange.has_met_idle_close() => {
                drop(stream);
                attempt.was_sent = true;
                self.connect(number, attempt);
            }
            Progress::Answered => {
                let (template, outcome) = (Rc::clone(&attempt.template), exchange.response.outcome());
                self.finished.push(attempt.end(outcome.expect("it is answered")));
                if exchange.is_sent() {
                    self.drain(number, template, exchange, stream, Some(self.now + DRAIN));
                } else {
                    self.table.free(number);
                }
            }
            Progress::Withdrawn if attempt.was_sent => self.close(
                number,
                attempt.fail(&io::Error::other("it closed the connection without a response")),
            ),
            Progress::Withdrawn => self.close(number, attempt.end(Outcome::withdrawn())),
            Progress::Failed(error) if stream.is_handshaking() => {
                self.close(number, attempt.fail_unconnected(&error))
            }
            Progress::Failed(error) => self.close(number, attempt.fail(&error)),
        }
    }

    /// `until` is given only when the response's attempt has just ended.
    fn drain(
        &mut self,
        number: usize,
        template: Rc<Template>,
        mut exchange: Box<Exchange>,
        mut stream: Stream,
        until: Option<Duration>,
    ) {
        let response = &mut exchange.response;
        if read_into(response, &mut stream, &mut self.scratch).is_err() {
            self.table.free(number);
        } else if response.keeps_connection() && !template.closes {
            let said = response.head.as_ref().and_then(|head| head.keep_alive);
            let idle = said.map_or(IDLE, |said| said.saturating_sub(IDLE_MARGIN).max(said / 2).min(IDLE));
            self.again.extend(stream.is_readable().then_some(number));
            self.origins.add_idle(&template.origin, number);
            self.table.put(number, State::Idle(template, stream), Some(self.now + idle));
        } else if response.has_ended() && (stream.is_readable() || until.is_none()) {
            self.table.free(number);
        } else {
            // Even once it has ended: whoever closes first keeps the connection's port out of use for a minute.
            self.again.extend(stream.is_readable().then_some(number));
            self.table.put(number, State::Draining(template, exchange, stream), until);
        }
    }

    fn close_idle(&mut self, number: usize, template: &Template) {
        let idle = &mut self.origins.get(&template.origin).idle;
        // The oldest is mostly the one that goes.
        if let Some(index) = idle.iter().position(|other| *other == number) {
            idle.remove(index);
        }
        self.table.free(number);
    }

    fn close(&mut self, number: usize, finished: Finished) {
        self.table.free(number);
        self.finished.push(finished);
    }
}
