//! Daemons on PostgreSQL: writes beside a client that inserts rows itself, and how long a takeover takes.

use std::process::Command;

use crate::{
    Measure,
    peer::Peer,
    storing::{MILLION, milliseconds, sets_on},
    support::{Daemon, Postgres, Redis, Signal, Writers, postgres, temp_dir},
};

pub(crate) const MEASURES: &[Measure] = &[
    Measure {
        name: "postgres-sets",
        figures: &["Durable SETs a second on PostgreSQL, 50 clients"],
        sides: &[("ztick", sets), ("One INSERT a transaction", inserts)],
    },
    Measure {
        name: "postgres-takeover",
        figures: &[
            "Takeover of a million jobs after SIGKILL, ms",
            "Takeover of a million jobs after SIGTERM, ms",
        ],
        sides: &[("ztick", || takeover(MILLION)), ("ztick, 10,000 jobs", || takeover(10_000))],
    },
];

fn sets() -> Vec<f64> {
    let server = Postgres::start();
    vec![sets_on(&Daemon::with_config(&server.config()), 50, 1)]
}

fn inserts() -> Vec<f64> {
    let (server, folder) = (Postgres::start(), temp_dir());
    server.sql(r#"CREATE TABLE jobs (id text COLLATE "C" PRIMARY KEY, execution_ns bigint NOT NULL)"#);
    let script = folder.path().join("insert.sql");
    let insert = "\\set n random(1000000000000000000, 9000000000000000000)\nINSERT INTO jobs VALUES ('jobs.' || :n::bigint, :n);";
    std::fs::write(&script, insert).unwrap();
    let mut pgbench = Command::new(postgres::program("pgbench"));
    let output = pgbench
        .args("-n -M prepared -c 50 -T 2 -f".split(' '))
        .arg(script)
        .arg(server.url())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let report = String::from_utf8(output.stdout).unwrap();
    vec![
        report.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse().ok()).unwrap(),
    ]
}

/// Three daemons under load. From the signal to the leader until another daemon acknowledges a write.
fn takeover(jobs: u64) -> Vec<f64> {
    let (server, redis) = (Postgres::start(), Redis::start(&[]));
    let mut nodes: Vec<_> = (0..3).map(|_| Daemon::with_config(&server.config())).collect();
    nodes[0].fill(jobs);
    nodes[0].client().ok(&format!("RULE SET due due. redis redis://{} RPUSH runs", redis.address()));
    let writers = Writers::start(&nodes.iter().map(Daemon::address).collect::<Vec<_>>());
    let pause_after = |signal| {
        writers.wait_for_more(500, None);
        let mut leader =
            nodes.remove(nodes.iter().position(|node| node.client().stat("role") == "leader").unwrap());
        milliseconds(|| {
            leader.signal(signal);
            writers.wait_for_more(1, Some(leader.address()));
        })
    };
    [Signal::KILL, Signal::TERM].map(pause_after).into()
}
