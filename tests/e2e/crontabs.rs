//! `ztick crontab`, and the way from cron that the manual gives.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
    process::Command,
};

use serde_json::Value;

use crate::{
    assert_mentions,
    client::{command, fails, succeeds},
    schedules::with_files,
    support::{Daemon, Mounts, Process, Signal, reserved_port, temp_dir, wait_until},
};

const PAGE: &str = include_str!("../../docs/from-cron.md");
const ZTICK: &str = env!("CARGO_BIN_EXE_ztick");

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
fn a_line_that_cannot_work_gets_a_warning_with_its_likely_cause() {
    let daemon = Daemon::start();
    let warnings = |line: &str| {
        fs::write(daemon.path("crontab"), line).unwrap();
        let output = command(&daemon, &["crontab", "crontab"]).output().unwrap();
        assert!(output.status.success(), "{line}");
        String::from_utf8(output.stderr).unwrap()
    };
    for (line, cause) in [
        ("0 0 3 * * 1 ./backup", "sixth field"),
        ("0 0 3 * * MON-FRI ./backup", "sixth field"),
        ("0 3 * * * www-data php cron.php", "--system"),
        ("0 3 * * * tar cf b-$(date +%F).tar .", r"\%"),
        ("0 3 * * * curl http://host/a%20b", r"\%"),
        ("0 3 * * * df -h | grep 100% >full", r"\%"),
        ("0 3 * * * git log --format=%H", r"\%"),
        ("0 3 * * * deploy cd /srv", "--system"),
        ("HOME=/no/such/folder", "no folder"),
        ("LOGNAME=other", "LOGNAME"),
        ("CRON_TZ=Asia/Tokyo", "Debian's cron ignores it"),
    ] {
        assert_mentions(&warnings(line), &["line 1", cause]);
    }
    for line in [
        "@daily sync -f /",
        "@daily cd /srv && ./x",
        "@daily cat >letter%Hello",
        r#"@daily mail -s "It's late" ada%Hello"#,
        r"@daily date +\%F",
    ] {
        assert_eq!(warnings(line), "", "{line}");
    }
}

/// What is expected is what Debian's cron 3.0pl1-162 has done with the same lines and files.
#[test]
fn escapes_and_variables_are_those_of_debians_cron() {
    let mounts = Mounts::make(
        r#"printf '# For all\nexport FOR_ALL="a b"\nPATH=/other\n' >environment; mount --bind environment /etc/environment"#,
    );
    let mut daemon = with_files();
    let crontab = r#"
@yearly printf '\%s\n' 'a\\b' 'c\\\%d' 'e\f' >command
@yearly cat >input%a\\%b\\c\%d%e\f
LOGNAME=other
HOME=/no/such/folder
@yearly echo "$FOR_ALL $PATH $HOME $([ $LOGNAME = other ] || echo kept)" >variables"#;
    fs::write(mounts.path("crontab"), crontab).unwrap();
    let converted = succeeds(mounts.command(&[ZTICK, "crontab", "crontab"]).env("HOME", daemon.dir()));
    fs::write(daemon.path("rules/cron.toml"), converted).unwrap();
    daemon.signal(Signal::HUP);
    wait_until("the jobs are set", || jobs(&daemon, "cron.").len() == 3);
    daemon
        .client()
        .all_ok(jobs(&daemon, "cron.").iter().map(|job| format!("RUN {}", job["id"].as_str().unwrap())));
    wait_until("all have run", || jobs(&daemon, "cron.").iter().all(|job| job["last_run_at"].is_string()));
    assert_eq!(daemon.read("command"), "a\\b\nc\\%d\ne\\f\n");
    assert_eq!(daemon.read("input"), "a\\%b\\\\c%d\ne\\f\n");
    assert_eq!(daemon.read("variables"), "a b /usr/bin:/bin /no/such/folder kept\n");
}

#[test]
fn the_pages_steps_for_the_package_run_a_job_in_its_users_home() {
    let (home, port) = (temp_dir(), reserved_port().to_string());
    let unit = include_str!("../../packaging/ztick@.service");
    assert!(unit.contains("\nUser=%i\nWorkingDirectory=~\n") && !unit.contains("\nProtect"));
    let shell = |script: &str| {
        let mut command = Command::new("bash");
        let stand_ins = format!("ztick() {{ {ZTICK} \"$@\"; }}; crontab() {{ echo '@yearly pwd >place'; }}");
        command.args(["-ec", &format!("{stand_ins}\n{}", script.replace("5690", &port))]);
        command.env("HOME", home.path()).current_dir(&home);
        command
    };
    let (before, after) = block("bash").split_once("sudo systemctl enable --now ztick@$USER").unwrap();
    succeeds(&mut shell(before));
    let start = unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/bin/ztick")).unwrap();
    let daemon = Process::keeping_output(shell(&format!("exec {ZTICK}{start}")));
    daemon.wait_for_line("loaded").unwrap();
    wait_until("the job is set", || succeeds(&mut shell(after)).contains("cron.pwd"));
    succeeds(&mut shell(&format!(
        "{after}ztick job run $(grep -om1 'cron[.][^\"]*' ~/.ztick/rules/cron.toml)"
    )));
    let place = || fs::read_to_string(home.path().join("place")).unwrap_or_default();
    wait_until("the job has run", || place().trim() == home.path().to_str().unwrap());
}
