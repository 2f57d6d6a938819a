//! HTTP on the wire.

use crate::support::Daemon;

const BODY: &str = r#"{"execution":"+1h"}"#;

#[test]
fn pipelined_requests_are_answered_in_order_even_when_they_come_byte_by_byte() {
    let daemon = Daemon::with_http();
    let requests = format!(
        "PUT /jobs/a HTTP/1.1\r\ncontent-length: 19\r\n\r\n{BODY}\r\n\
         PUT /jobs/b HTTP/1.1\r\nTransfer-Encoding: Chunked\r\n\r\n3;x=y\r\n{}\r\n10\r\n{}\r\n0\r\nT: v\r\n\r\n\
         HEAD /jobs/a HTTP/1.1\r\n\r\nGET /jobs HTTP/1.1\r\nConnection: close\r\n\r\n",
        &BODY[..3],
        &BODY[3..]
    );
    for piece_bytes in [usize::MAX, 1] {
        let mut http = daemon.http();
        requests.as_bytes().chunks(piece_bytes).for_each(|piece| http.write(piece));
        let first = http.read();
        assert_eq!(http.read().ok()["id"], "b");
        assert_eq!(http.read_head().headers["content-length"], first.body.len().to_string());
        assert_eq!(http.read().ids(), ["a", "b"]);
        http.expect_close();
    }
}

#[test]
fn a_body_is_asked_for_with_100_continue() {
    let daemon = Daemon::with_http();
    let mut http = daemon.http();
    http.write("PUT /jobs/a HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 19\r\n\r\n");
    assert_eq!(http.read_head().status, 100);
    http.write(BODY);
    http.read().ok();
}

#[test]
fn http_1_0_closes_unless_asked_not_to() {
    let daemon = Daemon::with_http();
    let mut http = daemon.http();
    http.write("GET /health HTTP/1.0\r\nConnection: keep-alive\r\n\r\nGET /health HTTP/1.0\r\n\r\n");
    assert_eq!(http.read().headers["connection"], "keep-alive");
    http.read().ok();
    http.expect_close();
}

#[test]
fn malformed_framing_gets_a_clear_error_and_a_close() {
    let daemon = Daemon::with_http();
    let put = |rest: &str| format!("PUT /jobs/a HTTP/1.1\r\n{rest}");
    let chunked = |rest: &str| put(&format!("Transfer-Encoding: chunked\r\n\r\n{rest}"));
    for (request, status, cause) in [
        ("r1 SET a now\n".to_owned(), 400, "not an HTTP"),
        (put("Bad Header: x\r\n\r\n"), 400, "header name"),
        (put("Content-Length: 1\r\nContent-Length: 2\r\n\r\nab"), 400, "twice"),
        (put("Content-Length: +2\r\n\r\n{}"), 400, "number"),
        (put("Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n"), 400, "not both"),
        (put("Transfer-Encoding: gzip, chunked\r\n\r\n"), 400, "chunked"),
        (chunked("zz\r\n"), 400, "malformed"),
        (chunked("\r\n\r\n"), 400, "malformed"),
        (chunked("1\r\nabc\r\n"), 400, "malformed"),
        (chunked("ffffffffffffffff\r\n"), 413, "1 MiB"),
        (put("Content-Length: 1048577\r\n\r\n"), 413, "1 MiB"),
        (put(&format!("X: {}\r\n\r\n", "x".repeat(40_000))), 431, "32 KiB"),
    ] {
        let mut http = daemon.http();
        http.write(format!("{request}PUT /jobs/smuggled HTTP/1.1\r\nContent-Length: 19\r\n\r\n{BODY}"));
        http.read().refused(status, cause);
        http.expect_close();
    }
    assert_eq!(daemon.http().get("/jobs").ids(), [""; 0]);
}

#[test]
fn a_head_that_never_ends_times_out() {
    let daemon = Daemon::with_http();
    let (mut slow, mut silent) = (daemon.http(), daemon.http());
    slow.write("GET /health HTTP/1.1\r\nX: ");
    daemon.http().get("/health").ok();
    slow.read().refused(408, "10 s");
    slow.expect_close();
    silent.expect_close();
}
