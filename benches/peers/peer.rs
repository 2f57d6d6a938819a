//! The servers under comparison, and how each is told to keep a job.

use std::net::SocketAddr;

use crate::{
    jobs::{ID_BYTES, Job},
    support::{Daemon, Redis},
};

/// Ratios compare the first with each of the others.
pub const PEERS: &[Peer] = &[
    Peer { name: "ztick", start: || Box::new(Daemon::start()) },
    Peer {
        name: "Redis",
        start: || Box::new(Redis::start(&["--appendonly", "yes", "--appendfsync", "always"])),
    },
];

pub struct Peer {
    pub name: &'static str,
    /// Starts an empty server that syncs each write before it answers.
    pub start: fn() -> Box<dyn Server>,
}

/// A running peer.
pub trait Server {
    fn address(&self) -> SocketAddr;
    fn rss_bytes(&self) -> u64;
    /// Appends the request that stores `job`.
    fn write_set(&self, job: &Job, out: &mut Vec<u8>);
    /// Whether a reply, less its LF, says that a new job was stored.
    fn is_stored(&self, reply: &[u8]) -> bool;
    /// How many jobs it holds, by its own count.
    fn jobs(&self) -> u64;
}

impl Server for Daemon {
    fn address(&self) -> SocketAddr {
        self.address()
    }

    fn rss_bytes(&self) -> u64 {
        self.rss_bytes()
    }

    fn write_set(&self, job: &Job, out: &mut Vec<u8>) {
        out.extend_from_slice(b"r SET ");
        out.extend_from_slice(&job.id);
        out.push(b' ');
        out.extend_from_slice(itoa::Buffer::new().format(job.due_ms * 1_000_000).as_bytes());
        out.push(b'\n');
    }

    fn is_stored(&self, reply: &[u8]) -> bool {
        reply == b"r OK"
    }

    fn jobs(&self) -> u64 {
        self.client().stat("jobs_total").parse().unwrap()
    }
}

impl Server for Redis {
    fn address(&self) -> SocketAddr {
        self.address()
    }

    fn rss_bytes(&self) -> u64 {
        self.rss_bytes()
    }

    fn write_set(&self, job: &Job, out: &mut Vec<u8>) {
        // The lengths are spelled out: 13 digits of milliseconds last until 2286.
        const { assert!(ID_BYTES == 24) };
        out.extend_from_slice(b"*4\r\n$4\r\nZADD\r\n$4\r\njobs\r\n$13\r\n");
        out.extend_from_slice(itoa::Buffer::new().format(job.due_ms).as_bytes());
        out.extend_from_slice(b"\r\n$24\r\n");
        out.extend_from_slice(&job.id);
        out.extend_from_slice(b"\r\n");
    }

    fn is_stored(&self, reply: &[u8]) -> bool {
        reply == b":1\r"
    }

    fn jobs(&self) -> u64 {
        self.cli(&["ZCARD", "jobs"]).parse().unwrap()
    }
}
