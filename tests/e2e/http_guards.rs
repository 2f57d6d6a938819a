//! What HTTP refuses: strangers that linger, other sites' pages, and writes whose condition does not hold.

use crate::support::{Daemon, Http, now_ns};

#[test]
fn only_a_client_that_has_shown_a_token_may_stay_idle() {
    let config = "controller.auth_file = 'auth.toml'\nhttp.listen = '127.0.0.1:0'";
    let tokens = "[token.all]\nsecret = 'all'\nnamespace = '*'";
    let daemon = Daemon::setup().config(config).file("auth.toml", tokens).start();
    let mut holder = daemon.http().with_token("all");
    holder.get("/jobs").ok();
    let mut strangers = [("/jobs", 401), ("/health", 200)].map(|(target, status)| {
        let mut stranger = daemon.http();
        assert_eq!(stranger.get(target).status, status);
        stranger
    });
    strangers.iter_mut().for_each(Http::expect_close);
    holder.get("/jobs").ok();
}

#[test]
fn on_any_address_a_browser_is_refused_a_foreign_host_and_other_clients_are_not() {
    let daemon = Daemon::with_config(
        "controller.allow_anonymous = true\n[http]\nlisten = '0.0.0.0:0'\nallowed_hosts = ['jobs.example']",
    );
    let mut http = Http::connect(([127, 0, 0, 1], daemon.http_address().port()).into());
    let mut get =
        |host: &str, headers: &[&str]| http.request("GET", "/jobs", &[&[host], headers].concat(), "");
    for signs in [
        &["Sec-Fetch-Site: same-origin"][..],
        &["Referer: http://other.example/"],
        &["User-Agent: Mozilla/5.0", "Accept-Language: en"],
    ] {
        get("Host: other.example", signs).refused(403, "allowed_hosts");
        get("Host: jobs.example", signs).ok();
    }
    // Node's fetch sends the last two.
    for others in [&[][..], &["User-Agent: Mozilla/5.0"], &["Accept-Language: *", "Sec-Fetch-Mode: cors"]] {
        get("Host: other.example", others).ok();
    }
}

#[test]
fn no_write_is_made_with_its_condition_ignored() {
    let daemon = Daemon::with_http();
    let mut http = daemon.http();
    let rule = |command: &str| format!(r#"{{"pattern":"a","runner":"shell","args":["{command}"]}}"#);
    let first = http.request("PUT", "/rules/r", &["If-None-Match: *"], &rule("first")).ok();
    http.request("PUT", "/rules/r", &["If-None-Match: *"], &rule("second")).refused(412, "exists");
    http.request("POST", "/rules/r/pause", &["If-None-Match: *"], "").refused(412, "nothing was changed");
    let job = http.put("/jobs/j", r#"{"execution":"+1h"}"#).ok();
    for (method, target, body) in [
        ("PUT", "/rules/r", &*rule("second")),
        ("DELETE", "/rules/r", ""),
        ("PUT", "/jobs/j", r#"{"execution":"+2h"}"#),
        ("POST", "/jobs/j/run", ""),
        ("DELETE", "/jobs/j", ""),
    ] {
        http.request(method, target, &["If-Match: \"1\""], body).refused(412, "If-Match");
    }
    assert_eq!((http.get("/rules/r").ok(), http.get("/jobs/j").ok()), (first, job));
}

#[test]
fn replies_carry_the_date() {
    let daemon = Daemon::with_http();
    for target in ["/health", "/jobs", "/jobs/none"] {
        let before = now_ns() / 1_000_000_000;
        let date = daemon.http().get(target).headers["date"].clone();
        let second = jiff::fmt::rfc2822::parse(&date).unwrap().timestamp().as_second();
        assert!(date.ends_with(" GMT") && (before..=now_ns() / 1_000_000_000).contains(&second), "{date}");
    }
}
