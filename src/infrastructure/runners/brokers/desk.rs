//! The open runs of one endpoint. A run leaves only by being answered, so that happens exactly once,
//! whether its reply, its deadline or the end of the connection comes first.
//!
//! Messages go out in order of arrival. So that a retry can restore that order, a message that is turned away takes
//! along all that wait behind it.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, HashMap, HashSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    application::ports::{Attempt, Clock, FailureKind, Finished, Outcome},
    domain::{Id, Rule, RunId},
    infrastructure::{
        clock::SystemClock,
        mailbox::Post,
        runners::{STOPPED, timed_out},
    },
};

/// Ends the error of a message that was sent and got no answer.
pub const MAY_HAVE_ARRIVED: &str = "the broker may have the message";
/// What a broker gets, once its alarm has ended, to answer what it holds.
const RECOVERY: Duration = Duration::from_secs(5);
/// Late confirmations that are remembered. Not every run has a retry that asks for its own.
const TAKEN_LATE: usize = 32 * 1024;
/// Far longer than a run takes from the scheduler to the desk.
const TURN_AWAY_KEPT: Duration = Duration::from_secs(60);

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

/// Why a connection has ended, or could not be opened.
pub enum Failure {
    /// The broker may be back soon, so messages that were not sent count as turned away.
    Passing(String),
    /// Waiting will not mend it, as with a wrong password.
    Lasting(String),
    /// This machine lacks something, such as a descriptor.
    Shortage(String),
}

#[derive(Default)]
struct State {
    open: BTreeMap<Ticket, Entry>,
    /// Runs that the session has not seen, in order of arrival.
    waiting: VecDeque<Ticket>,
    /// Open runs that are past `Stage::Queued`.
    in_flight: usize,
    /// Runs that were sent and timed out, and whose reply the connection still owes.
    overdue: BTreeMap<Ticket, Box<Attempt>>,
    /// Runs that the broker took after their attempt had timed out, so that a retry need not send another copy.
    taken_late: HashMap<RunId, Arc<Rule>>,
    /// Why the broker takes no messages for now. Another connection would fare no better.
    obstacle: Option<String>,
    /// There has been an obstacle since the last timeout without one, so late replies may well come.
    is_excused: bool,
    /// When the last obstacle came or went.
    changed_at: Option<Instant>,
    /// Whether this connection has carried a message, or is older than every open run.
    proven: bool,
    /// By rule: when one of its messages was last turned away, by the monotonic clock, and why.
    turned_away: HashMap<Id, (Duration, String)>,
    serial: u64,
}

struct Entry {
    /// Boxed, since the tree shifts its entries at every answer.
    attempt: Box<Attempt>,
    timeout: Duration,
    stage: Stage,
    was_unsent: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Queued,
    /// The session has taken the run and waits for the broker, but has written nothing of its message.
    Taken,
    /// The broker may have the message, so it is never offered again.
    Sent,
}

// For the session.
impl Desk {
    /// The next run in order of arrival. If it is not sent, it is offered to the next connection.
    pub fn next(&self) -> Option<Ticket> {
        let mut state = self.state.borrow_mut();
        // A connection that may be dead gets no more, so that it runs dry and is replaced.
        if state.overdue.is_empty() && state.obstacle.is_none() { state.waiting.pop_front() } else { None }
    }

    /// Looks at a run, unless it has been answered.
    pub fn peek<T>(&self, ticket: Ticket, look: impl FnOnce(&Attempt) -> T) -> Option<T> {
        self.state.borrow().open.get(&ticket).map(|entry| look(&entry.attempt))
    }

    /// Lets `encode` make the run's message, unless it has been answered. `mark_sent` must follow before any of the
    /// message is written.
    pub fn take<T>(&self, ticket: Ticket, encode: impl FnOnce(&Attempt) -> T) -> Option<T> {
        let state = &mut *self.state.borrow_mut();
        let attempt = &state.open.get(&ticket)?.attempt;
        let is_taken = attempt.number > 1
            && !state.taken_late.is_empty()
            && state.taken_late.remove(&attempt.id()).is_some_and(|rule| rule == attempt.rule);
        if is_taken || !attempt.may_begin() {
            let outcome = if is_taken { Outcome::default() } else { Outcome::withdrawn() };
            self.post.send(Finished { attempt: *state.open.remove(&ticket)?.attempt, outcome });
            return None;
        }
        let entry = state.open.get_mut(&ticket)?;
        entry.stage = Stage::Taken;
        state.in_flight += 1;
        Some(encode(&entry.attempt))
    }

    /// Returns false if the run has been answered since `take`. Its message must then not be written.
    pub fn mark_sent(&self, ticket: Ticket) -> bool {
        let state = &mut *self.state.borrow_mut();
        let Some(entry) = state.open.get_mut(&ticket) else {
            // The broker owes no reply for it.
            state.overdue.remove(&ticket);
            return false;
        };
        entry.stage = Stage::Sent;
        state.proven = true;
        true
    }

    pub fn answer(&self, ticket: Ticket, error: Option<String>) {
        self.conclude(ticket, error.map_or_else(Outcome::default, Outcome::failure));
    }

    /// Turns away a run whose message was not sent, and all that wait behind it.
    #[cfg(feature = "amqp")]
    pub fn turn_away(&self, ticket: Ticket, cause: &str) {
        let state = &mut *self.state.borrow_mut();
        state.overdue.remove(&ticket);
        if state.open.contains_key(&ticket) {
            self.turn_away_from(state, ticket, |_| cause.to_owned());
        }
    }

    /// For a message that the broker has refused for now, as while it starts. The session must send no more and end, and
    /// the message is then turned away with all that wait. False if its run has been answered.
    pub fn put_off(&self, ticket: Ticket) -> bool {
        let state = &mut *self.state.borrow_mut();
        state.proven = false;
        let Some(entry) = state.open.get_mut(&ticket) else { return false };
        entry.stage = Stage::Queued;
        state.in_flight -= 1;
        true
    }

    /// For a message that the broker has certainly not taken: the next connection gets it. False if that has
    /// been tried once already.
    pub fn unsend(&self, ticket: Ticket) -> bool {
        let state = &mut *self.state.borrow_mut();
        let Some(entry) = state.open.get_mut(&ticket).filter(|entry| !entry.was_unsent) else { return false };
        entry.stage = Stage::Queued;
        entry.was_unsent = true;
        state.in_flight -= 1;
        true
    }

    #[cfg(feature = "amqp")]
    pub fn set_obstacle(&self, obstacle: Option<String>) {
        let state = &mut *self.state.borrow_mut();
        state.obstacle = obstacle;
        state.is_excused = true;
        state.changed_at = Some(Instant::now());
    }

    fn conclude(&self, ticket: Ticket, outcome: Outcome) {
        let mut state = self.state.borrow_mut();
        if let Some(attempt) = state.overdue.remove(&ticket).filter(|_| outcome.is_success()) {
            if state.taken_late.len() >= TAKEN_LATE {
                state.taken_late.clear();
            }
            state.taken_late.insert(attempt.id(), attempt.rule);
        }
        if let Some(Entry { attempt, .. }) = state.remove(ticket) {
            self.post.send(Finished { attempt: *attempt, outcome });
        }
    }

    /// Turns away `first` and every later run that was not sent, in order of arrival. `error_of` words each one's error.
    fn turn_away_from(&self, state: &mut State, first: Ticket, error_of: impl Fn(Ticket) -> String) {
        let mut rules = HashSet::new();
        for (ticket, stage) in state.in_order_of_arrival() {
            if ticket.serial >= first.serial && stage != Stage::Sent {
                let attempt = *state.remove(ticket).expect("it is open").attempt;
                rules.insert(attempt.rule.id.clone());
                self.post.send(Finished { attempt, outcome: turned_away(error_of(ticket)) });
            }
        }
        // Read after the outcomes are posted, so that a scheduler whose clock shows a later time can see them.
        let now = SystemClock.monotonic();
        state.turned_away.retain(|_, (at, _)| now < *at + TURN_AWAY_KEPT);
        state.turned_away.extend(rules.into_iter().map(|rule| (rule, (now, error_of(first)))));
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

    pub fn add(&self, attempt: Attempt, timeout: Duration, deadline: Instant) {
        let mut state = self.state.borrow_mut();
        // The scheduler started this run before it could know that an earlier one of the rule was turned away.
        if let Some((_, cause)) =
            state.turned_away.get(&attempt.rule.id).filter(|(at, _)| attempt.started <= *at)
        {
            return self.post.send(Finished { attempt, outcome: turned_away(behind(cause)) });
        }
        state.serial += 1;
        let ticket = Ticket { deadline, serial: state.serial };
        state.open.insert(
            ticket,
            Entry { attempt: Box::new(attempt), timeout, stage: Stage::Queued, was_unsent: false },
        );
        state.waiting.push_back(ticket);
    }

    pub fn drop_unsent(&self, jobs: &foldhash::HashSet<Id>) {
        let state = &mut *self.state.borrow_mut();
        state.open.retain(|_, Entry { attempt, stage, .. }| {
            let stays = *stage != Stage::Queued || !jobs.contains(&attempt.job);
            if !stays {
                self.post
                    .send(Finished { attempt: Attempt::clone(attempt), outcome: Outcome::failure(STOPPED) });
            }
            stays
        });
    }

    /// `None` while no run is open.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.state.borrow().open.first_key_value().map(|(ticket, _)| ticket.deadline)
    }

    pub fn expire(&self, now: Instant) {
        let state = &mut *self.state.borrow_mut();
        while let Some((&ticket, entry)) = state.open.first_key_value()
            && ticket.deadline <= now
        {
            let (timeout, stage) = (entry.timeout, entry.stage);
            if stage != Stage::Queued {
                state.overdue.insert(ticket, entry.attempt.clone());
            }
            state.is_excused &= state.obstacle.is_some()
                || state.changed_at.is_some_and(|at| now < at + timeout.max(RECOVERY));
            let obstacle =
                state.obstacle.as_ref().map(|obstacle| format!(": {obstacle}")).unwrap_or_default();
            let error = timed_out(timeout) + &obstacle;
            if stage == Stage::Sent {
                let attempt = *state.remove(ticket).expect("it is open").attempt;
                self.post.send(Finished { attempt, outcome: Outcome::failure(error) });
            } else {
                self.turn_away_from(state, ticket, |other| {
                    if other == ticket { error.clone() } else { behind(&error) }
                });
            }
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
        state.in_flight == 0 && !state.overdue.is_empty() && !state.is_excused
    }

    pub fn has_obstacle(&self) -> bool {
        self.state.borrow().obstacle.is_some()
    }

    /// Fails what was sent, and lines up the rest for the next connection. If this one was opened for
    /// them and carried nothing, the next would fare no better, and they fail too.
    pub fn end_connection(&self, failure: &Failure) {
        let proven = std::mem::take(&mut self.state.borrow_mut().proven);
        let open = self.state.borrow().in_order_of_arrival();
        let mut unsent = VecDeque::new();
        for (ticket, stage) in open {
            match (failure, stage) {
                (Failure::Shortage(cause), _) => self.conclude(ticket, Outcome::shortage(cause)),
                (Failure::Passing(cause) | Failure::Lasting(cause), Stage::Sent) => {
                    self.answer(ticket, Some(format!("{cause}; {MAY_HAVE_ARRIVED}")));
                }
                (Failure::Lasting(cause), _) if !proven => self.answer(ticket, Some(cause.clone())),
                (Failure::Passing(_) | Failure::Lasting(_), Stage::Queued | Stage::Taken) => {
                    unsent.push_back(ticket)
                }
            }
        }
        let state = &mut *self.state.borrow_mut();
        if let (Failure::Passing(cause), Some(&first)) = (failure, unsent.front())
            && !proven
        {
            self.turn_away_from(state, first, |_| cause.clone());
            unsent.clear();
        }
        state.open.values_mut().for_each(|entry| entry.stage = Stage::Queued);
        state.in_flight = 0;
        state.waiting = unsent;
        state.obstacle = None;
        state.is_excused = false;
        state.overdue.clear();
    }

    pub fn close(&self) {
        self.closed.set(true);
    }
}

impl State {
    fn remove(&mut self, ticket: Ticket) -> Option<Entry> {
        let entry = self.open.remove(&ticket)?;
        self.in_flight -= usize::from(entry.stage != Stage::Queued);
        Some(entry)
    }

    fn in_order_of_arrival(&self) -> Vec<(Ticket, Stage)> {
        let mut open: Vec<_> = self.open.iter().map(|(ticket, entry)| (*ticket, entry.stage)).collect();
        open.sort_unstable_by_key(|(ticket, _)| ticket.serial);
        open
    }
}

fn turned_away(error: String) -> Outcome {
    Outcome::failure_of_kind(FailureKind::Unreachable, error)
}

/// The error of a run that is turned away only to keep the order.
fn behind(cause: &str) -> String {
    format!("not sent, since an earlier message was turned away: {cause}")
}
