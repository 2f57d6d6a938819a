//! A healthy rule or key beside ones that hang or are turned away, against its rate alone.

use std::{
    net::TcpListener,
    thread,
    time::{Duration, Instant},
};

use crate::{
    Measure,
    support::{Daemon, Node},
};

pub(crate) const MEASURES: &[Measure] = &[
    Measure {
        name: "neighbours-rules",
        figures: &["Webhooks a second of a healthy rule, beside 400 rules that hang"],
        sides: &[("ztick", || beside_rules(400)), ("ztick, alone", || beside_rules(0))],
    },
    Measure {
        name: "neighbours-hanging-key",
        figures: &["Of 40 healthy keys, beside a key that hangs"],
        sides: &[("ztick", || beside_key(Some("hangs"))), ("ztick, alone", || beside_key(None))],
    },
    Measure {
        name: "neighbours-refused-key",
        figures: &["The same beside a key that gets 429"],
        sides: &[("ztick", || beside_key(Some("refused"))), ("ztick, alone", || beside_key(None))],
    },
];

const HEALTHY_JOBS: usize = 160_000;

fn beside_rules(rules: usize) -> Vec<f64> {
    let (daemon, silent) = (Daemon::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (mut client, silent) = (daemon.client(), silent.local_addr().unwrap());
    client.all_ok((0..rules).map(|n| format!("RULE SET s{n} s{n}. http POST http://{silent}/")));
    client.all_ok((0..60 * rules).map(|n| format!("SET s{}.{n} now", n % rules)));
    healthy_rate(&daemon, "", None)
}

fn beside_key(key: Option<&str>) -> Vec<f64> {
    healthy_rate(&Daemon::start(), "key_concurrency=8", key)
}

/// The receiver answers in 50 ms. The rate is that of three seconds, after three in which the rule finds its limit.
fn healthy_rate(daemon: &Daemon, options: &str, bad_key: Option<&str>) -> Vec<f64> {
    let (node, mut client) = (Node::start(None), daemon.client());
    client.ok(&format!("RULE SET h h. {options} http POST http://127.0.0.1:{}/picky/50", node.port));
    client.ok("PAUSE h");
    client.all_ok(bad_key.iter().flat_map(|key| (0..20_000).map(move |n| format!("SET h.{key}.{n} now"))));
    client.all_ok((0..HEALTHY_JOBS).map(|n| format!("SET h.k{}.{n} now", n % 40)));
    client.ok("RESUME h");
    let mut executed_later = || {
        thread::sleep(Duration::from_secs(3));
        (client.stat("jobs_executed").parse::<f64>().unwrap(), Instant::now())
    };
    let ((before, start), (after, end)) = (executed_later(), executed_later());
    assert!(after < HEALTHY_JOBS as f64, "the backlog has run out");
    vec![(after - before) / (end - start).as_secs_f64()]
}
