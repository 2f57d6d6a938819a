//! `ztick dump`, on recorded files and beside a daemon.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::fs::MetadataExt,
    path::Path,
    process::{Command, Stdio},
};

use crate::{
    FAR_NS, assert_mentions,
    support::{Daemon, Process, Signal, temp_dir, wait_for, wait_until, ztick},
};

pub const ZIG_LOGFILE: &[u8] = include_bytes!("../fixtures/zig-0.1.0/logfile");
const TEXT: &str = include_str!("../fixtures/zig-0.1.0/dump.txt");
const JSON: &str = include_str!("../fixtures/zig-0.1.0/dump.jsonl");
const COMPACT: &str = include_str!("../fixtures/zig-0.1.0/dump.compact.txt");
const RECORDED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/zig-0.1.0/logfile");

#[track_caller]
pub fn dump(file: &Path, flags: &[&str]) -> String {
    let output = command(file, flags).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// All that the logfile holds now, as JSON lines.
#[track_caller]
pub fn state(file: &Path) -> String {
    dump(file, &["--compact", "--format", "json"])
}

fn command(file: &Path, flags: &[&str]) -> Command {
    let mut command = ztick();
    command.arg("dump").arg(file).args(flags);
    command
}

fn sorted(text: &str) -> Vec<&str> {
    let mut lines: Vec<_> = text.split_inclusive('\n').collect();
    lines.sort_unstable();
    lines
}

#[test]
fn the_recorded_dumps_match() {
    assert_eq!(dump(Path::new(RECORDED), &[]), TEXT);
    assert_eq!(dump(Path::new(RECORDED), &["--format", "json"]), JSON);
    assert_eq!(sorted(&dump(Path::new(RECORDED), &["--compact"])), sorted(COMPACT));
}

#[test]
fn our_logfile_gives_the_same_lines_and_then_the_outcome() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    let transcript = include_str!("../fixtures/zig-0.1.0/transcript.txt");
    client.write(
        transcript.split_inclusive('\n').filter_map(|line| line.strip_prefix("> ")).collect::<String>(),
    );
    client.half_close();
    client.read_to_end();
    daemon.client().ok("CANCEL unmatched.past");
    let text = dump(&daemon.path("logfile"), &[]);
    let outcome = text.strip_prefix(TEXT).expect(&text);
    assert!(
        outcome.starts_with("SET unmatched.past 1605457800000000000 failed error=\"cancelled"),
        "{outcome}"
    );
    let json = dump(&daemon.path("logfile"), &["--format", "json"]);
    let outcome: serde_json::Value = serde_json::from_str(json.strip_prefix(JSON).expect(&json)).unwrap();
    assert_eq!(outcome["status"], "failed");

    daemon.client().ok("RULE SET secret s. redis redis://me:hunter2@127.0.0.1:9/0 SET key");
    for format in ["text", "json"] {
        assert_mentions(&dump(&daemon.path("logfile"), &["--format", format]), &["redis://me:***@"]);
    }
}

#[test]
fn a_torn_tail_is_a_warning_and_damage_an_error() {
    let mut daemon = Daemon::start();
    ["first", "second"].iter().for_each(|id| daemon.client().ok(&format!("SET {id} {FAR_NS}")));
    assert!(daemon.stop().success());
    let ours = fs::read(daemon.path("logfile")).unwrap();
    let second = ours.windows(6).position(|bytes| bytes == b"second").unwrap();
    let damaged = [&ours[..second], b"S", &ours[second + 1..]].concat();
    let folder = temp_dir();
    for (bytes, status, lines, message) in [
        (&ours[..second], 0, 1, "torn"),
        (&ZIG_LOGFILE[..600], 0, 14, "torn"),
        (&damaged[..], 1, 1, "damaged at offset"),
        (&b"dear diary"[..], 1, 0, "not a ztick logfile"),
    ] {
        let file = folder.path().join("file");
        fs::write(&file, bytes).unwrap();
        let output = command(&file, &[]).output().unwrap();
        assert_eq!(
            (output.status.code(), output.stdout.lines().count()),
            (Some(status), lines),
            "{output:?}"
        );
        assert_mentions(&String::from_utf8_lossy(&output.stderr), &[message]);
        assert_eq!(fs::read(&file).unwrap(), bytes);
    }
}

#[test]
fn following_prints_each_write_once_across_compactions() {
    let daemon = Daemon::with_config("[database]\ncompression_interval = 1");
    let (mut client, file) = (daemon.client(), daemon.path("logfile"));
    let salt = || fs::read(&file).unwrap()[12..16].to_vec();
    let mut follower = Process::keeping_output(command(&file, &["--follow"]));
    client.ok(&format!("SET job.0 {FAR_NS}"));
    follower.wait_for_line("job.0").unwrap();
    client.ok("REMOVE job.0");
    let mut expected = format!("SET job.0 {FAR_NS} planned\nREMOVE job.0\n");
    wait_until("an empty compaction", || fs::metadata(&file).unwrap().size() == 32);
    let (mut number, before) = (0, salt());
    let mut write = || {
        number += 1;
        client.ok(&format!("SET job.{number} {FAR_NS}"));
        expected += &format!("SET job.{number} {FAR_NS} planned\n");
    };
    wait_until("a compaction among writes", || {
        write();
        salt() != before
    });
    write();
    follower.wait_for_line(&format!("job.{number} ")).unwrap();
    follower.signal(Signal::INT);
    assert!(follower.wait().success());
    assert_eq!(follower.output(), expected);
}

#[test]
fn following_goes_on_across_a_conversion() {
    let mut daemon = Daemon::start();
    assert!(daemon.stop().success());
    fs::write(daemon.path("logfile"), ZIG_LOGFILE).unwrap();
    let mut follower = Process::keeping_output(command(&daemon.path("logfile"), &["--follow"]));
    follower.wait_for_line("unmatched.past").unwrap();
    daemon.restart();
    daemon.client().ok("REMOVE mail.welcome.1");
    follower.wait_for_line("REMOVE mail.welcome.1").unwrap();
    follower.signal(Signal::TERM);
    assert!(follower.wait().success());
    let output = follower.output();
    let news: Vec<_> = output.strip_prefix(TEXT).expect(&output).lines().collect();
    assert!(matches!(news[..], [failed, _] if failed.contains("may or may not have run")), "{news:?}");
}

#[test]
fn a_closed_pipe_ends_an_idle_follower_quietly() {
    let mut follower = command(Path::new(RECORDED), &["--follow"]);
    let mut follower = follower.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    assert_eq!(BufReader::new(follower.stdout.take().unwrap()).lines().take(15).count(), 15);
    wait_for("the follower to end", || follower.try_wait().unwrap());
    let output = follower.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}
