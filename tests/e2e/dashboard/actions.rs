//! Buttons do what they showed, once, or say why not.

use super::*;
use crate::{
    assert_mentions,
    support::{Signal, wait_until},
};

fn fail(client: &mut Client, id: &str) {
    client.ok(&format!("SET {id} now"));
    let token = claim(client, "all");
    client.ok(&format!("FAIL {token} error=broken"));
}

fn with_workers() -> (Daemon, Client) {
    let daemon =
        Daemon::setup().config(HTTP).config("rules.dir = 'rules'").file("rules/none.toml", "").start();
    let mut client = daemon.client();
    client.ok("RULE SET all \"\" worker");
    (daemon, client)
}

fn label_under_pointer(browser: &Browser) -> Value {
    browser.eval("document.querySelector('button:hover')?.ariaLabel")
}

#[test]
#[ignore = "needs Chromium"]
fn a_cancel_takes_only_the_run_that_was_shown() {
    let (daemon, mut client) = with_workers();
    client.ok("SET nightly now every=1d");
    let (token, browser) = (claim(&mut client, "all"), open(&daemon, "?job=nightly"));
    browser.click(&labelled("Cancel nightly"));
    browser.wait_for_text("#confirm", "Cancel the current run of nightly?");
    client.ok(&format!("DONE {token}"));
    let planned = client.send("GET nightly");
    browser.click(AGREE);
    browser.wait_for_text("#news", "Nothing was changed. That run has ended");
    assert_eq!(client.send("GET nightly"), planned);

    client.ok("RUN nightly");
    let token = claim(&mut client, "all");
    browser.wait_for_none(&labelled("Run now: nightly"));
    browser.point_at(&labelled("Cancel nightly"));
    client.ok(&format!("DONE {token}"));
    browser.wait_for_text("#page-actions", "Run now");
    assert_eq!(label_under_pointer(&browser), "Cancel nightly");
    browser.click_here(1);
    point_away(&browser);
    browser.wait_for_none(&labelled("Cancel nightly"));
    assert_eq!((browser.text("#confirm"), client.send("GET nightly")), (String::new(), planned.clone()));

    browser.click(&labelled("Skip the next run of nightly"));
    browser.click(AGREE);
    browser.wait_for_text("#news", "Skipped the next run");
    assert_ne!(client.send("GET nightly"), planned);
}

#[test]
#[ignore = "needs Chromium"]
fn a_double_click_acts_once_and_no_refresh_moves_a_button() {
    let (daemon, mut client) = with_workers();
    ["a", "b"].into_iter().for_each(|id| fail(&mut client, id));
    client.ok("SET daily +1h every=1d");
    let browser = open(&daemon, "?view=failing");
    browser.point_at(&labelled("Retry b"));
    fail(&mut client, "c");
    browser.wait_for_text("#jobs .held", "This list has changed");
    assert_eq!((label_under_pointer(&browser), browser.text("#total")), (json!("Retry b"), "3 jobs".into()));
    browser.click_here(2);
    browser.wait_for_text("#total", "2 jobs");
    assert_eq!(browser.text("#news"), "b is planned again.");
    point_away(&browser);
    wait_until("the list to follow", || listed(&browser, "#jobs") == ["c", "a"]);

    browser.visit(&url(&daemon, "?job=daily"));
    for (button, news) in [("Pause daily", "Paused daily"), ("Run now: daily", "runs once it is resumed")] {
        point_away(&browser);
        browser.wait_for_none("[data-gone]");
        browser.point_at(&labelled(button));
        browser.click_here(2);
        browser.wait_for_text("#news", news);
    }
    browser.click("#schedule-open");
    browser.fill("#new-id", "new");
    browser.point_at("#schedule .primary");
    browser.click_here(2);
    browser.wait_for_text("#news", "Scheduled new");
    let changes = daemon.http().get("/history?event=retried,paused,resumed,run,replaced").ok();
    let changes = changes["entries"].as_array().unwrap().iter().map(|entry| entry["event"].clone());
    assert_eq!(Vec::from_iter(changes), ["run", "paused", "retried"]);
    assert_eq!(browser.errors(), [""; 0]);
}

#[test]
#[ignore = "needs Chromium"]
fn bulk_buttons_say_what_they_do_to_recurring_jobs_and_notice_a_changed_count() {
    let (mut daemon, mut client) = with_workers();
    std::fs::write(daemon.path("rules/jobs.toml"), "[[job]]\nid = 'filed'\ncron = '@yearly'").unwrap();
    daemon.signal(Signal::HUP);
    client.wait_for_status("filed", "planned");
    for id in ["x.daily", "x.weekly"] {
        client.ok(&format!("SET {id} now every=1d"));
        let token = claim(&mut client, "all");
        client.ok(&format!("FAIL {token}"));
    }
    let (planned, browser) = (client.list("QUERY x."), open(&daemon, "?view=failing"));
    for (button, words) in [
        ("Retry all", "2 recurring jobs are left out: as long as its schedule lasts, such a job runs again"),
        (
            "Cancel all",
            "Include 2 recurring jobs: a run that is under way is stopped, and otherwise the next run is skipped",
        ),
        ("Remove all", "Include 2 recurring jobs: the schedule of each is deleted"),
    ] {
        browser.click(&labelled(button));
        browser.wait_for_text("#confirm", words);
        assert_eq!(browser.eval("document.querySelector('#confirm .danger:enabled')"), json!(null));
        browser.click("#confirm [autofocus]");
    }

    ["x.2", "x.3"].into_iter().for_each(|id| fail(&mut client, id));
    browser.click(&labelled("Remove all"));
    browser.wait_for_text(AGREE, "Remove 2 jobs");
    fail(&mut client, "x.1");
    browser.click(AGREE);
    browser.wait_for_text("#confirm", "The number has changed from 2 to 3");
    assert_eq!(client.stat("jobs_failed"), "3");
    browser.click(AGREE);
    browser.wait_for_text("#news", "Removed 3 jobs");
    assert_eq!(client.list("QUERY x."), planned);
    browser.click(&labelled("Remove all"));
    browser.click("#confirm[open] [name=recurring]");
    browser.click(AGREE);
    browser.wait_for_text("#news", "Removed 2 jobs");

    browser.click("#tab-all");
    browser.wait_for_text("#jobs", "from a file");
    assert!(!browser.text("#jobs tbody").contains("Remove"));
    browser.click(&labelled("Remove all"));
    browser.wait_for_text("#confirm", "1 recurring job from a rule file cannot be removed here");
    assert_eq!(browser.errors(), [""; 0]);
}

#[test]
#[ignore = "needs Chromium"]
fn a_removal_says_beforehand_what_it_leaves_behind() {
    let daemon = Daemon::with_http();
    let mut client = daemon.client();
    let setup = "RULE SET slow slow. direct sleep 600\nRULE SET rare slow.rare. worker\nSET slow.1 now\nSET slow.2 now\n\
        SET slow.rare.1 +1h\nSET slow.later +1h";
    client.all_ok(setup.lines().map(String::from));
    let browser = open(&daemon, "?view=running");
    browser.wait_for_text("#total", "2 jobs");
    assert_eq!(browser.text("#jobs td:nth-child(2)"), "1");
    for (id, news) in [("slow.1", "and cancelled its attempt"), ("slow.2", "Its attempt goes on")] {
        browser.click(&labelled(&format!("Remove {id}")));
        browser.wait_for_text("#confirm", "It is running. Removing it does not stop that attempt");
        if id == "slow.2" {
            browser.click("#confirm [name=cancel]");
        }
        browser.click(AGREE);
        browser.wait_for_text("#news", news);
    }
    point_away(&browser);
    wait_until("one attempt", || listed(&browser, "#jobs") == ["slow.2"]);
    browser.click(&labelled("Cancel slow.2"));
    browser.click(AGREE);
    wait_until("no attempt", || client.stat("executions_inflight") == "0");

    browser.click("#to-rules");
    for (rule, words) in [
        ("rare", ["1 unfinished job", "goes to the rule slow"]),
        ("slow", ["2 unfinished jobs", "without a rule"]),
    ] {
        browser.click(&labelled(&format!("Remove the rule {rule}")));
        browser.wait_for_text("#confirm", &format!("Remove the rule {rule}?"));
        assert_mentions(&browser.text("#confirm"), &words);
        browser.click(AGREE);
    }
    browser.wait_for_text("#rules", "No rules yet");
}

#[test]
#[ignore = "needs Chromium"]
fn a_question_is_asked_again_if_its_job_changes_meanwhile() {
    let (daemon, mut client) = with_workers();
    client.all_ok(["SET daily now every=1d", "SET once now", "SET member +1h batch=b"].map(String::from));
    let browser = open(&daemon, "?view=all");
    browser.click(&labelled("Skip the next run of daily"));
    browser.wait_for_text("#confirm", "will not be made");
    claim(&mut client, "all");
    browser.click(AGREE);
    browser.wait_for_text("#confirm", "The job has changed since you were asked");
    assert_mentions(&browser.text("#confirm"), &["Cancel the current run of daily?", "It is running"]);
    browser.click("#confirm [autofocus]");
    assert_eq!(client.status("daily").unwrap(), "triggered");

    browser.click(&labelled("Run now: once"));
    browser.wait_for_text("#confirm", "not run at its own time");
    let token = claim(&mut client, "all");
    client.ok(&format!("DONE {token}"));
    browser.click(AGREE);
    browser.wait_for_text("#confirm", "It has finished. It runs again");
    browser.click("#confirm [autofocus]");
    assert_eq!(client.status("once").unwrap(), "executed");

    for button in ["Remove member", "Remove all"] {
        browser.click(&labelled(button));
        browser.wait_for_text("#confirm", "does not wait for a member that is removed");
        browser.click("#confirm [autofocus]");
    }
}

#[test]
#[ignore = "needs Chromium"]
fn an_attempt_is_told_from_the_job_that_has_replaced_or_left_it() {
    let (daemon, mut client) = with_workers();
    for (id, change) in [("replaced", "SET replaced +1h"), ("removed", "REMOVE removed")] {
        client.ok(&format!("SET {id} now"));
        claim(&mut client, "all");
        client.ok(change);
    }
    let browser = open(&daemon, "?view=running");
    browser.wait_for_text("#jobs", "job replaced");
    assert_mentions(&browser.text("#jobs"), &["job removed"]);
    assert_eq!(browser.text(&labelled("Remove removed")), "");
    browser.click(&labelled("Cancel all"));
    browser.wait_for_text("#confirm", "2 attempts are left out");
    browser.click("#confirm [autofocus]");
    browser.click(&labelled("Cancel replaced"));
    browser.wait_for_text("#confirm", "The new job stays as it is");
    browser.click("#confirm [name=force]");
    browser.click(AGREE);
    browser.wait_for_text("#news", "Cancelled the earlier attempt of replaced");
    assert_eq!([client.status("replaced").unwrap(), client.stat("executions_inflight")], ["planned", "1"]);
}

#[test]
#[ignore = "needs Chromium"]
fn the_last_row_of_the_last_page_stays_under_the_pointer() {
    let (daemon, mut client) = with_workers();
    (0..21).for_each(|n| fail(&mut client, &format!("job.{n}")));
    let browser = open(&daemon, "?view=failing&page=2");
    browser.point_at(&labelled("Retry job.0"));
    browser.click_here(1);
    wait_until("the retry", || browser.text("#total") == "20 jobs");
    assert_eq!(label_under_pointer(&browser), "Retry job.0");
    point_away(&browser);
    wait_until("the first page", || listed(&browser, "#jobs").len() == 20);
}
