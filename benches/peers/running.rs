//! Jobs a second through each runner, from one instant until the last outcome is stored.

use std::{process::Command, thread, time::Instant};

use crate::{
    Measure,
    lateness::sleep_until,
    load::Load,
    support::{Daemon, Redis, now_ns, wait_until},
    wires,
};

pub(crate) const MEASURES: &[Measure] = &[
    Measure {
        name: "run-redis",
        figures: &["Jobs a second into Redis, 100,000 due at once"],
        sides: &[("ztick", redis), ("One client pipelining RPUSH", bare_redis)],
    },
    Measure {
        name: "run-processes",
        figures: &["Processes a second"],
        sides: &[
            ("ztick", || processes(0)),
            ("Bare loops", bare_processes),
            ("ztick holding 1 GB", || processes(4000)),
        ],
    },
    #[cfg(feature = "amqp")]
    Measure {
        name: "run-amqp",
        figures: &["Confirmed AMQP messages a second"],
        sides: &[("ztick", amqp::scheduled), ("Bare loop", amqp::bare)],
    },
];

const REDIS_JOBS: usize = 100_000;
const PROCESSES: usize = 3000;
/// As many as the workers that one rule gets by default.
const BARE_LOOPS: usize = 32;

pub fn burst(daemon: &Daemon, runner: &str, jobs: usize) -> Vec<f64> {
    burst_with(daemon, runner, jobs, |_| String::new())
}

/// `options` gives those of each job.
pub fn burst_with(daemon: &Daemon, runner: &str, jobs: usize, options: fn(usize) -> String) -> Vec<f64> {
    let (mut client, due_ns) = (daemon.client(), now_ns() + 3_000_000_000);
    client.ok(&format!("RULE SET burst job. {runner}"));
    let id = |n| String::from_utf8(crate::jobs::Job::nth(n as u64).id.into()).unwrap();
    client.all_ok((0..jobs).map(|n| format!("SET {} {due_ns} {}", id(n), options(n))));
    assert!(now_ns() < due_ns, "the jobs fell due while they were being set");
    sleep_until(due_ns);
    wait_until("every job", || client.stat("jobs_executed") == jobs.to_string());
    vec![jobs as f64 * 1e9 / (now_ns() - due_ns) as f64]
}

pub fn in_loops(jobs: usize, work: impl Fn(usize) + Sync) -> Vec<f64> {
    let (each, start) = (jobs / BARE_LOOPS, Instant::now());
    thread::scope(|scope| (0..BARE_LOOPS).for_each(|_| drop(scope.spawn(|| work(each)))));
    vec![(each * BARE_LOOPS) as f64 / start.elapsed().as_secs_f64()]
}

fn redis() -> Vec<f64> {
    let redis = Redis::start(&[]);
    let rate = burst(&Daemon::start(), &format!("redis redis://{} RPUSH due", redis.address()), REDIS_JOBS);
    assert_eq!(redis.cli(&["LLEN", "due"]), REDIS_JOBS.to_string());
    rate
}

fn bare_redis() -> Vec<f64> {
    let redis = Redis::start(&[]);
    let load = Load { clients: 1, depth: 1024, ..Load::filling(REDIS_JOBS as u64) };
    vec![load.run(wires::redis_rpush(redis.address())).per_second()]
}

fn processes(large_payloads: usize) -> Vec<f64> {
    let (daemon, payload) = (Daemon::start(), "x".repeat(250_000));
    let mut client = daemon.client();
    (0..large_payloads).for_each(|n| client.ok(&format!("SET ballast.{n} +100w payload={payload}")));
    burst(&daemon, "direct /bin/true", PROCESSES)
}

fn bare_processes() -> Vec<f64> {
    in_loops(PROCESSES, |jobs| {
        (0..jobs).for_each(|_| assert!(Command::new("/bin/true").status().unwrap().success()))
    })
}

#[cfg(feature = "amqp")]
mod amqp {
    use std::time::Instant;

    use lapin::{
        BasicProperties, Confirmation,
        options::{BasicPublishOptions, ConfirmSelectOptions},
    };

    use crate::support::{Certificates, Daemon, RabbitMq};

    const MESSAGES: usize = 20_000;
    const IN_FLIGHT: usize = 2000;

    pub fn scheduled() -> Vec<f64> {
        with_broker(|broker| {
            super::burst(
                &Daemon::start(),
                &format!(r#"amqp amqp://127.0.0.1:{}/ "" due"#, broker.port),
                MESSAGES,
            )
        })
    }

    pub fn bare() -> Vec<f64> {
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        let properties = BasicProperties::default().with_delivery_mode(2);
        with_broker(|broker| {
            broker.with_channel(async |channel| {
                channel.confirm_select(ConfirmSelectOptions::default()).await.unwrap();
                let start = Instant::now();
                for _ in 0..MESSAGES / IN_FLIGHT {
                    let mut confirms = Vec::new();
                    for _ in 0..IN_FLIGHT {
                        let publish = channel.basic_publish(
                            "".into(),
                            "due".into(),
                            options,
                            &[b'x'; 24],
                            properties.clone(),
                        );
                        confirms.push(publish.await.unwrap());
                    }
                    for confirm in confirms {
                        assert!(matches!(confirm.await, Ok(Confirmation::Ack(None))));
                    }
                }
                vec![MESSAGES as f64 / start.elapsed().as_secs_f64()]
            })
        })
    }

    fn with_broker(work: impl FnOnce(&RabbitMq) -> Vec<f64>) -> Vec<f64> {
        let certificates = Certificates::new();
        let broker = RabbitMq::start(&certificates);
        broker.declare("due");
        work(&broker)
    }
}
