//! One client: its buffers, its protocol, and how it ends.

use std::{io, time::Duration};

use super::{
    handover::Handover,
    protocol::{Context, Io, Need, OUTPUT_BUFFER_BYTES, Protocol},
};
use crate::{
    application::{Arrival, Reply},
    domain::Token,
    infrastructure::stream::Stream,
};

/// Input discarded before a close, since unread input makes the kernel drop our last reply.
const LINGER_BYTES: usize = 64 << 20;
/// How long that may take.
const LINGER: Duration = Duration::from_secs(2);
/// From connecting to the end of a TLS handshake, so that strangers cannot hold connections.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// For a closing connection's client to read the rest of its output.
const CLOSING_TIMEOUT: Duration = Duration::from_secs(60);
/// An empty buffer larger than this is given back, so that idle connections cost little.
const KEPT_BUFFER_BYTES: usize = 2048;
/// Only a single large request or reply makes a buffer grow past this. It is given back at once.
const USUAL_BUFFER_BYTES: usize = 4 * OUTPUT_BUFFER_BYTES;

pub struct Connection {
    pub stream: Stream,
    input: Vec<u8>,
    /// Of the last input that was read.
    pub arrival: Arrival,
    /// Input that has become a command which the scheduler is too busy for. It still takes memory.
    held_bytes: usize,
    output: Vec<u8>,
    handover: Handover,
    eof: bool,
    phase: Phase,
    handshake_deadline: Duration,
}

enum Phase {
    Open(Box<dyn Protocol>),
    /// Sending what is left, then discarding input until the peer closes. Closing with input unread
    /// would reset the connection, and the peer could lose our last words.
    Closing {
        output_ended: bool,
        discarded_bytes: usize,
        give_up_at: Duration,
    },
}

/// When the connection wants its next visit, beside events and replies.
#[derive(PartialEq)]
pub enum Next {
    Event,
    Turn,
    Batch,
    Never,
}

impl Connection {
    pub fn open(stream: Stream, protocol: Box<dyn Protocol>, now: Duration) -> Self {
        Self::new(stream, Vec::new(), Phase::Open(protocol), now)
    }

    pub fn turned_away(stream: Stream, output: Vec<u8>, now: Duration) -> Self {
        Self::new(stream, output, Phase::closing(now + LINGER), now)
    }

    pub fn input_bytes(&self) -> usize {
        self.input.capacity() + self.held_bytes
    }

    /// With the replies that are not written yet.
    pub fn output_bytes(&self) -> usize {
        self.output.capacity()
            + if let Phase::Open(protocol) = &self.phase { protocol.memory_bytes() } else { 0 }
    }

    /// Only a single large reply takes it this far beyond its share.
    pub fn leaves_much_unread(&self, share_bytes: usize) -> bool {
        self.output.len() > USUAL_BUFFER_BYTES.min(4 * share_bytes)
    }

    pub fn deadline(&self) -> Option<Duration> {
        match &self.phase {
            Phase::Open(protocol) => {
                let handshake = self.stream.is_handshaking().then_some(self.handshake_deadline);
                protocol.deadline().into_iter().chain(handshake).min()
            }
            Phase::Closing { give_up_at, .. } => Some(*give_up_at),
        }
    }

    /// Returns the reply if it takes no more.
    pub fn reply(&mut self, reply: Reply) -> Option<Reply> {
        let Phase::Open(protocol) = &mut self.phase else { return Some(reply) };
        protocol.reply(reply);
        None
    }

    /// At its end: the claims that its client has not received.
    pub fn unreceived_claims(&self) -> impl Iterator<Item = Token> {
        let unwritten =
            if let Phase::Open(protocol) = &self.phase { protocol.unwritten_claims() } else { Vec::new() };
        self.handover.unreceived().chain(unwritten)
    }

    /// Does a bounded amount of work. While `stopping`, it closes as soon as it owes nothing.
    pub fn visit(&mut self, cx: &mut Context<'_>, scratch: &mut [u8], stopping: bool) -> Next {
        let next = self.serve(cx, scratch, stopping).unwrap_or_else(|error| {
            match self.stream.failed_peer {
                Some(peer) => log::warn!(
                    "TLS with {peer} failed: {error}; the client must speak TLS and trust our certificate"
                ),
                None => log::debug!("connection lost: {error}"),
            }
            self.handover.note_reset();
            Next::Never
        });
        let kept_bytes = if next == Next::Event { KEPT_BUFFER_BYTES } else { USUAL_BUFFER_BYTES };
        for buffer in [&mut self.input, &mut self.output] {
            if buffer.capacity() > kept_bytes.max(4 * buffer.len()) {
                buffer.shrink_to_fit();
            }
        }
        next
    }

    fn new(stream: Stream, output: Vec<u8>, phase: Phase, now: Duration) -> Self {
        let handshake_deadline = now + HANDSHAKE_TIMEOUT;
        Self {
            stream,
            input: Vec::new(),
            arrival: Arrival::default(),
            held_bytes: 0,
            output,
            handover: Handover::default(),
            eof: false,
            phase,
            handshake_deadline,
        }
    }

    fn serve(&mut self, cx: &mut Context<'_>, scratch: &mut [u8], stopping: bool) -> io::Result<Next> {
        let Phase::Open(protocol) = &mut self.phase else { return self.close(cx, scratch) };
        let mut advance = |input: &mut Vec<u8>, eof, output: &mut Vec<u8>, cx: &mut Context<'_>| {
            let mut io = Io { input, eof, output, share_bytes: cx.share_bytes };
            let need = protocol.advance(&mut io, cx);
            let consumed = input.len() - io.input.len();
            input.drain(..consumed);
            self.handover.add(&mut cx.claims);
            self.held_bytes = if need == Need::Batch { self.held_bytes.max(consumed) } else { 0 };
            need
        };
        let mut need = advance(&mut self.input, self.eof, &mut self.output, cx);
        if stopping {
            self.stream.assume_readable();
        }
        let most_bytes = scratch.len().min(cx.share_bytes);
        if need == Need::Input
            && let Some(read) = self.stream.read(&mut scratch[..most_bytes])?
        {
            self.eof = read == 0;
            self.input.extend_from_slice(&scratch[..read]);
            self.arrival = cx.scheduler.arrival();
            cx.arrival = self.arrival;
            need = advance(&mut self.input, self.eof, &mut self.output, cx);
        }
        if self.stream.is_handshaking()
            && (need == Need::Close || self.handshake_deadline <= cx.scheduler.monotonic())
        {
            return Ok(Next::Never);
        }
        if self.eof || self.stream.has_hung_up() {
            cx.scheduler.end_wait(cx.client);
        }
        let sent = send(&mut self.stream, &mut self.output, &mut self.handover)?;
        Ok(match need {
            Need::Input if self.stream.is_readable() => Next::Turn,
            Need::Input if stopping && sent && self.input.is_empty() && protocol.is_idle() => {
                self.stream.end_output()?;
                Next::Never
            }
            Need::Output if sent => Next::Turn,
            Need::Input | Need::Reply | Need::Output => Next::Event,
            Need::Turn => Next::Turn,
            Need::Batch => Next::Batch,
            Need::Close => {
                cx.scheduler.part_with(cx.client, protocol.unwritten_claims());
                self.input = Vec::new();
                self.phase = Phase::closing(cx.scheduler.monotonic() + CLOSING_TIMEOUT);
                return self.close(cx, scratch);
            }
        })
    }

    fn close(&mut self, cx: &Context<'_>, scratch: &mut [u8]) -> io::Result<Next> {
        let Phase::Closing { output_ended, discarded_bytes, give_up_at } = &mut self.phase else {
            unreachable!("only a closing connection gets here");
        };
        let now = cx.scheduler.monotonic();
        if !self.eof
            && let Some(read) = self.stream.read(scratch)?
        {
            self.eof = read == 0;
            *discarded_bytes += read;
        }
        if !*output_ended
            && send(&mut self.stream, &mut self.output, &mut self.handover)?
            && self.stream.end_output()?
        {
            *output_ended = true;
            *give_up_at = now + LINGER;
        }
        // Either a reset comes, or the acknowledgement of our end.
        let is_in_doubt = self.handover.is_in_doubt()
            && match self.stream.peer() {
                Err(error) if error.kind() == io::ErrorKind::NotConnected => false,
                peer => peer.map(|_| true)?,
            };
        let done = *output_ended && self.eof && !is_in_doubt;
        Ok(if done || *discarded_bytes > LINGER_BYTES || *give_up_at <= now {
            Next::Never
        } else if !self.eof && self.stream.is_readable() {
            Next::Turn
        } else {
            Next::Event
        })
    }
}

/// Returns whether all has gone.
fn send(stream: &mut Stream, output: &mut Vec<u8>, handover: &mut Handover) -> io::Result<bool> {
    let before = output.len();
    let result = stream.send(output);
    handover.note_sent(before - output.len(), stream.has_hung_up());
    result
}

impl Phase {
    fn closing(give_up_at: Duration) -> Self {
        Self::Closing { output_ended: false, discarded_bytes: 0, give_up_at }
    }
}
