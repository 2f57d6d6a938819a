//! All connections, and whose turn it is.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use mio::event::Event;

use super::{
    connection::{Connection, Next},
    protocol::{CONNECTION_TIME_PER_TURN, Context, REQUEST_BYTES},
};
use crate::application::{ClientId, Reply, Scheduler};

/// One read from a socket.
const READ_BYTES: usize = 32 << 10;
/// Unfinished requests of all connections together. Beyond it, large ones are refused.
const INPUT_BUFFERS_BYTES: usize = 128 << 20;
/// Unsent replies of all connections together. Beyond it, a client that leaves a large reply unread is cut off.
const OUTPUT_BUFFERS_BYTES: usize = 64 << 20;
/// A connection's share is half of what the others leave of those two, and at least this.
const LEAST_SHARE_BYTES: usize = 2 << 10;

#[derive(Default)]
pub struct Clients {
    /// A connection's token is its place here.
    seats: Vec<Seat>,
    free: Vec<usize>,
    ready: VecDeque<usize>,
    /// Ready too, but they have had their share, and line up behind those that the next events are for.
    again: Vec<usize>,
    /// Waiting for the next batch to complete.
    stalled: Vec<usize>,
    timeouts: BTreeSet<(Duration, usize)>,
    served: usize,
    turned_away: usize,
    input_bytes: usize,
    output_bytes: usize,
    /// The most for those two.
    most_bytes: (usize, usize),
    scratch: Vec<u8>,
    stopping: bool,
}

#[derive(Default)]
struct Seat {
    connection: Option<Connection>,
    /// Counts the seat's occupants, so that a late reply cannot reach the next one.
    generation: u32,
    /// What `Clients::output_bytes` counts of it.
    output_bytes: usize,
    is_served: bool,
    is_ready: bool,
    is_stalled: bool,
    timeout: Option<Duration>,
}

impl Clients {
    pub fn new(budget_bytes: u64) -> Self {
        let share = |most: usize, part: u64| {
            (budget_bytes / part).clamp(4 * REQUEST_BYTES as u64, most as u64) as usize
        };
        Self {
            most_bytes: (share(INPUT_BUFFERS_BYTES, 4), share(OUTPUT_BUFFERS_BYTES, 8)),
            ..Self::default()
        }
    }

    pub fn served(&self) -> usize {
        self.served
    }

    pub fn turned_away(&self) -> usize {
        self.turned_away
    }

    /// The token that `add` will give the next connection.
    pub fn next_token(&self) -> usize {
        self.free.last().copied().unwrap_or(self.seats.len())
    }

    pub fn add(&mut self, connection: Connection, is_served: bool) {
        let token = self.free.pop().unwrap_or_else(|| {
            self.seats.push(Seat::default());
            self.seats.len() - 1
        });
        self.seats[token].connection = Some(connection);
        self.seats[token].is_served = is_served;
        *(if is_served { &mut self.served } else { &mut self.turned_away }) += 1;
        self.mark_ready(token);
    }

    pub fn note(&mut self, event: &Event) {
        let token = event.token().0;
        if let Some(connection) = &mut self.seats[token].connection {
            connection.stream.note(event);
            self.mark_ready(token);
        }
    }

    pub fn reply(&mut self, client: ClientId, reply: Reply, scheduler: &mut Scheduler) {
        let token = client.0 as u32 as usize;
        let is_its = self.client_at(token) == client;
        let untaken = match self.seats[token].connection.as_mut().filter(|_| is_its) {
            Some(connection) => connection.reply(reply),
            None => Some(reply),
        };
        match untaken {
            Some(reply) => scheduler.part_with(client, reply.tokens()),
            None => self.mark_ready(token),
        }
    }

    /// They take turns at being first, since the first may use up what all of them wait for.
    pub fn retry_stalled(&mut self) {
        let first = self.stalled.len().min(1);
        self.stalled.rotate_left(first);
        for token in std::mem::take(&mut self.stalled) {
            self.seats[token].is_stalled = false;
            self.mark_ready(token);
        }
    }

    pub fn visit_all(&mut self) {
        (0..self.seats.len()).for_each(|token| self.mark_ready(token));
    }

    /// From now on each connection closes as soon as it owes nothing.
    pub fn stop(&mut self) {
        self.stopping = true;
        self.visit_all();
    }

    pub fn any_ready(&self) -> bool {
        !self.ready.is_empty() || !self.again.is_empty()
    }

    pub fn next_timeout(&self) -> Option<Duration> {
        self.timeouts.first().map(|(at, _)| *at)
    }

    /// Visits each ready connection once, for as long as a turn allows.
    pub fn serve(&mut self, scheduler: &mut Scheduler) {
        let start = scheduler.monotonic();
        while let Some(&(_, token)) = self.timeouts.first().filter(|(at, _)| *at <= start) {
            self.set_timeout(token, None);
            self.mark_ready(token);
        }
        self.ready.extend(self.again.drain(..));
        for _ in 0..self.ready.len() {
            let Some(token) = self.ready.pop_front() else { break };
            self.visit(token, scheduler);
            if scheduler.monotonic() - start > CONNECTION_TIME_PER_TURN {
                break;
            }
        }
    }

    fn visit(&mut self, token: usize, scheduler: &mut Scheduler) {
        self.scratch.resize(READ_BYTES, 0);
        let client = self.client_at(token);
        let seat = &mut self.seats[token];
        seat.is_ready = false;
        let Some(connection) = &mut seat.connection else { return };
        let input_is_scarce = self.input_bytes > self.most_bytes.0;
        self.input_bytes -= connection.input_bytes();
        self.output_bytes -= std::mem::take(&mut seat.output_bytes);
        let left = [(self.most_bytes.0, self.input_bytes), (self.most_bytes.1, self.output_bytes)]
            .map(|(most, used)| most.saturating_sub(used));
        let share_bytes = (left[0].min(left[1]) / 2).max(LEAST_SHARE_BYTES);
        let (arrival, connections) = (connection.arrival, self.served);
        let mut cx = Context {
            scheduler,
            client,
            arrival,
            connections,
            input_is_scarce,
            share_bytes,
            claims: Vec::new(),
        };
        let next = connection.visit(&mut cx, &mut self.scratch, self.stopping);
        if next == Next::Never {
            return self.remove(token, scheduler);
        }
        if left[1] == 0 && connection.leaves_much_unread(share_bytes) {
            log::warn!("cut off a client: too many large replies are waiting to be read");
            return self.remove(token, scheduler);
        }
        self.input_bytes += connection.input_bytes();
        seat.output_bytes = connection.output_bytes();
        self.output_bytes += seat.output_bytes;
        let timeout = connection.deadline();
        match next {
            Next::Turn => {
                seat.is_ready = true;
                self.again.push(token);
            }
            Next::Batch if !std::mem::replace(&mut seat.is_stalled, true) => self.stalled.push(token),
            _ => {}
        }
        self.set_timeout(token, timeout);
    }

    fn client_at(&self, token: usize) -> ClientId {
        ClientId(u64::from(self.seats[token].generation) << 32 | token as u64)
    }

    fn remove(&mut self, token: usize, scheduler: &mut Scheduler) {
        self.set_timeout(token, None);
        let client = self.client_at(token);
        let seat = &mut self.seats[token];
        scheduler.part_with(client, seat.connection.take().iter().flat_map(Connection::unreceived_claims));
        seat.generation = seat.generation.wrapping_add(1);
        *(if seat.is_served { &mut self.served } else { &mut self.turned_away }) -= 1;
        self.free.push(token);
    }

    fn mark_ready(&mut self, token: usize) {
        if !std::mem::replace(&mut self.seats[token].is_ready, true) {
            self.ready.push_back(token);
        }
    }

    fn set_timeout(&mut self, token: usize, timeout: Option<Duration>) {
        let old = std::mem::replace(&mut self.seats[token].timeout, timeout);
        if old != timeout {
            if let Some(old) = old {
                self.timeouts.remove(&(old, token));
            }
            self.timeouts.extend(timeout.map(|at| (at, token)));
        }
    }
}
