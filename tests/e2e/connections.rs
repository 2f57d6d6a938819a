//! Framing, pipelining, back-pressure and the ways a connection ends.

use crate::{
    FAR_NS, assert_mentions,
    support::{Daemon, wait_until},
};

const MIB: usize = 1024 * 1024;

#[test]
fn pipelined_requests_keep_their_order_and_see_earlier_ones() {
    let daemon = Daemon::start();
    let (commands, expected): (Vec<_>, Vec<_>) = (0..300)
        .flat_map(|round| {
            let times = (0..50).map(move |n| FAR_NS + round * 50 + n);
            let sets = times.map(|time| (format!("SET job {time}"), "OK".to_owned()));
            sets.chain([
                ("GET job".to_owned(), format!("OK planned {}", FAR_NS + round * 50 + 49)),
                ("REMOVE job".to_owned(), "OK".to_owned()),
                ("REMOVE job".to_owned(), "ERROR".to_owned()),
            ])
        })
        .unzip();
    let replies = daemon.client().pipeline(commands);
    for (index, (reply, expected)) in replies.iter().zip(&expected).enumerate() {
        assert_eq!(reply, expected, "request {index}");
    }
}

#[test]
fn a_client_that_half_closes_gets_every_reply() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.write(format!("a SET job {FAR_NS}\r\n\nb QUERY\n"));
    client.half_close();
    assert_eq!(client.read_to_end(), format!("a OK\nb job planned {FAR_NS}\nb OK\n"));
}

#[test]
fn a_line_may_arrive_in_pieces() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.write("a GET job\nb SET jo");
    assert_eq!(client.read_line(), "a ERROR");
    client.write(format!("b {FAR_NS}\n"));
    assert_eq!(client.read_line(), "b OK");
    assert_eq!(client.status("job").unwrap(), "planned");
}

#[test]
fn a_last_line_without_a_newline_is_not_run() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.write(format!("a SET whole {FAR_NS}\nb SET cut {FAR_NS}"));
    client.half_close();
    assert_eq!(client.read_line(), "a OK");
    assert_mentions(&client.read_to_end(), &["b ERROR ", "newline"]);
    assert_eq!(daemon.client().status("cut"), None);
}

#[test]
fn bad_lines_are_answered_and_change_nothing() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    assert_mentions(&client.send("FROB a"), &["ERROR invalid_command "]);
    for command in ["SET a", "SET a soon", "SET a 2027-02-30 00:00:00", "RULE SET r a shell echo hi"] {
        assert_mentions(&client.send(command), &["ERROR invalid_args "]);
    }
    client.write(b"x SET \xff\xfe now\n");
    assert_mentions(&client.read_line(), &["ERROR invalid_"]);
    assert_eq!([client.stat("jobs_total"), client.stat("rules_total")], ["0", "0"]);
}

#[test]
fn an_oversized_line_is_refused_and_closes_the_connection() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.write(format!("a SET {} {FAR_NS}\nb SET after {FAR_NS}\n", "x".repeat(2 * MIB)));
    let replies = client.read_to_end();
    assert_mentions(&replies, &["ERROR too_large "]);
    assert_eq!(replies.lines().count(), 1);
    assert_eq!(daemon.client().stat("jobs_total"), "0");
}

#[test]
fn an_http_request_gets_a_hint_and_its_body_is_not_run() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    let body = format!("a SET smuggled {FAR_NS}\n");
    client
        .write(format!("POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}", body.len()));
    assert_mentions(&client.read_to_end(), &["[http]"]);
    assert_eq!(daemon.client().stat("jobs_total"), "0");
}

#[test]
fn a_client_that_never_reads_costs_little_and_holds_up_nobody() {
    const JOBS: usize = 20_000;
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.all_ok((0..JOBS).map(|n| format!("SET job.{n:0500} {FAR_NS}")));
    let before_bytes = daemon.rss_bytes();

    // Each listing is 10 MB, which is more than the kernel buffers.
    let mut stalled = daemon.client();
    stalled.write("q QUERY\n".repeat(50));
    assert_mentions(&stalled.read_line(), &["q job."]);

    // Enough turns of the loop for an unbounded daemon to have buffered the listings.
    for _ in 0..1000 {
        assert_eq!(client.send("GET other"), "ERROR");
    }
    client.ok("RULE SET rule other direct /bin/true");
    client.ok("SET other now");
    client.wait_for_status("other", "executed");
    let grown_bytes = daemon.rss_bytes().saturating_sub(before_bytes);
    assert!(grown_bytes < 8 * MIB as u64, "memory grew by {grown_bytes} bytes");

    for n in 1..JOBS {
        assert_eq!(stalled.read_line(), format!("q job.{n:0500} planned {FAR_NS}"));
    }
    drop(stalled);
    wait_until("the abandoned connection to close", || client.stat("connections") == "1");
}

#[test]
fn a_client_past_max_connections_is_told_so() {
    let daemon = Daemon::with_config("[limits]\nmax_connections = 2");
    let (mut first, mut second) = (daemon.client(), daemon.client());
    wait_until("both connections", || second.stat("connections") == "2");

    let refusal = daemon.client().read_to_end();
    assert_mentions(&refusal, &["ERROR unavailable", "max_connections"]);
    assert_eq!(refusal.lines().count(), 1);

    drop(second);
    wait_until("a free place", || first.stat("connections") == "1");
    daemon.client().ok(&format!("SET job {FAR_NS}"));
}
