//! The open runs of one endpoint. A run leaves only by being answered, so that happens exactly once,
//! whether its reply, its deadline or the end of the connection comes first.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use crate::{
    application::ports::{Finished, Outcome, Run},
    infrastructure::{mailbox::Post, runners::timed_out},
};

/// Shared by an endpoint's loop and its session. It wakes nobody: the loop polls the session after
/// each change that it makes.
pub struct Desk {
    state: RefCell<State>,
    closed: Cell<bool>,
    post: Post<Finished>,
}

/// Names a run for as long as anyone cares to keep it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    deadline: Instant,
    serial: u64,
}

#[derive(Default)]
struct State {
    open: BTreeMap<Ticket, Entry>,
    /// Runs that the session has not seen, in order of arrival.
    waiting: VecDeque<Ticket>,
    /// Open runs that were sent.
    in_flight: usize,
    /// Runs that were sent and timed out, and whose reply the connection still owes.
    overdue: BTreeSet<Ticket>,
    /// Whether this connection has carried a message, or is older than every open run.
    proven: bool,
    /// This connection could not be opened for want of something of our own.
    is_short: bool,
    serial: u64,
}

struct Entry {
    /// Boxed, since the tree shifts its entries at every answer.
    run: Box<Run>,
    timeout: Duration,
    sent: bool,
}

// For the session.
impl Desk {
    /// The next run in order of arrival. If it is not sent, it is offered to the next connection.
    pub fn next(&self) -> Option<Ticket> {
        let mut state = self.state.borrow_mut();
        // A connection that may be dead gets no more, so that it runs dry and is replaced.
        if state.overdue.is_empty() { state.waiting.pop_front() } else { None }
    }

    /// Looks at a run, unless it has been answered.
    #[cfg(feature = "amqp")]
    pub fn peek<T>(&self, ticket: Ticket, look: impl FnOnce(&Run) -> T) -> Option<T> {
        self.state.borrow().open.get(&ticket).map(|entry| look(&entry.run))
    }

    /// Lets `encode` make the run's message, unless it has been answered. From here on the broker may
    /// have the message, so it is never offered again.
    pub fn send<T>(&self, ticket: Ticket, encode: impl FnOnce(&Run) -> T) -> Option<T> {
        let state = &mut *self.state.borrow_mut();
        if !state.open.get(&ticket)?.run.may_begin() {
            self.post.send(Finished { run: *state.open.remove(&ticket)?.run, outcome: Outcome::withdrawn() });
            return None;
        }
        let entry = state.open.get_mut(&ticket)?;
        entry.sent = true;
        state.in_flight += 1;
        state.proven = true;
        Some(encode(&entry.run))
    }

    pub fn answer(&self, ticket: Ticket, error: Option<String>) {
        self.conclude(ticket, Outcome { error, ..Outcome::default() });
    }

    pub fn note_shortage(&self) {
        self.state.borrow_mut().is_short = true;
    }

    fn conclude(&self, ticket: Ticket, outcome: Outcome) {
        let mut state = self.state.borrow_mut();
        state.overdue.remove(&ticket);
        if let Some(Entry { run, sent, .. }) = state.open.remove(&ticket) {
            state.in_flight -= usize::from(sent);
            self.post.send(Finished { run: *run, outcome });
        }
    }

    /// Whether the session should say goodbye.
    pub fn is_closed(&self) -> bool {
        self.closed.get()
    }
}

// For the endpoint's loop.
impl Desk {
    pub fn new(post: Post<Finished>) -> Self {
        Self { state: RefCell::default(), closed: Cell::new(false), post }
    }

    pub fn add(&self, run: Run, timeout: Duration, deadline: Instant) {
        let mut state = self.state.borrow_mut();
        state.serial += 1;
        let ticket = Ticket { deadline, serial: state.serial };
        state.open.insert(ticket, Entry { run: Box::new(run), timeout, sent: false });
        state.waiting.push_back(ticket);
    }

    /// `None` while no run is open.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.state.borrow().open.first_key_value().map(|(ticket, _)| ticket.deadline)
    }

    pub fn expire(&self, now: Instant) {
        let state = &mut *self.state.borrow_mut();
        while let Some(first) = state.open.first_entry()
            && first.key().deadline <= now
        {
            let (ticket, Entry { run, timeout, sent }) = first.remove_entry();
            if sent {
                state.in_flight -= 1;
                state.overdue.insert(ticket);
            }
            self.post.send(Finished { run: *run, outcome: Outcome::failure(timed_out(timeout)) });
        }
        // A session that takes nothing must not let dead tickets pile up.
        if state.waiting.len() > 2 * state.open.len() {
            state.waiting.retain(|ticket| state.open.contains_key(ticket));
        }
    }

    /// The connection lives on. Once it has no runs, its end says nothing about later ones.
    pub fn keep_connection(&self) {
        let mut state = self.state.borrow_mut();
        state.proven |= state.open.is_empty();
    }

    /// Whether the connection owes replies, all of which are late.
    pub fn is_stalled(&self) -> bool {
        let state = self.state.borrow();
        state.in_flight == 0 && !state.overdue.is_empty()
    }

    /// Fails what was sent, and lines up the rest for the next connection. If this one was opened for
    /// them and carried nothing, the next would fare no better, and they fail too.
    pub fn end_connection(&self, error: &str) {
        let proven = std::mem::take(&mut self.state.borrow_mut().proven);
        let is_short = std::mem::take(&mut self.state.borrow_mut().is_short);
        let mut open: Vec<_> =
            self.state.borrow().open.iter().map(|(ticket, entry)| (*ticket, entry.sent)).collect();
        open.sort_unstable_by_key(|(ticket, _)| ticket.serial);
        let mut waiting = VecDeque::new();
        for (ticket, sent) in open {
            if is_short {
                self.conclude(ticket, Outcome::shortage(error));
            } else if sent || !proven {
                self.answer(ticket, Some(error.to_owned()));
            } else {
                waiting.push_back(ticket);
            }
        }
        let mut state = self.state.borrow_mut();
        state.waiting = waiting;
        state.overdue.clear();
    }

    pub fn close(&self) {
        self.closed.set(true);
    }
}
