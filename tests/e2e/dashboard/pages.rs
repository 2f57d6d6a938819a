//! The pages of a job, a rule and a batch, and the history.

use super::*;
use crate::{
    WHILE_HELD, assert_mentions,
    support::{browser::ENTER, quoted, wait_until},
};

#[test]
#[ignore = "needs Chromium"]
fn users_text_stays_text_and_json_stays_as_it_is_stored() {
    const ID: &str = "x.<img src=x onerror=alert(1)>/é?#&job=y";
    let daemon = Daemon::with_http();
    let (mut client, id) = (daemon.client(), quoted(ID));
    client.ok(&format!("RULE SET {id} x. worker"));
    let payload = r#"{"2":"<script>","1":10.50,"n":[0.1234567890123456789012,12345678901234567890,1e3,{}],"s":"a\",}"}"#;
    client.ok(&format!("SET {id} now batch={id} json={payload}"));
    let token = claim(&mut client, &id);
    client.ok(&format!("DONE {token} output=<b>out</b> result=[1.0]"));

    let browser = open(&daemon, "?view=all");
    browser.click(&link_to(ID));
    browser.wait_for_text("#history", "<b>out</b>");
    let compact = |card: &str| browser.text(card).replace(['\n', ' '], "");
    assert_eq!([compact("#payload pre"), compact("#result pre"), browser.text("h1")], [payload, "[1.0]", ID]);
    for (link, shown) in [
        ("#flow a", "#batch"),
        ("#jobs tbody a", "#job"),
        ("#job a", "#rule"),
        ("#history tbody a", "#entry"),
    ] {
        browser.click(link);
        wait_until(shown, || !browser.text(shown).is_empty() && browser.text("h1") == ID);
        assert_eq!(browser.eval("document.querySelectorAll('body b, body script, main img').length"), 0);
    }
    let outside =
        "performance.getEntriesByType('resource').filter(e => !e.name.startsWith(location.origin)).length";
    assert_eq!((browser.eval(outside), browser.errors()), (json!(0), vec![]));
}

#[test]
#[ignore = "needs Chromium"]
fn output_opens_at_its_end_without_codes_and_a_selection_stays() {
    let daemon = Daemon::setup().config(HTTP).file("hold", "").start();
    let mut client = daemon.client();
    client.shell_rule(
        "long",
        &format!("seq 2000; printf '10%%\\r\\033[31mred\\033[0m\\n'; {WHILE_HELD}; seq 7000 9000; sleep 600"),
    );
    client.ok("SET long now");
    let browser = open(&daemon, "?job=long");
    browser.wait_for_text("#live pre", "2000\nred");
    browser.wait_for_text("#live", "The start of this output was cut");
    let is_at_end = "[document.querySelector('#live pre')].every(e => \
        Math.abs(e.getBoundingClientRect().bottom - e.parentNode.getBoundingClientRect().bottom) < 2 && e.offsetHeight > 1000)";
    assert_eq!(browser.eval(is_at_end), true);

    browser.eval("[document.querySelector('#live pre').firstChild].map(t => getSelection().setBaseAndExtent(t, t.length - 8, t, t.length))");
    std::fs::remove_file(daemon.path("hold")).unwrap();
    wait_until("more output", || client.send("SHOW long").contains("9000"));
    client.ok("CANCEL long");
    browser.wait_for_text("#attempts", "cancelled");
    assert_eq!(browser.eval("getSelection().toString()"), "2000\nred");
    browser.eval("getSelection().removeAllRanges()");
    browser.wait_for_text("#attempts pre", "8999\n9000");
    browser.wait_for_text("#attempts", "The start of this output was cut");
}

#[test]
#[ignore = "needs Chromium"]
fn a_job_gives_the_one_reason_why_it_waits() {
    let daemon = Daemon::with_http();
    let mut client = daemon.client();
    let setup = "RULE SET busy busy. worker\nRULE SET idle idle. worker\nRULE SET off off. worker\nPAUSE off\n\
        RULE SET one one. concurrency=1 direct sleep 600\nSET one.1 now\nSET one.2 now\nSET busy.1 now\nSET busy.2 now\n\
        SET idle.1 now\nSET off.1 now\nSET idle.paused now\nPAUSE JOB idle.paused\nSET idle.after now needs=busy.1\nSET stray now";
    client.all_ok(setup.lines().map(String::from));
    claim(&mut client, "busy");
    let browser = open(&daemon, "");
    for (id, reason, link) in [
        ("busy.2", "Its rule busy has workers, and they are all busy", json!("ui?rule=busy")),
        ("idle.1", "Its rule idle has no worker that asks", json!("ui?rule=idle")),
        ("off.1", "Its rule off is paused", json!("ui?rule=off")),
        ("idle.paused", "The job is paused", json!(null)),
        ("one.2", "as many attempts under way as its limit allows", json!("ui?rule=one")),
        ("idle.after", "It needs busy.1, which has not finished", json!("ui?job=busy.1")),
        ("stray", "None of the rules matches its id", json!("ui?view=rules")),
    ] {
        browser.visit(&url(&daemon, &format!("?job={id}")));
        browser.wait_for_text("#job dd", reason);
        assert_eq!(
            browser.eval("document.querySelector('#job dd').querySelector('a')?.getAttribute('href')"),
            link
        );
    }
    client.ok("SET idle.spread now every=1000d jitter=999d");
    browser.visit(&url(&daemon, "?job=idle.spread"));
    browser.wait_for_text("#job", "With jitter\nin ");
    browser.click("#to-rules");
    browser.wait_for_text("#rules", "no worker is asking");
    assert_eq!(browser.text("#rules").matches("no worker is asking").count(), 1);
}

#[test]
#[ignore = "needs Chromium"]
fn the_history_tells_why_an_old_run_failed_also_once_the_job_is_gone() {
    let daemon = Daemon::with_http();
    let mut client = daemon.client();
    client.all_ok(["RULE SET all \"\" worker", "SET nightly now every=1d"].map(String::from));
    for run in 0..25 {
        let token = claim(&mut client, "all");
        client.ok(&if run == 2 {
            format!("FAIL {token} error=refused output=no-route")
        } else {
            format!("DONE {token}")
        });
        client.ok("RUN nightly");
    }
    let browser = open(&daemon, "?job=nightly");
    browser.wait_for_text("#strip", "24 succeeded, 1 failed · typically");
    browser.click("#strip a.failed:nth-child(3)");
    browser.wait_for_text("#output", "no-route");

    client.ok("REMOVE nightly");
    browser.click(&link_to("nightly"));
    browser.wait_for_text("#job", "There is no job with this id now");
    browser.wait_for_text("#history", "removed");
    browser.click("#history .links a");
    browser.wait_for_text("#history", "no-route");
    assert_eq!(listed(&browser, "#history").len(), 1);

    browser.click("#to-history");
    browser.click("#event [value=attempt]");
    browser.click(&labelled("Older entries"));
    wait_until("the second page", || listed(&browser, "#history").len() == 5);
    browser.fill("#rule", &format!("other{ENTER}"));
    browser.wait_for_text("#history", "No entry matches");
    assert_eq!(browser.eval("location.search"), "?view=history&event=attempt&rule=other");
}

#[test]
#[ignore = "needs Chromium"]
fn a_rule_shows_its_load_and_a_batch_its_progress() {
    let daemon = Daemon::with_config(&format!("{HTTP}\nhistory.retain = 0"));
    let mut client = daemon.client();
    client.ok("RULE SET mail mail. concurrency=8 key_concurrency=4 worker");
    client.all_ok((0..4).map(|n| format!("SET mail.acme.{n} 2020-01-01 batch=welcome priority=3")));
    client.ok("SET report now needs_batch=welcome");
    let tokens = [claim(&mut client, "mail"), claim(&mut client, "mail")];
    client.all_ok([
        format!("DONE {}", tokens[0]),
        format!(r#"EXTEND {} progress={{"done":3,"total":10}}"#, tokens[1]),
    ]);

    let browser = open(&daemon, "?rule=mail");
    browser.wait_for_text("#workers", "ada");
    assert_mentions(&browser.text("#figure-backlog"), &["2", "the oldest was due", "y ago"]);
    assert_mentions(&browser.text("#figure-limit"), &["8", "set by its concurrency"]);
    assert_mentions(&browser.text("#history"), &["turned off"]);
    browser.click("#keys a");
    wait_until("the key's backlog", || listed(&browser, "#jobs") == ["mail.acme.2", "mail.acme.3"]);

    browser.visit(&url(&daemon, "?batch=welcome"));
    browser.wait_for_text("#batch", "1 of 4 jobs finished");
    assert_eq!(
        browser.eval("[document.querySelector('#batch .bar')].map(e => [e.ariaValueNow, e.ariaValueMax])[0]"),
        json!(["1", "4"])
    );
    browser.click("#batch .triggered");
    wait_until("the running member", || listed(&browser, "#jobs") == ["mail.acme.1"]);
    browser.click(&link_to("mail.acme.1"));
    browser.wait_for_text("#live", "3 of 10");
    assert_mentions(&browser.text("#job"), &["Priority\n3"]);
    browser.click(&link_to("welcome"));
    browser.click(&link_to("report"));
    browser.wait_for_text("#job", "It needs the batch welcome");
    assert_eq!(browser.errors(), [""; 0]);
}
