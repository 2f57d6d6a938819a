//! One suite for every store. Where a store keeps anything, a restart must show exactly what was there before.

use crate::{
    FAR_NS, assert_mentions,
    support::{Client, Daemon, quoted, wait_until},
};

macro_rules! on_every_store {
    ($($case:ident),* $(,)?) => {$(
        mod $case {
            #[test]
            fn memory() {
                super::check("database.persistence = 'memory'", super::$case);
            }

            #[test]
            fn logfile() {
                super::check("database.persistence = 'logfile'", super::$case);
            }

            #[cfg(feature = "postgres")]
            #[test]
            #[ignore = "needs PostgreSQL"]
            fn postgres() {
                let server = crate::support::Postgres::start();
                super::check(&server.config(), super::$case);
            }
        }
    )*};
}

on_every_store!(
    every_option,
    history,
    conflicting_writes,
    rules_and_pauses,
    retention,
    cancels_and_follow_ups,
    revisions
);

fn keeps_a_slow_rate(config: &str) {
    let mut daemon = Daemon::with_config(config);
    let mut client = daemon.client();
    client.ok("RULE SET hourly job. rate=1/h direct true");
    client.ok("RULE SET other other. direct true");
    client.all_ok((0..5).map(|n| format!("SET job.{n} now")));
    client.wait_for_status("job.0", "executed");
    for round in 0..3 {
        assert!(daemon.stop().success());
        daemon.restart();
        client = daemon.client();
        client.ok(&format!("SET other.{round} now"));
        client.wait_for_status(&format!("other.{round}"), "executed");
        assert_eq!(client.stat("jobs_planned"), "4");
    }
}

#[test]
fn the_logfile_keeps_a_slow_rate() {
    keeps_a_slow_rate("");
}

#[cfg(feature = "postgres")]
#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_keeps_a_slow_rate() {
    keeps_a_slow_rate(&crate::support::Postgres::start().config());
}

fn check(config: &str, case: fn(&mut Client)) {
    let mut daemon = Daemon::setup().config(config).config("database.retain_executed = '200ms'").start();
    let mut client = daemon.client();
    case(&mut client);
    let before = everything(&mut client);
    let keeps = client.stat("persistence") != "memory";
    assert!(daemon.stop().success());
    daemon.restart();
    assert_eq!(everything(&mut daemon.client()), if keeps { before } else { Vec::new() });
}

fn everything(client: &mut Client) -> Vec<String> {
    let id = |row: &String| {
        serde_json::from_str::<serde_json::Value>(row).unwrap()["id"].as_str().map(quoted).unwrap()
    };
    let shows: Vec<_> =
        client.list("QUERY format=json").iter().map(|row| format!("SHOW {}", id(row))).collect();
    [client.pipeline(shows), client.list("LISTRULES format=json")].concat()
}

fn every_option(client: &mut Client) {
    client.ok(r#"SET "é 'a\" \\ ;--" 2090-01-01 json={"z":1e40,"a":[12345678901234567890,"\u0000"]}"#);
    client.ok(&format!("SET {} 2262-01-01 payload={}", "x".repeat(1024), "y".repeat(250_000)));
    client.ok("SET every 2090-01-01T00:00:00.000000001Z every=1h30m until=2091-01-01");
    client.ok(r#"SET cron 2090-01-01 cron="0 9 L * *" tz=Europe/Paris"#);
    client.ok(r#"RULE SET hook "" retries=1 rate=1/5s header="A: b" header="C: d" secret=whsec_dGhlIG9sZCBrZXksIG9mIDI0IGJ5dGVz http PUT http://u:p@h/"#);
    assert_mentions(&client.send("SHOW cron"), &["2090-01-31T08:00:00Z"]);
}

fn history(client: &mut Client) {
    client.ok(r#"RULE SET bad bad retries=12 backoff=1ms max_backoff=1ms shell "printf 'a\0\0010'; exit 1""#);
    client.ok("RULE SET slow slow retries=1 backoff=100w direct false");
    client.all_ok(["SET bad 1969-07-20 payload=kept", "SET slow now"].map(String::from));
    client.wait_for_status("bad", "failed");
    wait_until("a retry to be planned", || client.send("SHOW slow").contains("retry_at"));
    let shown = client.send("SHOW bad");
    assert_eq!(shown.matches(r#""output":"a\u0000\u00010""#).count(), 10);
    assert_mentions(&shown, &[r#""number":13"#, "kept"]);
}

/// Pipelined, so that one batch has many writes to the same rows.
fn conflicting_writes(client: &mut Client) {
    let mut rng = fastrand::Rng::with_seed(5);
    client.all_ok(["RULE SET all \"\" direct true", "PAUSE all"].map(String::from));
    let commands = (0..5000).map(|n| {
        let (job, rule) = (rng.u8(..40), rng.u8(..6));
        match rng.u8(..12) {
            0..=2 => format!("SET job.{job} {} payload={n}", FAR_NS + n),
            3 => format!("SET job.{job} {}", FAR_NS + n),
            4 => format!("SET job.{job} {} if=absent", FAR_NS + n),
            5 | 6 => format!("REMOVE job.{job}"),
            7 if n % 10 == 0 => format!("RUN job.{job}"),
            7 | 8 => format!("RULE SET rule.{rule} other direct echo {n}"),
            9 => format!("REMOVERULE rule.{rule}"),
            10 => format!("PAUSE rule.{rule}"),
            _ => format!("RESUME rule.{rule}"),
        }
    });
    let replies = client.pipeline(commands);
    assert!(
        replies
            .iter()
            .all(|reply| ["OK", "ERROR"].contains(&&**reply) || reply.starts_with("ERROR conflict"))
    );
    assert!(client.list("QUERY").len() > 10);
}

fn rules_and_pauses(client: &mut Client) {
    let commands = ["RULE SET a a direct x", "PAUSE a", "RULE SET a a direct y", "SET a now"];
    commands.iter().for_each(|command| client.ok(command));
    ["RULE SET b b direct x", "PAUSE b", "REMOVERULE b", "RULE SET b b direct x"]
        .iter()
        .for_each(|command| client.ok(command));
    let paused: Vec<_> =
        client.list("LISTRULES format=json").iter().map(|row| row.contains(r#""paused":true"#)).collect();
    assert_eq!((paused, client.status("a").unwrap()), (vec![true, false], "planned".into()));
}

fn retention(client: &mut Client) {
    client.all_ok(
        ["RULE SET a a direct true", "SET a now", "SET cancelled +1h", "CANCEL cancelled"].map(String::from),
    );
    wait_until("the executed job to go", || client.status("a").is_none());
    client.wait_for_status("cancelled", "failed");
}

fn cancels_and_follow_ups(client: &mut Client) {
    client.ok("RULE SET bad bad. retries=3 no_retry=3,4 on_failure=dead. shell \"echo why; exit 3\"");
    client
        .ok("RULE SET hung hung shell \"trap 'echo last words; exit 1' TERM; echo begun; sleep 600 & wait\"");
    client
        .all_ok(["RULE SET dead dead. direct true", "PAUSE dead", "SET hung now every=1w"].map(String::from));
    client.all_ok((0..20).map(|n| format!("SET bad.{n} now payload={n}")));
    wait_until("the dead letters", || client.list("QUERY dead.").len() == 20);
    wait_until("the hung job", || client.send("SHOW hung").contains("begun"));
    client.all_ok(["PAUSE bad", "CANCEL hung"].map(String::from));
    wait_until("its last words", || {
        let shown = client.send("SHOW hung");
        shown.contains("last words") && !shown.contains("running")
    });
    assert_eq!(client.send("SHOW hung").matches(r#""number""#).count(), 1);
    let counts = ["BULK RETRY bad.1", "BULK CANCEL bad.1 limit=3", "BULK REMOVE dead.bad.2", "COMPACT"];
    assert_eq!(client.pipeline(counts.map(String::from)), ["OK 11", "OK 3", "OK 1", "OK"]);
}

fn revisions(client: &mut Client) {
    client.ok("RULE SET r a. retries=1 backoff=1h env=A=b cwd=/ direct false");
    client.ok("SET a.1 now every=1d json=1 missed=all if=changed");
    wait_until("it waits for its retry", || client.send("SHOW a.1").contains("exit status 1"));
    client.ok("SET a.1 now every=1d json=2 missed=skip jitter=1m if=changed");
    client.ok("PAUSE JOB a.1");
    assert_mentions(&client.send("SHOW a.1"), &["retry_at", r#""payload":2"#, r#""paused":true"#, "jitter"]);
}
