//! `ztick repair`, and the logfile of each released format.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::Path,
};

use crate::{
    FAR_NS, assert_mentions,
    dump::state,
    support::{Daemon, ztick},
};

/// The exit status, and all that it printed.
fn repair(path: &Path) -> (Option<i32>, String) {
    let output = ztick().arg("repair").arg(path).output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

pub fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o777
}

#[test]
fn new_folders_and_restored_logfiles_are_closed_to_other_users() {
    let mut daemon = Daemon::with_config("database.logfile_path = 'a/b/logfile'");
    let (path, backup) = (daemon.path("a/b/logfile"), daemon.path("backup"));
    assert_eq!([mode(&daemon.path("a")), mode(&daemon.path("a/b")), mode(&path)], [0o700, 0o700, 0o600]);
    daemon.stop();
    fs::set_permissions(&path, Permissions::from_mode(0o644)).unwrap();
    fs::copy(&path, &backup).unwrap();
    daemon.restart();
    assert_eq!(mode(&path), 0o640);

    let replaced = daemon.path(&format!("a/b/logfile.replaced-{}", fs::metadata(&backup).unwrap().ino()));
    fs::rename(&backup, &path).unwrap();
    assert!(daemon.stop().success());
    assert_eq!([mode(&path), mode(&replaced)], [0o600, 0o640]);
}

#[test]
fn damage_stops_the_start_and_repair_saves_the_rest() {
    let mut daemon = Daemon::start();
    let path = daemon.path("logfile");
    daemon.client().all_ok(["first", "victim", "last"].map(|id| format!("SET {id} {FAR_NS}")));
    assert_mentions(&repair(&path).1, &["locked"]);
    daemon.stop();
    assert_mentions(&repair(&path).1, &["needs no repair"]);

    let mut bytes = fs::read(&path).unwrap();
    let at = memchr::memmem::find(&bytes, b"victim").unwrap();
    bytes[at] = b'V';
    fs::write(&path, &bytes).unwrap();
    assert_mentions(&daemon.refused_start().stderr, &["damaged at offset", "ztick repair"]);

    let (status, report) = repair(&path);
    assert_eq!(status, Some(0));
    assert_mentions(&report, &["2 intact records", "logfile.damaged", "lost 25 bytes", "SET Victim"]);
    assert_eq!(fs::read(daemon.path("logfile.damaged")).unwrap(), bytes);
    assert_eq!([mode(&path), mode(&daemon.path("logfile.damaged"))], [0o600; 2]);
    daemon.restart();
    assert_eq!(daemon.client().list("QUERY"), ["first", "last"].map(|id| format!("{id} planned {FAR_NS}")));
}

#[test]
fn another_kind_of_file_is_left_alone_and_a_missing_one_is_not_made() {
    let folder = tempfile::tempdir().unwrap();
    let (notes, text) = (folder.path().join("notes"), "These are somebody's notes. ".repeat(100));
    assert_eq!(repair(&notes).0, Some(1));
    assert!(!notes.exists());
    fs::write(&notes, &text).unwrap();
    assert_eq!(repair(&notes).0, Some(1));
    assert_eq!((fs::read_to_string(&notes).unwrap(), fs::read_dir(&folder).unwrap().count()), (text, 1));
}

/// The fixture has every kind of record and field of the first release. It never changes; `formats.rs` has the later ones.
#[test]
fn a_logfile_of_version_1_opens_whole() {
    let forever =
        "[database]\nretain_executed = 'forever'\nretain_failed = 'forever'\ncompression_interval = 1";
    let fixture = include_bytes!("../fixtures/logfile-v1/logfile");
    let daemon = Daemon::setup().config(forever).file("logfile", fixture).start();
    crate::support::wait_until("a compaction", || daemon.client().stat("compression") == "success");
    assert_eq!(state(&daemon.path("logfile")), include_str!("../fixtures/logfile-v1/state.jsonl"));
}
