//! The servers under comparison. Each syncs a write before it answers.

use std::{
    net::{SocketAddr, TcpStream},
    process::Command,
};

use tempfile::TempDir;

use crate::{
    load::{Load, Wire},
    support::{Client, Daemon, Process, Redis, free_port, temp_dir, wait_until},
    wires,
};

pub trait Peer {
    /// An empty one.
    fn durable() -> Self;
    /// The request that stores a job.
    fn wire(&self) -> Wire;
    /// How many jobs it holds, by its own count.
    fn jobs(&self) -> u64;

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
}

pub struct Beanstalkd {
    address: SocketAddr,
    _process: Process,
    _dir: TempDir,
}

impl Peer for Beanstalkd {
    fn durable() -> Self {
        let (dir, address) = (temp_dir(), SocketAddr::from(([127, 0, 0, 1], free_port())));
        let mut command = Command::new("beanstalkd");
        command.args(["-l", "127.0.0.1", "-p", &address.port().to_string(), "-f", "0", "-b"]).arg(dir.path());
        let process = Process::keeping_output(command);
        wait_until("beanstalkd", || TcpStream::connect(address).is_ok());
        Self { address, _process: process, _dir: dir }
    }

    fn wire(&self) -> Wire {
        wires::beanstalkd_put(self.address)
    }

    fn jobs(&self) -> u64 {
        let mut client = Client::connect(self.address);
        client.write("stats\r\n");
        loop {
            if let Some(count) = client.read_line().strip_prefix("current-jobs-delayed:") {
                return count.trim().parse().unwrap();
            }
        }
    }
}
