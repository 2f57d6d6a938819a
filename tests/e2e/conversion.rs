//! The first start on the Zig ztick's files.

use std::fs;

use crate::{
    FAR_NS, assert_mentions,
    dump::{ZIG_LOGFILE, dump},
    repair::mode,
    support::Daemon,
};

fn entry(kind: u8, texts: &[&[u8]], rest: &[u8]) -> Vec<u8> {
    let mut body = vec![kind];
    texts.iter().for_each(|bytes| body.extend(text(bytes)));
    body.extend(rest);
    [&(body.len() as u32).to_be_bytes()[..], &body].concat()
}

fn text(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

fn job(id: &[u8]) -> Vec<u8> {
    entry(0, &[id], &[&FAR_NS.to_be_bytes()[..], &[0]].concat())
}

fn shell_rule(id: &str, pattern: &str, command: &str) -> Vec<u8> {
    entry(1, &[id.as_bytes(), pattern.as_bytes()], &[vec![0], text(command.as_bytes())].concat())
}

#[test]
fn the_recorded_logfile_is_converted_once_and_kept() {
    let mut daemon = Daemon::setup().file("logfile", ZIG_LOGFILE).start();
    assert_mentions(&daemon.stderr(), &["logfile.v0", "1 job already due"]);
    daemon.restart();
    assert!(!daemon.stderr().contains("WARN"), "{}", daemon.stderr());
    let mut client = daemon.client();
    assert_eq!(client.list("LISTRULES").len(), 6);
    assert_eq!(client.send("GET mail.welcome.1"), "OK planned 3800000000123456789");
    assert_eq!(client.status("queue.dropped"), None);
    assert_mentions(
        &dump(&daemon.path("logfile"), &["--compact"]),
        &["SET unmatched.past 1605457800000000000 failed error=", "may or may not have run", "finished_at="],
    );
    assert_eq!(fs::read(daemon.path("logfile.v0")).unwrap(), ZIG_LOGFILE);
    assert_eq!(["logfile", "logfile.v0"].map(|name| mode(&daemon.path(name))), [0o600; 2]);
}

#[test]
fn rules_found_only_in_the_older_files_stay_paused_through_compaction() {
    let mut daemon = Daemon::setup()
        .config("[database]\ncompression_interval = 1")
        .file(
            "logfile.compressed",
            [shell_rule("lost", "lost.", "true"), job(b"dropped"), job(b"old")].concat(),
        )
        .file("logfile.to_compress", entry(2, &[b"dropped"], &[]))
        .start();
    assert_mentions(&daemon.stderr(), &["paused", "lost", "old"]);
    assert!(!daemon.path("logfile.compressed").exists() && daemon.path("logfile.to_compress.v0").exists());
    crate::support::wait_until("a compaction", || !dump(&daemon.path("logfile"), &[]).contains("dropped"));
    daemon.restart();
    let mut client = daemon.client();
    client.shell_rule("live.", "true");
    client.ok("SET lost.1 now");
    client.ok("SET live.1 now");
    client.wait_for_status("live.1", "executed");
    assert_eq!(client.status("lost.1").unwrap(), "planned");
    assert_eq!(client.status("dropped"), None);
    assert_mentions(&dump(&daemon.path("logfile"), &[]), &["PAUSE lost\n"]);
}

#[test]
fn what_would_be_refused_today_is_kept_with_a_warning() {
    let ids: [&[u8]; 5] = [b"caf\xe9", b"caf\xe8", &[b'x'; 2000], &[0xff; 65_535], b"two\nlines"];
    let logfile =
        [ids.map(job).concat(), shell_rule("blank", "b.", " "), job(b"torn")[..9].to_vec()].concat();
    let daemon = Daemon::setup().file("logfile", logfile).start();
    assert_mentions(
        &daemon.stderr(),
        &["not UTF-8", "id would be refused", "blank", "torn", "5 jobs, 1 rules"],
    );
    let dumped = dump(&daemon.path("logfile"), &[]);
    assert_mentions(&dumped, &["SET caf\\xe9 ", "SET caf\\xe8 "]);
    assert_eq!(dumped.lines().count(), 6);
}

#[test]
fn an_unreadable_older_file_stops_the_start_and_a_late_one_is_left_alone() {
    let setup = Daemon::setup().file("logfile", ZIG_LOGFILE).file("logfile.compressed", "dear diary");
    assert_mentions(&setup.refused_start().stderr, &["logfile.compressed", "not a ztick logfile"]);
    let mut daemon = setup.file("logfile.compressed", "").start();
    fs::write(daemon.path("logfile.compressed"), job(b"late")).unwrap();
    daemon.restart();
    assert_mentions(&daemon.stderr(), &["logfile.compressed is not read"]);
    assert_eq!(daemon.client().status("late"), None);
    assert!(daemon.path("logfile.compressed").exists());
}
