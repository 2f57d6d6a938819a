//! Jobs in files, crontabs, and imports.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
};

use serde_json::{Value, json};

use crate::{
    assert_mentions,
    client::{command, fails, succeeds},
    support::{Daemon, Signal, wait_until},
};

const WITH_FILES: &str = "rules.dir = 'rules'\nhttp.listen = '127.0.0.1:0'";
const PAGE: &str = include_str!("../../docs/from-cron.md");

fn with_files() -> Daemon {
    Daemon::setup().config(WITH_FILES).file("rules/empty.toml", "").start()
}

/// The first block of the page in that language.
fn block(language: &str) -> &'static str {
    PAGE.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0
}

fn jobs(daemon: &Daemon, prefix: &str) -> Vec<Value> {
    let mut http = daemon.http();
    let rows = http.get(&format!("/jobs?prefix={prefix}")).ok();
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| http.get(&format!("/jobs/{}", row["id"].as_str().unwrap())))
        .filter(|reply| reply.status != 404)
        .map(|reply| reply.ok())
        .collect()
}

#[test]
fn a_crontab_comes_over_as_the_page_says() {
    let mut daemon = with_files();
    let home = daemon.path("home");
    fs::create_dir(&home).unwrap();
    fs::write(daemon.path("rules/alerts.toml"), block("toml")).unwrap();
    let load = |daemon: &mut Daemon, crontab: &str| {
        fs::write(daemon.path("crontab"), crontab).unwrap();
        let convert = ["crontab", "--on-failure", "alert.", "crontab", "-o", "rules/cron.toml"];
        succeeds(command(daemon, &convert).env("HOME", &home));
        succeeds(&mut command(daemon, &["check", "-c", "config.toml"]));
        daemon.signal(Signal::HUP);
    };
    // Far from their times, so that only `RUN` starts them.
    let crontab = block("crontab")
        .replace("* * * ", "29 2 * ")
        .replace("15 29 2 * *", "15 * 29 2 *")
        .replace("* * mon", "29 2 *");
    load(&mut daemon, &crontab);
    wait_until("the jobs are set", || jobs(&daemon, "cron.").len() == 5);
    let mut client = daemon.client();
    client.all_ok(jobs(&daemon, "cron.").iter().map(|job| format!("RUN {}", job["id"].as_str().unwrap())));
    wait_until("all have run", || jobs(&daemon, "cron.").iter().all(|job| job["last_run_at"].is_string()));
    wait_until("the alert is raised", || client.stat("jobs_executed") == "1");
    assert_eq!(daemon.read("home/greeting"), "Good morning from /bin/bash\n");
    assert_eq!(daemon.read("home/letter"), "Dear all,\nthe week begins.\n");
    assert_eq!(daemon.read("home/years").trim().len(), 4);
    assert_mentions(&daemon.read("alerts.log"), &["exit status 127", "./backup"]);

    let (before, converted) = (jobs(&daemon, "cron."), daemon.read("rules/cron.toml"));
    fs::write(daemon.path("crontab"), "61 * * * * typo").unwrap();
    fails(&mut command(&daemon, &["crontab", "crontab", "-o", "rules/cron.toml"]), 1, &["line 1"]);
    assert_eq!(daemon.read("rules/cron.toml"), converted);
    fs::write(
        daemon.path("rules/cron.toml"),
        command(&daemon, &["crontab", "crontab"]).output().unwrap().stdout,
    )
    .unwrap();
    fails(&mut command(&daemon, &["check", "-c", "config.toml"]), 1, &["cron.toml:1"]);
    let edited: Vec<_> = crontab.lines().filter(|line| !line.contains("./backup")).collect();
    load(&mut daemon, &edited.join("\n").replace("*/15", "*/20"));
    wait_until("the change is in", || {
        let now = jobs(&daemon, "cron.");
        let now: Vec<_> = now.iter().filter(|job| job["status"] != "failed").collect();
        now.len() == 4 && now.iter().any(|job| job["cron"].as_str().unwrap().starts_with("*/20"))
    });
    assert_eq!(jobs(&daemon, "cron.").iter().filter(|job| before.contains(job)).count(), 3);
}

#[test]
fn a_crontabs_passwords_reach_neither_an_id_nor_other_users() {
    let daemon = with_files();
    let crontab = "@daily sshpass -p hunter2 ssh backup\n@daily FOO=hunter2 BAR='a hunter2' ./report hunter2";
    fs::write(daemon.path("crontab"), crontab).unwrap();
    let file = daemon.path("rules/cron.toml");
    let convert = || {
        let output = command(&daemon, &["crontab", "crontab", "-o", "rules/cron.toml"]).output().unwrap();
        assert!(output.status.success());
        let has_warned = String::from_utf8(output.stderr).unwrap().contains("now closed to other users");
        (fs::metadata(&file).unwrap().mode() & 0o777, has_warned)
    };
    assert_eq!(convert(), (0o600, false));
    let converted = daemon.read("rules/cron.toml");
    let ids = converted.lines().filter_map(|line| line.strip_prefix("id = \""));
    let names: Vec<_> = ids.map(|id| id.rsplit_once('.').unwrap().0).collect();
    assert_eq!(names, ["cron.sshpass", "cron.sshpass", "cron.report", "cron.report"]);

    for (before, after) in [(0o640, (0o640, false)), (0o644, (0o600, true))] {
        fs::set_permissions(&file, Permissions::from_mode(before)).unwrap();
        assert_eq!(convert(), after);
    }
    // Only root can give the file to the daemon's user and group.
    if rustix::process::geteuid().is_root() {
        chown(&file, Some(12345), Some(12346)).unwrap();
        fs::set_permissions(&file, Permissions::from_mode(0o644)).unwrap();
        assert_eq!(convert(), (0o640, true));
        let found = fs::metadata(&file).unwrap();
        assert_eq!((found.uid(), found.gid()), (12345, 12346));
    }
}

#[test]
fn a_crontab_means_the_same_however_it_was_saved_and_its_ids_stay() {
    let daemon = Daemon::start();
    let convert = |bytes: &[u8]| {
        fs::write(daemon.path("crontab"), bytes).unwrap();
        command(&daemon, &["crontab", "--tz", "UTC", "crontab"])
    };
    let text = "# é\nA = 'b c'\n0 9 * * mon ./report é\n@daily ./tidy\n";
    let clean = succeeds(&mut convert(text.as_bytes()));
    let utf_16: Vec<_> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let tabbed = text.replace("0 9 * * mon ", "\t0\t9  * *\tmon\t");
    for bytes in [
        utf_16,
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        tabbed.into(),
        text.trim().into(),
    ] {
        assert_eq!(succeeds(&mut convert(&bytes)), clean);
    }
    let moved = succeeds(&mut convert("@daily ./tidy\n1 1 * * * new\n0 9 * * mon ./report é".as_bytes()));
    assert_eq!(clean.lines().filter(|line| line.starts_with("id = ") && moved.contains(line)).count(), 4);

    let left_out = convert(b"MAILTO=ada\n@reboot ./serve\n").output().unwrap();
    assert_mentions(
        &String::from_utf8_lossy(&left_out.stderr),
        &["line 1", "on_failure", "line 2", "service"],
    );
    fails(
        &mut convert(b"@daily a\n61 * * * * b\n* * * *\n"),
        1,
        &["line 2", "line 3", "nothing was converted"],
    );
    fails(&mut convert(b"@daily caf\xe9"), 1, &["line 1", "UTF-8"]);
}

#[test]
fn reloading_many_unchanged_jobs_writes_nothing_and_a_bad_file_changes_nothing() {
    let file: String = (0..10_000).map(|n| format!("[[job]]\nid = 'j.{n}'\ncron = '0 0 29 2 *'\n")).collect();
    let last = |id| format!("[[job]]\nid = '{id}'\ncron = '0 0 29 2 *'");
    let mut daemon = Daemon::setup().config(WITH_FILES).file("rules/a.toml", &file).start();
    let mut client = daemon.client();
    wait_until("they are set", || client.stat("jobs_planned") == "10000");
    // The last job of a pass, which shows that it is over.
    fs::write(daemon.path("rules/b.toml"), last("z")).unwrap();
    daemon.signal(Signal::HUP);
    client.wait_for_status("z", "planned");
    assert_eq!(succeeds(&mut command(&daemon, &["dump", "logfile"])).lines().count(), 10_001);

    fs::write(daemon.path("rules/a.toml"), "[[job]]\nid = 'j.0'\ncron = 'soon'").unwrap();
    daemon.signal(Signal::HUP);
    daemon.wait_for_log("a.toml:3");
    fs::rename(daemon.path("rules"), daemon.path("gone")).unwrap();
    daemon.signal(Signal::HUP);
    daemon.wait_for_log("No such file");
    assert_eq!(client.stat("jobs_planned"), "10001");
}

#[test]
fn check_names_each_fault_at_its_line_and_warns_of_a_job_without_a_rule() {
    let daemon = with_files();
    let check = |toml: &str| {
        fs::write(daemon.path("rules/a.toml"), toml).unwrap();
        let output = command(&daemon, &["check", "-c", "config.toml"]).output().unwrap();
        (output.status.success(), String::from_utf8(output.stderr).unwrap())
    };
    let (is_good, said) = check(
        "[[rule]]\nid = 'a'\npattern = 'a'\nrunner = 'worker'\nretries = -1\nrate = 'fast'\ncolour = 1",
    );
    assert_mentions(&said, &["a.toml:5", "a.toml:6", "a.toml:7"]);
    assert!(!is_good && !said.contains("nearest"), "{said}");
    let (is_good, said) = check("[[job]]\nid = 'lonely'\nevery = '1h'");
    assert_mentions(&said, &["warning", "lonely"]);
    assert!(is_good);
}

#[test]
fn conditions_and_pauses_work_over_http_and_on_the_command_line() {
    let daemon = Daemon::with_http();
    let (mut http, run) = (daemon.http(), |args: &[&str]| command(&daemon, args).output().unwrap());
    let set = ["job", "set", "bill", "+1h", "--every", "1d"];
    assert!(run(&set).status.success());
    let first = http.get("/jobs/bill").ok()["execution"].clone();
    assert!(run(&set).status.success());
    assert_mentions(
        &String::from_utf8_lossy(&run(&["job", "set", "bill", "now"]).stderr),
        &["ztick job run"],
    );
    http.put("/jobs/bill", r#"{"execution": "now"}"#).refused(409, "if=always");
    assert!(
        run(&[&set[..], &["--if", "changed", "--jitter", "1m", "--missed", "all"]].concat()).status.success()
    );
    assert!(run(&["job", "pause", "bill"]).status.success());
    let job = http.put("/jobs/bill", r#"{"every": "1d", "missed": "skip"}"#).ok();
    assert_eq!((&job["execution"], &job["paused"], &job["missed"]), (&first, &json!(true), &json!("skip")));
    assert_eq!(http.post("/jobs/bill/resume", "").ok()["paused"], Value::Null);
    assert_eq!(http.put("/jobs/bill?if=finished", r#"{"execution": "now"}"#).status, 412);
    assert_eq!(http.post("/jobs?if=newer", "[]").status, 400);
}

#[test]
fn an_export_is_imported_without_its_finished_jobs() {
    let (from, to) = (Daemon::start(), Daemon::start());
    let mut client = from.client();
    client.all_ok(
        ["SET done now", "SET later +1h json=[1]", "SET beat 2020-01-01 every=1d missed=all paused=true"]
            .map(String::from),
    );
    client.ok("CANCEL done");
    fs::write(to.path("export"), succeeds(&mut command(&from, &["job", "list", "--json"]))).unwrap();
    let output = command(&to, &["job", "import", "export", "--if", "changed"]).output().unwrap();
    assert_mentions(
        &String::from_utf8_lossy(&[output.stdout, output.stderr].concat()),
        &["imported 2 jobs", "skipped 1"],
    );
    assert_eq!(to.client().list("QUERY format=json"), client.list("QUERY status=planned format=json"));
}

#[test]
fn a_spreadsheet_gives_the_same_jobs_as_a_clean_file_or_names_the_line() {
    let daemon = Daemon::start();
    let import = |bytes: &[u8]| {
        daemon.client().send("BULK REMOVE \"\"");
        fs::write(daemon.path("rows"), bytes).unwrap();
        command(&daemon, &["job", "import", "rows"])
    };
    let text = "id,time,payload\na,2090-04-10 09:00,\"é \"\"x\"\"\"\nb,2090-04-11,\n";
    succeeds(&mut import(text.as_bytes()));
    let clean = daemon.client().list("QUERY format=json");
    assert_mentions(&clean.concat(), &[r#""payload":"é \"x\"""#, "2090-04-11T00:00:00Z"]);
    let utf_16: Vec<_> =
        format!("\u{feff}{}", text.replace(',', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let titled = format!("Jobs for April,,\n,,\n{}\n,,\n", text.replace("id,time", "ID, Time "));
    for bytes in [
        utf_16,
        text.replace(',', ";").replace('\n', "\r\n").into(),
        titled.into(),
        text.replace(',', ", ").into(),
    ] {
        succeeds(&mut import(&bytes));
        assert_eq!(daemon.client().list("QUERY format=json"), clean);
    }
    for (row, cause) in [
        ("c,04/10/2027,", "04/10/2027"),
        ("c,now,x,y", "no column"),
        ("c,now,\"x", "quote"),
        ("a,now,", "line 2"),
    ] {
        fails(&mut import(format!("{text}{row}\n").as_bytes()), 1, &["line 4", cause]);
        assert_eq!(daemon.client().stat("jobs_total"), "0");
    }
}
