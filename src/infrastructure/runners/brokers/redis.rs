//! One connection to Redis: writes commands as they come, and judges each reply on its own.
//!
//! It needs only a few commands, and a blocking client library could not keep each run's deadline.

use std::{
    collections::VecDeque,
    future::poll_fn,
    io::{self, ErrorKind},
    ops::Range,
    task::{Context, Poll, ready},
};

use tokio::io::ReadBuf;

use super::{
    Address, Desk, Failure, Stream, connecting,
    desk::Ticket,
    dial,
    resp::{self, encode},
    secure,
};
use crate::{
    application::ports::Attempt,
    domain::Target,
    infrastructure::runners::{address::lasting, message::Message},
};

/// One read of replies: thousands of them.
const READ_BYTES: usize = 32 << 10;
/// Commands that are written to Redis at once.
const REDIS_PIPELINE_BYTES: usize = 64 << 10;
/// How a replica refuses a command, which it has then not carried out.
const DEMOTED: [&str; 2] = ["READONLY", "MASTERDOWN"];
/// How a cluster's node refuses a key that another node has: that of another shard, or its own primary.
const REDIRECTED: [&str; 2] = ["MOVED ", "ASK "];
/// How a server refuses a command for now: while it starts, runs a long script, or is amid a failover.
const NOT_READY: [&str; 5] = ["LOADING", "BUSY ", "CLUSTERDOWN", "NOREPLICAS", "TRYAGAIN"];
/// How a server refuses a connection while it has too many.
const FULL: &str = "ERR max number of clients";
const DEFAULT_PORT: u16 = 6379;

pub async fn session(address: &Address, desk: &Desk) -> Result<(), Failure> {
    let mut link = connecting(address, Link::open(address)).await?;
    let mut exchange = Exchange::default();
    let result = poll_fn(|cx| exchange.poll(cx, &mut link, desk)).await;
    result.map_err(|error| Failure::Passing(format!("the connection to {} broke: {error}", address.peer())))
}

struct Link {
    stream: Stream,
    unsent: Vec<u8>,
    input: Vec<u8>,
    /// The part of `input` that has arrived and is not judged yet.
    unread: Range<usize>,
}

/// The messages on one connection.
#[derive(Default)]
struct Exchange {
    /// What the coming replies are for, in order.
    awaited: VecDeque<Awaited>,
    /// The server's role has been asked for, which only `PUBLISH` needs.
    has_asked_role: bool,
    lacks_hello: bool,
    /// The first `PUBLISH` and its command. Nothing is sent until the server has said that it is no replica.
    first_publication: Option<(Ticket, Vec<u8>)>,
    /// Messages that the server has published. A replica does that too, but only to its own subscribers, so they count
    /// once the server has said afterwards that it is none.
    published: Vec<Ticket>,
    /// Messages that the server has redirected, with its reply. They wait until it has said how many shards there are.
    redirected: Vec<(Ticket, String)>,
    /// Why no more is sent, and the connection is given up once all replies are in.
    ending: Option<String>,
}

enum Awaited {
    Message(Ticket),
    Publication(Ticket),
    Hello,
    Replication,
    Shards,
}

impl Link {
    async fn open(address: &Address) -> io::Result<Self> {
        let stream = secure(address, dial(address, DEFAULT_PORT).await?).await?;
        let mut link = Self { stream, unsent: Vec::new(), input: vec![0; READ_BYTES], unread: 0..0 };
        match (&address.user[..], address.password.as_deref()) {
            ([], None) => {}
            ([], Some(password)) => link.prepare("the login", &[b"AUTH", password]).await?,
            (user, password) => {
                link.prepare("the login", &[b"AUTH", user, password.unwrap_or_default()]).await?
            }
        }
        let in_query = || address.parameter("db").map(|number| number.to_string());
        let database =
            Some(address.path()).filter(|path| !path.is_empty()).or_else(in_query).unwrap_or_default();
        let database = database.trim_start_matches('/');
        if !matches!(database, "" | "0") {
            link.prepare("the database", &[b"SELECT", database.as_bytes()]).await?;
        }
        // Otherwise a server that ends its loading amid the first messages would take later ones and refuse earlier
        // ones. Any other error, such as for want of permission, is left for the messages to meet.
        link.ask(&[b"PING"]).await?;
        Ok(link)
    }

    /// Waits for the reply: a message behind a refused `SELECT` would land in the wrong database.
    async fn prepare(&mut self, what: &str, command: &[&[u8]]) -> io::Result<()> {
        let Some(error) = self.ask(command).await? else { return Ok(()) };
        // A server that does not know AUTH quotes its arguments.
        let unquoted = error.split(['\'', '`', '"']).next().unwrap_or_default().trim_end();
        Err(lasting(format!("Redis refused {what}: {unquoted}")))
    }

    /// Sends one command and returns its error reply, if any. It fails if the server is not ready for clients.
    async fn ask(&mut self, command: &[&[u8]]) -> io::Result<Option<String>> {
        encode(&mut self.unsent, command);
        poll_fn(|cx| self.poll_write(cx)).await?;
        let reply = poll_fn(|cx| self.poll_reply(cx)).await?;
        match resp::error_in(&self.input[reply])? {
            Some(error) if is_among(&error, &NOT_READY) || error.starts_with(FULL) => {
                Err(io::Error::other(format!("Redis answered {error}")))
            }
            reply => Ok(reply),
        }
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(self.stream.as_mut().poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                written_bytes => drop(self.unsent.drain(..written_bytes)),
            }
        }
        self.stream.as_mut().poll_flush(cx)
    }

    /// Where the next reply is in `input`.
    fn poll_reply(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Range<usize>>> {
        loop {
            if let Some(bytes) = resp::reply_bytes(&self.input[self.unread.clone()])? {
                self.unread.start += bytes;
                return Poll::Ready(Ok(self.unread.start - bytes..self.unread.start));
            }
            if self.unread.len() == self.input.len() {
                return Poll::Ready(Err(resp::foreign()));
            }
            self.input.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
            let mut free = ReadBuf::new(&mut self.input[self.unread.end..]);
            ready!(self.stream.as_mut().poll_read(cx, &mut free))?;
            match free.filled().len() {
                0 => return Poll::Ready(Err(io::Error::other("the server closed it"))),
                read_bytes => self.unread.end += read_bytes,
            }
        }
    }
}

impl Exchange {
    /// Reads first, so that nothing is written to a connection that closed while it was idle.
    fn poll(&mut self, cx: &mut Context<'_>, link: &mut Link, desk: &Desk) -> Poll<io::Result<()>> {
        while let Poll::Ready(reply) = link.poll_reply(cx)? {
            self.take_reply(&link.input[reply], &mut link.unsent, desk)?;
        }
        if let Some(cause) = self.ending.clone() {
            ready!(link.poll_write(cx))?;
            return if self.awaited.is_empty() {
                Poll::Ready(Err(io::Error::other(cause)))
            } else {
                Poll::Pending
            };
        }
        if desk.is_closed() {
            return link.stream.as_mut().poll_shutdown(cx);
        }
        loop {
            ready!(link.poll_write(cx))?;
            self.add_messages(&mut link.unsent, desk);
            if link.unsent.is_empty() {
                return Poll::Pending;
            }
        }
    }

    fn add_messages(&mut self, out: &mut Vec<u8>, desk: &Desk) {
        let mut needs_role = false;
        while out.len() < REDIS_PIPELINE_BYTES
            && self.first_publication.is_none()
            && self.redirected.is_empty()
            && let Some(ticket) = desk.next()
        {
            let start = out.len();
            let Some(is_publication) = desk.take(ticket, |attempt| encode_run(out, attempt)) else {
                continue;
            };
            needs_role |= is_publication;
            if is_publication && !self.has_asked_role {
                self.first_publication = Some((ticket, out.split_off(start)));
            } else if desk.mark_sent(ticket) {
                self.awaited.push_back(if is_publication {
                    Awaited::Publication(ticket)
                } else {
                    Awaited::Message(ticket)
                });
            }
        }
        if needs_role {
            self.ask_role(out);
        }
    }

    /// `HELLO` needs no permission, and `INFO` no recent server.
    fn ask_role(&mut self, out: &mut Vec<u8>) {
        encode(out, if self.lacks_hello { &[b"INFO", b"replication"] } else { &[b"HELLO", b"2"] });
        self.awaited.push_back(if self.lacks_hello { Awaited::Replication } else { Awaited::Hello });
        self.has_asked_role = true;
    }

    /// A server that does not tell its role or its shards is taken for a primary, or for the only shard.
    fn take_reply(&mut self, reply: &[u8], out: &mut Vec<u8>, desk: &Desk) -> io::Result<()> {
        let says = |text: &str| memchr::memmem::find(reply, text.as_bytes()).is_some();
        // In a cluster, any node passes a message on to all others.
        let is_replica =
            || says("role\r\n$7\r\nreplica") && !says("mode\r\n$7\r\ncluster") || says("role:slave");
        match self.awaited.pop_front() {
            Some(Awaited::Publication(ticket)) if reply.starts_with(b":") => self.published.push(ticket),
            Some(Awaited::Message(ticket) | Awaited::Publication(ticket)) => match resp::error_in(reply)? {
                None => desk.answer(ticket, None),
                Some(error) => self.take_error(ticket, &error, out, desk),
            },
            Some(Awaited::Hello) if reply.starts_with(b"-") => {
                self.lacks_hello = true;
                self.ask_role(out);
            }
            Some(Awaited::Hello | Awaited::Replication) if is_replica() => {
                let cause = "it is a replica, whose messages reach only its own subscribers";
                for ticket in std::mem::take(&mut self.published) {
                    if desk.peek(ticket, |attempt| attempt.rule.options.at_most_once) == Some(true) {
                        desk.answer(ticket, Some(format!("Redis has published it, but {cause}")));
                    } else {
                        self.offer_again(ticket, cause, desk);
                    }
                }
                self.ending = Some(cause.into());
            }
            Some(Awaited::Hello | Awaited::Replication) => {
                self.published.drain(..).for_each(|ticket| desk.answer(ticket, None));
                if let Some((ticket, command)) = self.first_publication.take()
                    && self.ending.is_none()
                    && desk.mark_sent(ticket)
                {
                    out.extend(command);
                    self.awaited.push_back(Awaited::Publication(ticket));
                    self.ask_role(out);
                }
            }
            Some(Awaited::Shards) => {
                for (ticket, cause) in std::mem::take(&mut self.redirected) {
                    if says("cluster_size:") && !says("cluster_size:1\r") {
                        let remedy = "ztick does not follow a cluster of several shards, so give the address of the key's shard";
                        desk.answer(ticket, Some(format!("{cause}; {remedy}")));
                    } else {
                        self.offer_again(ticket, &cause, desk);
                    }
                }
            }
            None => {
                let error =
                    resp::error_in(reply)?.unwrap_or_else(|| "a reply came that nothing asked for".into());
                return Err(io::Error::other(error));
            }
        }
        Ok(())
    }

    fn take_error(&mut self, ticket: Ticket, error: &str, out: &mut Vec<u8>, desk: &Desk) {
        let cause = format!("Redis answered {error}");
        if is_among(error, &DEMOTED) {
            self.offer_again(ticket, &cause, desk);
        } else if is_among(error, &REDIRECTED) {
            if self.redirected.is_empty() {
                encode(out, &[b"CLUSTER", b"INFO"]);
                self.awaited.push_back(Awaited::Shards);
            }
            self.redirected.push((ticket, cause));
        } else if is_among(error, &NOT_READY) {
            self.ending = Some(cause.clone());
            if !desk.put_off(ticket) {
                desk.answer(ticket, Some(cause));
            }
        } else {
            desk.answer(ticket, Some(cause));
        }
    }

    /// The server's address may lead to the new primary by now, so the next connection gets the message. If that fares
    /// no better, the message is turned away.
    fn offer_again(&mut self, ticket: Ticket, cause: &str, desk: &Desk) {
        self.ending = Some(cause.into());
        if !desk.unsend(ticket) && !desk.put_off(ticket) {
            desk.answer(ticket, Some(cause.into()));
        }
    }
}

fn is_among(error: &str, codes: &[&str]) -> bool {
    codes.iter().any(|code| error.starts_with(code))
}

/// Returns whether the command is `PUBLISH`.
fn encode_run(out: &mut Vec<u8>, attempt: &Attempt) -> bool {
    let Target::Redis { command, key, .. } = &attempt.rule.target else {
        unreachable!("only redis rules have Redis URLs");
    };
    encode(out, &[command.as_bytes(), key.as_bytes(), Message::of(attempt).text.as_bytes()]);
    command.eq_ignore_ascii_case("PUBLISH")
}
