use crate::*;

#[test]
fn a_pipelined_request_sees_the_ones_before_it_and_none_after() {
    let requests = "1 GET a\n2 SET a 2090-01-01\n3 GET a\n4 NOPE\n5 REMOVE a\n6 REMOVE a\n7 GET a\n\
        8 SET a 4000000000000000000\n9 QUERY\n10 REMOVE a\n11 QUERY";
    let replies = Harness::new().send(requests);
    let replies: Vec<_> = replies.lines().map(|line| line.split(" unknown").next().unwrap()).collect();
    let expected = "1 ERROR|2 OK|3 OK planned 3786912000000000000|4 ERROR invalid_command|5 OK|6 ERROR|7 ERROR|\
        8 OK|9 a planned 4000000000000000000|9 OK|10 OK|11 OK";
    assert_eq!(replies.join("|"), expected);
}

#[test]
fn case_blanks_crlf_and_a_bom_do_not_matter() {
    let replies = Harness::new().send("\u{feff}a set\tx  2090-01-01 \r\n\r\n  \n b Get x\r");
    assert_eq!(replies, "a OK\nb OK planned 3786912000000000000");
}

#[test]
fn a_bad_line_names_its_cause_and_changes_nothing() {
    let mut ztick = Harness::new();
    let long = "x".repeat(1025);
    for (command, code, cause) in [
        ("", "invalid_command", "no command"),
        ("FETCH a", "invalid_command", "'FETCH'"),
        ("RULE MAKE r p shell x", "invalid_command", "RULE SET"),
        ("SET", "invalid_args", "id is missing"),
        ("SET a", "invalid_args", "time is missing"),
        ("SET \"\" now", "invalid_args", "empty"),
        ("SET a now later", "invalid_args", "'later'"),
        ("SET \"a now", "invalid_args", "not closed"),
        ("SET a\u{7}b now", "invalid_args", "control"),
        (&format!("SET {long} now"), "too_large", "1024"),
        ("GET a b", "invalid_args", "'b'"),
        ("QUERY a b", "invalid_args", "'b'"),
        ("RULE SET r p", "invalid_args", "runner is missing"),
        ("RULE SET r p shell echo hi", "invalid_args", "quote the command"),
        ("RULE SET r p ftp x", "invalid_args", "unknown runner"),
        ("RULE SET r p direct", "invalid_args", "executable"),
        ("RULE SET r p awf w --input novalue", "invalid_args", "key=value"),
        ("RULE SET r p http PATCH http://h/", "invalid_args", "method"),
        ("RULE SET r p http GET h/path", "invalid_args", "http://"),
        ("RULE SET r p amqp amqp://h ex", "invalid_args", "routing key"),
        ("RULE SET r p redis redis://h/zero SET k", "invalid_args", "database"),
        ("RULE SET r p redis redis://:***@h SET k", "invalid_args", "masked"),
    ] {
        refused(&mut ztick, command, code, cause);
    }
    assert_eq!(ztick.send("q QUERY\nl LISTRULES"), "q OK\nl OK");
}

#[test]
fn a_line_without_a_request_id_is_told_so() {
    for line in ["STAT", "SET a now", "GET a", "RULE SET r p shell x"] {
        let reply = Harness::new().send(line);
        assert!(reply.contains("ERROR invalid_command") && reply.contains("request id"), "{reply}");
    }
}

#[test]
fn nothing_after_an_http_request_line_is_run() {
    let mut ztick = Harness::new();
    let reply = ztick.send("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nr SET a +1h");
    assert!(reply.contains("[http]"), "{reply}");
    assert_eq!(status(&mut ztick, "a"), "absent");
}

#[test]
fn listings_quote_what_would_not_read_back_and_mask_passwords() {
    let mut ztick = Harness::new();
    ok(&mut ztick, "SET \"a b\" 2090-01-01\nRULE SET d \"\" direct /bin/echo \"x y\"");
    ok(&mut ztick, "RULE SET q z amqp amqp://u:secret@h/ \"\" key");
    assert_eq!(ztick.send("r QUERY"), "r \"a b\" planned 3786912000000000000\nr OK");
    assert_eq!(
        ztick.send("r LISTRULES ignored"),
        "r d \"\" direct /bin/echo \"x y\"\nr q z amqp amqp://u:***@h/ \"\" key\nr OK"
    );
}

#[test]
fn a_listing_of_many_slices_is_whole_and_in_order() {
    let mut ztick = Harness::new();
    ok(&mut ztick, &format!("{}SET a +1h\nSET c +1h", many("b", 9000, "+1h")));
    let reply = ztick.send("r QUERY b");
    let listed: Vec<_> = reply.lines().map(|line| line.split(' ').nth(1).unwrap()).collect();
    let mut expected: Vec<_> = (0..9000).map(|i| format!("b{i}")).collect();
    expected.sort();
    expected.push("OK".into());
    assert_eq!(listed, expected);
}

#[test]
fn stat_starts_with_its_keys_in_order() {
    let mut ztick = Harness::new();
    ok(&mut ztick, "RULE SET r a shell x\nSET a now\nSET b now\nSET c +1h");
    ztick.advance(SECOND);
    let expected = "uptime_ns 1000000000,connections 1,jobs_total 3,jobs_planned 2,jobs_triggered 0,\
        jobs_executed 1,jobs_failed 0,rules_total 1,executions_pending 1,executions_inflight 0,\
        persistence memory,compression idle,auth_enabled 0,tls_enabled 0,framerate 512,";
    let reply = ztick.send("s STAT").replace("\ns ", ",");
    assert!(reply[2..].starts_with(expected), "{reply}");
}
