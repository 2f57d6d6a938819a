//! Tokens, namespaces, and the guards against web pages.

use std::fs;

use crate::{
    assert_mentions,
    support::{Client, Daemon, Receiver, Setup, Signal},
};

const TOKENS: &str = "\
[token.admin]\nsecret = 'root secret'\nnamespace = '*'\n\
[token.a]\nsecret = 'sa'\nnamespace = 'a.'\nrunners = ['http']\nreach = 'any'\n\
[token.viewer]\nsecret = 'sv'\nnamespace = '*'\nread_only = true\n";
const JOB: &str = r#"{"execution":"+1h"}"#;

fn setup(tokens: &str) -> Setup {
    Daemon::setup()
        .config("controller.auth_file = 'auth.toml'\nhttp.listen = '127.0.0.1:0'")
        .file("auth.toml", tokens)
}

fn login(daemon: &Daemon, secret: &str) -> Client {
    let mut client = daemon.client();
    client.write(format!("AUTH {secret}\r\n"));
    assert_eq!(client.read_line(), "OK");
    client
}

#[test]
fn a_stranger_gets_a_bare_error_and_a_close() {
    let daemon = setup(TOKENS).start();
    let mut silent = daemon.client();
    for first in ["AUTH wrong\n", "AUTH\n", "r SET a now\n", "AUTH s\n", &"x".repeat(5000)] {
        let mut client = daemon.client();
        client.write(format!("{first}AUTH sa\nr SET a.1 +1h\n"));
        assert_eq!(client.read_to_end(), "ERROR\n");
    }
    assert_eq!(silent.read_to_end(), "ERROR\n");
    let mut admin = login(&daemon, "root secret");
    assert_eq!([admin.stat("jobs_total"), admin.stat("auth_enabled")], ["0", "1"]);
}

#[test]
fn without_tokens_any_secret_will_do() {
    login(&Daemon::start(), "anything").ok("SET a +1h");
}

#[test]
fn a_token_keeps_to_its_namespace_and_its_runners() {
    let daemon = setup(TOKENS).start();
    let (mut admin, mut a) = (login(&daemon, "\"root secret\""), login(&daemon, "sa"));
    admin.all_ok(["SET b.1 +1h", "RULE SET b.r b. shell x", "RULE SET a.wide b. shell x"].map(String::from));
    a.ok("SET a.1 4000000000000000000");
    a.ok("RULE SET a.r a.x http GET http://127.0.0.1:9/");
    for command in [
        "SET b.2 +1h",
        "GET b.1",
        "GET b.absent",
        "REMOVE b.1",
        "REMOVERULE b.r",
        "REMOVERULE a.wide",
        "RULE SET a.r b. http GET http://127.0.0.1:9/",
        "RULE SET a.r \"\" http GET http://127.0.0.1:9/",
        "RULE SET b.r a. http GET http://127.0.0.1:9/",
        "RULE SET a.wide a. http GET http://127.0.0.1:9/",
        "RULE SET a.r a. shell x",
    ] {
        assert!(a.send(command).starts_with("ERROR auth_denied "), "{command}");
    }
    for (query, rows) in [("QUERY", 1), ("QUERY a", 1), ("QUERY a.1", 1), ("QUERY b", 0)] {
        assert_eq!(a.list(query).len(), rows, "{query}");
    }
    assert_eq!(a.list("LISTRULES"), ["a.r a.x http GET http://127.0.0.1:9/"]);

    let mut viewer = login(&daemon, "sv");
    assert_eq!(viewer.list("QUERY").len(), 2);
    assert!(viewer.send("REMOVE a.1").contains("read-only"));
}

#[test]
fn http_needs_a_token_and_keeps_to_the_same_scope() {
    let daemon = setup(TOKENS).start();
    let mut stranger = daemon.http();
    for target in ["/jobs", "/jobs/a.1", "/rules", "/stats", "/nothing"] {
        let response = stranger.get(target);
        assert_eq!((response.status, &response.headers["www-authenticate"][..6]), (401, "Bearer"));
    }
    for target in ["/health", "/ready", "/openapi.json"] {
        stranger.get(target).ok();
    }
    daemon.http().with_token("wrong").put("/jobs/a.1", JOB).refused(401, "token");
    daemon.http().with_token("root secret").put("/jobs/b.1", JOB).ok();

    let mut a = daemon.http().with_token("sa");
    a.put("/jobs/a.1", JOB).ok();
    a.get("/jobs/b.1").refused(403, "auth_denied");
    a.delete("/jobs/b.absent").refused(403, "auth_denied");
    a.put("/rules/a.r", r#"{"pattern":"b.","runner":"http","args":["GET","http://127.0.0.1:9/"]}"#)
        .refused(403, "pattern");
    assert_eq!(a.get("/jobs").ids(), ["a.1"]);
    daemon.http().with_token("sv").put("/jobs/a.2", JOB).refused(403, "read-only");
}

#[test]
fn a_web_page_cannot_use_a_daemon_without_tokens() {
    let daemon = Daemon::with_config("[http]\nlisten = '127.0.0.1:0'\nallowed_hosts = ['jobs.example']");
    for (headers, status) in [
        (&["Host: 127.0.0.1:5680"][..], 200),
        (&["Host: [::1]:5680"], 200),
        (&["Host: localhost:5680", "Origin: http://localhost:5680"], 200),
        (&["Host: Jobs.Example", "Origin: https://jobs.example"], 200),
        (&["Host: localhost:5680", "Origin: http://localhost:3000"], 403),
        (&["Origin: https://other.example"], 403),
        (&["Origin: null"], 403),
        (&["Host: rebound.example:5680"], 403),
        (&["Host: localhost.other.example", "Origin: http://localhost.other.example"], 403),
    ] {
        assert_eq!(daemon.http().request("PUT", "/jobs/a", headers, JOB).status, status, "{headers:?}");
    }
}

#[test]
fn sighup_reloads_tokens_and_a_bad_file_changes_nothing() {
    let mut daemon = setup(TOKENS).start();
    let (mut admin, mut revoked, mut http) =
        (login(&daemon, "root secret"), login(&daemon, "sa"), daemon.http().with_token("sa"));
    http.get("/jobs").ok();
    fs::write(daemon.path("auth.toml"), "[token.a]\nsecret = hunter2").unwrap();
    daemon.signal(Signal::HUP);
    assert!(!daemon.wait_for_log("not reloaded: auth.toml").contains("hunter2"));
    revoked.ok("SET a.1 +1h");

    fs::write(daemon.path("auth.toml"), TOKENS.replace("'sa'", "'new'").replacen("'*'", "'c.'", 1)).unwrap();
    daemon.signal(Signal::HUP);
    assert_eq!(revoked.read_to_end(), "");
    http.expect_close();
    assert!(admin.send("GET a.1").starts_with("ERROR auth_denied"), "a kept token has its new scope");
    login(&daemon, "new").ok("REMOVE a.1");
}

#[test]
fn a_bad_auth_file_stops_the_start_by_name_and_shows_no_secret() {
    let tokens = "[token.a]\nnamespace = 'a'\n[token.b]\nsecret = 'hunter2'\n[token.c]\nsecret = 'hunter2'\nnamespace = ''\n";
    let stderr = setup(tokens).refused_start().stderr;
    for expected in
        ["auth.toml:1: MissingSecret", ":3: EmptyNamespace", ":6: DuplicateSecret", ":7: EmptyNamespace"]
    {
        assert!(stderr.contains(expected), "{stderr}");
    }
    assert!(!stderr.contains("hunter2"));
}

#[test]
fn check_reports_the_problems_of_every_file_at_once() {
    let daemon = setup(TOKENS).start();
    let check = || {
        crate::support::ztick()
            .args(["check", "-c", "config.toml"])
            .current_dir(daemon.dir())
            .output()
            .unwrap()
    };
    assert_eq!((check().status.code(), check().stdout), (Some(0), b"config.toml: OK\n".to_vec()));
    let config = "log.level = 'loud'\ndatabase.logfile_path = 'auth.toml/log'\n\
        [controller]\nauth_file = 'auth.toml'\ntls_cert = 'absent.pem'\ntls_key = 'k'";
    fs::write(daemon.path("config.toml"), config).unwrap();
    fs::write(daemon.path("auth.toml"), "[token.a]\nnamespace = 'a'").unwrap();
    let output = check();
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1));
    for expected in ["InvalidLogLevel", "MissingSecret", "absent.pem", "not a folder"] {
        assert!(stderr.contains(expected), "{stderr}");
    }
}

#[test]
fn the_controllers_token_may_do_everything_and_is_never_passed_on() {
    let config = "log.level = 'trace'\nhttp.listen = '127.0.0.1:0'";
    let daemon = Daemon::setup().config(config).env("ZTICK_CONTROLLER_TOKEN", "hunter2").start();
    let mut owner = daemon.client();
    owner.write("r STAT\n");
    assert_eq!(owner.read_to_end(), "ERROR\n", "the daemon's own user needs the token too");
    daemon.http().get("/jobs").refused(401, "auth_required");

    let mut admin = login(&daemon, "hunter2");
    admin.shell_rule("a", "env >environment");
    admin.ok("SET a now");
    admin.wait_for_status("a", "executed");
    admin.ok("COMPACT");
    let stats = daemon.http().with_token("hunter2").get("/stats").ok();
    assert_eq!(stats["auth_enabled"], 1);
    assert!(daemon.read("environment").contains("ZTICK_JOB_ID=a"));
    for text in [daemon.read("environment"), daemon.stderr(), stats.to_string()] {
        assert!(!text.contains("hunter2"), "{text}");
    }
}

#[test]
fn the_controllers_token_works_beside_an_auth_file_and_shares_no_secret_with_it() {
    let mut daemon = setup(TOKENS).config("controller.token = 'hunter2'").start();
    let mut admin = login(&daemon, "hunter2");
    login(&daemon, "sa").ok("SET a.1 +1h");
    fs::write(daemon.path("auth.toml"), "").unwrap();
    daemon.signal(Signal::HUP);
    daemon.wait_for_log("reloaded");
    admin.ok("REMOVE a.1");

    let stderr = setup(&TOKENS.replace("'sa'", "'hunter2'"))
        .config("controller.token = 'hunter2'")
        .refused_start()
        .stderr;
    assert_mentions(&stderr, &["DuplicateSecret", "controller.token"]);
    assert!(!stderr.contains("hunter2"));
    assert_mentions(
        &Daemon::setup().config("controller.token = ' '").refused_start().stderr,
        &["MissingSecret"],
    );
}

const TENANTS: &str = "\
[token.admin]\nsecret = 'admin'\nnamespace = '*'\n\
[token.plain]\nsecret = 'plain'\nnamespace = 'a.'\n\
[token.trusted]\nsecret = 'trusted'\nnamespace = 'a.'\nrunners = ['shell', 'http']\nreach = 'any'\n\
[token.outward]\nsecret = 'outward'\nnamespace = '*'\nreach = 'public'\n";

#[test]
fn a_token_of_one_namespace_starts_processes_only_if_its_runners_list_them() {
    let daemon = setup(TENANTS).start();
    let (mut plain, mut trusted) = (login(&daemon, "plain"), login(&daemon, "trusted"));
    for runner in ["shell true", "SHELL true", "direct /bin/true", "awf flow"] {
        let reply = plain.send(&format!("RULE SET a.r a. {runner}"));
        assert_mentions(&reply, &["ERROR auth_denied ", "`runners`"]);
    }
    let rule = r#"{"pattern":"a.","runner":"shell","args":["true"]}"#;
    assert_mentions(&plain.send(&format!("RULE PUT a.r {rule}")), &["ERROR auth_denied "]);
    for headers in [&[][..], &["If-None-Match: *"]] {
        daemon.http().with_token("plain").request("PUT", "/rules/a.r", headers, rule).refused(403, "runners");
    }
    assert_eq!(plain.list("LISTRULES"), [""; 0]);
    plain.ok("RULE SET a.r a. worker");
    trusted.ok("RULE SET a.r a. shell true");
    assert_mentions(&trusted.send("RULE SET a.r a. direct /bin/true"), &["ERROR auth_denied "]);
    login(&daemon, "outward").ok("RULE SET a.r a. direct /bin/true");
}

#[test]
fn the_rules_of_a_token_of_one_namespace_reach_only_public_addresses() {
    let (mut daemon, receiver) = (setup(TENANTS).start(), Receiver::plain());
    let port = receiver.address().port();
    let reach = |daemon: &Daemon| daemon.http().with_token("admin").get("/rules/a.r").ok()["reach"].clone();
    let webhook = format!("http POST http://localhost:{port}/");
    for secret in ["plain", "outward"] {
        let mut client = login(&daemon, secret);
        for runner in [
            &webhook,
            &format!("redis redis://localhost:{port} SET k"),
            &format!("amqp amqp://localhost:{port} x k"),
        ] {
            // Changing a rule that had no restriction gives it one.
            login(&daemon, "admin").ok(&format!("RULE SET a.r a. reach=any {runner}"));
            let literal = runner.replace("localhost", "127.0.0.1");
            for refused in [format!("reach=any {runner}"), format!("reach=public {literal}"), literal] {
                let reply = client.send(&format!("RULE SET a.r a. {refused}"));
                assert_mentions(&reply, &["ERROR auth_denied ", "reach = \"any\""]);
            }
            assert_eq!(reach(&daemon), "any");
            client.ok(&format!("RULE SET a.r a. {runner}"));
            assert_eq!(reach(&daemon), "public");
        }
    }
    let mut http = daemon.http().with_token("plain");
    assert_eq!(http.delete("/rules/a.r").status, 204);
    let rule = format!(
        r#"{{"pattern":"a.","retries":0,"runner":"http","args":["POST","http://localhost:{port}/"]}}"#
    );
    let created = http.request("PUT", "/rules/a.r", &["If-None-Match: *"], &rule).ok();
    assert_eq!(created["reach"], "public");
    http.put("/rules/a.r", &created.to_string()).ok();

    daemon.restart();
    let mut plain = login(&daemon, "plain");
    plain.ok("SET a.kept-out now");
    plain.wait_for_status("a.kept-out", "failed");
    assert_mentions(&plain.send("SHOW a.kept-out"), &["reach=public"]);
    login(&daemon, "trusted").ok(&format!("RULE SET a.r a. {webhook}"));
    plain.ok("SET a.let-in now");
    plain.wait_for_status("a.let-in", "executed");
    assert_eq!((receiver.connections(), &*receiver.requests()[0].headers["ztick-job-id"]), (1, "a.let-in"));
}

#[test]
fn a_stored_rule_runs_on_after_its_token_has_lost_the_right_to_set_it() {
    let mut daemon = setup(TENANTS).start();
    login(&daemon, "trusted").shell_rule("a.", "true");
    fs::write(daemon.path("auth.toml"), "[token.trusted]\nsecret = 'trusted'\nnamespace = 'a.'").unwrap();
    daemon.restart();
    let mut client = login(&daemon, "trusted");
    client.ok("SET a.1 now");
    client.wait_for_status("a.1", "executed");
}

#[test]
fn a_namespace_cannot_end_in_a_letter_or_digit() {
    let with_namespace = |namespace| setup(&format!("[token.t]\nsecret = 's'\nnamespace = '{namespace}'"));
    for namespace in ["tenant1", "a.b", "café"] {
        let stderr = with_namespace(namespace).refused_start().stderr;
        assert_mentions(&stderr, &["auth.toml:3: InvalidValue: token.t.namespace", "separator"]);
    }
    for namespace in ["tenant1.", "a/", "a:", "a-", "a_"] {
        with_namespace(namespace).start();
    }
}

#[test]
fn sighup_names_the_changed_keys_that_need_a_restart_and_shows_no_value() {
    let mut daemon = Daemon::setup().config("limits.max_jobs = 9").env("ZTICK_LOG_FORMAT", "text").start();
    let (path, original) = (daemon.path("config.toml"), daemon.read("config.toml"));
    let mut reload = |config: &str, line: &str| {
        fs::write(&path, config).unwrap();
        daemon.signal(Signal::HUP);
        daemon.wait_for_log(line)
    };
    // The environment overrides log.format, so a restart would not change that one.
    let changed =
        "log.format = 'json'\n[controller]\nlisten = '127.0.0.1:0'\nauth_file = 'a'\ntoken = 'hunter2'";
    let warning = reload(changed, "[WARN] reloaded");
    assert!(
        warning.ends_with("need a restart: controller.auth_file, controller.token, limits.max_jobs"),
        "{warning}"
    );
    assert_eq!(reload(&original, "[INFO] reloaded"), "[INFO] reloaded");
    reload("controller.token = hunter2", "not reloaded: config.toml:1: ");
    daemon.wait_for_log("reloaded the other files");
    assert!(!daemon.stderr().contains("hunter2"));
}

#[test]
fn a_token_learns_only_of_its_namespace_and_of_the_health_of_the_daemon() {
    let daemon = setup(TOKENS).start();
    let (mut admin, mut a) = (login(&daemon, "root secret"), login(&daemon, "sa"));
    admin.all_ok(["RULE SET hidden a.run shell true", "RULE SET a.own a.own worker"].map(String::from));
    for (prefix, count) in [("A.", 7), ("a.", 20_000), ("b.", 11)] {
        admin.all_ok((0..count).map(|n| format!("SET {prefix}{n} now")));
    }
    a.ok("SET a.run now");
    a.wait_for_status("a.run", "executed");
    crate::support::wait_until("the jobs to be due", || admin.stat("jobs_no_rule") == "20018");
    let keys = ["jobs_total", "jobs_executed", "rules_total", "executions_pending", "jobs_no_rule", "role"];
    assert_eq!(keys.map(|key| a.stat(key)), ["20001", "1", "1", "20000", "20000", "leader"]);
    assert!(admin.send("SHOW a.run").contains("hidden") && !a.send("SHOW a.run").contains("hidden"));

    let metrics = daemon.http().with_token("sa").get("/metrics").body;
    assert_mentions(&metrics, &["\nztick_jobs_pending 20000\n", "a.own", "ztick_memory_used_bytes"]);
    for foreign in ["hidden", "ztick_jobs_scheduled", "ztick_execution_duration"] {
        assert!(!metrics.contains(foreign), "{foreign}");
        assert_mentions(&daemon.http().with_token("sv").get("/metrics").body, &[foreign]);
    }
}
