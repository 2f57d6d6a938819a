//! Lists, their counts, and keeping one's place in them.

use super::*;
use crate::{
    FAR_NS, assert_mentions,
    support::{quoted, wait_until},
};

#[test]
#[ignore = "needs Chromium"]
fn the_place_is_in_the_url_and_every_filter_shows() {
    let daemon = Daemon::with_http();
    let mut client = daemon.client();
    client.all_ok((0..500).map(|n| format!("SET far.{n:03} {FAR_NS}")).chain(["SET other +1h".into()]));
    let browser = Browser::open(&format!("http://{}/?job=other", daemon.http_address()));
    browser.wait_for_text("h1", "other");

    browser.click("#to-jobs");
    browser.wait_for_text("#total", "of 501 jobs");
    browser.fill("#prefix", "far. ");
    browser.wait_for_text("#total", "1–20 of 500 jobs");
    assert_eq!(browser.text("#tab-all .badge"), "500");
    (0..4).for_each(|_| browser.click(&labelled("Next page of jobs")));
    browser.click(&link_to("far.099"));
    browser.wait_for_text("h1", "far.099");
    browser.back();
    wait_until("the same row", || browser.focus() == "far.099");
    assert!(browser.eval("scrollY").as_f64() > Some(0.0));
    browser.reload();
    browser.wait_for_text("#total", "81–100 of 500 jobs");
    assert_eq!(browser.eval("location.search"), "?view=all&prefix=far.&page=5");

    browser.click(&labelled("Remove all"));
    browser.wait_for_text("#confirm", "Remove 500 jobs?");
    browser.back();
    browser.wait_for_none("dialog[open]");
    browser.wait_for_text("#total", "61–80 of 500 jobs");
    client.all_ok((30..500).map(|n| format!("REMOVE far.{n:03}")));
    browser.wait_for_text("#total", "21–30 of 30 jobs");

    browser.visit(&url(&daemon, "?before=1d"));
    browser.wait_for_text("#jobs", "No job matches");
    browser.click(&labelled("last ran earlier than 1d ago: drop this filter"));
    browser.wait_for_text("#total", "of 31 jobs");
    assert_eq!(browser.errors(), [""; 0]);
}

#[test]
#[ignore = "needs Chromium"]
fn a_rules_figures_lead_to_exactly_what_they_count() {
    let daemon = Daemon::setup().config(HTTP).file("broken", "").start();
    let mut client = daemon.client();
    client.ok(&format!("RULE SET sync sync. retries=0 shell {}", quoted("echo no route; test ! -e broken")));
    let setup = "RULE SET mail mail. worker\nRULE SET bulk mail.bulk. worker\nSET mail.1 now\nSET mail.2 2020-01-01\n\
        SET mail.3 now\nSET mail.later +1h\nSET mail.bulk.1 now\nSET mail.bulk.2 now\nSET sync.a now\n\
        SET healthy +1h every=1d\nCANCEL healthy";
    client.all_ok(setup.lines().map(String::from));
    client.list("CLAIM bulk worker=ada lease=1h");
    client.list("CLAIM mail worker=bob lease=1h");
    client.wait_for_status("sync.a", "failed");

    let browser = open(&daemon, "?view=failing");
    browser.wait_for_text("#jobs", "exit status 1");
    assert_eq!(
        (listed(&browser, "#jobs"), browser.text("#tab-failing .badge")),
        (vec!["sync.a".into()], "1".into())
    );
    browser.click("#tab-late");
    wait_until("the late job", || listed(&browser, "#jobs") == ["mail.2"]);
    std::fs::remove_file(daemon.path("broken")).unwrap();
    client.ok("RETRY sync.a");
    client.wait_for_status("sync.a", "executed");

    for (figure, ids) in [("2 waiting: mail", &["mail.1", "mail.3"][..]), ("1 running: mail", &["mail.2"])] {
        browser.click("#to-rules");
        browser.click(&labelled(figure));
        wait_until(figure, || listed(&browser, "#jobs") == ids);
    }
    assert_eq!(browser.text("#jobs td:nth-child(2)").lines().collect::<Vec<_>>(), ["1", "held by bob"]);
    browser.click("#to-rules");
    browser.click(&labelled("1 failures: sync"));
    browser.wait_for_text("#history", "exit status 1");
    assert_eq!(listed(&browser, "#history").len(), 1);
    browser.click("#history tbody a");
    browser.wait_for_text("#output", "no route");
    assert_mentions(&browser.text("#entry"), &["sync.a", "exit status 1"]);
    assert_eq!(browser.errors(), [""; 0]);
}

#[test]
#[ignore = "needs Chromium"]
fn the_overview_says_only_what_is_so() {
    let daemon = Daemon::with_http();
    let (mut client, browser) = (daemon.client(), open(&daemon, ""));
    browser.wait_for_text("#rules", "No rules yet");
    browser.wait_for_text("#throughput", "No attempt has ended since the daemon started");
    client.all_ok(["SET due now", "SET later +2h"].map(String::from));
    browser.wait_for_text("#timeline", "No further job falls due in the next 60m");
    assert_mentions(&browser.text("#timeline"), &["1 due and waiting", "next due in 2h"]);
    browser.click("#span [value='24h']");
    browser.wait_for_text("#timeline", "1 in this span");

    browser.click(&labelled("Hold everything"));
    browser.click(AGREE);
    browser.wait_for_text("#held", "No job starts");
    client.all_ok(["REMOVE due", "RULE SET all \"\" direct true", "SET old 2020-01-01"].map(String::from));
    browser.wait_for_text("#next", "everything is held");
    browser.wait_for_text("#figure-late strong", "1");
    browser.click(&labelled("End the hold"));
    browser.click(AGREE);
    browser.wait_for_text("#lateness", "at worst");
    assert!(browser.text("#lateness .note").ends_with(['s', 'm']), "it is not late by years");
    browser.wait_for_none("#held");
    assert_eq!(browser.errors(), [""; 0]);
}

#[test]
fn pages_hold_each_job_and_rule_once_in_every_order() {
    let daemon = Daemon::with_http();
    let (mut client, mut http) = (daemon.client(), daemon.http());
    client.all_ok(
        (0..45)
            .flat_map(|n| [format!("RULE SET r{n:02} j{n:02} worker"), format!("SET j{n:02} +{}h", 50 - n)]),
    );
    client.all_ok(["SET j44.due now".into()]);
    let mut ids = |path: &str, id: &str| -> Vec<String> {
        let pages = (1..=4).map(|page| http.get(&format!("/ui/api/{path}page={page}")).ok());
        let rows = pages.flat_map(|page| page["rows"].as_array().unwrap().clone());
        rows.map(|row| row.pointer(id).unwrap().as_str().unwrap()[1..].to_owned()).collect()
    };
    let numbers = || (0..45).map(|n| format!("{n:02}"));
    let due = || ["44.due".to_owned()].into_iter();
    assert_eq!(ids("jobs?", "/id"), Vec::from_iter(numbers().chain(due())));
    assert_eq!(ids("jobs?order=next&", "/id"), Vec::from_iter(due().chain(numbers().rev())));
    assert_eq!(ids("rules?", "/rule/id"), Vec::from_iter(numbers()));
    assert_eq!(
        ids("rules?busiest=true&", "/rule/id"),
        Vec::from_iter(numbers().skip(44).chain(numbers().take(44)))
    );
    http.get("/ui/api/jobs?order=next&page=51").refused(400, "from 1 to 50");
}
