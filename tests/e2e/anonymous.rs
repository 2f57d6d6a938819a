//! Whom a daemon without tokens serves: root and its own user, on loopback, and with nothing in between.

use std::{
    io::Write,
    net::SocketAddr,
    process::{Command, Stdio},
};

use rustix::process::geteuid;

use crate::{
    assert_mentions,
    support::{Client, Daemon, Http, Signal, as_other_user, as_user, ztick},
};

const WITH_HTTP: &str = "http.listen = '127.0.0.1:0'";
const BEYOND_LOOPBACK: &str = "controller.listen = '0.0.0.0:0'\nhttp.listen = '0.0.0.0:0'";
const OPEN_ROUTES: [&str; 5] = ["/health", "/ready", "/openapi.json", "/ui", "/ui/app.js"];
const JOB: &str = r#"{"execution":"+1h"}"#;

/// As `echo ... | socat`, which ends its output at once and then reads.
fn send_through(mut socat: Command, address: SocketAddr, input: &str) -> String {
    socat.args(["-t", "45", "-", &format!("TCP:{address}")]);
    let mut child = socat.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap()
}

fn get_as_other_user(daemon: &Daemon, target: &str) -> String {
    let request = format!("GET {target} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
    send_through(as_other_user("socat"), daemon.http_address(), &request)
}

fn through_loopback(address: SocketAddr) -> SocketAddr {
    ([127, 0, 0, 1], address.port()).into()
}

#[test]
#[ignore = "needs socat and a second user"]
fn another_user_is_refused_with_the_remedy_and_the_log_says_so_once() {
    for address in ["127.0.0.1:0", "[::1]:0", "[::ffff:127.0.0.1]:0"] {
        let mut daemon =
            Daemon::with_config(&format!("controller.listen = '{address}'\nhttp.listen = '{address}'"));
        for (input, tag) in [("r SET a +1h\n", "r"), ("AUTH x\nr SET a +1h\n", "-"), ("\nq STAT", "q")] {
            let reply = send_through(as_other_user("socat"), daemon.address(), input);
            assert!(reply.starts_with(&format!("{tag} ERROR auth_required ")), "{address}: {reply}");
            assert_mentions(&reply, &["and not user ", "ZTICK_CONTROLLER_TOKEN"]);
            assert_eq!(reply.lines().count(), 1);
        }
        for target in ["/jobs", "/stats", "/metrics", "/ui/api/jobs"] {
            let parts = ["HTTP/1.1 401 ", "WWW-Authenticate: Bearer", "auth_required", "controller.token"];
            assert_mentions(&get_as_other_user(&daemon, target), &parts);
        }
        for target in OPEN_ROUTES {
            assert!(get_as_other_user(&daemon, target).starts_with("HTTP/1.1 200 "), "{target}");
        }
        assert_eq!(daemon.http().get("/jobs").ids(), [""; 0]);
        daemon.stop();
        assert_eq!(daemon.stderr().matches("with auth_required").count(), 1);
    }
}

#[test]
#[ignore = "needs socat and a second user"]
fn the_daemons_user_is_served_also_if_it_has_ended_its_output_before_it_is_accepted() {
    // Root is trusted anyway, so under root the daemon gets a user of its own.
    let launcher = if geteuid().is_root() { as_user(54_322) } else { vec!["env".into()] };
    let mut daemon = Daemon::setup().open_to_all().under(&launcher).start();
    let mut socat = Command::new(&launcher[0]);
    socat.args(&launcher[1..]).arg("socat");
    assert_eq!(send_through(socat, daemon.address(), "r SET a +1h\n"), "r OK\n");
    assert_mentions(&send_through(as_other_user("socat"), daemon.address(), "r GET a\n"), &["auth_required"]);

    daemon.pause();
    let mut client = daemon.client();
    client.write("r REMOVE a\n");
    client.half_close();
    daemon.signal(Signal::CONT);
    assert_eq!(client.read_to_end(), "r OK\n");
}

#[test]
fn a_client_that_has_gone_before_it_is_accepted_is_not_trusted() {
    let mut daemon = Daemon::start();
    daemon.pause();
    let mut client = daemon.client();
    client.write("r SET a +1h\n");
    client.close();
    daemon.signal(Signal::CONT);
    daemon.wait_for_log("cannot tell who this client is");
    assert_eq!(daemon.client().status("a"), None);
}

#[test]
#[ignore = "needs user namespaces"]
fn users_that_a_user_namespace_cannot_tell_apart_are_not_trusted() {
    // Without a mapping, the daemon and every client have the same stand-in for a user id.
    let daemon = Daemon::setup().open_to_all().under(&["unshare", "--user"]).start();
    assert_mentions(&daemon.client().send("STAT"), &["auth_required", "cannot tell"]);
}

#[test]
fn beyond_loopback_nobody_is_served_and_the_start_says_what_to_do() {
    let daemon = Daemon::with_config(BEYOND_LOOPBACK);
    for address in [daemon.address(), daemon.http_address()] {
        let warning = daemon.wait_for_log(&format!("every client of {address} is refused"));
        assert_mentions(&warning, &["[WARN]", "ZTICK_CONTROLLER_TOKEN", "allow_anonymous"]);
    }
    let address = through_loopback(daemon.address());
    assert_mentions(&Client::connect(address).send("SET a +1h"), &["ERROR auth_required", "beyond loopback"]);
    let mut http = Http::connect(through_loopback(daemon.http_address()));
    http.put("/jobs/a", JOB).refused(401, "beyond loopback");
    for target in OPEN_ROUTES {
        assert_eq!(http.request("GET", target, &["Host: jobs.example"], "").status, 200, "{target}");
    }
    // They may not hold connections either.
    assert!(Client::connect(address).read_to_end().starts_with("- ERROR auth_required "));
    http.expect_close();
}

#[test]
fn the_command_line_reports_the_refusal_and_does_not_try_again() {
    let daemon = Daemon::with_config(BEYOND_LOOPBACK);
    let address = through_loopback(daemon.address()).to_string();
    for command in ["stat", "job set a now", "job wait a", "work rule -- true"] {
        let output = ztick().env("ZTICK_ADDR", &address).args(command.split(' ')).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{command}");
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert_mentions(&stderr, &[&address, "controller.token", "ZTICK_TOKEN"]);
        assert!(!stderr.contains("trying again"), "{stderr}");
    }
}

#[test]
fn a_request_with_any_sign_of_a_proxy_is_refused() {
    let daemon = Daemon::with_config(WITH_HTTP);
    let mut http = daemon.http();
    for sign in [
        "Forwarded: for=192.0.2.1",
        "Via: 1.1 proxy",
        "X-Real-IP: 192.0.2.1",
        "X-Forwarded-For: 192.0.2.1",
        "X-Forwarded-Proto: https",
        "X-Forwarded-Prefix: /ztick",
    ] {
        http.request("PUT", "/jobs/a", &[sign], JOB).refused(401, "proxy");
        http.request("GET", "/health", &[sign], "").ok();
    }
    assert_eq!(http.get("/jobs").ids(), [""; 0]);
    http.write("GET /jobs HTTP/1.0\r\n\r\n");
    http.read().refused(401, "HTTP/1.0");
}

#[test]
fn the_daemons_own_webhook_is_refused() {
    let daemon = Daemon::with_config(WITH_HTTP);
    let url = format!("http://{}/jobs/planted", daemon.http_address());
    let headers = serde_json::json!({"User-Agent": "curl"});
    let rule = serde_json::json!({
        "pattern": "hook", "runner": "http", "args": ["PUT", url], "body": "payload", "headers": headers,
    });
    daemon.http().put("/rules/hook", &rule.to_string()).ok();
    let mut client = daemon.client();
    daemon.http().put("/jobs/hook", &format!(r#"{{"execution":"now","payload":{JOB}}}"#)).ok();
    client.wait_for_status("hook", "failed");
    assert_mentions(&client.send("SHOW hook"), &["401"]);
    daemon.wait_for_log("no webhook of a ztick");
    assert_eq!(client.status("planted"), None);
}

#[test]
#[ignore = "needs socat and a second user"]
fn allow_anonymous_trusts_whoever_can_connect_but_no_web_page() {
    let daemon = Daemon::setup().config(WITH_HTTP).env("ZTICK_CONTROLLER_ALLOW_ANONYMOUS", "true").start();
    daemon.wait_for_log("allow_anonymous is set");
    assert_eq!(send_through(as_other_user("socat"), daemon.address(), "r SET a +1h\n"), "r OK\n");
    assert!(get_as_other_user(&daemon, "/jobs/a").starts_with("HTTP/1.1 200 "));
    daemon.http().request("GET", "/jobs/a", &["Via: 1.1 proxy"], "").ok();
    daemon.http().request("GET", "/jobs/a", &["Origin: https://other.example"], "").refused(403, "web page");
}

#[test]
fn allow_anonymous_does_not_go_with_tokens() {
    for tokens in ["controller.token = 'hunter2'", "controller.auth_file = 'auth.toml'"] {
        let setup = Daemon::setup().config("controller.allow_anonymous = true").config(tokens);
        let stderr = setup.file("auth.toml", "").refused_start().stderr;
        assert_mentions(&stderr, &["InvalidValue: controller.allow_anonymous", "remove"]);
        assert!(!stderr.contains("hunter2"));
    }
}
