//! Webhooks a second, to a receiver that answers at once and to ones that take their time.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use crate::{
    Measure,
    running::{burst, in_loops},
    sink::{BareClient, Sink},
    support::{Certificates, Daemon, Node},
};

pub(crate) const MEASURES: &[Measure] = &[
    Measure {
        name: "webhooks-plain",
        figures: &["Webhooks a second, answered at once"],
        sides: &[("ztick", || instant(None)), ("Bare loops", || bare(None))],
    },
    Measure {
        name: "webhooks-tls",
        figures: &["The same over HTTPS"],
        sides: &[
            ("ztick", || instant(Some(&Certificates::new()))),
            ("Bare loops", || bare(Some(&Certificates::new()))),
        ],
    },
    Measure {
        name: "webhooks-200ms",
        figures: &["Webhooks a second, answered after 200 ms"],
        sides: &[
            ("ztick", || slow("", 200, 50_000)[..1].into()),
            ("ztick, `concurrency=32`", || slow("concurrency=32", 200, 640)[..1].into()),
        ],
    },
    Measure {
        name: "webhooks-1s",
        figures: &[
            "Webhooks a second, answered after 1 s, `concurrency=4000`",
            "Meanwhile: threads",
            "Meanwhile: peak MB",
        ],
        sides: &[
            ("ztick", || slow("concurrency=4000", 1000, 40_000)),
            ("ztick, `concurrency=400`", || slow("concurrency=400", 1000, 4000)),
        ],
    },
];

const INSTANT_JOBS: usize = 60_000;

fn instant(tls: Option<&Certificates>) -> Vec<f64> {
    let (sink, setup) = (Sink::start(tls), Daemon::setup());
    let (setup, scheme) = match tls {
        Some(tls) => (setup.env("SSL_CERT_FILE", &tls.authority()), "https"),
        None => (setup, "http"),
    };
    burst(&setup.start(), &format!("http POST {scheme}://{}/", sink.address()), INSTANT_JOBS)
}

fn bare(tls: Option<&Certificates>) -> Vec<f64> {
    let sink = Sink::start(tls);
    in_loops(INSTANT_JOBS, |jobs| {
        let mut client = BareClient::connect(&sink, tls);
        (0..jobs).for_each(|_| client.post(0));
    })
}

/// The rate, and the daemon's most threads and megabytes.
fn slow(options: &str, ms: u32, jobs: usize) -> Vec<f64> {
    let (daemon, node, is_done) = (Daemon::start(), Node::start(None), AtomicBool::new(false));
    thread::scope(|scope| {
        let threads = scope.spawn(|| {
            let count = || {
                thread::sleep(Duration::from_millis(50));
                fs::read_dir(format!("/proc/{}/task", daemon.pid())).unwrap().count()
            };
            std::iter::from_fn(|| (!is_done.load(Relaxed)).then(count)).max().unwrap()
        });
        let rate =
            burst(&daemon, &format!("{options} http POST http://127.0.0.1:{}/wait/{ms}", node.port), jobs)[0];
        is_done.store(true, Relaxed);
        vec![rate, threads.join().unwrap() as f64, daemon.process().peak_rss_bytes() as f64 / 1e6]
    })
}
