//! TLS on both ports, with OpenSSL and curl as the clients.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    process::{Command, Stdio},
    thread,
};

use crate::{
    client::{fails, succeeds},
    support::{Certificates, Daemon, Setup, Signal, self_signed, ztick},
};

const CONFIG: &str = "[controller]\ntls_cert = 'cert.pem'\ntls_key = 'key.pem'\n\
    [http]\nlisten = '127.0.0.1:0'\ntls_cert = 'cert.pem'\ntls_key = 'key.pem'";
const P256: &[&str] = &["ec", "-pkeyopt", "ec_paramgen_curve:P-256"];

fn setup((certificate, key): (String, String)) -> Setup {
    Daemon::setup().config(CONFIG).file("cert.pem", certificate).file("key.pem", key)
}

/// Sends `input` through `openssl s_client`, and returns the lines up to `last`.
fn s_client(daemon: &Daemon, version: &str, input: &str, last: &str) -> Vec<String> {
    let mut child = Command::new("timeout")
        .args([
            "60",
            "openssl",
            "s_client",
            "-quiet",
            "-no_ign_eof",
            "-nocommands",
            "-verify_return_error",
            version,
        ])
        .args(["-CAfile", "cert.pem", "-connect", &daemon.address().to_string()])
        .current_dir(daemon.dir())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let (mut stdin, stdout) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let lines = thread::scope(|scope| {
        scope.spawn(|| stdin.write_all(input.as_bytes()).unwrap());
        BufReader::new(stdout).lines().map(Result::unwrap).take_while(|line| line != last).collect()
    });
    drop(stdin);
    assert!(child.wait().unwrap().success());
    lines
}

/// `None` if curl fails.
fn curl(daemon: &Daemon, authority: &str, path: &str) -> Option<String> {
    let url = format!("https://{}{path}", daemon.http_address());
    let arguments = ["-sS", "--noproxy", "*", "--cacert", authority, &url];
    let output = Command::new("curl").args(arguments).current_dir(daemon.dir()).output().unwrap();
    output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
}

#[test]
fn large_exchanges_work_with_ec_and_rsa_keys_and_both_versions() {
    for (key, version) in [(P256, "-tls1_3"), (&["rsa:2048"], "-tls1_2")] {
        let daemon = setup(self_signed(key)).start();
        let sets: String = (0..20_000).map(|i| format!("s SET job.{i} +1h\n")).collect();
        let lines = s_client(&daemon, version, &format!("{sets}q QUERY\nt STAT\n"), "t OK");
        assert_eq!(lines.iter().filter(|line| *line == "s OK").count(), 20_000);
        assert_eq!(lines.iter().filter(|line| line.starts_with("q job.")).count(), 20_000);
        assert!(lines.contains(&"t tls_enabled 1".into()));
        assert_eq!(curl(&daemon, "cert.pem", "/jobs").unwrap().matches("planned").count(), 20_000);
    }
}

#[test]
fn a_plain_client_is_logged_and_runs_nothing() {
    let daemon = setup(self_signed(P256)).start();
    daemon.client().write("r SET a +1h\n");
    assert!(daemon.wait_for_log("must speak TLS").starts_with("[WARN]"));
    assert_eq!(curl(&daemon, "cert.pem", "/jobs").unwrap(), "[]");
}

#[test]
fn sighup_reloads_a_certificate_and_keeps_the_old_one_if_the_new_is_bad() {
    let (old, new) = (self_signed(P256), self_signed(P256));
    let mut daemon = setup(old.clone()).file("old.pem", &old.0).start();
    fs::write(daemon.path("cert.pem"), new.0).unwrap();
    daemon.signal(Signal::HUP);
    daemon.wait_for_log("not reloaded: tls_key");
    assert!(curl(&daemon, "old.pem", "/health").is_some());

    fs::write(daemon.path("key.pem"), new.1).unwrap();
    daemon.signal(Signal::HUP);
    daemon.wait_for_log("[INFO] reloaded");
    assert!(curl(&daemon, "old.pem", "/health").is_none());
    assert_eq!(s_client(&daemon, "-tls1_3", "a GET a\nq QUERY\n", "q OK"), ["a ERROR"]);
}

#[test]
fn a_bad_certificate_or_key_stops_the_start() {
    let ((certificate, key), (_, other_key)) = (self_signed(P256), self_signed(P256));
    for (setup, cause) in [
        (setup((certificate.clone(), other_key)), "not the key of"),
        (setup((key.clone(), key.clone())), "no whole certificate"),
        (setup((certificate.clone(), certificate)), "no private key"),
        (Daemon::setup().config(CONFIG), "tls_cert cert.pem"),
        (Daemon::setup().config("controller.tls_key = 'key.pem'"), "both or neither"),
    ] {
        let stderr = setup.refused_start().stderr;
        assert!(stderr.contains(cause), "{stderr}");
    }
}

#[test]
fn a_client_command_checks_the_dates_and_names_of_the_certificate_that_it_is_given() {
    for (days, host, cause) in [
        (2, "localhost", None),
        (2, "127.0.0.1", Some("not valid for name")),
        (0, "localhost", Some("expired")),
    ] {
        let certificates = Certificates::self_signed(days);
        let [certificate, key] =
            [certificates.certificate(), certificates.key()].map(|path| fs::read_to_string(path).unwrap());
        let daemon = setup((certificate, key)).start();
        let mut stat = ztick();
        stat.args([
            "stat",
            "--ca",
            &certificates.authority(),
            "--addr",
            &format!("{host}:{}", daemon.address().port()),
        ]);
        match cause {
            None => assert!(succeeds(&mut stat).contains("tls_enabled")),
            Some(cause) => fails(&mut stat, 1, &["cannot trust", cause]),
        }
    }
}
