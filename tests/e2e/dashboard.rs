//! The dashboard, in a real browser.

use serde_json::json;

use crate::{
    FAR_NS, WHILE_HELD, assert_mentions,
    support::{
        Browser, Daemon, Receiver, Signal,
        browser::{ENTER, ESCAPE, TAB},
        quoted, reserved_port, wait_until,
    },
};

const TOKENS: &str = "[token.all]\nsecret = 'all'\nnamespace = '*'\n\
    [token.a]\nsecret = 'sécret'\nnamespace = 'a.'\n[token.look]\nsecret = 'look'\nnamespace = '*'\nread_only = true";

fn open(daemon: &Daemon) -> Browser {
    Browser::open(&format!("http://{}/", daemon.http_address()))
}

fn labelled(label: &str) -> String {
    format!("[aria-label={}]", json!(label))
}

fn with_tokens() -> Daemon {
    let config = "controller.auth_file = 'auth.toml'\nhttp.listen = '127.0.0.1:0'";
    let daemon = Daemon::setup().config(config).file("auth.toml", TOKENS).start();
    let mut client = daemon.client();
    client.write("AUTH all\n");
    client.read_line();
    for space in ["a.", "b."] {
        client.shell_rule(space, "true");
        client.all_ok([format!("SET {space}soon +10m"), format!("SET {space}done now")]);
        client.wait_for_status(&format!("{space}done"), "executed");
    }
    daemon
}

#[test]
fn the_overview_keeps_to_the_tokens_namespace_and_only_the_files_are_public() {
    let daemon = with_tokens();
    let mut stranger = daemon.http();
    assert_eq!(stranger.get("/").headers["location"], "/ui");
    assert_mentions(&stranger.get("/ui").headers["content-security-policy"], &["default-src 'none'"]);
    assert_eq!([stranger.get("/ui/app.js").status, stranger.get("/ui/api/overview").status], [200, 401]);
    for (token, each) in [("sécret", 1), ("all", 2)] {
        let overview = daemon.http().with_token(token).get("/ui/api/overview?span=1h").ok();
        assert_eq!(
            overview["counts"],
            json!({"planned": each, "triggered": 0, "executed": each, "failed": 0})
        );
        assert_eq!(overview["timeline"][9], each);
        let steps = overview["recent"].as_array().unwrap();
        assert_eq!(steps.iter().map(|step| step["succeeded"].as_u64().unwrap()).sum::<u64>(), each);
    }
}

#[test]
#[ignore = "needs Chromium"]
fn jobs_are_scheduled_run_inspected_and_removed_and_text_stays_text() {
    const ID: &str = "x.<img src=x onerror=alert(1)>/é?#";
    let daemon = Daemon::with_http();
    let (mut client, browser) = (daemon.client(), open(&daemon));
    browser.wait_for_text("#jobs-empty", "No jobs yet");
    browser.wait_for_text("#rules-empty", "No rules yet");
    browser.wait_for_text("#timeline", "Nothing is planned");
    browser.screenshot("dashboard-empty");

    // Set behind its back, so that only its own refresh can show it.
    client.shell_rule("x.", "echo '<b>out</b>'; exit 3");
    browser.wait_for_text("#rules", "<b>out</b>");
    browser.click(&labelled("Pause or resume x.rule"));
    browser.wait_for_text("#rules", "paused");

    browser.click("#schedule-open");
    browser.fill("#new-id", ID);
    browser.fill("#new-payload", r#"{"big": 12345678901234567890, "tag": "<script>"}"#);
    browser.fill("#new-time", &format!("soon{ENTER}"));
    browser.wait_for_text("#schedule-error", "'soon' is not a time");
    browser.screenshot("dashboard-schedule");
    assert_mentions(&browser.errors().concat(), &["400"]);
    browser.fill("#new-time", &format!("+30m{ENTER}"));
    browser.wait_for_text("#jobs", "in 30m");
    browser.wait_for_text("#timeline-note", "1 job in this span");

    browser.click(&labelled(&format!("Run now: {ID}")));
    browser.click("#confirm .danger");
    browser.wait_for_text("#timeline-note", "1 due and waiting");
    browser.click(&labelled("Pause or resume x.rule"));
    browser.wait_for_text("#count-failed", "1");
    browser.wait_for_text("#throughput-note", "1 attempt, 1 failed");
    browser.wait_for_text("#lateness-note", "at worst");
    browser.click(&labelled(&format!("Open {ID}")));
    browser.wait_for_text("#job", "exit status 3");
    assert_mentions(&browser.text("#job"), &[ID, "12345678901234567890", "<script>", "<b>out</b>"]);
    assert_eq!(
        browser.eval("document.querySelectorAll('body b, body script, main img, dialog img').length"),
        0
    );
    browser.screenshot("dashboard-job");
    browser.press(ESCAPE);

    browser.click(&labelled(&format!("Remove job {ID}")));
    browser.click("#confirm .danger");
    browser.wait_for_text("#jobs-empty", "No jobs yet");
    assert_eq!(client.send(&format!("GET {}", quoted(ID))), "ERROR");
    let outside =
        "performance.getEntriesByType('resource').filter(e => !e.name.startsWith(location.origin)).length";
    assert_eq!((browser.eval(outside), browser.errors()), (json!(0), vec![]));
}

#[test]
#[ignore = "needs Chromium"]
fn it_asks_for_a_token_and_shows_only_what_that_reaches() {
    let mut daemon = with_tokens();
    let browser = open(&daemon);
    browser.fill("#token", &format!("wrong{ENTER}"));
    browser.wait_for_text("#sign-in-error", "not valid");
    browser.screenshot("dashboard-token");
    browser.fill("#token", &format!("sécret{ENTER}"));
    browser.wait_for_text("#jobs", "a.soon");
    browser.wait_for_text("#rules", "a.rule");
    assert_eq!([browser.text("#count-planned"), browser.text("#scope")], ["1", "namespace a."]);
    assert!(!browser.text("main").contains("b."));

    browser.click("#sign-out");
    browser.wait_for_text("#sign-in", "needs a token");
    browser.fill("#token", &format!("look{ENTER}"));
    browser.wait_for_text("#jobs", "b.soon");
    assert!(!browser.text("body").contains("Remove") && browser.text("#schedule-open").is_empty());

    std::fs::write(daemon.path("auth.toml"), TOKENS.replace("'look'", "'changed'")).unwrap();
    daemon.signal(Signal::HUP);
    browser.wait_for_text("#sign-in-error", "not valid");
    assert_eq!(browser.text("main"), "");
}

#[test]
#[ignore = "needs Chromium"]
fn it_filters_and_pages_by_keyboard_fits_a_phone_and_outlives_a_restart() {
    let mut daemon = Daemon::with_config(&format!("http.listen = '127.0.0.1:{}'", reserved_port()));
    let mut client = daemon.client();
    client.all_ok((0..5000).map(|n| format!("SET far.{n:04}.{} {FAR_NS}", "long".repeat(15))));
    client.all_ok(["SET unmatched +1h", "CANCEL unmatched"].map(String::from));
    let browser = open(&daemon);
    browser.wait_for_text("#count-planned", "5,000");
    browser.wait_for_text("#jobs", "far.0019");

    let focused = || browser.eval("document.activeElement.ariaLabel ?? ''");
    let tab_to = |label: &str| wait_until(label, || focused() == label || (browser.press(TAB), false).1);
    tab_to("Id starts with");
    browser.press("far.12");
    browser.wait_for_text("#jobs", "far.1200");
    tab_to("Next jobs");
    browser.press(ENTER);
    browser.wait_for_text("#jobs", "far.1239");
    assert_eq!(
        (focused(), browser.eval("document.querySelector('#jobs').rows.length")),
        (json!("Next jobs"), json!(20))
    );

    browser.emulate(360, 1400, "dark");
    assert_eq!(browser.eval("document.documentElement.scrollWidth <= innerWidth"), true);
    assert_eq!(browser.eval("getComputedStyle(document.body).backgroundColor"), "rgb(17, 20, 27)");
    browser.screenshot("dashboard-phone");
    tab_to("Show failed jobs");
    browser.press(ENTER);
    browser.wait_for_text("#jobs-empty", "No job matches");
    browser.fill("#prefix", "u");
    browser.wait_for_text("#jobs", "unmatched");

    daemon.kill();
    browser.wait_for_text("#trouble", "cannot be reached");
    daemon.restart();
    wait_until("the banner to go", || browser.text("#trouble").is_empty());
}

#[test]
#[ignore = "needs Chromium"]
fn an_incident_is_handled_from_the_page() {
    let (daemon, receiver) =
        (Daemon::setup().config("http.listen = '127.0.0.1:0'").file("hold", "").start(), Receiver::plain());
    let mut client = daemon.client();
    client.ok(&format!("RULE SET mail mail. retries=0 http POST http://{}/", receiver.address()));
    client.ok(&format!(
        "RULE SET backup backup. concurrency=1 shell {}",
        quoted(&format!("echo one; {WHILE_HELD}; echo two; sleep 600"))
    ));
    receiver.set_outage(true);
    client.all_ok((0..30).map(|n| format!("SET mail.{}.{n} now", ["a", "b"][n % 2])));
    client.all_ok(["SET backup.db 0", "SET backup.files now", "SET report +1h"].map(String::from));
    wait_until("the failures", || client.stat("jobs_failed") == "30");
    receiver.set_outage(false);

    let browser = Browser::open(&format!("http://{}/ui?view=failing&prefix=mail.a.", daemon.http_address()));
    browser.wait_for_text("#jobs", "HTTP status 503");
    browser.wait_for_text(&labelled("30 failures: mail"), "30");
    assert_eq!(
        (browser.eval("prefix.value"), browser.eval("jobs.rows.length")),
        (json!("mail.a."), json!(15))
    );
    browser.click(&labelled("Retry all that match"));
    browser.wait_for_text("#confirm", "Retry 15 jobs?");
    browser.screenshot("dashboard-confirm");
    browser.press(ESCAPE);
    browser.click(&labelled("Retry all that match"));
    assert_eq!(client.stat("jobs_failed"), "30");
    browser.click("#confirm .danger");
    browser.wait_for_text("#jobs-empty", "No job matches");
    wait_until("the retries", || client.stat("jobs_executed") == "15");

    browser.click(&labelled("1 pending: backup"));
    browser.click(&labelled("Open backup.files"));
    browser.wait_for_text("#job", "as many attempts under way as it may");
    browser.eval("history.back()");
    browser.click(&labelled("Running jobs view"));
    browser.wait_for_text("#jobs", "one");
    browser.screenshot("dashboard-running");
    browser.click(&labelled("Open backup.db"));
    browser.wait_for_text("#live", "one");
    assert_eq!(browser.eval("location.search"), "?view=running&prefix=backup.&job=backup.db");
    std::fs::remove_file(daemon.path("hold")).unwrap();
    browser.wait_for_text("#live", "two");
    browser.screenshot("dashboard-live");
    browser.click(&format!("#job {}", labelled("Cancel backup.db")));
    browser.click("#confirm .danger");
    browser.wait_for_text("#job", "cancelled");
    browser.wait_for_text("#job-actions", "Retry");
    assert_eq!(browser.errors(), Vec::<String>::new());
}

#[test]
#[ignore = "needs Chromium"]
fn it_reads_times_as_it_shows_them_and_offers_nothing_that_cannot_be_done() {
    let config = "controller.auth_file = 'auth.toml'\nhttp.listen = '127.0.0.1:0'\nrules.dir = 'rules'";
    let rules = "[[rule]]\nid = 'filed'\npattern = ''\nrunner = 'direct'\nargs = ['true']";
    let setup = Daemon::setup().config(config).file("auth.toml", TOKENS).file("rules/all.toml", rules);
    let daemon = setup.start();
    let browser = open(&daemon);
    browser.set_zone("Asia/Tokyo");
    browser.fill("#token", &format!("sécret{ENTER}"));
    browser.wait_for_text("#rules-empty", "This token sees no rule");
    assert!(!browser.text("#rules-empty").contains("No rules yet"));
    for (id, repeat) in [("a.once", ""), ("a.cron", "0 9 * * *")] {
        browser.click("#schedule-open");
        browser.wait_for_text("#schedule", "in Asia/Tokyo");
        browser.fill("#new-id", id);
        browser.fill("#new-repeat", repeat);
        browser.fill("#new-time", &format!("2090-04-10 09:00{ENTER}"));
        browser.wait_for_text("#jobs", id);
        let job = daemon.http().with_token("all").get(&format!("/jobs/{id}")).ok();
        assert_eq!(job["execution_at"], "2090-04-10T00:00:00Z");
    }
    browser.click("#sign-out");
    browser.wait_for_text("#sign-in", "needs a token");
    browser.fill("#token", &format!("all{ENTER}"));
    browser.wait_for_text("#rules", "from a file");
    assert!(browser.text("#rules").contains("Pause") && !browser.text("#rules").contains("Remove"));
}

#[test]
#[ignore = "needs Chromium"]
fn recurring_jobs_get_their_options_and_are_paused_and_workers_are_named() {
    let setup = Daemon::setup().config("http.listen = '127.0.0.1:0'\nrules.dir = 'rules'");
    let daemon = setup.file("rules/a.toml", "[[job]]\nid = 'filed'\ncron = '@yearly'").start();
    let (mut client, browser) = (daemon.client(), open(&daemon));
    browser.wait_for_text("#jobs", "from a file");
    assert!(!browser.text("#jobs").contains("Remove"));
    browser.click(&labelled("Pause job filed"));
    browser.wait_for_text("#jobs", "paused");
    browser.click(&labelled("Resume job filed"));
    browser.wait_for_text("#jobs", "planned");

    browser.click("#schedule-open");
    browser.fill("#new-id", "own");
    browser.fill("#new-repeat", "1d");
    browser.click("#new-missed [value=skip]");
    browser.fill("#new-jitter", &format!("5m{ENTER}"));
    browser.wait_for_text("#jobs", "every 1d · jitter 5m · missed: skip");

    client.all_ok(["RULE SET mail mail. worker".into(), "SET mail.1 now".into()]);
    browser.wait_for_text("#rules", "no worker is asking");
    client.list("CLAIM mail worker=ada");
    browser.click(&labelled("Running jobs view"));
    browser.wait_for_text("#jobs", "held by ada");
    assert_eq!(browser.errors(), Vec::<String>::new());
}
