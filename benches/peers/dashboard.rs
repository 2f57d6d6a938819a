//! How long the dashboard's views take to show in Chromium among a million jobs, and what that costs a job that falls due.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use crate::{
    Measure,
    sink::Sink,
    storing::MILLION,
    support::{Browser, Daemon},
};

pub(crate) const MEASURES: &[Measure] = &[Measure {
    name: "dashboard",
    figures: &[
        "The overview shows after, ms",
        "The slowest list of jobs, ms",
        "The page of a batch that has all the jobs, ms",
        "The slowest of the other views, ms",
        "Meanwhile: worst lateness of a webhook, ms",
    ],
    sides: &[("ztick", || views(MILLION)), ("ztick, a tenth", || views(MILLION / 10))],
}];

/// The queries of the views behind each figure.
const VIEWS: [&[&str]; 4] = [
    &[""],
    &["view=all&page=4000", "view=running", "view=failing", "view=late", "view=next", "view=all&rule=half"],
    &["batch=all"],
    &["view=rules", "view=rules&order=busiest", "rule=half", "view=history", "job=half.0"],
];
/// Resolves to the time since the page was asked for, once nothing on it is loading.
const SHOWN_AFTER: &str = "new Promise(done => (function look() { \
    document.querySelector('h1') && !document.body.textContent.includes('Loading…') \
    ? done(performance.now()) : setTimeout(look, 10) })())";

fn views(jobs: u64) -> Vec<f64> {
    let (daemon, sink, is_done) = (Daemon::with_http(), Sink::start(None), AtomicBool::new(false));
    fill(&daemon, jobs);
    let url = |query| format!("http://{}/ui?{query}", daemon.http_address());
    let browser = Browser::open(&url("view=rules"));
    daemon.client().ok(&format!("RULE SET tick tick. http POST http://{}/", sink.address()));
    let shown_after = |query: &&'static str| {
        browser.visit("about:blank");
        // For the daemon to end what the last view has asked.
        thread::sleep(Duration::from_secs(1));
        browser.visit(&url(query));
        let ms = browser.eval(SHOWN_AFTER).as_f64().unwrap();
        assert!(!browser.text("main").contains("cannot be shown"), "{query}");
        eprintln!("  {ms:5.0} ms: ?{query}");
        ms
    };
    let mut figures = thread::scope(|scope| {
        scope.spawn(|| {
            let mut ticker = daemon.client();
            for n in (0..).take_while(|_| !is_done.load(Relaxed)) {
                ticker.ok(&format!("SET tick.{n} +200ms"));
                thread::sleep(Duration::from_millis(10));
            }
        });
        let figures = VIEWS.map(|queries| queries.iter().map(shown_after).fold(0.0, f64::max));
        is_done.store(true, Relaxed);
        figures.to_vec()
    });
    figures.push(sink.lateness_ns().into_iter().max().unwrap() as f64 / 1e6);
    figures
}

/// There is a rule for each hundred jobs. One more has half of the jobs, and those are due. All have a payload.
fn fill(daemon: &Daemon, jobs: u64) {
    let (mut client, rules) = (daemon.client(), jobs / 100);
    client.all_ok(
        (0..rules)
            .map(|n| format!("RULE SET r{n} r{n}. worker"))
            .chain(["RULE SET half half. worker".into()]),
    );
    client.all_ok((0..jobs).map(|n| {
        let number = n * 7919 % jobs;
        let (id, time) = match number % 2 {
            0 => (format!("half.{number}"), format!("@{}", 1_700_000_000 + n)),
            _ => (format!("r{}.{number}", number / 2 % rules), format!("+{}s", 3600 + n)),
        };
        format!("SET {id} {time} batch=all json={{\"customer\":{n},\"text\":\"{n:075}\"}}")
    }));
    for claim in
        (0..10).flat_map(|_| client.list("CLAIM half max=100 lease=1h")).collect::<Vec<_>>().iter().step_by(2)
    {
        let claim: serde_json::Value = serde_json::from_str(claim).unwrap();
        client.ok(&format!("FAIL {} error=broken", claim["token"].as_str().unwrap()));
    }
}
