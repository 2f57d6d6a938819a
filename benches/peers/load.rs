//! The load generator. It shares the cores with the server, so it is one thread that does little.

#![allow(clippy::disallowed_methods, reason = "a benchmark measures real time")]

use std::{
    io::{ErrorKind, Read, Write},
    ops::Range,
    time::{Duration, Instant},
};

use mio::{Events, Interest, Poll, Token, net::TcpStream};

use crate::{jobs::Job, peer::Server, support::PATIENCE};

/// Each client sends `depth` requests, waits for all their replies, and repeats until a limit is reached.
pub struct Load {
    pub clients: usize,
    pub depth: u64,
    pub max_jobs: u64,
    pub max_time: Duration,
}

pub struct Done {
    pub jobs: u64,
    /// From the first request to the last reply.
    pub elapsed: Duration,
}

impl Load {
    /// Panics unless every job is acknowledged, and the server then holds exactly those.
    pub fn run(&self, server: &dyn Server) -> Done {
        let mut poll = Poll::new().unwrap();
        let mut events = Events::with_capacity(self.clients);
        let mut clients: Vec<_> =
            (0..self.clients).map(|index| Connection::open(server, &poll, Token(index))).collect();
        let mut scratch = vec![0; 64 * 1024];
        let (mut sent, mut stored) = (0, 0);

        // A new connection is reported as writable, which starts its first batch.
        let start = Instant::now();
        while sent == 0 || stored < sent {
            match poll.poll(&mut events, Some(PATIENCE)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result.unwrap(),
            }
            assert!(!events.is_empty(), "the server stopped answering");
            let in_time = start.elapsed() < self.max_time;
            for event in &events {
                let client = &mut clients[event.token().0];
                if event.is_readable() {
                    stored += client.read_replies(server, &mut scratch);
                }
                if client.awaited == 0 && in_time {
                    let batch = sent..self.max_jobs.min(sent + self.depth);
                    sent = batch.end;
                    client.queue(server, batch);
                }
                client.flush();
            }
        }
        let elapsed = start.elapsed();
        assert_eq!(server.jobs(), stored, "jobs held and jobs acknowledged");
        Done { jobs: stored, elapsed }
    }
}

struct Connection {
    stream: TcpStream,
    unsent: Vec<u8>,
    /// The start of a reply whose end has not come yet.
    partial: Vec<u8>,
    awaited: u64,
}

impl Connection {
    fn open(server: &dyn Server, poll: &Poll, token: Token) -> Self {
        let stream = std::net::TcpStream::connect(server.address()).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_nonblocking(true).unwrap();
        let mut stream = TcpStream::from_std(stream);
        poll.registry().register(&mut stream, token, Interest::READABLE | Interest::WRITABLE).unwrap();
        Self { stream, unsent: Vec::new(), partial: Vec::new(), awaited: 0 }
    }

    fn queue(&mut self, server: &dyn Server, batch: Range<u64>) {
        self.awaited += batch.end - batch.start;
        batch.for_each(|n| server.write_set(&Job::nth(n), &mut self.unsent));
    }

    fn flush(&mut self) {
        while !self.unsent.is_empty() {
            match self.stream.write(&self.unsent) {
                Ok(bytes) => drop(self.unsent.drain(..bytes)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => panic!("cannot send: {error}"),
            }
        }
    }

    /// Checks the replies that have come, and returns their number.
    fn read_replies(&mut self, server: &dyn Server, scratch: &mut [u8]) -> u64 {
        loop {
            let bytes = match self.stream.read(scratch) {
                Ok(0) => panic!("the server closed the connection"),
                Ok(bytes) => bytes,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => panic!("cannot receive: {error}"),
            };
            self.partial.extend_from_slice(&scratch[..bytes]);
            // A short read has emptied the socket, which saves the call that would say so.
            if bytes < scratch.len() {
                break;
            }
        }
        let (mut start, mut replies) = (0, 0);
        for end in memchr::memchr_iter(b'\n', &self.partial) {
            let reply = &self.partial[start..end];
            assert!(server.is_stored(reply), "unexpected reply: {}", reply.escape_ascii());
            start = end + 1;
            replies += 1;
        }
        self.partial.drain(..start);
        self.awaited = self.awaited.checked_sub(replies).expect("no more replies than requests");
        replies
    }
}
