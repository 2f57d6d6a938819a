//! What needs control of name lookups or of the lease, or a look at the outcome. The rest is tested end to end.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::mpsc::Receiver,
    thread,
};

use rustix::net::listen;

use super::{super::tests::attempt, *};
use crate::{
    application::ports::{FailureKind, Lease},
    domain::{Reach, Trace},
    infrastructure::mailbox::{Wake, mailbox},
};

const LONG: Duration = Duration::from_secs(30);

/// The name `a-b.test` has the addresses 127.0.0.a and 127.0.0.b, and `unknown` has none. The lookup of any other
/// never ends.
fn webhooks() -> (Webhooks, Receiver<Finished>) {
    let (post, finished) = mailbox(Wake::new(|| {}));
    let mut webhooks = Webhooks::new(100, post);
    webhooks.look_up = |host, port, deliver| {
        if let Some(numbers) = host.strip_suffix(".test") {
            deliver(Ok(numbers
                .split('-')
                .map(|last| ([127, 0, 0, last.parse().unwrap()], port).into())
                .collect()));
        } else if host == "unknown" {
            deliver(Err(io::Error::other("no such name")));
        }
        Ok(())
    };
    (webhooks, finished)
}

fn get(host: &str, listener: &TcpListener) -> Attempt {
    attempt("http", &["GET", &format!("http://{host}:{}/", listener.local_addr().unwrap().port())])
}

fn answer_one(listener: &TcpListener) {
    let (mut stream, _) = listener.accept().unwrap();
    assert!(stream.read(&mut [0; 1000]).unwrap() > 0);
    stream.write_all(b"HTTP/1.0 200 OK\r\n\r\n").unwrap();
}

#[test]
fn a_webhook_carries_the_trace_and_times_out() {
    let ((webhooks, finished), listener) = (webhooks(), TcpListener::bind("127.0.0.1:0").unwrap());
    let trace = Trace::sampled(0xa, 0xb);
    webhooks.start(Attempt { trace: Some(trace), ..get("1.test", &listener) }, Duration::from_secs(1));
    let timed_out = Outcome::failure_of_kind(FailureKind::Unanswered, "timed out after 1s");
    assert_eq!(finished.recv_timeout(LONG).unwrap().outcome, timed_out);
    let request = io::read_to_string(listener.accept().unwrap().0).unwrap();
    assert!(request.contains(&format!("traceparent: {trace}\r\n")), "{request}");
}

#[test]
fn a_lookup_that_hangs_holds_up_no_other_host() {
    let ((webhooks, finished), listener) = (webhooks(), TcpListener::bind("127.0.0.1:0").unwrap());
    webhooks.start(get("hangs", &listener), LONG);
    webhooks.start(get("hangs", &listener), Duration::from_millis(100));
    let outcome = finished.recv_timeout(LONG).unwrap().outcome;
    assert_eq!((outcome.error(), outcome.is_turned_away()), (Some("timed out after 100ms"), true));
    webhooks.start(get("1.test", &listener), LONG);
    answer_one(&listener);
    assert_eq!(finished.recv_timeout(LONG).unwrap().outcome, Outcome::default());
}

#[test]
fn addresses_that_are_silent_or_refuse_are_passed_over() {
    let ((webhooks, finished), good) = (webhooks(), TcpListener::bind("127.0.0.1:0").unwrap());
    let at = |last| SocketAddr::from(([127, 0, 0, last], good.local_addr().unwrap().port()));
    // With its backlog full, the kernel drops what comes.
    let (silent, mute) = (TcpListener::bind(at(2)).unwrap(), TcpListener::bind(at(4)).unwrap());
    listen(&silent, 0).unwrap();
    let _filler = TcpStream::connect(at(2)).unwrap();
    let deliver = |host, timeout| {
        webhooks.start(get(host, &good), timeout);
        finished.recv_timeout(LONG).unwrap().outcome.error().map(String::from)
    };
    thread::scope(|scope| {
        scope.spawn(|| (0..2).for_each(|_| answer_one(&good)));
        assert_eq!(deliver("2-3-1.test", LONG), None);
        // This one takes the connection, so only the next attempt can go elsewhere.
        assert_eq!(deliver("4-1.test", Duration::from_millis(500)).unwrap(), "timed out after 500ms");
        assert_eq!(deliver("4-1.test", LONG), None);
    });
    assert!(deliver("3-5.test", LONG).unwrap().contains("Connection refused"));
    drop(mute);
}

#[test]
fn nothing_is_sent_once_the_lease_has_lapsed() {
    #[derive(Debug)]
    struct Lapsed;
    impl Lease for Lapsed {
        fn is_running(&self) -> bool {
            false
        }
    }
    let ((webhooks, finished), listener) = (webhooks(), TcpListener::bind("127.0.0.1:0").unwrap());
    webhooks.start(Attempt { lease: Some(Arc::new(Lapsed)), ..get("1.test", &listener) }, LONG);
    assert_eq!(finished.recv_timeout(LONG).unwrap().outcome, Outcome::withdrawn());
    assert_eq!(io::read_to_string(listener.accept().unwrap().0).unwrap(), "");
}

#[test]
fn an_attempt_that_gets_no_connection_is_turned_away_unless_its_rule_forbids_one() {
    let ((webhooks, finished), listener) = (webhooks(), TcpListener::bind("127.0.0.1:0").unwrap());
    let is_turned_away = |attempt, timeout, cause| {
        webhooks.start(attempt, timeout);
        let outcome = finished.recv_timeout(LONG).unwrap().outcome;
        assert!(outcome.error().unwrap().contains(cause), "{outcome:?}");
        outcome.is_turned_away()
    };
    assert!(is_turned_away(get("unknown", &listener), LONG, "no such name"));

    let mut restricted = get("1.test", &listener);
    Arc::make_mut(&mut restricted.rule).options.reach = Reach::Public;
    assert!(!is_turned_away(restricted, LONG, "reach=public"));

    // With its backlog full, the kernel drops what comes.
    listen(&listener, 0).unwrap();
    let filler = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    assert!(is_turned_away(get("1.test", &listener), Duration::from_millis(100), "timed out"));

    // The port of a connection's own end is taken, and nothing listens on it.
    let refused =
        attempt("http", &["GET", &format!("http://1.test:{}/", filler.local_addr().unwrap().port())]);
    assert!(is_turned_away(refused, LONG, "Connection refused"));
}

#[test]
fn an_attempt_whose_tls_handshake_breaks_or_hangs_is_turned_away() {
    let ((webhooks, finished), listener) = (webhooks(), TcpListener::bind("127.0.0.1:0").unwrap());
    let secure =
        || attempt("http", &["GET", &format!("https://1.test:{}/", listener.local_addr().unwrap().port())]);
    webhooks.start(secure(), LONG);
    drop(listener.accept().unwrap());
    assert!(finished.recv_timeout(LONG).unwrap().outcome.is_turned_away());

    webhooks.start(secure(), Duration::from_millis(500));
    let outcome = finished.recv_timeout(LONG).unwrap().outcome;
    assert_eq!((outcome.error(), outcome.is_turned_away()), (Some("timed out after 500ms"), true));
}

#[test]
fn an_attempt_whose_request_went_out_is_not_turned_away_by_a_later_refusal() {
    let ((webhooks, finished), listener) = (webhooks(), TcpListener::bind("127.0.0.1:0").unwrap());
    let attempt = get("1.test", &listener);
    webhooks.start(attempt.clone(), LONG);
    let (mut kept, _) = listener.accept().unwrap();
    assert!(kept.read(&mut [0; 1000]).unwrap() > 0);
    kept.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();
    assert_eq!(finished.recv_timeout(LONG).unwrap().outcome, Outcome::default());

    webhooks.start(attempt, LONG);
    assert!(kept.read(&mut [0; 1000]).unwrap() > 0);
    rustix::net::shutdown(&listener, rustix::net::Shutdown::Both).unwrap();
    kept.shutdown(Shutdown::Both).unwrap();
    let outcome = finished.recv_timeout(LONG).unwrap().outcome;
    assert!(outcome.error().unwrap().contains("Connection refused") && !outcome.is_turned_away());
}
