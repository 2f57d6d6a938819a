//! Peers that misbehave. Real brokers are in the end-to-end tests.

use std::{
    io::{Read, Write},
    net::TcpListener,
    sync::mpsc,
};

use super::*;
use crate::infrastructure::{
    mailbox::{Wake, mailbox},
    runners::tests::{run, wait_until},
};

const SHORT: Duration = Duration::from_millis(100);
const LONG: Duration = Duration::from_secs(60);
const COMMAND: &str = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$6\r\na $(b)\r\n";

struct Rig {
    brokers: Brokers,
    finished: mpsc::Receiver<Finished>,
    listener: TcpListener,
}

impl Rig {
    fn new(idle: Duration) -> Self {
        let (post, finished) = mailbox(Wake::new(|| {}));
        Self {
            brokers: Brokers::new(post, idle),
            finished,
            listener: TcpListener::bind("127.0.0.1:0").unwrap(),
        }
    }

    fn start(&mut self, scheme: &str, key: &str, timeout: Duration) {
        let url = format!("{scheme}://{}", self.listener.local_addr().unwrap());
        self.brokers.start(run(scheme, &[&url, "SET", key]), timeout);
    }

    fn accept(&self) -> TcpStream {
        let (peer, _) = self.listener.accept().unwrap();
        peer.set_read_timeout(Some(LONG)).unwrap();
        peer
    }

    fn error(&self) -> Option<String> {
        self.finished.recv_timeout(LONG / 2).unwrap().outcome.error
    }

    /// Runs one job that must come over a new connection, and succeed.
    fn succeed(&mut self) -> TcpStream {
        self.start("redis", "k", LONG);
        let mut peer = self.accept();
        read_command(&mut peer);
        peer.write_all(b"+OK\r\n").unwrap();
        assert_eq!(self.error(), None);
        peer
    }
}

fn read_command(peer: &mut TcpStream) {
    let mut command = [0; COMMAND.len()];
    peer.read_exact(&mut command).unwrap();
    assert_eq!(command, COMMAND.as_bytes());
}

#[test]
fn a_peer_that_never_reads_times_every_run_out_once() {
    let key = "k".repeat(100_000);
    let schemes = [
        ("redis", &key[..]),
        #[cfg(feature = "amqp")]
        ("amqp", "k"),
    ];
    for (scheme, key) in schemes {
        let mut rig = Rig::new(LONG);
        (0..200).for_each(|_| rig.start(scheme, key, SHORT));
        (0..200).for_each(|_| assert_eq!(rig.error().as_deref(), Some("timed out after 100ms")));
        drop(rig.brokers);
        assert_eq!(rig.finished.recv_timeout(LONG).err(), Some(mpsc::RecvTimeoutError::Disconnected));
    }
}

#[test]
fn a_late_reply_is_not_taken_for_another_runs() {
    let mut rig = Rig::new(LONG);
    let mut peer = rig.succeed();
    rig.start("redis", "k", Duration::from_secs(1));
    rig.start("redis", "k", LONG);
    (0..2).for_each(|_| read_command(&mut peer));
    assert_eq!(rig.error().as_deref(), Some("timed out after 1s"));
    peer.write_all(b"+OK\r\n-ERR second\r\n").unwrap();
    assert_eq!(rig.error().as_deref(), Some("Redis answered ERR second"));
}

#[test]
fn a_silent_connection_is_replaced() {
    let mut rig = Rig::new(LONG);
    let mut silent = rig.succeed();
    rig.start("redis", "k", Duration::from_secs(1));
    read_command(&mut silent);
    assert_eq!(rig.error().as_deref(), Some("timed out after 1s"));
    rig.succeed();
}

#[test]
fn a_message_that_may_have_arrived_is_not_sent_again() {
    let mut rig = Rig::new(LONG);
    let mut peer = rig.succeed();
    rig.start("redis", "k", LONG);
    read_command(&mut peer);
    drop(peer);
    assert!(rig.error().unwrap().ends_with("broke: the server closed it"));
    rig.listener.set_nonblocking(true).unwrap();
    assert!(rig.listener.accept().is_err());
}

#[test]
fn an_idle_endpoint_ends_and_starts_again_on_demand() {
    let mut rig = Rig::new(SHORT);
    for _ in 0..2 {
        let mut peer = rig.succeed();
        assert_eq!(peer.read(&mut [0]).unwrap(), 0);
        wait_until(|| rig.brokers.endpoints().all(Endpoint::has_retired));
    }
}
