//! What jobs that keep failing cost a client that sets others, on PostgreSQL.

use std::{thread, time::Duration};

use crate::{
    Measure,
    load::milliseconds,
    report::percentile,
    support::{Daemon, Postgres, Redis, wait_until},
};

pub(crate) const MEASURES: &[Measure] = &[
    Measure {
        name: "postgres-retries",
        figures: &["A SET while 20,000 jobs of 1 KB retry every 100 ms, median, ms"],
        sides: &[("ztick", || set_ms(NO_HISTORY, JOBS)), ("ztick, idle", || set_ms(NO_HISTORY, 0))],
    },
    Measure {
        name: "postgres-retries-history",
        figures: &["The same with the history on"],
        sides: &[("ztick", || set_ms("", JOBS)), ("ztick, idle", || set_ms("", 0))],
    },
    Measure {
        name: "postgres-retries-scaling",
        figures: &["The same with 200,000 jobs, and the history off"],
        sides: &[
            ("ztick", || set_ms(NO_HISTORY, 10 * JOBS)),
            ("ztick, a tenth", || set_ms(NO_HISTORY, JOBS)),
        ],
    },
];

const JOBS: usize = 20_000;
const NO_HISTORY: &str = "history.retain = 0\n";

/// The jobs go to a key of the wrong type in Redis, which refuses them as fast as they come.
fn set_ms(config: &str, jobs: usize) -> Vec<f64> {
    let server = Postgres::start();
    let daemon = Daemon::with_config(&format!("{config}{}", server.config()));
    let (mut client, redis) = (daemon.client(), Redis::start(&[]));
    redis.cli(&["SET", "text", "x"]);
    client.ok(&format!(
        "RULE SET r r. retries=1000 backoff=100ms max_backoff=100ms redis redis://{} RPUSH text",
        redis.address()
    ));
    client.ok("PAUSE r");
    let payload = || (0..1000).map(|_| fastrand::alphanumeric()).collect::<String>();
    client.all_ok((0..jobs).map(|n| format!("SET r.{n} now payload={}", payload())));
    client.ok("RESUME r");
    wait_until("a retry", || jobs == 0 || client.send("SHOW r.0").matches("started_at").count() > 2);
    let times = (0..1000).map(|n| {
        thread::sleep(Duration::from_millis(2));
        milliseconds(|| client.ok(&format!("SET other.{n} +1d")))
    });
    vec![percentile(times.collect(), 50)]
}
