//! What survives a crash, a compaction and a failing disk.

use std::{
    fs::{self, File},
    os::unix::fs::{MetadataExt, PermissionsExt},
};

use crate::{
    FAR_NS, WHILE_HELD, assert_mentions,
    support::{Daemon, wait_until},
};

const COMPACT_EVERY_SECOND: &str = "[database]\ncompression_interval = 1";

#[test]
fn a_finished_job_does_not_run_again() {
    let mut daemon = Daemon::start();
    let mut client = daemon.client();
    client.shell_rule("job.", "echo $ZTICK_JOB_ID >> runs; [ $ZTICK_JOB_ID != job.bad ]");
    for (id, status) in [("job.good", "executed"), ("job.bad", "failed")] {
        client.ok(&format!("SET {id} now"));
        client.wait_for_status(id, status);
    }

    daemon.restart();
    let mut client = daemon.client();
    assert_eq!(client.status("job.good").unwrap(), "executed");
    assert_eq!(client.status("job.bad").unwrap(), "failed");
    // Due jobs start in order of time, so a repeat would start before this one.
    client.ok("SET job.later now");
    client.wait_for_status("job.later", "executed");
    assert!(daemon.stop().success());
    assert_eq!(daemon.read("runs"), "job.good\njob.bad\njob.later\n");
}

#[test]
fn a_job_cut_off_by_a_crash_runs_again_with_the_same_run_id() {
    let mut daemon = Daemon::setup().file("hold", "").start();
    let mut client = daemon.client();
    client.shell_rule("job.", &format!("echo $ZTICK_RUN_ID >> runs; {WHILE_HELD}"));
    client.ok("SET job.1 now");
    wait_until("the first run", || daemon.read("runs").ends_with('\n'));
    let first_run = daemon.read("runs");

    daemon.restart();
    fs::remove_file(daemon.path("hold")).unwrap();
    let mut client = daemon.client();
    client.wait_for_status("job.1", "executed");
    assert_eq!(client.stat("jobs_triggered"), "0");
    assert_eq!(daemon.read("runs"), first_run.repeat(2));
}

#[test]
fn everything_survives_two_compactions_and_two_restarts() {
    let mut daemon = Daemon::with_config(COMPACT_EVERY_SECOND);
    for round in 0..2 {
        let mut client = daemon.client();
        client.shell_rule(&format!("run{round}."), "echo run >> runs");
        client.ok(&format!("SET run{round}.1 now"));
        client.wait_for_status(&format!("run{round}.1"), "executed");
        // Held open so that its inode number cannot be used again.
        let old_file = File::open(daemon.path("logfile")).unwrap();
        client.all_ok((0..500).map(|n| format!("SET job.{round}.{n} {}", FAR_NS + n)));
        client.all_ok((0..100).map(|n| format!("REMOVE job.{round}.{n}")));
        wait_until("a compaction", || old_file.metadata().unwrap().nlink() == 0);
        client.ok(&format!("SET job.{round}.after {FAR_NS}"));
        client.ok(&format!("REMOVE job.{round}.100"));
        let (jobs, rules) = (client.list("QUERY"), client.list("LISTRULES"));
        assert_eq!((jobs.len(), rules.len()), (401 * (round + 1), round + 1));

        daemon.restart();
        let mut client = daemon.client();
        assert_eq!((client.list("QUERY"), client.list("LISTRULES")), (jobs, rules));
    }
    assert_eq!(daemon.read("runs"), "run\nrun\n");
}

#[test]
fn a_write_that_fails_halfway_leaves_no_trace() {
    let mut daemon = Daemon::start();
    let refused = format!("SET {} {FAR_NS}", "x".repeat(1000));
    let row = |id: &str| format!("{id} planned {FAR_NS}");
    let mut client = daemon.client();
    client.ok(&format!("SET a {FAR_NS}"));

    daemon.limit_file_size(Some(written_bytes(&daemon) + 500));
    assert_mentions(&client.send(&refused), &["ERROR unavailable "]);
    assert_eq!(client.list("QUERY"), [row("a")]);
    daemon.limit_file_size(None);
    client.ok(&format!("SET b {FAR_NS}"));

    // This time the crash comes before any write that could cover the torn one.
    daemon.limit_file_size(Some(written_bytes(&daemon) + 500));
    assert_mentions(&client.send(&refused), &["ERROR unavailable "]);
    daemon.restart();
    assert_eq!(daemon.client().list("QUERY"), [row("a"), row("b")]);
}

#[test]
fn the_logfile_shrinks_to_what_is_live() {
    let mut daemon = Daemon::with_config(COMPACT_EVERY_SECOND);
    let mut client = daemon.client();
    client.ok(&format!("SET keeper {FAR_NS}"));
    client.all_ok((0..200_000).map(|n| format!("SET job.{n} {FAR_NS}")));
    assert!(written_bytes(&daemon) > 1_000_000);
    client.all_ok((0..200_000).map(|n| format!("REMOVE job.{n}")));
    wait_until("the logfile to shrink", || written_bytes(&daemon) < 1024);

    assert!(daemon.stop().success());
    let file_bytes = fs::metadata(daemon.path("logfile")).unwrap().len();
    assert!(file_bytes <= 4096, "{file_bytes} bytes");
    daemon.restart();
    assert_eq!(daemon.client().list("QUERY"), [format!("keeper planned {FAR_NS}")]);
}

#[test]
fn a_second_daemon_on_one_logfile_is_refused() {
    let daemon = Daemon::with_config(COMPACT_EVERY_SECOND);
    assert_mentions(&daemon.refused_start().stderr, &["logfile"]);

    // The lock must pass to the file that a compaction puts in its place.
    let mut client = daemon.client();
    let old_file = File::open(daemon.path("logfile")).unwrap();
    client.all_ok((0..100).map(|n| format!("SET job {}", FAR_NS + n)));
    wait_until("a compaction", || old_file.metadata().unwrap().nlink() == 0);
    assert_mentions(&daemon.refused_start().stderr, &["logfile"]);
    client.ok("REMOVE job");
}

#[test]
fn the_logfile_is_private_and_its_folders_are_created() {
    let daemon = Daemon::with_config("[database]\nlogfile_path = 'var/lib/jobs'");
    daemon.client().ok(&format!("SET job {FAR_NS}"));
    assert_eq!(fs::metadata(daemon.path("var/lib/jobs")).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_file_that_is_no_logfile_stops_the_start_and_is_left_alone() {
    let mut daemon = Daemon::start();
    daemon.kill();
    let text = "These are somebody's notes, and no logfile.\n";
    fs::write(daemon.path("logfile"), text).unwrap();
    assert_mentions(&daemon.refused_start().stderr, &["logfile"]);
    assert_eq!(daemon.read("logfile"), text);
}

/// A running daemon fills the file with zeros ahead of its last write, so the length says little.
fn written_bytes(daemon: &Daemon) -> u64 {
    let bytes = fs::read(daemon.path("logfile")).unwrap();
    bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last as u64 + 1)
}

#[test]
fn a_job_whose_zone_the_system_has_lost_goes_on_by_the_built_in_copy() {
    // The least that a zone's file can hold: a header, one offset of an hour, and its name.
    let zone = [&b"TZif"[..], &[0; 32], &[0, 0, 0, 1, 0, 0, 0, 4], &[0, 0, 14, 16, 0, 0], b"CET\0"].concat();
    let setup =
        Daemon::setup().env("TZDIR", "zones").file("zones/Europe/Paris", &zone).file("zones/Other", &zone);
    let mut daemon = setup.start();
    let mut client = daemon.client();
    client.ok(r#"SET job 2090-01-01 cron="0 9 1 7 *" tz=Europe/Paris"#);
    crate::assert_mentions(&client.send("SHOW job"), &["2091-07-01T08:00:00Z"]);
    std::fs::remove_file(daemon.path("zones/Europe/Paris")).unwrap();
    daemon.restart();
    let mut client = daemon.client();
    crate::assert_mentions(&client.send("SHOW job"), &["2091-07-01T07:00:00Z"]);
    client.ok("RULE SET r job direct true");
    client.ok("RUN job");
    crate::support::wait_until("its run", || client.send("SHOW job").contains(r#""success":true"#));
    assert_eq!(client.status("job").unwrap(), "planned");
}

#[test]
fn next_times_follow_a_zone_whose_rules_have_changed() {
    let zone = |hours: i32| {
        [&b"TZif"[..], &[0; 32], &[0, 0, 0, 1, 0, 0, 0, 4], &(hours * 3600).to_be_bytes(), &[0, 0], b"ABC\0"]
            .concat()
    };
    let mut daemon = Daemon::setup().env("TZDIR", "zones").file("zones/Far/Away", zone(1)).start();
    daemon.client().ok(r#"SET job 2090-01-01 cron="0 9 * * *" tz=Far/Away"#);
    let is_next = |daemon: &Daemon, time| {
        daemon.client().send("SHOW job").contains(&format!(r#""execution_at":"{time}""#))
    };
    assert!(is_next(&daemon, "2090-01-01T08:00:00Z"));
    fs::write(daemon.path("zones/Far/Away"), zone(0)).unwrap();
    daemon.signal(crate::support::Signal::HUP);
    crate::support::wait_until("the new rules", || is_next(&daemon, "2090-01-01T09:00:00Z"));
    fs::write(daemon.path("zones/Far/Away"), zone(2)).unwrap();
    daemon.restart();
    crate::support::wait_until("the newest rules", || is_next(&daemon, "2090-01-01T07:00:00Z"));
}
