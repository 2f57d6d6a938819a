//! Jobs through pull workers, end to end. The workers and their peers are in `benches/workers`.

use std::{process::Command, sync::Once};

use crate::{
    Measure,
    history::rows_of,
    peer::Peer,
    support::{Daemon, Postgres, Redis},
};

pub(crate) const MEASURES: &[Measure] = &[
    Measure {
        name: "workers-rate",
        figures: &["Jobs a second through a Node worker"],
        sides: &[
            ("ztick", without_history),
            ("graphile-worker", || graphile("rate")),
            ("BullMQ", || bullmq("rate")),
            ("ztick with the history on", || ours("rate")),
            ("ztick with the history on, a Python worker", python),
        ],
    },
    Measure {
        name: "workers-tasks",
        figures: &["Python tasks run a second", "Python tasks enqueued a second, one by one"],
        sides: &[
            ("ztick", || with_daemon("", &format!("{TASKS} ztick"))),
            ("Celery", || on_redis(&format!("{TASKS} celery"))),
            ("Dramatiq", || on_redis(&format!("{TASKS} dramatiq"))),
        ],
    },
    Measure {
        name: "workers-node-tasks",
        figures: &["TypeScript tasks run a second"],
        sides: &[
            ("ztick", || with_daemon("", "node measure.mjs rate tasks")),
            ("ztick, a plain `Worker`", || ours("rate")),
        ],
    },
    Measure {
        name: "results-round-trip",
        figures: &["From `set` to its result through an idle Node worker, median, ms"],
        sides: &[("ztick", || ours("round-trip")), ("BullMQ", || bullmq("round-trip"))],
    },
    Measure {
        name: "flows-worker",
        figures: &["Flows of one parent and ten children, set and run by a Node worker, a second"],
        sides: &[("ztick", || ours("flows")), ("BullMQ", || bullmq("flows"))],
    },
    Measure {
        name: "workers-idle",
        figures: &["From due to handler on an idle worker, median, ms"],
        sides: &[
            ("ztick", || ours("lateness")),
            ("graphile-worker", || graphile("lateness")),
            ("BullMQ", || bullmq("lateness")),
        ],
    },
];

#[cfg(feature = "postgres")]
pub(crate) const ON_POSTGRES: &[Measure] = &[
    Measure {
        name: "postgres-worker-small",
        figures: &["Jobs a second through a Node worker on PostgreSQL"],
        sides: &[
            ("ztick", || on_postgres(NO_HISTORY, "")),
            ("graphile-worker", || graphile_with("", "rate")),
            ("ztick with the history on", || on_postgres("", "")),
        ],
    },
    Measure {
        name: "postgres-worker-large",
        figures: &["The same with payloads of 10 KB"],
        sides: &[
            ("ztick", || on_postgres(NO_HISTORY, LARGE)),
            ("graphile-worker", || graphile_with(LARGE, "rate")),
            ("ztick with the history on", || on_postgres("", LARGE)),
        ],
    },
    Measure {
        name: "postgres-worker-scaling",
        figures: &["The same with a million jobs of 100 bytes"],
        sides: &[
            ("ztick", || on_postgres(NO_HISTORY, "JOBS=1000000")),
            ("ztick, a tenth", || on_postgres(NO_HISTORY, "")),
        ],
    },
];

#[cfg(feature = "postgres")]
const LARGE: &str = "JOBS=20000 PAYLOAD_BYTES=10000";
const NO_HISTORY: &str = "history.retain = 0\n";
const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const TASKS: &str = "PYTHONPATH=../../clients/python/src $(../../scripts/python-env bench 3 requirements.txt)/python tasks.py";

fn ours(measure: &str) -> Vec<f64> {
    with_daemon("", &format!("node measure.mjs {measure} ztick"))
}

fn without_history() -> Vec<f64> {
    with_daemon(NO_HISTORY, "node measure.mjs rate ztick")
}

fn python() -> Vec<f64> {
    with_daemon("", "PYTHONPATH=../../clients/python/src python3 measure.py")
}

fn with_daemon(config: &str, command: &str) -> Vec<f64> {
    let daemon = Daemon::with_config(config);
    let figure = run(&format!("{command} {}", daemon.address()));
    assert_eq!(daemon.client().stat("jobs_executed"), daemon.jobs().to_string());
    assert_eq!(rows_of(&mut daemon.client(), "event=gap"), 0);
    figure
}

/// `variables` are for measure.mjs.
#[cfg(feature = "postgres")]
fn on_postgres(config: &str, variables: &str) -> Vec<f64> {
    let server = Postgres::start();
    with_daemon(&format!("{config}{}", server.config()), &format!("{variables} node measure.mjs rate ztick"))
}

fn graphile(measure: &str) -> Vec<f64> {
    graphile_with("", measure)
}

fn graphile_with(variables: &str, measure: &str) -> Vec<f64> {
    let server = Postgres::start();
    run(&format!("{variables} node measure.mjs {measure} graphile {}", server.url()))
}

fn bullmq(measure: &str) -> Vec<f64> {
    on_redis(&format!("node measure.mjs {measure} bullmq"))
}

fn on_redis(command: &str) -> Vec<f64> {
    let redis = Redis::durable();
    run(&format!("{command} {}", redis.address()))
}

fn run(command: &str) -> Vec<f64> {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| drop(shell("../../scripts/build-clients && npm ci --no-audit --no-fund")));
    shell(command).lines().last().unwrap().split(' ').map(|figure| figure.parse().unwrap()).collect()
}

fn shell(script: &str) -> String {
    let output = Command::new("sh")
        .args(["-c", script])
        .current_dir(format!("{ROOT}/benches/workers"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
