//! The form that schedules a job, and the one that changes a rule.

use super::*;
use crate::{
    assert_mentions,
    support::{
        Receiver,
        browser::{ENTER, ESCAPE},
        now_ns, quoted, wait_for,
    },
};

#[test]
#[ignore = "needs Chromium"]
fn a_job_is_stored_for_the_instant_that_the_form_names() {
    let daemon = Daemon::with_http();
    let browser = open(&daemon, "?view=all");
    browser.set_zone("Asia/Tokyo");
    for (id, time, zone, repeat, instant) in [
        ("loose", "2090-1-5 9:00", "", "", "2090-01-05T00:00:00Z"),
        ("zoned", "2090-01-05 09:00", "America/New_York", "", "2090-01-05T14:00:00Z"),
        ("offset", "2090-01-05T09:00Z", "", "", "2090-01-05T09:00:00Z"),
        ("cron", "2090-01-05", "", "30 9 * * *", "2090-01-05T00:30:00Z"),
        ("hourly", "2090-01-05 09:00", "", "1h", "2090-01-05T00:00:00Z"),
    ] {
        browser.click("#schedule-open");
        for (field, text) in [("id", id), ("zone", zone), ("repeat", repeat), ("time", time)] {
            if !text.is_empty() {
                browser.fill(&format!("#new-{field}"), text);
            }
        }
        browser.wait_for_text("#plan", instant);
        browser.press(ENTER);
        browser.wait_for_text("#news", &format!("Scheduled {id}"));
        assert_eq!(daemon.http().get(&format!("/jobs/{id}")).ok()["execution_at"], instant);
    }
    assert_eq!(daemon.http().get("/jobs/cron").ok()["tz"], "Asia/Tokyo");

    browser.click("#schedule-open");
    browser.fill("#new-time", &format!("@{}", now_ns() / 1_000_000_000 - 60 * 3600));
    browser.fill("#new-repeat", "24h");
    for (missed, words) in [("", "It runs at once. Then"), ("all", "3 runs"), ("skip", "It first runs")] {
        browser.click(&format!("#new-missed [value='{missed}']"));
        browser.wait_for_text("#plan", words);
    }

    // An hour from now in UTC is eight hours ago in Tokyo.
    daemon.client().ok("REMOVE loose");
    let soon = jiff::Timestamp::from_second(now_ns() / 1_000_000_000 + 3600)
        .unwrap()
        .strftime("%F+%H:%M")
        .to_string();
    browser.visit(&url(&daemon, &format!("?view=history&since={soon}")));
    browser.wait_for_text("#history tbody", "loose");
    assert_eq!(browser.errors(), [""; 0]);
}

#[test]
#[ignore = "needs Chromium"]
fn a_mistake_shows_beside_its_field_and_what_was_typed_is_kept() {
    let daemon = Daemon::with_http();
    daemon.client().ok("SET taken +1h");
    let browser = open(&daemon, "");
    browser.emulate(360, 500, "light");
    browser.click("#schedule-open");
    for (field, wrong, words, right) in [
        ("id", " ", "Give the job an id", "new"),
        ("time", "soon", "'soon' is not a time; write a date such as", "+1h"),
        ("zone", "Mars", "Unknown time zone", "UTC"),
        ("repeat", "61 * * * *", "61", "1d"),
        ("jitter", "some", "'some' is not a duration", "5m"),
        ("priority", "101", "100", "7"),
        ("payload", "{to: 1}", "This is not JSON", r#"{"total": 10.50}"#),
        ("id", "taken", "A job has this id already", "new"),
    ] {
        browser.fill(&format!("#new-{field}"), wrong);
        browser.click("#schedule .primary");
        browser.wait_for_text(&format!("#new-{field}-note.mistake"), words);
        let is_in_sight = "[document.querySelector('small.mistake')].every(e => \
            e.contains(document.elementFromPoint(e.getBoundingClientRect().x + 5, e.getBoundingClientRect().bottom - 5)))";
        assert_eq!(
            browser.eval(&format!("[document.activeElement.id, {is_in_sight}]")),
            json!([format!("new-{field}"), true])
        );
        browser.fill(&format!("#new-{field}"), right);
    }
    browser.press(ESCAPE);
    browser.wait_for_none("dialog[open]");
    browser.click("#schedule-open");
    browser.click("#new-missed [value=skip]");
    browser.click("#schedule .primary");
    browser.wait_for_text("#news", "Scheduled new");
    let fields =
        [r#""total": 10.50"#, r#""every":"1d""#, r#""jitter":"5m""#, r#""missed":"skip""#, r#""priority":7"#];
    assert_mentions(&daemon.http().get("/jobs/new").body, &fields);
}

#[test]
#[ignore = "needs Chromium"]
fn a_rules_options_are_changed_and_its_secrets_kept() {
    let (daemon, receiver) = (Daemon::with_http(), Receiver::plain());
    let (mut client, secret) = (daemon.client(), "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw");
    let options =
        format!("timeout=9s secret={secret} header={} header={}", quoted("X-Key: hush"), quoted("X-Old: 1"));
    client.ok(&format!("RULE SET hook hook. {options} http POST http://ada:pw@{}/", receiver.address()));
    let browser = open(&daemon, "?rule=hook");
    browser.click("#edit");
    browser.fill("#option-backoff", &format!("soon{ENTER}"));
    browser.wait_for_text("#option-backoff-note.mistake", "'soon' is not a duration");
    assert!(!browser.eval("document.body.outerHTML").to_string().contains("hush"));
    for (option, text) in
        [("backoff", "2m"), ("timeout", " "), ("header", "X-Key: ***\nX-New: a: b"), ("retries", "4")]
    {
        browser.fill(&format!("#option-{option}"), text);
    }
    browser.press(ESCAPE);
    // The form does not undo what has been changed elsewhere meanwhile.
    daemon.http().request("PATCH", "/rules/hook", &[], r#"{"concurrency":3,"headers":{"X-Late":"1"}}"#).ok();
    browser.wait_for_text("#rule", "X-Late");
    browser.click("#edit");
    browser.click("#rule-form .primary");
    browser.wait_for_text("#news", "Changed the rule");
    let rule = daemon.http().get("/rules/hook").ok();
    assert_eq!(
        json!([rule["retries"], rule["backoff"], rule["timeout"], rule["limit"]]),
        json!([4, "2m", null, 3])
    );

    client.ok("SET hook.1 now");
    let headers = wait_for("the webhook", || receiver.requests().pop()).headers;
    assert_eq!(
        [&headers["x-key"], &headers["x-new"], &headers["authorization"]],
        ["hush", "a: b", "Basic YWRhOnB3"]
    );
    assert_eq!(
        ["webhook-signature", "x-late", "x-old"].map(|name| headers.contains_key(name)),
        [true, true, false]
    );
}
