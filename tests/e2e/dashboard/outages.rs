//! Slow and lost replies, failing storage, a shutdown, and a group that fails over.

use std::time::Duration;

use super::*;
use crate::{
    FAR_NS, assert_mentions,
    support::{
        Mounts, Signal,
        browser::ENTER,
        proxy::{Delivered, Fault, Proxy},
        wait_until,
    },
};

/// The browser reaches the daemon through the proxy.
fn behind_proxy(daemon: &Daemon, query: &str) -> (Proxy, Browser) {
    let proxy = Proxy::to(daemon.http_address().port());
    let browser = Browser::open(&format!("http://127.0.0.1:{}/ui{query}", proxy.port()));
    (proxy, browser)
}

#[test]
#[ignore = "needs Chromium"]
fn it_says_when_it_is_stale_and_catches_up_without_the_reply_that_hangs() {
    let mut daemon = Daemon::with_http();
    let mut client = daemon.client();
    client.shell_rule("live", "while sleep 0.1; do date +%N; done");
    client.ok("SET live now");
    let (proxy, browser) = behind_proxy(&daemon, "?view=all");
    browser.wait_for_text("#total", "1 job");
    proxy.fail(Fault::BlackHole);
    client.ok("SET unseen +1h");
    browser.wait_for_text("#stale", "ztick does not answer. What this page shows is");
    proxy.mend();
    browser.wait_for_text("#jobs", "unseen");
    browser.wait_for_none("#stale");

    // The pause between two requests does not grow with the time that a reply takes.
    browser.click(&link_to("live"));
    proxy.delay(Duration::from_millis(100));
    browser.eval("performance.clearResourceTimings()");
    let requests = "performance.getEntriesByType('resource').filter(e => e.name.endsWith('/jobs/-?id=live'))";
    wait_until("some refreshes", || browser.eval(&format!("{requests}.length")).as_u64() > Some(5));
    let ratio = format!(
        "Math.min(...{requests}.slice(2).map((e, n, all) => n ? (e.startTime - all[n - 1].responseEnd) / all[n - 1].duration : 99))"
    );
    assert!(browser.eval(&ratio).as_f64() < Some(8.0));

    client.ok("CANCEL live");
    daemon.kill();
    browser.wait_for_text("#stale", "cannot be reached");
}

#[test]
#[ignore = "needs Chromium"]
fn a_write_whose_reply_is_lost_has_an_unknown_outcome_and_is_made_once() {
    let daemon = Daemon::with_http();
    let mut client = daemon.client();
    client.all_ok(["SET daily +1h every=1d", "SET once +1h", "CANCEL once"].map(String::from));
    let (proxy, browser) = behind_proxy(&daemon, "?view=all");
    // After a blip the browser sends the request again by itself.
    for (button, marker, fault) in
        [("Retry once", "/retry", Fault::Cut), ("Run now: daily", "/run", Fault::Blip)]
    {
        proxy.fail_at(marker, Delivered::Everything, fault);
        browser.click(&labelled(button));
        browser.wait_for_text("#news", &format!("The outcome of “{button}” is unknown"));
        proxy.mend();
    }
    browser.click("#schedule-open");
    browser.fill("#new-id", "new");
    proxy.fail_at("PUT /jobs", Delivered::Everything, Fault::Cut);
    browser.press(ENTER);
    browser.wait_for_text("#schedule-error", "It is unknown whether the job was stored");
    client.wait_for_status("new", "planned");
    proxy.mend();
    browser.press(ENTER);
    browser.wait_for_text("#news", "Scheduled new");
    let changes = daemon.http().get("/history?event=retried,run,replaced").ok();
    let changes = changes["entries"].as_array().unwrap().iter().map(|entry| entry["event"].clone());
    assert_eq!(Vec::from_iter(changes), ["run", "retried"]);
}

#[test]
#[ignore = "needs Chromium"]
fn a_banner_names_failing_storage_and_a_shutdown() {
    let mut daemon = Daemon::with_config(&format!("{HTTP}\nrunner.shutdown_grace = '1h'"));
    let mut client = daemon.client();
    client.all_ok(
        ["RULE SET slow slow direct sleep 600", "SET slow now", "SET daily +1h every=1d"].map(String::from),
    );
    let browser = open(&daemon, "?job=daily");
    daemon.limit_file_size(Some(40));
    browser.click(&labelled("Pause daily"));
    browser.wait_for_text("#news", "“Pause daily” was refused");
    browser.wait_for_text("#problem", "No job runs to its end");
    assert_mentions(&browser.text("#problem"), &["Storage is failing", "File too large"]);
    assert_eq!(browser.accessibility_faults(), json!([]));
    daemon.limit_file_size(None);
    browser.wait_for_none("#problem");

    daemon.signal(Signal::TERM);
    browser.wait_for_text("#problem", "No job starts. Shutting down.");
    client.ok("CANCEL slow");
    browser.wait_for_text("#stale", "cannot be reached");
    assert_eq!(browser.text("#problem"), "");
}

#[test]
#[ignore = "needs Chromium and the right to mount"]
fn a_full_disk_is_named_and_the_page_leads_out_of_it() {
    let disk = Mounts::small_disk(16);
    let daemon = disk.daemon("disk/logfile").config(HTTP).start();
    let (mut client, payload) = (daemon.client(), "x".repeat(100_000));
    let is_refused = |n| client.send(&format!("SET big.{n} {FAR_NS} payload={payload}")) != "OK";
    assert!((0..1000).any(is_refused));
    let browser = open(&daemon, "?view=all");
    browser
        .wait_for_text("#problem", "New jobs are refused. Those that are stored still run. Storage is full");
    browser.click(&labelled("Remove all"));
    browser.click(AGREE);
    browser.wait_for_text("#jobs", "No jobs yet");
    browser.wait_for_none("#problem");
}

#[cfg(feature = "postgres")]
#[test]
#[ignore = "needs Chromium, PostgreSQL and nginx"]
fn in_a_group_no_role_is_shown_that_is_not_known() {
    use crate::support::{Nginx, Postgres};

    let mut server = Postgres::start();
    let node =
        || Daemon::setup().config(&server.config()).config(HTTP).config("controller.token = 's'").start();
    let (mut first, second) = (node(), node());
    let upstream = format!(
        "location / {{ proxy_pass http://{}; proxy_intercept_errors on; proxy_read_timeout 2s; error_page 502 503 504 = @second; }}
         location @second {{ proxy_pass http://{}; }}",
        first.http_address(),
        second.http_address()
    );
    let nginx = Nginx::start(&upstream, None);
    first.http().with_token("s").put("/jobs/daily", r#"{"time":"+1h","every":"1d"}"#).ok();

    let browser = open(&second, "?job=daily");
    browser.fill("#token", &format!("s{ENTER}"));
    browser.wait_for_text("#role", "standby");
    assert_eq!(browser.accessibility_faults(), json!([]));
    browser.click("#standby a");
    wait_until("the leader's page", || browser.eval("location.href") == url(&first, "?job=daily"));
    browser.fill("#token", &format!("s{ENTER}"));
    browser.wait_for_text("#role", "leader");
    let direct = browser;

    let browser = Browser::open(&format!("http://127.0.0.1:{}/ui?job=daily", nginx.port));
    browser.fill("#token", &format!("s{ENTER}"));
    browser.wait_for_text("#job", "every 1d");
    first.pause();
    direct.wait_for_text("#stale", "does not answer");
    wait_until("no role", || direct.text("#role").is_empty());
    first.kill();
    wait_until("the failover", || second.http().get("/ready").status == 200);
    browser.wait_for_none("#stale");
    browser.click(&labelled("Pause daily"));
    browser.wait_for_text(".head .status", "paused");
    assert_eq!([browser.text("#role"), direct.text("#role")], ["leader", ""]);

    server.kill();
    browser.wait_for_text("#problem", "No job starts. Cannot use PostgreSQL");
    assert_eq!([browser.text("#role"), browser.text("h1")], ["", "daily"]);
    server.restart();
    browser.wait_for_text("#role", "leader");
}

#[cfg(feature = "postgres")]
#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_links_only_to_where_the_leader_can_be_reached() {
    let server = crate::support::Postgres::start();
    let node = |config: &str| Daemon::setup().config(&server.config()).config(config);
    let refusal = node("http.advertise = 'javascript:alert(1)'").refused_start();
    assert_mentions(&refusal.stderr, &["http.advertise", "write a URL"]);
    for (config, url) in [
        (
            &*format!("{HTTP}\nhttp.advertise = 'https://jobs.example/ztick/'"),
            json!("https://jobs.example/ztick"),
        ),
        ("", json!(null)),
    ] {
        let (mut leader, mut standby) = (node(config).start(), node(HTTP).start());
        let state: Value = serde_json::from_str(&standby.http().get("/ui/api/node").body).unwrap();
        assert_eq!(state["leader"], json!({"address": leader.address().to_string(), "url": url}));
        standby.stop();
        leader.stop();
    }
}
