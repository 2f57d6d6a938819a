//! Every limit, met by many clients at once, by a daemon that dies if it takes more than a fixed amount of memory.

use std::{io::Write, net::TcpStream};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{
    FAR_NS, assert_mentions,
    support::{Client, Daemon, Receiver, now_ns, wait_until},
};

const MIB: usize = 1 << 20;
const CAP_BYTES: u64 = 256 << 20;

fn capped(config: &str) -> Daemon {
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    let daemon = Daemon::setup().config("http.listen = '127.0.0.1:0'").config(config).start();
    daemon.limit(Resource::Data, Some(CAP_BYTES));
    daemon
}

fn expect_service(daemon: &Daemon) {
    let mut client = daemon.client();
    client.ok(&format!("SET alive {FAR_NS}"));
    client.ok("REMOVE alive");
}

#[test]
fn long_lines_and_bodies_that_never_end_share_one_budget() {
    let daemon = capped("");
    let head = format!("PUT /jobs/a HTTP/1.1\r\nContent-Length: {MIB}\r\n\r\n");
    let filler = vec![b'x'; MIB - 100];
    let mut streams = Vec::new();
    for (address, start) in [(daemon.address(), "a SET "), (daemon.http_address(), &head)].repeat(250) {
        let mut stream = TcpStream::connect(address).unwrap();
        // One that was refused may have been closed.
        let _ = stream.write_all(&[start.as_bytes(), &filler].concat());
        streams.push(stream);
    }
    let is_refused = |stream: &TcpStream| {
        let mut reply = [0; 512];
        stream.set_nonblocking(true).unwrap();
        let length = stream.peek(&mut reply).unwrap_or(0);
        String::from_utf8_lossy(&reply[..length]).contains("too many large requests")
    };
    wait_until("most to be refused", || streams.iter().filter(|stream| is_refused(stream)).count() > 300);
    expect_service(&daemon);

    drop(streams);
    wait_until("the connections to close", || daemon.client().stat("connections") == "1");
    daemon.client().ok(&format!("SET large {FAR_NS} payload={}", "x".repeat(250 << 10)));
}

#[test]
fn each_size_limit_is_exact_and_named() {
    let daemon = capped("");
    let mut client = daemon.client();
    let nested = |depth| format!("json={}{}", "[".repeat(depth), "]".repeat(depth));
    let text = |bytes: usize| format!("payload={}", "x".repeat(bytes - 2));
    for (within, beyond, limit) in
        [(nested(64), nested(65), "64 deep"), (text(256 << 10), text((256 << 10) + 1), "262144")]
    {
        client.ok(&format!("SET a {FAR_NS} {within}"));
        assert_mentions(&client.send(&format!("SET a {FAR_NS} {beyond}")), &["ERROR too_large", limit]);
    }
    client.ok(&format!("SET {} {FAR_NS}", "x".repeat(1024)));
    assert_mentions(
        &client.send(&format!("SET {} {FAR_NS}", "x".repeat(1025))),
        &["ERROR too_large", "1024"],
    );
    assert_mentions(&client.send(&format!("SET a {FAR_NS} {}", nested(500_000))), &["ERROR too_large"]);

    let line = |bytes: usize| format!("a GET none{}\n", " ".repeat(bytes - "a GET none".len()));
    client.write(line(MIB) + &line(MIB + 1));
    assert_mentions(&client.read_to_end(), &["a ERROR\na ERROR too_large", "1 MiB"]);
}

#[test]
fn large_and_deep_bodies_are_refused_without_being_built() {
    let daemon = capped("");
    let deep = "[".repeat(500_000) + &"]".repeat(500_000);
    let mut http = daemon.http();
    http.put("/jobs/a", &format!(r#"{{"execution":"+1h","payload":{deep}}}"#)).refused(413, "payload");
    http.put("/rules/a", &format!(r#"{{"pattern":"a","runner":{deep}}}"#)).refused(400, "runner");
    http.post("/jobs", &deep).refused(400, "index 0");
    let body = r#"{"execution":"+1h"}"#;
    http.put("/jobs/a", &(" ".repeat(MIB - body.len()) + body)).ok();

    for (rest, status) in [
        ("Content-Length: 1048577\r\n\r\n".to_owned(), 413),
        ("Content-Length: 99999999999999999999999\r\n\r\n".to_owned(), 413),
        ("Transfer-Encoding: chunked\r\n\r\nffffffff\r\n".to_owned(), 413),
        (
            format!("Transfer-Encoding: chunked\r\n\r\n{}", format!("400\r\n{:1024}\r\n", "").repeat(1025)),
            413,
        ),
        (format!("A: {}", "x".repeat(32 << 10)), 431),
    ] {
        let mut http = daemon.http();
        http.write(format!("PUT /jobs/a HTTP/1.1\r\n{rest}"));
        http.read().refused(status, "limit");
    }
    expect_service(&daemon);
}

#[test]
fn a_thousand_slow_heads_are_timed_out() {
    let daemon = capped("");
    let mut slow: Vec<_> = (0..1000).map(|_| daemon.http()).collect();
    slow.iter_mut().for_each(|http| http.write(format!("GET /jobs HTTP/1.1\r\nA: {}", "x".repeat(30 << 10))));
    expect_service(&daemon);
    for mut http in slow {
        http.read().refused(408, "10 s");
    }
}

#[test]
fn clients_that_never_read_large_replies_share_one_budget() {
    let daemon = capped("");
    let mut client = daemon.client();
    let arguments = format!(" {}", "x".repeat(100_000)).repeat(10);
    client.ok(&format!("RULE SET large large direct true{arguments}"));
    let mut deaf: Vec<_> = (0..400).map(|_| daemon.client()).collect();
    deaf.iter_mut().for_each(|client| client.write("a LISTRULES\n".repeat(100)));
    daemon.wait_for_log("too many large replies");
    expect_service(&daemon);
    drop(deaf);
    wait_until("the connections to close", || client.stat("connections") == "1");
    assert_eq!(client.list("LISTRULES"), [format!("large large direct true{arguments}")]);
}

#[test]
fn ten_thousand_connections_are_served_and_the_next_is_told_why_not() {
    let daemon = capped("");
    let mut clients: Vec<Client> = (0..10_000).map(|_| daemon.client()).collect();
    for (n, client) in clients.iter_mut().enumerate() {
        client.write(format!("a SET job.{n} {FAR_NS}\n"));
    }
    assert!(clients.iter_mut().all(|client| client.read_line() == "a OK"));
    assert_mentions(&daemon.client().read_to_end(), &["ERROR unavailable", "10000 connections"]);
    assert_eq!(clients[0].stat("jobs_total"), "10000");
}

#[test]
fn the_ceilings_hold_against_more_than_memory_could_take() {
    let daemon = capped("[limits]\nmax_jobs = 20000\nmax_payloads_mib = 16");
    let mut client = daemon.client();
    let payload = "x".repeat((128 << 10) - 2);
    let mut stored = 0;
    for hundred in 0..24 {
        let replies =
            client.pipeline((0..100).map(|n| format!("SET big.{hundred}.{n} {FAR_NS} payload={payload}")));
        stored += replies.iter().filter(|reply| *reply == "OK").count();
        assert!(replies.iter().all(|reply| reply == "OK" || reply.contains("max_payloads_mib")));
    }
    assert_eq!(stored, 128);

    let replies = client.pipeline((0..30_000).map(|n| format!("SET small.{n} {FAR_NS}")));
    let (taken, refused) = replies.split_at(20_000 - stored);
    assert!(taken.iter().all(|reply| reply == "OK"));
    assert!(refused.iter().all(|reply| reply.starts_with("ERROR unavailable") && reply.contains("max_jobs")));
    client.ok("REMOVE big.0.0");
    expect_service(&daemon);
}

#[test]
fn a_burst_among_a_million_jobs_runs_whole_and_clients_are_answered_meanwhile() {
    const BURST: usize = 10_000;
    let (daemon, receiver) = (capped("runner.workers = 8\nrunner.webhooks = 8"), Receiver::plain());
    let mut client = daemon.client();
    client.all_ok((0..1_000_000).map(|n| format!("SET job.far.{n} {}", FAR_NS + n)));
    client.ok(&format!("RULE SET hook job. http POST http://{}/", receiver.address()));
    let due = now_ns() + 2_000_000_000;
    client.all_ok((0..BURST).map(|n| format!("SET job.due.{n} {due}")));

    let mut answers_meanwhile = 0;
    wait_until("the burst to end", || {
        let executed: usize = client.stat("jobs_executed").parse().unwrap();
        answers_meanwhile += usize::from(0 < executed && executed < BURST);
        executed == BURST
    });
    assert!(answers_meanwhile > 0);
    assert_eq!(receiver.requests().len(), BURST);
    for reply in client.pipeline((0..BURST).map(|n| format!("SHOW job.due.{n}"))) {
        let job: serde_json::Value = serde_json::from_str(&reply["OK ".len()..]).unwrap();
        let started: jiff::Timestamp = job["attempts"][0]["started_at"].as_str().unwrap().parse().unwrap();
        assert!(started.as_nanosecond() >= due.into(), "{reply}");
    }
}
