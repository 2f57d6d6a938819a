//! By keyboard, on narrow screens, in dark mode, and as axe-core sees it.

use super::*;
use crate::support::{
    browser::{DOWN, ENTER, ESCAPE, TAB},
    wait_until,
};

#[test]
#[ignore = "needs Chromium"]
fn the_focus_follows_the_action() {
    let daemon = Daemon::with_http();
    let mut client = daemon.client();
    client.all_ok((0..60).map(|n| format!("SET job.{n:02} +1h every=1d")).chain(["SET other +1h".into()]));
    let browser = open(&daemon, "");
    browser.wait_for_text("#next", "job.00");
    let tab_to = |label: &str| {
        let is_reached = (0..12).any(|_| (browser.press(TAB), browser.focus() == label).1);
        assert!(is_reached, "{label} is more than 12 presses away");
    };
    let expect_focus = |label: &str| wait_until(label, || browser.focus() == label);
    tab_to("Jobs");
    browser.press(ENTER);
    expect_focus("Jobs");
    browser.wait_for_text("#total", "61 jobs");
    browser.press("/job.");
    browser.wait_for_text("#total", "60 jobs");
    tab_to("Next page of jobs");
    browser.press(ENTER);
    browser.wait_for_text("#jobs", "job.20");
    expect_focus("Next page of jobs");
    browser.press(&[TAB, DOWN, DOWN].concat());
    expect_focus("job.22");

    tab_to("Pause job.22");
    browser.press(ENTER);
    expect_focus("Resume job.22");
    tab_to("Remove job.22");
    for keys in [ESCAPE.to_owned(), [TAB, ENTER].concat()] {
        browser.wait_for_none("tbody [aria-disabled]");
        expect_focus("Remove job.22");
        browser.press(ENTER);
        expect_focus("Go back");
        browser.press(&keys);
    }
    expect_focus("job.23");
    browser.press(ENTER);
    wait_until("the job's heading", || browser.eval("document.activeElement.matches('h1')") == true);
    tab_to("Remove job.23");
    browser.press("/other");
    browser.wait_for_text("#total", "1 job");
    browser.press(ENTER);
    browser.wait_for_text("h1", "other");
    assert_eq!(browser.errors(), [""; 0]);
}

#[test]
#[ignore = "needs Chromium"]
fn every_view_fits_narrow_screens_and_passes_axe() {
    let daemon = Daemon::with_http();
    let (mut client, long) = (daemon.client(), format!("bad.{}", "long".repeat(30)));
    client.shell_rule("bad.", "seq 2000; exit 3");
    let setup = format!(
        "RULE SET mail mail. key_concurrency=1 worker\nSET {long} now every=1d json=[\"{long}\"]\nSET bad.once now batch=b\n\
         SET mail.a.1 2020-01-01 batch=b\nSET mail.a.2 2020-01-01\nSET mail.a.3 now\nSET mail.after now needs=mail.a.1"
    );
    client.all_ok(setup.lines().map(String::from));
    client.list("CLAIM mail worker=ada lease=1h");
    wait_until("the failures", || client.list("QUERY failing=true").len() == 2);
    let job = format!("?job={long}");
    let views = [
        ("overview", "", "#next tbody tr", ""),
        ("jobs", "?view=all&before=%2B1d", "#jobs tbody tr", ""),
        ("running", "?view=running", "#jobs tbody tr", ""),
        ("job", &job, "#strip a", ""),
        ("flow", "?job=mail.after", "#flow", ""),
        ("rules", "?view=rules", "#rules tbody tr", ""),
        ("rule", "?rule=mail", "#keys tbody tr", ""),
        ("batch", "?batch=b", "#jobs tbody tr", ""),
        ("history", "?view=history", "#history tbody tr", ""),
        ("schedule", "", "#schedule[open] #plan strong", "#schedule-open"),
        ("options", "?rule=mail", "#rule-form[open]", "#edit"),
        ("question", "?view=failing", "#confirm[open]", "[aria-label='Remove all']"),
    ];
    let browser = open(&daemon, "");
    for (name, query, part, button) in views {
        browser.visit(&url(&daemon, query));
        if !button.is_empty() {
            browser.click(button);
        }
        wait_until(name, || {
            !browser.text("main").contains("Loading")
                && browser.eval(&format!("!!document.querySelector('{part}')")) == true
        });
        for (width, scheme) in [(360, "dark"), (768, "dark"), (1200, "light")] {
            browser.emulate(width, 740, scheme);
            let page = browser.eval("[document.documentElement.scrollWidth <= document.documentElement.clientWidth, getComputedStyle(document.body).backgroundColor]");
            assert_eq!(
                page,
                json!([true, if scheme == "dark" { "rgb(17, 20, 27)" } else { "rgb(245, 246, 249)" }]),
                "{name} at {width}"
            );
            if query.starts_with("?view") {
                // The first row is on the screen, and its link has one line.
                let link = "document.querySelector('tbody a').getBoundingClientRect()";
                assert_eq!(
                    browser.eval(&format!("{link}.bottom < innerHeight && {link}.height < 25")),
                    true,
                    "{name} at {width}"
                );
            }
            if width != 768 {
                assert_eq!(browser.accessibility_faults(), json!([]), "{name} at {width}");
            }
            browser.screenshot(&format!("dashboard-{name}-{width}"));
        }
    }
    assert_eq!(browser.errors(), [""; 0]);
}
