//! The servers under comparison. Each syncs a write before it answers.

use std::{
    net::{SocketAddr, TcpStream},
    process::Command,
};

use tempfile::TempDir;

use crate::{
    load::{Load, Wire, milliseconds},
    support::{Client, Daemon, Process, Redis, reserved_port, temp_dir, wait_until},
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
        self.fill_by(self.wire(), jobs);
    }

    fn fill_by(&self, wire: Wire, jobs: u64) {
        Load::filling(jobs).run(wire);
        assert_eq!(self.jobs(), jobs, "jobs held and jobs acknowledged");
    }
}

/// One whose memory and restart are measured too.
pub trait Holder: Peer {
    /// The requests that store and remove a job with a payload.
    fn payload_wires(&self) -> [Wire; 2];
    /// Once its work in the background has ended.
    fn resident_bytes(&self) -> f64;
    /// From SIGKILL until it answers with all its jobs.
    fn restart_ms(&mut self) -> f64;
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

impl Holder for Daemon {
    fn payload_wires(&self) -> [Wire; 2] {
        [wires::line_set_payload, wires::line_remove].map(|wire| wire(self.address()))
    }

    fn resident_bytes(&self) -> f64 {
        wait_until("its compaction to end", || self.client().stat("compression") != "running");
        self.rss_bytes() as f64
    }

    fn restart_ms(&mut self) -> f64 {
        time_restart(self, Self::kill, Self::restart)
    }
}

impl Holder for Redis {
    fn payload_wires(&self) -> [Wire; 2] {
        [wires::redis_zadd_payload, wires::redis_remove_payload].map(|wire| wire(self.address()))
    }

    fn resident_bytes(&self) -> f64 {
        wait_until("its own rewrite to end", || self.cli(&["INFO"]).contains("aof_rewrite_in_progress:0"));
        self.process().rss_bytes() as f64
    }

    fn restart_ms(&mut self) -> f64 {
        time_restart(self, Self::kill, Self::restart)
    }
}

fn time_restart<P: Peer>(server: &mut P, kill: fn(&mut P), restart: fn(&mut P)) -> f64 {
    let jobs = server.jobs();
    kill(server);
    milliseconds(|| {
        restart(server);
        assert_eq!(server.jobs(), jobs);
    })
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
        let (dir, address) = (temp_dir(), SocketAddr::from(([127, 0, 0, 1], reserved_port())));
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
