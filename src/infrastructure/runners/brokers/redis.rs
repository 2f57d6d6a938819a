//! One connection to Redis: writes commands as they come, and judges each reply on its own.
//!
//! Every reply that these commands can get is one line, so no client library is needed, and a
//! blocking one could not keep each run's deadline.

use std::{
    collections::VecDeque,
    future::poll_fn,
    io::{self, ErrorKind},
    task::{Context, Poll, ready},
};

use tokio::io::ReadBuf;

use super::{Address, Desk, Failure, Stream, connecting, desk::Ticket, dial, secure};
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
/// How a server refuses a command while it reads its data at start-up.
const LOADING: &str = "LOADING";
/// How a server refuses a connection while it has too many.
const FULL: &str = "ERR max number of clients";
const DEFAULT_PORT: u16 = 6379;

pub async fn session(address: &Address, desk: &Desk) -> Result<(), Failure> {
    let mut link = connecting(address, Link::open(address)).await?;
    let mut sent = VecDeque::new();
    let result = poll_fn(|cx| link.exchange(cx, desk, &mut sent)).await;
    result.map_err(|error| Failure::Passing(format!("the connection to {} broke: {error}", address.peer())))
}

struct Link {
    stream: Stream,
    unsent: Vec<u8>,
    input: Vec<u8>,
    /// The part of `input` that has arrived and is not judged yet.
    unread: std::ops::Range<usize>,
    /// Why no more is sent, and the connection is given up once all replies are in.
    ending: Option<String>,
}

impl Link {
    async fn open(address: &Address) -> io::Result<Self> {
        let stream = secure(address, dial(address, DEFAULT_PORT).await?).await?;
        let mut link =
            Self { stream, unsent: Vec::new(), input: vec![0; READ_BYTES], unread: 0..0, ending: None };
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
        match poll_fn(|cx| self.poll_reply(cx)).await? {
            Some(error) if error.starts_with(LOADING) || error.starts_with(FULL) => {
                Err(io::Error::other(format!("Redis answered {error}")))
            }
            reply => Ok(reply),
        }
    }

    /// Reads first, so that nothing is written to a connection that closed while it was idle.
    fn exchange(
        &mut self,
        cx: &mut Context<'_>,
        desk: &Desk,
        sent: &mut VecDeque<Ticket>,
    ) -> Poll<io::Result<()>> {
        while let Poll::Ready(error) = self.poll_reply(cx)? {
            let Some(ticket) = sent.pop_front() else {
                let error = error.unwrap_or_else(|| "a reply came that nothing asked for".into());
                return Poll::Ready(Err(io::Error::other(error)));
            };
            let is_unsent = match &error {
                // The server's address may lead to the new primary by now.
                Some(error) if DEMOTED.iter().any(|code| error.starts_with(code)) => {
                    self.ending = Some("it is a replica now".into());
                    desk.unsend(ticket)
                }
                Some(error) if error.starts_with(LOADING) => {
                    self.ending = Some(format!("Redis answered {error}"));
                    desk.put_off(ticket)
                }
                _ => false,
            };
            if !is_unsent {
                desk.answer(ticket, error.map(|error| format!("Redis answered {error}")));
            }
        }
        if let Some(cause) = self.ending.clone() {
            ready!(self.poll_write(cx))?;
            return if sent.is_empty() { Poll::Ready(Err(io::Error::other(cause))) } else { Poll::Pending };
        }
        if desk.is_closed() {
            return self.stream.as_mut().poll_shutdown(cx);
        }
        loop {
            ready!(self.poll_write(cx))?;
            while self.unsent.len() < REDIS_PIPELINE_BYTES
                && let Some(ticket) = desk.next()
            {
                if desk.take(ticket, |attempt| encode_run(&mut self.unsent, attempt)).is_some()
                    && desk.mark_sent(ticket)
                {
                    sent.push_back(ticket);
                }
            }
            if self.unsent.is_empty() {
                return Poll::Pending;
            }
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

    /// The next reply: the text of an error, or `None` for a success.
    fn poll_reply(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<String>>> {
        let foreign = || lasting("the reply is not one of Redis; check the port and the scheme");
        loop {
            let unread = &self.input[self.unread.clone()];
            if let Some(end) = memchr::memchr(b'\n', unread) {
                self.unread.start += end + 1;
                return Poll::Ready(match unread[..end].trim_ascii_end() {
                    [b'+' | b':', ..] => Ok(None),
                    [b'-', error @ ..] => Ok(Some(String::from_utf8_lossy(error).into_owned())),
                    _ => Err(foreign()),
                });
            }
            if unread.len() == self.input.len() {
                return Poll::Ready(Err(foreign()));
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

fn encode_run(out: &mut Vec<u8>, attempt: &Attempt) {
    let Target::Redis { command, key, .. } = &attempt.rule.target else {
        unreachable!("only redis rules have Redis URLs");
    };
    encode(out, &[command.as_bytes(), key.as_bytes(), Message::of(attempt).text.as_bytes()]);
}

fn encode(out: &mut Vec<u8>, words: &[&[u8]]) {
    let head = |out: &mut Vec<u8>, kind: u8, count: usize| {
        out.push(kind);
        out.extend_from_slice(itoa::Buffer::new().format(count).as_bytes());
        out.extend_from_slice(b"\r\n");
    };
    head(out, b'*', words.len());
    for word in words {
        head(out, b'$', word.len());
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}
