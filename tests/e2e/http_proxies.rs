//! The API and the dashboard behind nginx, under a prefix.

use crate::{
    FAR_NS, assert_mentions,
    support::{Browser, Daemon, Http, Nginx, Response, browser::ENTER, quoted},
};

const TIDIED_IDS: [&str; 3] = ["a//b", "x/../a/b", ".."];

fn plain(daemon: &Daemon) -> Nginx {
    Nginx::start(&format!("location /ztick/ {{ proxy_pass http://{}/; }}", daemon.http_address()), None)
}

fn as_documented(daemon: &Daemon) -> Nginx {
    let recipe = include_str!("../../docs/http.md").split("```nginx").nth(1).unwrap().split("```").next();
    Nginx::start(&recipe.unwrap().replace("127.0.0.1:5680", &daemon.http_address().to_string()), None)
}

/// With the jobs that `TIDIED_IDS` name, and the one that tidying would reach instead.
fn daemon() -> Daemon {
    let daemon = Daemon::with_config("controller.token = 'secret'\nhttp.listen = '127.0.0.1:0'");
    let ids = TIDIED_IDS.into_iter().chain(["a/b"]);
    let mut client = daemon.client();
    client.write("AUTH secret\n");
    assert_eq!(client.read_line(), "OK");
    client.all_ok(ids.map(|id| format!("SET {} {FAR_NS}", quoted(id))));
    daemon
}

fn get(nginx: &Nginx, target: &str) -> Response {
    let mut http = Http::connect(([127, 0, 0, 1], nginx.port).into());
    http.write(format!(
        "GET {target} HTTP/1.1\r\nHost: localhost:{}\r\nAuthorization: Bearer secret\r\n\r\n",
        nginx.port
    ));
    http.read()
}

#[test]
#[ignore = "needs nginx"]
fn the_recipe_keeps_the_prefix_and_every_id() {
    let daemon = daemon();
    let nginx = as_documented(&daemon);
    for target in ["/ztick/", "/ztick/ui/"] {
        assert_eq!(get(&nginx, target).headers["location"], "/ztick/ui");
    }
    let first = get(&nginx, "/ztick/jobs?limit=3");
    let next = first.headers["link"].trim_start_matches('<').split('>').next().unwrap();
    assert_eq!([first.ids(), get(&nginx, next).ids()].concat(), ["..", "a//b", "a/b", "x/../a/b"]);
    for id in ["a//b", "x/../a/b"] {
        assert_eq!(get(&nginx, &format!("/ztick/jobs/{}", id.replace('/', "%2F"))).ok()["id"], id);
    }
}

#[test]
#[ignore = "needs nginx"]
fn a_plain_proxy_pass_gets_relative_redirects_and_ids_in_the_query() {
    let daemon = daemon();
    let nginx = plain(&daemon);
    assert_eq!(get(&nginx, "/ztick/").headers["location"], "ui");
    assert_eq!(get(&nginx, "/ztick/ui/").headers["location"], "../ui");
    for id in TIDIED_IDS {
        assert_eq!(get(&nginx, &format!("/ztick/jobs/-?id={id}")).ok()["id"], id);
    }
}

#[test]
#[ignore = "needs nginx and Chromium"]
fn the_dashboard_works_under_a_prefix_and_removes_the_job_that_was_meant() {
    for proxy in [plain, as_documented] {
        let daemon = daemon();
        let nginx = proxy(&daemon);
        let browser = Browser::open(&format!("http://127.0.0.1:{}/ztick/?view=all", nginx.port));
        browser.wait_for_text("#sign-in", "needs a token");
        assert_mentions(&browser.errors().concat(), &["401"]);
        browser.fill("#token", &format!("secret{ENTER}"));
        for (removed, id) in TIDIED_IDS.into_iter().enumerate() {
            browser.click(&format!("[aria-label='Remove {id}']"));
            browser.click(crate::dashboard::AGREE);
            browser.wait_for_text("#total", &(3 - removed).to_string());
        }
        assert_eq!(daemon.http().with_token("secret").get("/jobs").ids(), ["a/b"]);
        assert_eq!(browser.errors(), [""; 0]);
    }
}

#[test]
#[ignore = "needs nginx and Chromium"]
fn under_an_unknown_name_the_dashboard_says_which_setting_it_needs() {
    let daemon = Daemon::with_config("controller.allow_anonymous = true\nhttp.listen = '127.0.0.1:0'");
    let nginx = as_documented(&daemon);
    // Chromium takes any such name for the loopback address.
    Browser::open(&format!("http://jobs.localhost:{}/ztick/ui", nginx.port))
        .wait_for_text("body", "allowed_hosts");
}

#[test]
#[ignore = "needs nginx"]
fn without_tokens_a_proxy_gets_only_what_is_open_to_all() {
    let daemon = Daemon::with_http();
    for proxy in [plain, as_documented] {
        // It runs as the daemon's own user.
        let nginx = proxy(&daemon);
        get(&nginx, "/ztick/jobs").refused(401, "proxy");
        for target in ["/ztick/health", "/ztick/ready", "/ztick/openapi.json", "/ztick/ui"] {
            assert_eq!(get(&nginx, target).status, 200, "{target}");
        }
    }
}

#[test]
#[ignore = "needs nginx and Chromium"]
fn without_tokens_the_dashboard_says_what_the_daemon_needs() {
    let daemon = Daemon::with_http();
    let nginx = as_documented(&daemon);
    Browser::open(&format!("http://127.0.0.1:{}/ztick/ui", nginx.port))
        .wait_for_text("#token-note", "ZTICK_CONTROLLER_TOKEN");
}
