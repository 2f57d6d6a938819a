//! The client commands.

use std::{
    fs,
    process::{Command, Output, Stdio},
};

use serde_json::{Value, json};

use crate::{
    assert_mentions,
    support::{
        Certificates, Daemon,
        proxy::{Delivered, Fault, Proxy},
        reserved_port, self_signed, ztick,
    },
};

pub fn command(daemon: &Daemon, args: &[&str]) -> Command {
    let mut command = ztick();
    command.args(args).env("ZTICK_ADDR", daemon.address().to_string()).current_dir(daemon.dir());
    command
}

#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

#[track_caller]
pub fn fails(command: &mut Command, code: i32, causes: &[&str]) {
    let output = command.output().unwrap();
    assert_mentions(&String::from_utf8_lossy(&output.stderr), causes);
    assert_eq!(output.status.code(), Some(code));
}

#[test]
fn a_job_goes_from_set_to_removed_with_its_text_unchanged() {
    const ID: &str = "a.\"b\" \\ status=é";
    const PAYLOAD: &str = "-one \"two\"\n\\three\t\x1b[2J\u{85}";
    let daemon = Daemon::with_http();
    let run = |args: &[&str]| succeeds(&mut command(&daemon, args));
    let as_json = |args: &[&str]| serde_json::from_str::<Value>(&run(&[args, &["--json"]].concat())).unwrap();
    run(&["rule", "set", "r", "a.", "--retries", "2", "shell", "tee got\necho done"]);
    assert_mentions(&run(&["job", "set", ID, "+5m", "--payload", PAYLOAD]), &["planned", "in 5m"]);
    fails(&mut command(&daemon, &["job", "set", ID, "now", "--if", "absent"]), 1, &["exists already"]);
    fails(&mut command(&daemon, &["job", "wait", ID, "--timeout", "50ms"]), 1, &["within 50ms"]);
    run(&["job", "run", ID]);
    assert_mentions(&run(&["job", "wait", ID]), &["executed"]);
    assert_eq!(daemon.read("got"), PAYLOAD);

    let shown = run(&["job", "get", ID]);
    assert_mentions(&shown, &["attempt 1 by r", "success", "done"]);
    assert!(!shown.contains('\x1b'));
    assert_eq!(as_json(&["job", "get", ID])["payload"], PAYLOAD);
    assert_eq!(as_json(&["job", "list"]), daemon.http().get("/jobs").ok());
    assert_eq!(as_json(&["job", "list", "a.", "--status", "failed"]), json!([]));
    assert_eq!(as_json(&["rule", "list"]), daemon.http().get("/rules").ok());
    assert_eq!(as_json(&["stat"])["jobs_executed"], 1);
    assert_eq!(run(&["job", "remove", ID]), "");
    fails(&mut command(&daemon, &["job", "get", ID]), 1, &["there is no job"]);
}

#[test]
fn rules_are_tabled_paused_and_removed_and_a_failed_job_gives_status_1() {
    let daemon = Daemon::start();
    let run = |args: &[&str]| succeeds(&mut command(&daemon, args));
    run(&[
        "rule",
        "set",
        "hook",
        "h.",
        "--header",
        "X-Key: k",
        "--rate",
        "5/s",
        "http",
        "post",
        "http://u:p@127.0.0.1:9/",
    ]);
    run(&["rule", "set", "日本", "", "direct", "sh", "-c", "exit 7", "--json"]);
    assert_eq!(run(&["rule", "pause", "hook", "--json"]).matches("\"paused\":true").count(), 1);
    let table = "ID    PATTERN  STATE   RUNNER                               OPTIONS                           PENDING  RUNNING\n\
        hook  h.       paused  http POST http://u:***@127.0.0.1:9/  rate=5/s headers={\"X-Key\":\"***\"}  0        0\n\
        日本  \"\"       active  direct sh -c exit 7 --json                                             0        0\n";
    assert_eq!(run(&["rule", "list"]), table);
    assert_mentions(&run(&["rule", "resume", "hook"]), &["active"]);
    run(&["rule", "remove", "hook"]);
    fails(&mut command(&daemon, &["rule", "remove", "hook"]), 1, &["there is no rule"]);

    run(&["job", "set", "a", "2020-04-10", "12:00"]);
    fails(&mut command(&daemon, &["job", "wait", "a"]), 1, &["failed: exit status 7"]);
    assert_mentions(
        &run(&["job", "set", "b", "--cron", "0 9 29 2 *", "--tz", "Europe/Paris"]),
        &["-02-29T08:00:00Z"],
    );
    fails(&mut command(&daemon, &["job", "wait", "b"]), 1, &["never finishes"]);
}

#[test]
fn mistakes_are_named_with_their_remedy() {
    let daemon = Daemon::with_http();
    let (nobody, http) = (format!("127.0.0.1:{}", reserved_port()), daemon.http_address().to_string());
    for (args, code, causes) in [
        (&["stat", "--addr", &nobody][..], 1, &["nothing is listening", "start the daemon with `ztick`"][..]),
        (&["--addr", &http, "stat"], 1, &["speaks HTTP"]),
        (&["stat", "--addr", "localhost"], 1, &["HOST:PORT"]),
        (&["stat", "--tls"], 1, &["TLS"]),
        (&["job", "set", "a", "soon"], 1, &["'soon' is not a time"]),
        (&["job", "set", "a\nc REMOVE b", "now"], 1, &["control characters"]),
        (&["job", "set", "a", "now", "--payload-json", "{"], 1, &["not valid JSON"]),
        (&["rule", "set", "r", "a", "shell", "x", "--retries", "1"], 1, &["options go before"]),
        (&["job", "set", "a"], 2, &["<TIME>"]),
        (&["job", "list", "--status", "late"], 2, &["planned"]),
    ] {
        fails(&mut command(&daemon, args), code, causes);
    }
    let both = format!("{nobody}, {}", daemon.address());
    assert_mentions(
        &succeeds(&mut command(&daemon, &["stat", "--addr", &both])),
        &["jobs_total           0"],
    );
}

#[test]
fn tokens_and_both_kinds_of_certificate_work() {
    let config = "[controller]\nauth_file = 'auth.toml'\ntls_cert = 'cert.pem'\ntls_key = 'key.pem'";
    let (signed, own) = (Certificates::new(), self_signed(&["ec", "-pkeyopt", "ec_paramgen_curve:P-256"]));
    let read = |path: String| fs::read_to_string(path).unwrap();
    let stranger = self_signed(&["ec", "-pkeyopt", "ec_paramgen_curve:P-256"]).0;
    let by_authority = (read(signed.certificate()), read(signed.key()), read(signed.authority()));
    for (certificate, key, trusted) in [by_authority, (own.0.clone(), own.1, own.0)] {
        let setup =
            Daemon::setup().config(config).file("auth.toml", "[token.a]\nsecret = 's 1'\nnamespace = 'a.'");
        let setup = setup.file("cert.pem", certificate).file("key.pem", key).file("ca.pem", trusted);
        let daemon = setup.file("other.pem", &stranger).file("token", "\u{feff}s 1\r\n").start();
        let with_token = |args: &[&str]| {
            let mut command = command(&daemon, args);
            command.env("ZTICK_TOKEN", "s 1");
            command
        };
        succeeds(&mut with_token(&["job", "set", "a.1", "+1h", "--ca", "ca.pem"]));
        succeeds(&mut command(
            &daemon,
            &["job", "get", "a.1", "--tls", "--ca", "ca.pem", "--token-file", "token"],
        ));
        fails(&mut with_token(&["job", "get", "b.1", "--ca", "ca.pem"]), 1, &["namespace"]);
        fails(&mut with_token(&["stat", "--ca", "other.pem"]), 1, &["cannot trust"]);
        fails(&mut with_token(&["stat", "--tls"]), 1, &["cannot trust", "--ca"]);
        fails(&mut with_token(&["stat"]), 1, &["speaks TLS"]);
        fails(&mut command(&daemon, &["stat", "--ca", "ca.pem"]), 1, &["needs a token"]);
        fails(
            command(&daemon, &["stat", "--ca", "ca.pem"]).env("ZTICK_TOKEN", "no"),
            1,
            &["refused the token"],
        );

        let rows = ["a.2", "b.2"].map(|id| json!({"id": id, "execution": "+1h"}).to_string()).join("\n");
        fs::write(daemon.path("jobs"), rows).unwrap();
        fails(
            &mut with_token(&["job", "import", "jobs", "--ca", "ca.pem"]),
            1,
            &["line 2", "nothing was stored"],
        );
    }
}

#[test]
fn an_import_is_checked_whole_reads_windows_files_and_shows_progress_on_a_terminal() {
    let daemon = Daemon::start();
    let row = |n| {
        format!(
            r#"{{"id":"é.{n}","execution":"2090-01-01","payload":{{"z":1, "a":"\"{n}\n"}},"every":"1h"}}"#
        )
    };
    let good: Vec<_> = (0..3000).map(row).collect();
    let bad =
        [&good[..], &["".into(), r#"{"id":"x","execution":"soon"}"#.into(), row(7), "{".into()]].concat();
    fs::write(daemon.path("bad"), bad.join("\n")).unwrap();
    let causes = [
        "line 3002: execution: 'soon'",
        "line 3003: the id 'é.7' is on line 8",
        "line 3004",
        "nothing was stored",
    ];
    fails(&mut command(&daemon, &["job", "import", "bad"]), 1, &causes);
    fs::write(daemon.path("bad"), "id,time\na,soon\nb,\n").unwrap();
    let causes = ["line 2: time: 'soon'", "line 3: the time is missing"];
    fails(&mut command(&daemon, &["job", "import", "bad"]), 1, &causes);
    assert_eq!(daemon.client().stat("jobs_total"), "0");

    let text = format!("\u{feff}{}\r\n", good.join("\r\n"));
    fs::write(daemon.path("good"), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .unwrap();
    let piped = command(&daemon, &["job", "import", "-"])
        .stdin(fs::File::open(daemon.path("good")).unwrap())
        .output()
        .unwrap();
    assert_eq!((&*piped.stdout, &*piped.stderr), (&b"imported 3000 jobs\n"[..], &b""[..]));
    assert_mentions(&daemon.client().send("SHOW é.9"), &[r#""payload":{"z":1, "a":"\"9\n"},"every":"1h""#]);

    let import = format!("'{}' job import good --addr {}", env!("CARGO_BIN_EXE_ztick"), daemon.address());
    let on_terminal =
        succeeds(Command::new("script").args(["-qec", &import, "/dev/null"]).current_dir(daemon.dir()));
    assert_mentions(&on_terminal, &["stored 1024 of 3000 jobs (34%)", "imported 3000 jobs"]);

    let mut listing =
        command(&daemon, &["job", "list"]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(listing.stdout.take());
    let closed = listing.wait_with_output().unwrap();
    assert!(closed.status.success() && closed.stderr.is_empty(), "{closed:?}");
}

#[test]
fn completions_complete_and_the_manual_covers_every_command() {
    let script = succeeds(ztick().args(["completions", "bash"]));
    let ask = "COMP_WORDS=(ztick job im); COMP_CWORD=2; _ztick ztick im job; echo $COMPREPLY";
    assert_eq!(succeeds(Command::new("bash").args(["-c", &format!("{script}\n{ask}")])), "import\n");
    assert_mentions(
        &succeeds(ztick().arg("man")),
        &[".TH ztick 1", ".SH ZTICK JOB IMPORT", ".SH ZTICK REPAIR", "max\\-late"],
    );
}

#[test]
fn no_text_of_a_job_or_a_rule_can_steer_the_terminal() {
    let daemon = Daemon::with_http();
    let run = |args: &[&str]| succeeds(&mut command(&daemon, args));
    let (id, text) = ("a.\u{202e}b", "x\u{9b}2J\u{202e}y");
    run(&["rule", "set", "r", "a.", "shell", &format!("echo '{text}'")]);
    run(&["job", "set", id, "now", "--payload", text]);
    run(&["job", "wait", id]);
    let mut shown = vec![succeeds(ztick().arg("dump").arg(daemon.path("logfile")))];
    for args in [&["job", "get", id][..], &["job", "list"], &["rule", "list"]] {
        shown.extend([run(args), run(&[args, &["--json"]].concat())]);
    }
    for shown in &shown {
        assert!(shown.contains("202e") && !shown.contains(['\u{9b}', '\u{202e}']), "{shown:?}");
    }
    assert_eq!(serde_json::from_str::<Value>(&shown[2]).unwrap()["payload"], text);
}

#[test]
fn a_set_whose_reply_is_lost_is_sent_again_and_runs_once() {
    let daemon = Daemon::start();
    daemon.client().shell_rule("pay", "echo $ZTICK_RUN_ID >> runs");
    let proxy = Proxy::to(daemon.address().port());
    proxy.fail_at("SET pay", Delivered::Everything, Fault::Blip);
    succeeds(&mut command(
        &daemon,
        &["--addr", &format!("127.0.0.1:{}", proxy.port()), "job", "set", "pay", "now"],
    ));
    succeeds(&mut command(&daemon, &["job", "wait", "pay"]));
    assert_eq!(daemon.read("runs").lines().count(), 1);
}
