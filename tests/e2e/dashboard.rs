//! The dashboard, in a real browser.

use serde_json::json;

use crate::{
    FAR_NS, assert_mentions,
    support::{
        Browser, Daemon, Signal,
        browser::{ENTER, ESCAPE, TAB},
        free_port, quoted, wait_until,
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
    let mut daemon = Daemon::with_config(&format!("http.listen = '127.0.0.1:{}'", free_port()));
    let mut client = daemon.client();
    client.all_ok((0..5000).map(|n| format!("SET far.{n:04}.{} {FAR_NS}", "long".repeat(15))));
    client.ok("SET unmatched now");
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
