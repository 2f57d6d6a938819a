//! Peers that misbehave. Real brokers are in the end-to-end tests.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{Arc, mpsc},
};

use rustix::net::{
    AddressFamily, SocketType, bind, socket,
    sockopt::{Timeout, set_socket_timeout},
};

use super::*;
use crate::{
    application::ports::Clock,
    infrastructure::{
        clock::SystemClock,
        mailbox::{Wake, mailbox},
        runners::tests::{attempt, wait_until},
    },
};

const SHORT: Duration = Duration::from_millis(100);
const LONG: Duration = Duration::from_secs(60);
const PING: &str = "*1\r\n$4\r\nPING\r\n";
const LOADING: &[u8] = b"-LOADING Redis is loading the dataset in memory\r\n";
const COMMAND: &str = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$6\r\na $(b)\r\n";

const SCHEMES: &[&str] = &[
    "redis",
    #[cfg(feature = "amqp")]
    "amqp",
];

struct Rig {
    brokers: Brokers,
    finished: mpsc::Receiver<Finished>,
    listener: TcpListener,
}

impl Rig {
    fn new(idle: Duration) -> Self {
        let (post, finished) = mailbox(Wake::new(|| {}));
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        set_socket_timeout(&listener, Timeout::Recv, Some(LONG / 2)).unwrap();
        Self { brokers: Brokers::new(post, idle), finished, listener }
    }

    /// As the scheduler would make it now.
    fn attempt(&self, scheme: &str, key: &str) -> Attempt {
        let url = format!("{scheme}://{}", self.listener.local_addr().unwrap());
        Attempt { started: SystemClock.monotonic(), ..attempt(scheme, &[&url, "SET", key]) }
    }

    fn start(&mut self, scheme: &str, key: &str, timeout: Duration) {
        self.brokers.start(self.attempt(scheme, key), timeout);
    }

    /// Starts a run for each timeout, in one turn of the scheduler. Each has its place as the number of its attempt.
    fn start_in_one_turn(&mut self, scheme: &str, timeouts: &[Duration]) {
        let attempt = self.attempt(scheme, "k");
        for (number, timeout) in (1..).zip(timeouts) {
            self.brokers.start(Attempt { number, ..attempt.clone() }, *timeout);
        }
    }

    /// Expects the runs with these places to be turned away, in this order.
    #[track_caller]
    fn expect_turned_away(&self, places: impl IntoIterator<Item = u32>, cause: &str) {
        for place in places {
            let Finished { attempt, outcome } = self.finished.recv_timeout(LONG / 2).unwrap();
            assert!(outcome.is_turned_away() && outcome.error().unwrap().contains(cause), "{outcome:?}");
            assert_eq!(attempt.number, place);
        }
    }

    /// Accepts a connection as a Redis that is ready.
    fn accept_as_redis(&self) -> TcpStream {
        let mut peer = self.accept();
        read_exactly(&mut peer, PING);
        peer.write_all(b"+PONG\r\n").unwrap();
        peer
    }

    fn outcome(&self) -> Outcome {
        self.finished.recv_timeout(LONG / 2).unwrap().outcome
    }

    fn accept(&self) -> TcpStream {
        let (peer, _) = self.listener.accept().unwrap();
        peer.set_read_timeout(Some(LONG)).unwrap();
        peer
    }

    fn error(&self) -> Option<String> {
        self.outcome().error().map(str::to_owned)
    }

    /// Runs one job that must come over a new connection, and succeed.
    fn succeed(&mut self) -> TcpStream {
        // The desk notes the time of a turn-away just after it has reported it, and turns away what was started by then.
        let started = SystemClock.monotonic() + LONG;
        self.brokers.start(Attempt { started, ..self.attempt("redis", "k") }, LONG);
        let mut peer = self.accept_as_redis();
        read_command(&mut peer);
        peer.write_all(b"+OK\r\n").unwrap();
        assert_eq!(self.error(), None);
        peer
    }
}

fn read_command(peer: &mut TcpStream) {
    read_exactly(peer, COMMAND);
}

fn read_exactly(peer: &mut TcpStream, expected: &str) {
    let mut bytes = vec![0; expected.len()];
    peer.read_exact(&mut bytes).unwrap();
    assert_eq!(bytes, expected.as_bytes());
}

#[test]
fn a_peer_that_stops_reading_times_every_run_out_once() {
    let (mut rig, key) = (Rig::new(LONG), "k".repeat(100_000));
    let _peer = rig.succeed();
    let attempt = rig.attempt("redis", &key);
    (0..200).for_each(|_| rig.brokers.start(attempt.clone(), SHORT));
    (0..200).for_each(|_| assert!(rig.error().unwrap().ends_with("timed out after 100ms")));
    drop(rig.brokers);
    assert_eq!(rig.finished.recv_timeout(LONG).err(), Some(mpsc::RecvTimeoutError::Disconnected));
}

#[test]
fn a_message_that_times_out_unsent_takes_along_only_those_behind_it() {
    for scheme in SCHEMES {
        let mut rig = Rig::new(LONG);
        rig.start_in_one_turn(scheme, &[LONG, SHORT, 2 * LONG, LONG]);
        rig.expect_turned_away(2..=4, "timed out after 100ms");
        drop(rig.accept());
        rig.expect_turned_away([1], "cannot connect");
    }
}

#[test]
fn a_broker_that_is_down_turns_all_away_in_order() {
    for scheme in SCHEMES {
        let mut rig = Rig::new(LONG);
        // A socket that is bound and does not listen refuses connections, and keeps others off its port.
        let deaf = socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
        bind(&deaf, &SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
        rig.listener = deaf.into();
        let timeouts: Vec<_> = (0..500).map(|place| LONG + SHORT * (place % 7)).collect();
        rig.start_in_one_turn(scheme, &timeouts);
        rig.expect_turned_away(1..=500, "Connection refused");
    }
}

#[test]
fn a_run_that_was_on_its_way_does_not_overtake_one_that_was_turned_away() {
    let mut rig = Rig::new(LONG);
    let on_its_way = Attempt { number: 2, ..rig.attempt("redis", "k") };
    rig.start_in_one_turn("redis", &[LONG]);
    let mut peer = rig.accept();
    read_exactly(&mut peer, PING);
    peer.write_all(LOADING).unwrap();
    rig.expect_turned_away([1], "LOADING");
    rig.brokers.start(on_its_way, LONG);
    rig.expect_turned_away([2], "an earlier message was turned away");
    rig.succeed();
}

#[test]
fn a_redis_that_begins_to_load_turns_the_rest_of_its_pipeline_away() {
    let mut rig = Rig::new(LONG);
    let mut peer = rig.succeed();
    rig.start_in_one_turn("redis", &[LONG; 3]);
    (0..3).for_each(|_| read_command(&mut peer));
    peer.write_all(&[b"+OK\r\n", LOADING, LOADING].concat()).unwrap();
    assert_eq!(rig.error(), None);
    rig.expect_turned_away(2..=3, "LOADING");
    rig.succeed();
}

#[test]
fn a_refused_login_or_a_rules_reach_turns_nothing_away() {
    let mut rig = Rig::new(LONG);
    let address = rig.listener.local_addr().unwrap();
    rig.brokers.start(attempt("redis", &[&format!("redis://:pw@{address}"), "SET", "k"]), LONG);
    let mut peer = rig.accept();
    read_exactly(&mut peer, "*2\r\n$4\r\nAUTH\r\n$2\r\npw\r\n");
    peer.write_all(b"-WRONGPASS\r\n").unwrap();
    let refusal = format!("cannot connect to {address}: Redis refused the login: WRONGPASS");
    assert_eq!(rig.outcome(), Outcome::failure(refusal));

    for scheme in SCHEMES {
        let mut restricted = rig.attempt(scheme, "k");
        Arc::make_mut(&mut restricted.rule).options.reach = Reach::Public;
        rig.brokers.start(restricted, LONG);
        let outcome = rig.outcome();
        assert!(outcome.error().unwrap().contains("reach=public") && !outcome.is_turned_away());
    }
}

/// The broker takes one connection: it greets the client, and closes that with `code` in reply to its login.
#[cfg(feature = "amqp")]
#[test]
fn an_amqp_broker_that_is_stopping_turns_away_and_one_that_refuses_the_login_does_not() {
    let method_frame = |payload: &[u8]| [&[1, 0, 0, 0, 0, 0, payload.len() as u8], payload, &[0xce]].concat();
    let start = method_frame(b"\0\x0a\0\x0a\0\x09\0\0\0\0\0\0\0\x05PLAIN\0\0\0\x05en_US");
    for (code, is_turned_away) in [(320_u16, true), (541, true), (403, false), (530, false)] {
        let mut rig = Rig::new(LONG);
        rig.start("amqp", "k", LONG);
        let mut peer = rig.accept();
        read_exactly(&mut peer, "AMQP\0\0\x09\x01");
        peer.write_all(&start).unwrap();
        assert!(peer.read(&mut [0; 4096]).unwrap() > 0);
        let close = [&b"\0\x0a\0\x32"[..], &code.to_be_bytes(), b"\x06closed\0\0\0\0"].concat();
        peer.write_all(&method_frame(&close)).unwrap();
        let outcome = rig.outcome();
        assert!(outcome.error().unwrap().ends_with("closed"), "{outcome:?}");
        assert_eq!(outcome.is_turned_away(), is_turned_away, "{code}");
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
    assert_eq!(rig.outcome(), Outcome::failure("timed out after 1s"));
    rig.succeed();
}

#[test]
fn a_message_that_may_have_arrived_is_not_sent_again() {
    let mut rig = Rig::new(LONG);
    let mut peer = rig.succeed();
    rig.start("redis", "k", LONG);
    read_command(&mut peer);
    drop(peer);
    let outcome = rig.outcome();
    assert!(
        outcome.error().unwrap().contains("broke: the server closed it; the broker may have")
            && !outcome.is_turned_away()
    );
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
