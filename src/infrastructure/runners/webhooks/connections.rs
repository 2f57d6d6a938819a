//! Each connection's steps, from the lookup of its host until it is closed.

use std::{collections::VecDeque, io, net::SocketAddr, rc::Rc, time::Duration};

use foldhash::HashSet;
use mio::{Registry, Token, event::Event};

use super::{
    dial::Dial,
    exchange::{Delivery, Exchange, Progress, read_into},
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
    pub fn start(&mut self, delivery: Box<Delivery>) {
        let idle = self
            .origins
            .idle(&delivery.template.origin)
            .filter(|_| !delivery.attempt.rule.options.at_most_once);
        if let Some(number) = idle.and_then(VecDeque::pop_back) {
            let Some(State::Idle(_, stream)) = self.table.take(number) else {
                unreachable!("it is listed as idle")
            };
            return self.begin_exchange(number, delivery, stream, true);
        }
        if self.table.len() >= self.most {
            self.close_one_spare();
        }
        let number = self.table.allocate();
        self.connect(number, delivery);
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
            Some(State::Dialing(delivery, dial, stream)) => self.check_dial(number, delivery, dial, stream),
            Some(State::Busy(delivery, exchange, stream)) => {
                self.exchange(number, delivery, exchange, stream)
            }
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
                State::Dialing(delivery, mut dial, stream) if self.now < delivery.deadline => {
                    drop(stream);
                    dial.note_silence();
                    self.dial(number, delivery, dial);
                }
                State::LookingUp(delivery) | State::Dialing(delivery, ..) => {
                    self.close(number, delivery.time_out_unconnected())
                }
                State::Busy(delivery, mut exchange, stream) => {
                    if let Some(address) = stream.peer().ok().filter(|_| !exchange.response.has_begun()) {
                        self.origins.get(&delivery.template.origin).avoid(address);
                    }
                    let finished = match exchange.response.outcome() {
                        Some(outcome) => delivery.end(outcome),
                        None if stream.is_handshaking() => delivery.time_out_unconnected(),
                        None => delivery.time_out(),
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
            match self.table.take(number).expect("it has an attempt") {
                State::LookingUp(delivery) | State::Dialing(delivery, ..) | State::Busy(delivery, ..)
                    if jobs.contains(&delivery.attempt.job) =>
                {
                    self.close(number, delivery.end(Outcome::failure(STOPPED)));
                }
                state => self.table.put(number, state, None),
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
            let is_waiting = |state: &mut State| matches!(state, State::LookingUp(delivery) if delivery.template.origin == *origin);
            if !self.table.get(number).is_some_and(is_waiting) {
                continue;
            }
            let Some(State::LookingUp(delivery)) = self.table.take(number) else { unreachable!("as above") };
            match found {
                Ok(_) => self.connect(number, delivery),
                Err(error) if is_short && !delivery.was_sent => self.close(
                    number,
                    delivery.end(Outcome::shortage(format!("cannot look a name up: {error}"))),
                ),
                Err(error) => self.close(number, delivery.fail_unconnected(error)),
            }
        }
    }

    fn connect(&mut self, number: usize, delivery: Box<Delivery>) {
        let (origin, deadline) = (&delivery.template.origin, delivery.deadline);
        match self.origins.addresses(origin, number, self.now) {
            Some(addresses) => {
                let dial = Dial::new(addresses, self.origins.get(origin).connect_time);
                self.dial(number, delivery, Box::new(dial));
            }
            None => self.table.put(number, State::LookingUp(delivery), Some(deadline)),
        }
    }

    fn dial(&mut self, number: usize, delivery: Box<Delivery>, mut dial: Box<Dial>) {
        match dial.open(&delivery.template.origin, &self.registry, Token(number), self.now) {
            Ok(stream) => {
                let deadline = dial.deadline().unwrap_or(Duration::MAX).min(delivery.deadline);
                self.table.put(number, State::Dialing(delivery, dial, stream), Some(deadline));
            }
            Err(error) => self.close(number, delivery.fail_unconnected(&error)),
        }
    }

    fn check_dial(&mut self, number: usize, delivery: Box<Delivery>, mut dial: Box<Dial>, stream: Stream) {
        match stream.peer() {
            Ok(address) => {
                let known = self.origins.get(&delivery.template.origin);
                known.connect_time = self.now - dial.began_at;
                known.prefer(address);
                self.begin_exchange(number, delivery, stream, false);
            }
            Err(error) if error.kind() == io::ErrorKind::NotConnected => {
                self.table.put(number, State::Dialing(delivery, dial, stream), None)
            }
            Err(error) => {
                drop(stream);
                match dial.note_refusal(error) {
                    Ok(()) => self.dial(number, delivery, dial),
                    Err(error) => self.close(number, delivery.fail_unconnected(&error)),
                }
            }
        }
    }

    fn begin_exchange(
        &mut self,
        number: usize,
        mut delivery: Box<Delivery>,
        stream: Stream,
        is_reused: bool,
    ) {
        let exchange = Box::new(Exchange::new(&mut delivery, is_reused));
        self.exchange(number, delivery, exchange, stream);
    }

    fn exchange(
        &mut self,
        number: usize,
        mut delivery: Box<Delivery>,
        mut exchange: Box<Exchange>,
        mut stream: Stream,
    ) {
        match exchange.advance(&mut stream, &delivery.attempt, &mut self.scratch) {
            progress @ (Progress::Waits | Progress::HasMore) => {
                self.again.extend(matches!(progress, Progress::HasMore).then_some(number));
                let deadline = delivery.deadline;
                self.table.put(number, State::Busy(delivery, exchange, stream), Some(deadline));
            }
            Progress::Answered | Progress::Failed(_) if exchange.has_met_idle_close() => {
                drop(stream);
                delivery.was_sent = true;
                self.connect(number, delivery);
            }
            Progress::Answered => {
                let (template, outcome) = (Rc::clone(&delivery.template), exchange.response.outcome());
                self.finished.push(delivery.end(outcome.expect("it is answered")));
                if exchange.is_sent() {
                    self.drain(number, template, exchange, stream, Some(self.now + DRAIN));
                } else {
                    self.table.free(number);
                }
            }
            Progress::Withdrawn if delivery.was_sent => self.close(
                number,
                delivery.fail(&io::Error::other("it closed the connection without a response")),
            ),
            Progress::Withdrawn => self.close(number, delivery.end(Outcome::withdrawn())),
            Progress::Failed(error) if stream.is_handshaking() => {
                self.close(number, delivery.fail_unconnected(&error))
            }
            Progress::Failed(error) => self.close(number, delivery.fail(&error)),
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
