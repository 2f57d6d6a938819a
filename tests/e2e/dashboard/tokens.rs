//! What a token sees.

use super::*;
use crate::{
    assert_mentions,
    support::{
        Signal,
        browser::{ENTER, ESCAPE},
    },
};

const TOKENS: &str = "[token.all]\nsecret = 'all'\nnamespace = '*'\n\
    [token.a]\nsecret = 'sécret'\nnamespace = 'a.'\nmax_jobs = 50\n\
    [token.c]\nsecret = 'c'\nnamespace = 'c.'\n\
    [token.look]\nsecret = 'look'\nnamespace = '*'\nread_only = true";

fn with_tokens() -> Daemon {
    let daemon = Daemon::setup()
        .config(HTTP)
        .config("controller.auth_file = 'auth.toml'")
        .file("auth.toml", TOKENS)
        .start();
    let mut client = daemon.client();
    client.write("AUTH all\n");
    client.read_line();
    client.ok("RULE SET wide \"\" worker");
    for space in ["a.", "b."] {
        client.shell_rule(space, "true");
        client.all_ok([format!("SET {space}soon +10m"), format!("SET {space}done now")]);
        client.wait_for_status(&format!("{space}done"), "executed");
    }
    daemon
}

#[test]
fn the_pages_data_keeps_to_the_tokens_namespace_and_only_its_files_are_public() {
    let daemon = with_tokens();
    let mut stranger = daemon.http();
    assert_eq!(stranger.get("/").headers["location"], "/ui");
    assert_mentions(&stranger.get("/ui").headers["content-security-policy"], &["default-src 'none'"]);
    assert_eq!(stranger.get("/ui/app.js").status, 200);
    for path in ["node", "jobs", "jobs/a.soon", "plan", "rules", "rules/a.rule"] {
        assert_eq!(stranger.get(&format!("/ui/api/{path}")).status, 401);
    }
    for (token, each) in [("sécret", 1), ("all", 2)] {
        let page = daemon.http().with_token(token).get("/ui/api/jobs?span=1h").ok();
        assert_eq!(
            page["by_status"],
            json!({"planned": each, "triggered": 0, "executed": each, "failed": 0})
        );
        assert_eq!(page["charts"]["timeline"][9], each);
        let steps = page["charts"]["recent"].as_array().unwrap();
        assert_eq!(steps.iter().map(|step| step["succeeded"].as_u64().unwrap()).sum::<u64>(), each);
    }
    let mut http = daemon.http().with_token("sécret");
    for path in ["/ui/api/jobs/b.soon", "/ui/api/rules/wide", "/ui/api/jobs?rule=wide", "/jobs?rule=b.rule"] {
        http.get(path).refused(403, "namespace");
    }
    assert_eq!(http.get("/ui/api/jobs?prefix=b.").ok()["total"], 0);
    let rules = http.get("/ui/api/rules").ok();
    assert_eq!(json!([rules["total"], rules["rows"][0]["successor"]]), json!([1, ""]));
    let node = daemon.http().with_token("c").get("/ui/api/node").ok();
    assert_eq!(json!([node["quotas"], node["memory"]]), json!([[], null]));
}

#[test]
#[ignore = "needs Chromium"]
fn it_shows_only_what_the_present_token_reaches() {
    let mut daemon = with_tokens();
    let browser = open(&daemon, "");
    browser.fill("#token", &format!("wrong{ENTER}"));
    browser.wait_for_text("#token-note", "not valid");
    assert_eq!(browser.accessibility_faults(), json!([]));
    browser.fill("#token", &format!("sécret{ENTER}"));
    browser.wait_for_text("#quota", "2 of 50");
    browser.wait_for_text("#rules", "a.rule");
    assert_eq!([browser.text("#figure-planned strong"), browser.text("#scope")], ["1", "namespace a."]);
    assert!(!browser.text("main").contains("b.") && !browser.text("main").contains("Hold"));
    browser.visit(&url(&daemon, "?job=b.soon"));
    browser.wait_for_text("#job", "must start with 'a.', this token's namespace");

    browser.click("#to-jobs");
    browser.wait_for_text("#jobs", "a.soon");
    browser.click("#schedule-open");
    browser.fill("#new-id", &format!("a.draft{ESCAPE}"));
    std::fs::write(daemon.path("auth.toml"), TOKENS.replace("sécret", "changed")).unwrap();
    daemon.signal(Signal::HUP);
    browser.wait_for_text("#token-note", "not valid");
    let has_trace = "/a[.](soon|draft)/.test(document.body.outerHTML + [...document.querySelectorAll('input')].map(e => e.value))";
    assert_eq!(browser.eval(has_trace), false);
    browser.fill("#token", &format!("c{ENTER}"));
    browser.wait_for_text("#jobs", "No jobs yet");
    browser.click("#schedule-open");
    browser.wait_for_text("#plan", "It is set for");
    assert_eq!(browser.eval(has_trace), false);
    browser.press(ESCAPE);
    browser.click("#to-rules");
    browser.wait_for_text("#rules", "This token sees no rule");

    browser.click("#sign-out");
    browser.fill("#token", &format!("look{ENTER}"));
    for (query, text) in [("?view=all", "b.soon"), ("?rule=wide", "Definition"), ("?job=a.soon", "Details")] {
        browser.visit(&url(&daemon, query));
        browser.wait_for_text("main", text);
        let buttons = "[...document.querySelectorAll('#app button:not(.pager *)')].map(e => e.innerText)";
        assert_eq!(browser.eval(buttons), json!(["Sign out"]));
    }
}
