//! The logfile removed, moved, cut or replaced under a running daemon.

use std::{fs, path::Path};

use crate::{FAR_NS, assert_mentions, support::Daemon};

fn with_a_job() -> Daemon {
    let daemon =
        Daemon::with_config("database.logfile_path = 'data/logfile'\ndatabase.compression_interval = 0");
    daemon.client().all_ok([
        "RULE SET r r direct true".into(),
        "PAUSE r".into(),
        format!("SET before {FAR_NS}"),
    ]);
    daemon
}

#[test]
fn it_is_written_again_before_the_next_ok_or_at_a_stop() {
    let harms: [fn(&Path); 6] = [
        |path| fs::write(path, [7; 100_000]).unwrap(),
        |path| fs::remove_file(path).unwrap(),
        |path| fs::rename(path, path.with_extension("1")).unwrap(),
        |path| fs::write(path, "").unwrap(),
        |path| fs::remove_dir_all(path.parent().unwrap()).unwrap(),
        |path| fs::remove_file(path).and_then(|()| fs::write(path, "another file")).unwrap(),
    ];
    for (harm, stops) in harms.into_iter().flat_map(|harm| [(harm, false), (harm, true)]) {
        let mut daemon = with_a_job();
        harm(&daemon.path("data/logfile"));
        let is_replaced = daemon.read("data/logfile") == "another file";
        if stops {
            assert!(daemon.stop().success());
        } else {
            daemon.client().ok(&format!("SET after {FAR_NS}"));
        }
        assert_mentions(&daemon.wait_for_log("writing it again from memory"), &["[ERROR]"]);
        daemon.restart();
        let mut client = daemon.client();
        assert_eq!([client.status("before").is_some(), client.status("after").is_some()], [true, !stops]);
        assert_mentions(&client.list("LISTRULES format=json")[0], &[r#""paused":true"#]);
        let mut files =
            fs::read_dir(daemon.path("data")).unwrap().map(|entry| fs::read(entry.unwrap().path()).unwrap());
        assert_eq!(files.any(|bytes| bytes == b"another file"), is_replaced);
    }
}

#[test]
fn another_daemon_that_has_taken_its_name_is_left_alone() {
    let first = with_a_job();
    fs::remove_file(first.path("data/logfile")).unwrap();
    let mut second =
        Daemon::with_config(&format!("database.logfile_path = {:?}", first.path("data/logfile")));
    assert_mentions(&first.client().send("REMOVE before"), &["ERROR unavailable", "another ztick"]);
    second.client().ok(&format!("SET theirs {FAR_NS}"));
    second.restart();
    assert_eq!(second.client().list("QUERY").len(), 1);

    second.kill();
    first.client().ok("REMOVE before");
}

#[test]
fn a_stop_that_cannot_write_it_again_fails() {
    let mut daemon = with_a_job();
    fs::remove_dir_all(daemon.path("data")).and_then(|()| fs::write(daemon.path("data"), "")).unwrap();
    assert!(!daemon.stop().success());
    assert_mentions(&daemon.stderr(), &["its jobs are lost"]);
}

#[test]
#[ignore = "needs the right to mount"]
fn the_room_that_it_held_on_a_small_disk_goes_to_the_new_one() {
    let disk = crate::support::Mounts::small_disk(16);
    let mut daemon = disk.daemon("disk/logfile").start();
    let mut client = daemon.client();
    client.all_ok((0..5500).map(|n| format!("SET job.{n} {FAR_NS} payload={n:01000}")));
    fs::remove_file(disk.path("disk/logfile")).unwrap();
    client.ok("REMOVE job.0");
    daemon.restart();
    assert_eq!(daemon.client().stat("jobs_total"), "5499");
}
