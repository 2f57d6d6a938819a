//! What telemetry costs, and what doing nothing does.

use std::{thread, time::Duration};

use crate::{
    Measure,
    peer::Peer,
    sink::Sink,
    storing::sets_on,
    support::{Daemon, Process, Redis},
};

pub(crate) const MEASURES: &[Measure] = &[
    Measure {
        name: "telemetry",
        figures: &["With telemetry: SETs a second, 50 clients", "With telemetry: SETs a second, pipelined"],
        sides: &[("ztick", || sets(true)), ("ztick without", || sets(false))],
    },
    Measure {
        name: "idle",
        figures: &["Wake-ups in 3 idle seconds"],
        sides: &[("ztick", || idle(Daemon::process)), ("Redis", || idle(Redis::process))],
    },
];

fn sets(enabled: bool) -> Vec<f64> {
    let collector = Sink::start(None);
    let config = format!("[telemetry]\nenabled = {enabled}\nendpoint = 'http://{}'", collector.address());
    [(50, 1), (4, 256)].map(|(clients, depth)| sets_on(&Daemon::with_config(&config), clients, depth)).into()
}

fn idle<P: Peer>(process: fn(&P) -> &Process) -> Vec<f64> {
    let server = P::durable();
    server.fill(1000);
    thread::sleep(Duration::from_millis(200));
    let before = process(&server).context_switches();
    thread::sleep(Duration::from_secs(3));
    vec![(process(&server).context_switches() - before) as f64]
}
