//! The http runner.

use std::process::Command;

use crate::{
    assert_mentions,
    client::succeeds,
    support::{Certificates, Daemon, Receiver, now_ns, wait_until, ztick},
};

/// Runs the job `id` through a rule of its own, and expects `status`.
#[track_caller]
pub fn run(daemon: &Daemon, id: &str, runner: &str, status: &str) {
    let mut client = daemon.client();
    client.ok(&format!("RULE SET {id} {id} {runner}"));
    client.ok(&format!("SET {id} now"));
    let mut found = None;
    wait_until("the job's end", || {
        found = client.status(id);
        matches!(found.as_deref(), Some("executed" | "failed"))
    });
    assert_eq!(found.as_deref(), Some(status), "{id}");
}

/// Expects the job to fail, with these words in its log line.
#[track_caller]
pub fn run_failing(daemon: &Daemon, id: &str, runner: &str, words: &[&str]) {
    run(daemon, id, runner, "failed");
    assert_mentions(&daemon.wait_for_log(id), words);
}

#[test]
fn a_post_carries_the_envelope_and_the_headers() {
    let (daemon, receiver) = (Daemon::start(), Receiver::plain());
    let mut client = daemon.client();
    let before_s = now_ns() / 1_000_000_000;
    client.ok(&format!("RULE SET rule job. http POST http://{}/hook?a=b", receiver.address()));
    client.ok(r#"SET "job.é \"1\"" 1700000000000000000"#);
    client.wait_for_status("job.é \"1\"", "executed");
    let [request] = &receiver.requests()[..] else { panic!("not one request") };
    assert_eq!(request.line, "POST /hook?a=b");
    assert_eq!(request.body, r#"{"job_id":"job.é \"1\"","execution":1700000000000000000}"#);
    assert_eq!(request.headers["content-type"], "application/json");
    assert_eq!(request.headers["ztick-job-id"], "job.%C3%A9%20%221%22");
    assert_eq!(request.headers["ztick-attempt"], "1");
    assert_eq!(request.headers["webhook-id"].len(), 32);
    let sent_s = request.headers["webhook-timestamp"].parse().unwrap();
    assert!((before_s..=now_ns() / 1_000_000_000).contains(&sent_s));
    assert!(!request.headers.contains_key("authorization"));
}

#[test]
fn every_method_shares_one_connection_which_is_replaced_once_closed() {
    let certificates = Certificates::new();
    let daemon = Daemon::setup().env("SSL_CERT_FILE", &certificates.authority()).start();
    for (scheme, receiver) in [("http", Receiver::plain()), ("https", Receiver::tls(&certificates))] {
        let url = format!("{scheme}://{}/", receiver.address());
        for (method, has_body) in [("GET", false), ("POST", true), ("PUT", true), ("DELETE", false)] {
            run(&daemon, &format!("{scheme}.{method}"), &format!("http {method} {url}"), "executed");
            let request = receiver.requests().pop().unwrap();
            assert_eq!((request.line, !request.body.is_empty()), (format!("{method} /"), has_body));
        }
        assert_eq!(receiver.connections(), 1);
        receiver.hang_up();
        run(&daemon, &format!("{scheme}.after"), &format!("http POST {url}"), "executed");
        run(&daemon, &format!("{scheme}.cut"), &format!("http POST {url}drop"), "failed");
        // The request that was cut on the kept connection went once more.
        assert_eq!((receiver.connections(), receiver.requests().len()), (3, 7));
    }
}

#[test]
fn a_failure_names_the_status_and_a_redirect_is_one() {
    let (daemon, receiver) = (Daemon::start(), Receiver::plain());
    for (status, more) in [
        ("302", " to /*** on the same host"),
        ("308", " to https://new.example/***;"),
        ("404", ""),
        ("503", ""),
    ] {
        let runner = format!("retries=0 http POST http://{}/status/{status}", receiver.address());
        run_failing(&daemon, &format!("job.{status}"), &runner, &[&format!("HTTP status {status}{more}")]);
    }
    assert_eq!(receiver.requests().len(), 4);
}

#[test]
fn a_receiver_is_told_when_its_tls_connection_is_closed() {
    let certificates = Certificates::new();
    let mut daemon = Daemon::setup().env("SSL_CERT_FILE", &certificates.authority()).start();
    let receiver = Receiver::tls(&certificates);
    let runner = |path| format!("timeout=500ms http POST https://{}/{path}", receiver.address());
    run(&daemon, "hung", &runner("hang"), "failed");
    run(&daemon, "idle", &format!("http POST https://{}/", receiver.address()), "executed");
    daemon.stop();
    wait_until("the ends", || receiver.closed() == receiver.connections());
    assert_eq!(receiver.broken(), 0);
}

#[test]
fn an_untrusted_certificate_is_refused() {
    let (ours, theirs) = (Certificates::new(), Certificates::new());
    let daemon = Daemon::setup().env("SSL_CERT_FILE", &ours.authority()).start();
    let receiver = Receiver::tls(&theirs);
    let runner = format!("http POST https://user:s3cret@{}/", receiver.address());
    run_failing(&daemon, "job.1", &runner, &["certificate", "SSL_CERT_FILE"]);
    assert!(receiver.requests().is_empty() && !daemon.stderr().contains("s3cret"));
}

#[test]
fn a_user_and_password_become_basic_authentication() {
    let (daemon, receiver) = (Daemon::start(), Receiver::plain());
    run(&daemon, "job.1", &format!("http GET http://user:p%40ss@{}/", receiver.address()), "executed");
    let headers = &receiver.requests()[0].headers;
    assert_eq!(headers["authorization"], "Basic dXNlcjpwQHNz");
    assert_eq!(headers["host"], receiver.address().to_string());
}

#[test]
fn proxy_variables_capture_nothing() {
    let (proxy, receiver) = (Receiver::plain(), Receiver::plain());
    let mut setup = Daemon::setup().env("NO_PROXY", "").env("no_proxy", "");
    for name in ["ALL_PROXY", "HTTP_PROXY", "HTTPS_PROXY", "all_proxy", "http_proxy", "https_proxy"] {
        setup = setup.env(name, &format!("http://{}", proxy.address()));
    }
    run(&setup.start(), "job.1", &format!("http POST http://{}/", receiver.address()), "executed");
    assert_eq!((proxy.connections(), receiver.requests().len()), (0, 1));
}

#[test]
fn a_target_that_never_answers_holds_up_no_other_rule() {
    let (daemon, dead, alive) = (Daemon::start(), Receiver::plain(), Receiver::plain());
    let mut client = daemon.client();
    client.ok(&format!("RULE SET dead dead. http POST http://{}/hang", dead.address()));
    client.all_ok((0..200).map(|n| format!("SET dead.{n} now")));
    wait_until("a stuck request", || !dead.requests().is_empty());
    run(&daemon, "alive", &format!("http POST http://{}/", alive.address()), "executed");
    run(&daemon, "process", "shell true", "executed");
    assert_eq!(client.status("dead.0").as_deref(), Some("triggered"));
}

#[test]
fn a_request_is_signed_with_each_of_its_rules_secrets() {
    let (daemon, receiver) = (Daemon::with_http(), Receiver::plain());
    let (url, [old, new]) = (
        format!("http://{}/", receiver.address()),
        ["whsec_dGhlIG9sZCBrZXksIG9mIDI0IGJ5dGVz", "whsec_dGhlIG5ldyBrZXksIG9mIDI0IGJ5dGVz"],
    );
    let address = daemon.address().to_string();
    succeeds(ztick().args([
        "rule", "--addr", &address, "set", "r", "job", "--secret", new, "--secret", old, "http", "POST", &url,
    ]));
    let mut client = daemon.client();
    client.ok("SET job now");
    client.wait_for_status("job", "executed");
    let request = receiver.requests().pop().unwrap();
    let signed = format!(
        "{}.{}.{}",
        request.headers["webhook-id"], request.headers["webhook-timestamp"], request.body
    );
    let signature = |key| {
        let script = "printf %s \"$1\" | openssl dgst -sha256 -hmac \"$0\" -binary | base64";
        format!("v1,{}", succeeds(Command::new("sh").args(["-c", script, key, &signed])).trim())
    };
    assert_eq!(
        request.headers["webhook-signature"],
        ["the new key, of 24 bytes", "the old key, of 24 bytes"].map(signature).join(" ")
    );

    assert_eq!(client.list("LISTRULES"), [format!("r job secret=*** secret=*** http POST {url}")]);
    assert_mentions(&daemon.http().get("/rules/r").body, &[r#""secret":["***","***"]"#]);
    let many = format!("RULE SET r job {} http POST {url}", format!("secret={old} ").repeat(9));
    assert_mentions(&client.send(&many), &["ERROR invalid_args", "at most 8"]);
}

#[test]
fn reach_public_keeps_a_rule_from_loopback_even_while_another_has_a_connection_there() {
    let certificates = Certificates::new();
    let daemon = Daemon::setup().env("SSL_CERT_FILE", &certificates.authority()).start();
    for (scheme, receiver) in [("http", Receiver::plain()), ("https", Receiver::tls(&certificates))] {
        let port = receiver.address().port();
        let runner = format!("http POST {scheme}://localhost:{port}/");
        run(&daemon, &format!("{scheme}.before"), &runner, "executed");
        run_failing(
            &daemon,
            &format!("{scheme}.public"),
            &format!("reach=public {runner}"),
            &["reach=public"],
        );
        run(&daemon, &format!("{scheme}.after"), &format!("reach=any {runner}"), "executed");
        assert_eq!((receiver.connections(), receiver.requests().len()), (1, 2));

        let literal = format!("RULE SET r r reach=public http POST {scheme}://127.0.0.1:{port}/");
        assert_mentions(&daemon.client().send(&literal), &["ERROR invalid_args", "reach=public"]);
    }
}

#[test]
fn a_certificate_that_is_itself_trusted_must_be_in_date_and_name_the_host() {
    for (days, host, causes) in [
        (2, "localhost", &[][..]),
        (2, "127.0.0.1", &["not valid for name", "subjectAltName"]),
        (0, "localhost", &["expired at", "renew it"]),
    ] {
        let certificates = Certificates::self_signed(days);
        let daemon = Daemon::setup().env("SSL_CERT_FILE", &certificates.authority()).start();
        let receiver = Receiver::tls(&certificates);
        let runner = format!("http POST https://{host}:{}/", receiver.address().port());
        if causes.is_empty() {
            run(&daemon, "job.1", &runner, "executed");
        } else {
            run_failing(&daemon, "job.1", &runner, causes);
            assert!(receiver.requests().is_empty());
        }
    }
}

#[test]
fn a_short_outage_fails_no_job_by_default() {
    let (daemon, receiver) = (Daemon::start(), Receiver::plain());
    let mut client = daemon.client();
    receiver.set_outage(true);
    client.ok(&format!("RULE SET r job. http POST http://{}/", receiver.address()));
    client.all_ok((0..2000).map(|n| format!("SET job.{n} now")));
    wait_until("attempts", || receiver.requests().len() >= 100);
    receiver.set_outage(false);
    wait_until("every job", || client.stat("jobs_executed") == "2000");
}
