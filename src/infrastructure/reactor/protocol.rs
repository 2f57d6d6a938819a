//! What the reactor asks of a protocol: bytes in, bytes out, and no I/O of its own.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use crate::{
    application::{Arrival, Caller, ClientId, Refusal, Reply, Scheduler},
    domain::{Author, Scope, Token},
    infrastructure::socket_owners::Owner,
};

/// A protocol line or an HTTP body, which is buffered whole before it is parsed.
pub const REQUEST_BYTES: usize = 1 << 20;
/// Requests of one connection that are handled before the next connection has its go.
const REQUESTS_PER_VISIT: usize = 512;
/// Time after which a turn leaves the remaining connections to the next one.
pub const CONNECTION_TIME_PER_TURN: Duration = Duration::from_micros(500);
/// Unsent output after which a connection's requests are left unread.
pub const OUTPUT_BUFFER_BYTES: usize = 32 << 10;
/// A request that is taken even while input is scarce. It arrives in one read.
const SMALL_REQUEST_BYTES: usize = 32 << 10;

/// The other end of a connection.
#[derive(Clone, Copy)]
pub struct Peer {
    pub address: SocketAddr,
    /// The listener that it came to is bound to a loopback address.
    pub came_to_loopback: bool,
    /// Known only to a listener on loopback that was given `SocketOwners`.
    pub owner: Owner,
}

/// What a listener speaks.
pub trait Service {
    /// `now` is by the monotonic clock.
    fn accept(&self, peer: Peer, now: Duration) -> Box<dyn Protocol>;
    /// All that a client past the connection ceiling is told.
    fn turn_away(&self, refusal: &Refusal) -> Vec<u8>;
}

/// One connection's state machine.
pub trait Protocol {
    /// Consumes what it can from the front of `io.input`, and says what it needs to go on.
    fn advance(&mut self, io: &mut Io<'_>, cx: &mut Context<'_>) -> Need;
    /// The answer to the oldest request that was admitted as `Later`. `advance` follows.
    fn reply(&mut self, reply: Reply);
    /// The claims in the replies that it has not written yet.
    fn unwritten_claims(&self) -> Vec<Token>;
    /// What it holds for replies that it has not written yet.
    fn memory_bytes(&self) -> usize;
    /// Between requests, with nothing owed.
    fn is_idle(&self) -> bool;
    /// By the monotonic clock: when `advance` must be called even if nothing happens.
    fn deadline(&self) -> Option<Duration> {
        None
    }
}

pub struct Io<'a> {
    pub input: &'a [u8],
    /// No input will follow.
    pub eof: bool,
    pub output: &'a mut Vec<u8>,
    /// As `Context::share_bytes`.
    pub share_bytes: usize,
}

pub struct Context<'a> {
    pub scheduler: &'a mut Scheduler,
    pub client: ClientId,
    /// Of the last input that the connection has read.
    pub arrival: Arrival,
    pub connections: usize,
    /// Unfinished requests fill the memory set aside for them, so a large one must be refused.
    pub input_is_scarce: bool,
    /// What this connection may hold of each: input that it has read ahead, replies that it is owed, and unsent output.
    pub share_bytes: usize,
    /// Those that this visit has written, each with where its reply ends in the output.
    pub claims: Vec<(usize, Token)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Need {
    Input,
    /// A reply from the scheduler.
    Reply,
    /// The next batch to complete, since the scheduler was busy.
    Batch,
    /// The client to read what it was sent.
    Output,
    /// Another turn: it has done its share of this one.
    Turn,
    /// To send what is left and close.
    Close,
}

impl Context<'_> {
    pub fn caller<'s>(&self, scope: &'s Scope, author: &'s Arc<Author>, behind: bool) -> Caller<'s> {
        Caller { client: self.client, behind, scope, author, arrival: self.arrival }
    }

    /// Repeats `step` until it needs something, or the connection has had its share of the turn.
    pub fn take_steps(&mut self, mut step: impl FnMut(&mut Self) -> Option<Need>) -> Need {
        const STEPS_PER_CLOCK_READ: usize = 4;
        let mut start = None;
        for _ in 0..REQUESTS_PER_VISIT / STEPS_PER_CLOCK_READ {
            if let Some(need) = (0..STEPS_PER_CLOCK_READ).find_map(|_| step(self)) {
                return need;
            }
            let now = self.scheduler.monotonic();
            if now - *start.get_or_insert(now) > CONNECTION_TIME_PER_TURN {
                break;
            }
        }
        Need::Turn
    }

    /// For a reply that has just been written.
    pub fn note_written(&mut self, reply: &Reply, io: &Io<'_>) {
        self.claims.extend(reply.tokens().map(|token| (io.output.len(), token)));
    }

    /// Whether a request that has `bytes` so far may go on arriving.
    pub fn check_room_for(&self, bytes: usize) -> Result<(), Refusal> {
        if self.input_is_scarce && bytes > SMALL_REQUEST_BYTES {
            return Err(refusal!(Unavailable, "too many large requests are arriving at once; try again"));
        }
        Ok(())
    }

    /// Refuses a listing that would hold more than the connection's share while its client reads it.
    pub fn check_room_for_reply(&self, reply: Reply) -> Reply {
        if reply.listing().is_some_and(|listing| listing.most_memory_bytes() > self.share_bytes) {
            let message = "too many replies are waiting to be read; try again, or give a lower limit";
            return Reply::Refused(refusal!(Unavailable, "{message}"));
        }
        reply
    }
}

impl Io<'_> {
    pub fn output_is_full(&self) -> bool {
        self.output.len() >= OUTPUT_BUFFER_BYTES.min(self.share_bytes)
    }
}
