//! How long after its time a job reaches a webhook, beside a thread that only sleeps and sends.

use std::{
    fs::File,
    io::{Read, Write},
    net::TcpStream,
    os::unix::fs::MetadataExt,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use crate::{
    Measure,
    load::Load,
    peer::Peer,
    report::percentile,
    sink::{BareClient, Sink},
    storing::MILLION,
    support::{Daemon, now_ns, wait_until},
};

pub(crate) const MEASURES: &[Measure] = &[
    Measure {
        name: "lateness-quiet",
        figures: &["Lateness at a webhook, median, µs"],
        sides: &[("ztick", || quiet(scheduled)), ("Bare program", || quiet(bare))],
    },
    Measure {
        name: "lateness-busy",
        figures: &[
            "Lateness under load, median, µs",
            "Lateness under load, p99, µs",
            "Lateness under load, worst, µs",
        ],
        sides: &[("ztick", || busy(scheduled)), ("Bare program", || busy(bare))],
    },
];

/// Further apart than a frame, and in step with no timer.
const SPACING_NS: i64 = 7_300_000;
const LEAD_NS: i64 = 500_000_000;

/// Has a job reach the sink at each of the times.
type Sender = fn(&Daemon, &Sink, &[i64]);

fn quiet(send: Sender) -> Vec<f64> {
    vec![percentile(lateness_us(&Daemon::start(), send, 300), 50)]
}

/// A million jobs wait, eight clients write, one lists everything, and compactions follow each other.
fn busy(send: Sender) -> Vec<f64> {
    let daemon = Daemon::with_config("database.compression_interval = 1");
    daemon.fill(MILLION);
    let (first_file, done) = (File::open(daemon.path("logfile")).unwrap(), AtomicBool::new(false));
    let lateness = thread::scope(|scope| {
        scope.spawn(|| {
            let writes =
                Load { clients: 8, depth: 1, max_time: Duration::from_millis(250), ..Load::filling(MILLION) };
            while !done.load(Relaxed) {
                writes.run(daemon.wire());
            }
        });
        scope.spawn(|| {
            while !done.load(Relaxed) {
                list_everything(&daemon);
            }
        });
        let lateness = lateness_us(&daemon, send, 1000);
        done.store(true, Relaxed);
        lateness
    });
    assert_eq!(first_file.metadata().unwrap().nlink(), 0, "no compaction ran");
    [50, 99, 100].map(|percent| percentile(lateness.clone(), percent)).into()
}

fn lateness_us(daemon: &Daemon, send: Sender, jobs: i64) -> Vec<f64> {
    let (sink, start_ns) = (Sink::start(None), now_ns() + LEAD_NS);
    let times: Vec<_> = (0..jobs).map(|n| start_ns + n * SPACING_NS).collect();
    send(daemon, &sink, &times);
    wait_until("every job", || sink.lateness_ns().len() == times.len());
    assert!(sink.lateness_ns().iter().all(|late_ns| *late_ns >= 0), "a job was early");
    sink.lateness_ns().into_iter().map(|late_ns| late_ns as f64 / 1000.0).collect()
}

fn scheduled(daemon: &Daemon, sink: &Sink, times: &[i64]) {
    let mut client = daemon.client();
    client.ok(&format!("RULE SET hook hook. http POST http://{}/", sink.address()));
    client.all_ok(times.iter().map(|time| format!("SET hook.{time} {time}")));
    sleep_until(times[times.len() - 1]);
}

fn bare(_: &Daemon, sink: &Sink, times: &[i64]) {
    let mut client = BareClient::connect(sink, None);
    for time in times {
        sleep_until(*time);
        client.post(*time);
    }
}

pub fn sleep_until(time_ns: i64) {
    thread::sleep(Duration::from_nanos((time_ns - now_ns()).max(0) as u64));
}

fn list_everything(daemon: &Daemon) {
    let mut stream = TcpStream::connect(daemon.address()).unwrap();
    stream.write_all(b"q QUERY\n").unwrap();
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    let (mut buffer, mut total_bytes) = (vec![0; 1 << 16], 0);
    while let bytes @ 1.. = stream.read(&mut buffer).unwrap() {
        total_bytes += bytes as u64;
    }
    assert!(total_bytes > 50 * MILLION, "the listing was cut short");
}
