//! Webhooks to nginx and to Node, near and far, and to receivers that misbehave.

use std::{collections::HashSet, fs, time::Duration};

use crate::{
    assert_mentions,
    support::{Certificates, Daemon, Nginx, Node, now_ns, proxy::Proxy, self_signed, wait_until},
    webhooks::{run, run_failing},
};

fn trusting(certificates: &Certificates) -> Daemon {
    Daemon::setup().env("SSL_CERT_FILE", &certificates.authority()).start()
}

/// A plain one and one with TLS, each with its URL.
fn nodes(certificates: &Certificates) -> [(Node, String); 2] {
    [("http", None), ("https", Some([certificates.certificate(), certificates.key()]))].map(
        |(scheme, tls)| {
            let node = Node::start(tls);
            let url = format!("{scheme}://localhost:{}", node.port);
            (node, url)
        },
    )
}

#[test]
#[ignore = "needs nginx"]
fn a_job_that_is_sent_just_as_nginx_closes_the_connection_arrives_once() {
    let certificates = Certificates::new();
    for (scheme, tls) in [("http", None), ("https", Some(&certificates))] {
        let (daemon, nginx) =
            (trusting(&certificates), Nginx::start("keepalive_timeout 300ms; return 204;", tls));
        let (mut client, start_ns) = (daemon.client(), now_ns() + 500_000_000);
        // A request meets the close if it follows the last by 300 to 380 ms. Each relay is an origin of its own.
        let relays: Vec<_> = (0..10).map(|_| Proxy::to(nginx.port)).collect();
        for (rule, relay) in (0..).zip(&relays) {
            relay.delay(Duration::from_millis(40));
            let delivery = if rule % 5 == 2 { "at_most_once" } else { "at_least_once" };
            client.ok(&format!(
                "RULE SET r{rule} {rule}. delivery={delivery} http POST {scheme}://127.0.0.1:{}/",
                relay.port()
            ));
            client.all_ok(
                (0..6).map(|n| format!("SET {rule}.{n} {}", start_ns + n * (300 + 25 * rule) * 1_000_000)),
            );
        }
        wait_until("every job", || {
            client.stat("jobs_planned") == "0" && client.stat("jobs_triggered") == "0"
        });
        assert_eq!(client.list("QUERY status=failed format=json"), [""; 0]);
        let arrived = nginx.webhooks(60);
        assert_eq!(
            (arrived.len(), arrived.iter().map(|line| &line[0]).collect::<HashSet<_>>().len()),
            (60, 60)
        );
    }
}

#[test]
#[ignore = "needs Node"]
fn a_kept_connection_that_dies_is_replaced_unless_the_request_may_not_be_repeated() {
    let (daemon, node) = (Daemon::start(), Node::start(None));
    let url = format!("http POST http://127.0.0.1:{}/first", node.port);
    let figures = || ["requests", "connections"].map(|name| node.figure(name));
    ["a", "b"].into_iter().for_each(|id| run(&daemon, id, &url, "executed"));
    assert_eq!(figures(), [3, 2]);
    ["c", "d"]
        .into_iter()
        .for_each(|id| run(&daemon, id, &format!("delivery=at_most_once {url}"), "executed"));
    assert_eq!(figures(), [5, 4]);
}

#[test]
#[ignore = "needs Node"]
fn a_kept_connection_that_is_closed_with_408_is_replaced_too() {
    let (daemon, node) = (Daemon::start(), Node::start(None));
    let url = |status| format!("http POST http://127.0.0.1:{}/first/{status}", node.port);
    ["a", "b"].into_iter().for_each(|id| run(&daemon, id, &url(408), "executed"));
    assert_eq!(["requests", "connections"].map(|name| node.figure(name)), [3, 2]);
    run(&daemon, "c", &format!("timeout=2s {}", url(400)), "failed");
    assert_eq!(node.figure("requests"), 4);
}

#[test]
#[ignore = "needs Node"]
fn a_connection_is_not_kept_for_longer_than_its_receiver_says() {
    let (daemon, node) = (Daemon::start(), Node::start(None));
    let mut client = daemon.client();
    for (seconds, connections) in [(30, 1), (2, 2)] {
        client.ok(&format!("RULE SET r job. http POST http://127.0.0.1:{}/keeps/{seconds}", node.port));
        client.ok("SET job.first now");
        client.wait_for_status("job.first", "executed");
        client.ok("SET job.second +1500ms");
        client.wait_for_status("job.second", "executed");
        assert_eq!(node.figure("connections"), connections);
    }
}

#[test]
#[ignore = "needs nginx and Node"]
fn a_reply_that_comes_while_a_large_request_is_being_sent_is_read() {
    let certificates = Certificates::new();
    let (daemon, nginx) =
        (trusting(&certificates), Nginx::start("client_max_body_size 1k; lingering_close off;", None));
    let mut client = daemon.client();
    let mut send = |rule: String, end: &str| {
        client.all_ok([
            format!("RULE SET r job {rule}"),
            format!("SET job now payload={}", "x".repeat(250_000)),
        ]);
        wait_until("the attempt", || client.send("SHOW job").contains("attempts"));
        let shown = client.send("SHOW job");
        assert_mentions(shown.rsplit("xxx").next().unwrap(), &[end]);
        shown
    };
    for (node, url) in nodes(&certificates) {
        for _ in 0..10 {
            let shown = send(format!("retries=1 http POST {url}/refuses"), r#""error":"HTTP status 429""#);
            let job: serde_json::Value = serde_json::from_str(&shown["OK ".len()..]).unwrap();
            let retry_at: jiff::Timestamp = job["retry_at"].as_str().unwrap().parse().unwrap();
            assert!(retry_at.as_nanosecond() > i128::from(now_ns()) + 3_000_000_000_000, "{retry_at}");
        }
        send(format!("http POST {url}/eager"), r#""success":true"#);
        wait_until("all of the body", || node.figure("requests") == 12);
    }
    send(format!("http POST http://127.0.0.1:{}/", nginx.port), "HTTP status 413");
}

#[test]
#[ignore = "needs nginx and Node"]
fn the_authorities_are_read_once_and_sessions_are_resumed() {
    let (certificates, later) = (Certificates::new(), Certificates::new());
    let (daemon, [_, (node, url)]) = (trusting(&certificates), nodes(&certificates));
    let nginx = Nginx::start("ssl_protocols TLSv1.2; return 204;", Some(&certificates));
    for n in 0..3 {
        run(
            &daemon,
            &format!("node.{n}"),
            &format!("delivery=at_most_once http GET {url}/wait/20"),
            "executed",
        );
        run(
            &daemon,
            &format!("nginx.{n}"),
            &format!("delivery=at_most_once http GET https://127.0.0.1:{}", nginx.port),
            "executed",
        );
        fs::write(certificates.authority(), "").unwrap();
    }
    assert_eq!(["connections", "resumed"].map(|name| node.figure(name)), [3, 2]);
    assert_eq!(nginx.webhooks(3).iter().map(|line| &*line[3]).collect::<String>(), ".rr");

    // An authority that is installed later needs no restart.
    fs::copy(later.authority(), certificates.authority()).unwrap();
    let [_, (_node, url)] = nodes(&later);
    run(&daemon, "later", &format!("retries=9 backoff=100ms http GET {url}/wait/0"), "executed");
}

#[test]
#[ignore = "needs Node"]
fn the_self_signed_certificate_of_the_security_page_can_be_trusted() {
    let make = || self_signed(&["ec", "-pkeyopt", "ec_paramgen_curve:P-256"]);
    let ((ours, our_key), (other, other_key)) = (make(), make());
    let setup = Daemon::setup()
        .file("ours", ours)
        .file("ours.key", our_key)
        .file("other", other)
        .file("other.key", other_key);
    let daemon = setup.env("SSL_CERT_FILE", "ours").start();
    for (name, status) in [("ours", "executed"), ("other", "failed")] {
        let node = Node::start(Some(
            [name, &format!("{name}.key")].map(|file| daemon.path(file).display().to_string()),
        ));
        run(&daemon, name, &format!("http GET https://localhost:{}/wait/0", node.port), status);
    }
}

#[test]
#[ignore = "needs Node"]
fn a_receiver_that_misbehaves_fails_its_own_job_with_the_cause() {
    let certificates = Certificates::new();
    let daemon = trusting(&certificates);
    for (scheme, (_node, url)) in ["plain", "tls"].into_iter().zip(nodes(&certificates)) {
        for way in ["endless/200", "trickles/200", "headers/200"] {
            run(
                &daemon,
                &format!("{scheme}.{way}"),
                &format!("timeout=1h http POST {url}/{way}"),
                "executed",
            );
        }
        for (way, timeout, cause) in [
            ("endless/500", "1h", "HTTP status 500"),
            ("trickles/500", "1s", "HTTP status 500"),
            ("rubbish", "1h", "its response is not HTTP/1"),
            ("endless-head", "1h", "longer than 256 KiB"),
            ("trickling-head", "1s", "timed out after 1s"),
            ("cut", "1h", "closed the connection in the middle of its response"),
        ] {
            run_failing(
                &daemon,
                &format!("{scheme}.{way}"),
                &format!("timeout={timeout} http POST {url}/{way}"),
                &[cause],
            );
        }
    }
}

#[test]
#[ignore = "needs Node"]
fn hundreds_of_endless_responses_take_little_memory_and_stop_no_other_job() {
    let (daemon, node, good) = (Daemon::start(), Node::start(None), Node::start(None));
    let mut client = daemon.client();
    for (rule, way) in
        ["endless/500", "endless/200", "endless-head", "trickling-head"].into_iter().enumerate()
    {
        client.ok(&format!(
            "RULE SET r{rule} {rule}. concurrency=200 timeout=1h http POST http://127.0.0.1:{}/{way}",
            node.port
        ));
    }
    let before = daemon.process().peak_rss_bytes();
    client.all_ok((0..800).map(|n| format!("SET {}.{n} now", n % 4)));
    run(&daemon, "good", &format!("http POST http://127.0.0.1:{}/wait/0", good.port), "executed");
    wait_until("all that can end", || {
        ["jobs_failed", "jobs_executed"].map(|key| client.stat(key)) == ["400", "201"]
    });
    let grown = daemon.process().peak_rss_bytes() - before;
    assert!(grown < 20 << 20, "{grown}");
}
