//! The servers under comparison. Each syncs a write before it answers.

use crate::{
    load::{Load, Wire},
    support::{Daemon, Redis},
    wires,
};

pub trait Peer {
    /// An empty one.
    fn durable() -> Self;
    /// The request that stores a job.
    fn wire(&self) -> Wire;
    /// How many jobs it holds, by its own count.
    fn jobs(&self) -> u64;
    fn rss_bytes(&self) -> u64;

    fn fill(&self, jobs: u64) {
        Load::filling(jobs).run(self.wire());
        assert_eq!(self.jobs(), jobs, "jobs held and jobs acknowledged");
    }
}

impl Peer for Daemon {
    fn durable() -> Self {
        Self::start()
    }

    fn wire(&self) -> Wire {
        wires::line_set(self.address())
    }

    fn jobs(&self) -> u64 {
        self.client().stat("jobs_total").parse().unwrap()
    }

    fn rss_bytes(&self) -> u64 {
        self.rss_bytes()
    }
}

impl Peer for Redis {
    fn durable() -> Self {
        Self::start(&["--appendonly", "yes", "--appendfsync", "always"])
    }

    fn wire(&self) -> Wire {
        wires::redis_zadd(self.address())
    }

    fn jobs(&self) -> u64 {
        self.cli(&["ZCARD", "jobs"]).parse().unwrap()
    }

    fn rss_bytes(&self) -> u64 {
        self.rss_bytes()
    }
}
