//! The logfile on a real file system that is too small, or that another program fills.

use std::{fs, io, ops::Range};

use crate::{
    FAR_NS, assert_mentions,
    support::{Client, Mounts, wait_until},
};

/// Each takes about 1 KiB.
fn sets(ids: Range<u32>, time: impl ToString) -> impl Iterator<Item = String> {
    let (time, payload) = (time.to_string(), "x".repeat(990));
    ids.map(move |n| format!("SET job.{n} {time} payload={payload}"))
}

fn fill(disk: &Mounts) {
    let error =
        io::copy(&mut io::repeat(1), &mut fs::File::create(disk.path("disk/ballast")).unwrap()).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::StorageFull);
}

/// Sets new jobs until one is refused. Returns how many there then are.
fn set_until_refused(client: &mut Client, first: u32) -> u32 {
    for start in (first..100_000).step_by(500) {
        let replies = client.pipeline(sets(start..start + 500, FAR_NS));
        if let Some(refusal) = replies.iter().find(|reply| *reply != "OK") {
            assert_mentions(refusal, &["ERROR unavailable", "free some space, or remove jobs"]);
            return client.stat("jobs_total").parse().unwrap();
        }
    }
    panic!("nothing is ever refused");
}

#[test]
#[ignore = "needs the right to mount"]
fn jobs_that_take_a_third_of_the_disk_can_be_set_again_for_ever() {
    let disk = Mounts::small_disk(64);
    let mut daemon = disk.daemon("disk/logfile").start();
    let mut client = daemon.client();
    for round in 0..6 {
        client.all_ok(sets(0..23_500, FAR_NS + round));
    }
    // The history leaves a disk of this size to the jobs.
    let log = daemon.stderr().replace("[WARN] the history cannot be kept", "");
    assert!(!log.contains("[ERROR]") && !log.contains("[WARN]"), "{log}");
    daemon.restart();
    let mut client = daemon.client();
    assert_eq!(client.send("GET job.23499"), format!("OK planned {}", FAR_NS + 5));
    client.all_ok((0..23_500).map(|n| format!("REMOVE job.{n}")));
}

#[test]
#[ignore = "needs the right to mount"]
fn on_a_disk_that_jobs_have_filled_removals_and_outcomes_lead_out() {
    let disk = Mounts::small_disk(16);
    let mut daemon = disk.daemon("disk/logfile").config("http.listen = '127.0.0.1:0'").start();
    let mut client = daemon.client();
    client.all_ok(["RULE SET due due. direct printf %04000d 1".into(), "PAUSE due".into()]);
    client.all_ok((0..1000).map(|n| format!("SET due.{n} now")));
    let jobs = set_until_refused(&mut client, 0);
    assert!(jobs > 6500, "{jobs}");
    assert_eq!(daemon.http().get("/ready").status, 503);

    daemon.restart();
    let mut client = daemon.client();
    // Their output alone is more than the disk has left.
    client.ok("RESUME due");
    wait_until("the outcomes", || {
        client.list("QUERY due. status=planned").is_empty() && client.stat("jobs_triggered") == "0"
    });
    assert_eq!(client.stat("jobs_planned"), (jobs - 1000).to_string());
    client.all_ok((0..2000).map(|n| format!("REMOVE job.{n}")));
    client.all_ok(sets(0..1000, FAR_NS));
    assert_eq!(daemon.http().get("/ready").status, 200);
}

#[test]
#[ignore = "needs the right to mount"]
fn a_disk_that_refuses_large_jobs_is_not_ready_and_is_named_in_the_log() {
    let disk = Mounts::small_disk(16);
    let daemon = disk.daemon("disk/logfile").config("http.listen = '127.0.0.1:0'").start();
    let (mut client, payload) = (daemon.client(), "x".repeat(250_000));
    let mut replies = (0..100).map(|n| client.send(&format!("SET job.{n} {FAR_NS} payload={payload}")));
    assert_mentions(&replies.find(|reply| reply != "OK").unwrap(), &["storage is full"]);
    daemon.http().get("/ready").refused(503, "storage is full");
    daemon.wait_for_log("writes are refused; storage is full");
}

#[test]
#[ignore = "needs the right to mount"]
fn on_a_disk_that_another_program_has_filled_nothing_is_lost_and_work_goes_on() {
    let disk = Mounts::small_disk(32);
    let mut daemon = disk.daemon("disk/logfile").start();
    let mut client = daemon.client();
    client.all_ok(["RULE SET due due. direct true", "PAUSE due", "SET due.1 now"].map(String::from));
    client.all_ok(sets(0..3000, FAR_NS));
    assert!(daemon.stop().success());
    fill(&disk);

    daemon.restart();
    let mut client = daemon.client();
    let jobs = set_until_refused(&mut client, 3000);
    client.ok("RESUME due");
    wait_until("the outcome", || client.status("due.1").is_none_or(|status| status == "executed"));
    client.all_ok((0..2000).map(|n| format!("REMOVE job.{n}")));
    client.all_ok(sets(0..2000, FAR_NS).take(1500));
    assert_eq!(client.stat("jobs_planned"), (jobs - 501).to_string());

    set_until_refused(&mut client, 50_000);
    fs::remove_file(disk.path("disk/ballast")).unwrap();
    client.all_ok(sets(90_000..93_000, FAR_NS));
}

#[test]
#[ignore = "needs the right to mount"]
fn outcomes_on_a_full_disk_leave_room_for_the_compaction() {
    let disk = Mounts::small_disk(16);
    let daemon = disk.daemon("disk/logfile").start();
    let mut client = daemon.client();
    client.all_ok(["RULE SET due due. direct seq 1100", "PAUSE due"].map(String::from));
    client.all_ok((0..1500).map(|n| format!("SET due.{n} now")));
    fill(&disk);
    set_until_refused(&mut client, 0);
    client.ok("RESUME due");
    wait_until("the outcomes", || {
        client.list("QUERY due. status=planned").is_empty() && client.stat("jobs_triggered") == "0"
    });
    assert!(!daemon.stderr().contains("No space left"), "{}", daemon.stderr());
}

#[test]
#[ignore = "needs the right to mount"]
fn room_that_is_made_after_a_failed_compaction_is_used_at_once() {
    let disk = Mounts::small_disk(32);
    let daemon = disk.daemon("disk/logfile").start();
    let mut client = daemon.client();
    client.all_ok(sets(0..4000, FAR_NS));
    fill(&disk);
    // No compaction can create its file.
    let obstacle = disk.path("disk/logfile.compacting");
    fs::create_dir(&obstacle).unwrap();
    wait_until("a refusal", || client.pipeline(sets(0..1000, FAR_NS)).iter().any(|reply| reply != "OK"));
    assert_eq!(client.stat("compression"), "failure");
    fs::remove_dir(obstacle).unwrap();
    let ballast = fs::OpenOptions::new().write(true).open(disk.path("disk/ballast")).unwrap();
    ballast.set_len(ballast.metadata().unwrap().len() - (1 << 20)).unwrap();
    client.all_ok(sets(0..4000, FAR_NS));
}

#[test]
fn a_write_that_executed_jobs_cannot_make_way_for_is_refused() {
    let daemon = crate::support::Daemon::with_config("http.listen = '127.0.0.1:0'\nlimits.max_jobs = 2000");
    let mut client = daemon.client();
    client.ok("RULE SET all old. direct true");
    client.all_ok((0..2000).map(|n| format!("SET old.{n} now")));
    wait_until("them to run", || client.stat("jobs_executed") == "2000");
    daemon.limit_file_size(Some(1));
    let jobs: Vec<_> = (0..2000).map(|n| format!(r#"{{"id":"new.{n}","execution":{FAR_NS}}}"#)).collect();
    let post = || daemon.http().post("/jobs", &format!("[{}]", jobs.join(",")));
    assert_eq!((post().status, client.stat("jobs_executed")), (503, "2000".into()));
    daemon.limit_file_size(None);
    wait_until("it to be taken", || post().status == 200);
    assert_eq!(client.stat("jobs_planned"), "2000");
}

#[test]
#[ignore = "needs the right to mount"]
fn a_logfile_that_is_a_mount_point_is_refused_with_the_remedy() {
    let mounts = Mounts::make("touch outer logfile; mount --bind outer logfile");
    assert_mentions(&mounts.daemon("logfile").refused_start().stderr, &["mount the folder that holds it"]);
}
