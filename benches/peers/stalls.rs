//! The longest that one client keeps another waiting, over the most expensive requests that we know of.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};

use crate::{
    Measure,
    jobs::Job,
    peer::Peer,
    storing::MILLION,
    support::{Client, Daemon, Redis, wait_until},
};

pub(crate) const MEASURES: &[Measure] = &[Measure {
    name: "stalls",
    figures: &["Worst stall that one client causes another, ms"],
    sides: &[("ztick", ztick), ("Redis, one ZADD of 1 MiB", redis)],
}];

/// What a request may hold, less a little for its frame.
const BYTES: usize = (1 << 20) - 200;
const SKIPPED: &str = r#"cron="* * 2 * 3 0L" tz=Europe/Paris"#;
/// A fifth Friday in February comes every 28 years or so.
const RARE: &str = "2 * 2 5#5";

type Hardship = (&'static str, fn(&Daemon));

const HARDSHIPS: &[Hardship] = &[
    ("cron that is always skipped", |daemon| lines(daemon, 2000, |n| format!("SET c.{n} now {SKIPPED}"))),
    ("rare and distinct crons", |daemon| {
        lines(daemon, 3600, |n| format!("SET c.{n} now cron=\"{}\" tz=Europe/Paris", rare(n)))
    }),
    ("showing those", |daemon| lines(daemon, 3600, |n| format!("SHOW c.{n}"))),
    ("those due since 1700", |daemon| {
        lines(daemon, 3600, |n| format!("SET c.{n} 1700-01-01 cron=\"{}\" tz=Europe/Paris", rare(n)));
        settle(daemon);
    }),
    ("unknown zones", |daemon| lines(daemon, 2000, |n| format!("SET z now cron=@daily tz=No/Where{n}"))),
    ("the most jobs in one body", |daemon| {
        post(daemon, |n| format!(r#"{{"id":"{:x}","execution":"+9w"}}"#, scatter(n)))
    }),
    ("the same, recurring", |daemon| {
        post(daemon, |n| format!(r#"{{"id":"{:x}","every":"9w"}}"#, scatter(n)))
    }),
    ("the same, spread over the index", |daemon| {
        post(daemon, |n| {
            format!(
                r#"{{"id":"{}x","execution":"+9w"}}"#,
                String::from_utf8_lossy(&Job::nth(n as u64).id[..10])
            )
        });
    }),
    ("the same, with distinct crons", |daemon| {
        post(daemon, |n| format!(r#"{{"id":"{n}","cron":"{}"}}"#, rare(n)))
    }),
    ("those again, unless unchanged", |daemon| {
        declare(daemon, |n| format!(r#"{{"id":"{n}","cron":"{}"}}"#, rare(n)))
    }),
    ("those again, with new options", |daemon| {
        declare(daemon, |n| format!(r#"{{"id":"{n}","cron":"{}","jitter":"1h"}}"#, rare(n)))
    }),
    ("every occurrence since 1700, with jitter", |daemon| {
        lines(daemon, 20, |n| {
            format!("SET m.{n} 1700-01-01 cron=\"{n} 2 * * 5\" tz=Europe/Paris missed=all jitter=1h")
        });
        settle(daemon);
    }),
    ("10,000 jobs in a file, loaded and reloaded", |daemon| {
        let job = |n| format!("[[job]]\nid = 'file.{n}'\ncron = '{}'\n", rare(n));
        fs::write(daemon.path("rules/jobs.toml"), (0..10_000).map(job).collect::<String>()).unwrap();
        for _ in 0..3 {
            kill_process(Pid::from_raw(daemon.pid() as i32).unwrap(), Signal::HUP).unwrap();
            thread::sleep(Duration::from_millis(700));
        }
        daemon.client().wait_for_status("file.9999", "planned");
    }),
    ("a body of zeros", |daemon| post(daemon, |_| "0".into())),
    ("the most fields", |daemon| {
        put(daemon, "/jobs/f", format!("{{{}}}", filled(|n| format!(r#""{n:x}":0"#))))
    }),
    ("the most headers", |daemon| {
        let headers = filled(|n| format!(r#""{n:x}":"""#));
        put(
            daemon,
            "/rules/h",
            format!(r#"{{"pattern":"h","runner":"http","args":["GET","http://a"],"headers":{{{headers}}}}}"#),
        );
    }),
    ("the most arguments", |daemon| {
        lines(daemon, 3, |n| format!("RULE SET a{n} a{n} direct true{}", " a".repeat(BYTES / 2)))
    }),
    ("the same, quoted", |daemon| {
        lines(daemon, 3, |n| format!("RULE SET a{n} a{n} direct true{}", r#" "a""#.repeat(BYTES / 4)))
    }),
    ("the same, in JSON", |daemon| {
        let args = filled(|_| r#""""#.into());
        put(
            daemon,
            "/rules/j",
            format!(r#"{{"pattern":"jj","runner":{{"type":"direct","executable":"a","args":[{args}]}}}}"#),
        );
    }),
    ("listing those", |daemon| {
        ["LISTRULES", "LISTRULES format=json"].into_iter().for_each(|list| drop(daemon.client().list(list)))
    }),
    ("the largest payloads", |daemon| {
        lines(daemon, 40, |n| format!("SET p.{n} +9w json=[{}0]", "0,".repeat(130_000)))
    }),
    ("showing those", |daemon| lines(daemon, 40, |n| format!("SHOW p.{n}"))),
    ("a listing that finds nothing", |daemon| drop(daemon.client().list("QUERY status=triggered"))),
    ("the longest ordered listing", |daemon| {
        drop(daemon.client().list("QUERY order=next limit=1000 format=json"))
    }),
    ("cancelling the rare crons", |daemon| drop(daemon.client().send("BULK CANCEL c."))),
    ("the dashboard's overview", |daemon| drop(daemon.http().get("/ui/api/jobs?order=next&span=1h"))),
    ("a rule for every job, set and removed", |daemon| {
        for change in ["RULE SET all \"\" direct true", "REMOVERULE all"].repeat(3) {
            daemon.client().ok(change);
            thread::sleep(Duration::from_millis(700));
        }
    }),
    ("a thousand rules that start at once", |daemon| {
        lines(daemon, 1000, |n| format!("RULE SET t{n} t.{n}. direct true"));
        lines(daemon, 1000, |n| format!("SET t.{n}.job now"));
        settle(daemon);
    }),
    ("their metrics", |daemon| drop(daemon.http().get("/metrics"))),
];

fn ztick() -> Vec<f64> {
    let daemon = Daemon::setup()
        .config("http.listen = '127.0.0.1:0'\nlog.level = 'info'\nrules.dir = 'rules'")
        .file("rules/jobs.toml", "")
        .start();
    daemon.fill(MILLION);
    let mut client = daemon.client();
    client.all_ok(["c", "m"].map(|prefix| format!("RULE SET {prefix} {prefix}. direct true")));
    let stalls = HARDSHIPS.iter().map(|(name, cause)| {
        let stall_ms = worst_stall_ms(daemon.pid(), || drop(client.send("GET none")), || cause(&daemon));
        eprintln!("  {stall_ms:5.1} ms: {name}");
        stall_ms
    });
    vec![stalls.fold(0.0, f64::max)]
}

fn redis() -> Vec<f64> {
    let server = Redis::durable();
    server.fill(MILLION);
    let words = filled(|n| format!("$1\r\n7\r\n$6\r\n{:06x}\r\n", scatter(n)));
    let command = format!(
        "*{}\r\n$4\r\nZADD\r\n$4\r\njobs\r\n{}",
        2 + 2 * words.split(',').count(),
        words.replace(',', "")
    );
    let mut client = Client::connect(server.address());
    let ping = || {
        client.write("PING\r\n");
        client.read_line();
    };
    vec![worst_stall_ms(server.process().pid(), ping, || {
        let mut stream = TcpStream::connect(server.address()).unwrap();
        stream.write_all(command.as_bytes()).unwrap();
        let mut kind = [0];
        stream.read_exact(&mut kind).unwrap();
        assert_eq!(&kind, b":");
    })]
}

/// The most that the server's main thread works while one `ping` waits. Time that the machine gives to others
/// does not count.
pub fn worst_stall_ms(pid: u32, mut ping: impl FnMut(), cause: impl FnOnce() + Send) -> f64 {
    let worked = || {
        let figures = fs::read_to_string(format!("/proc/{pid}/task/{pid}/schedstat")).unwrap();
        Duration::from_nanos(figures.split(' ').next().unwrap().parse().unwrap())
    };
    let mut worst = Duration::ZERO;
    thread::scope(|scope| {
        let cause = scope.spawn(cause);
        while !cause.is_finished() {
            let (start, before) = (Instant::now(), worked());
            ping();
            worst = worst.max(start.elapsed().min(worked() - before));
        }
    });
    worst.as_secs_f64() * 1000.0
}

fn lines(daemon: &Daemon, count: usize, line: fn(usize) -> String) {
    daemon.client().pipeline((0..count).map(line));
}

fn post(daemon: &Daemon, job: fn(usize) -> String) {
    send(daemon, "POST", "/jobs", format!("[{}]", filled(job)));
}

fn declare(daemon: &Daemon, job: fn(usize) -> String) {
    send(daemon, "POST", "/jobs?if=changed", format!("[{}]", filled(job)));
}

fn put(daemon: &Daemon, path: &str, body: String) {
    send(daemon, "PUT", path, body);
}

fn send(daemon: &Daemon, method: &str, path: &str, body: String) {
    let mut http = daemon.http();
    http.write(format!(
        "{method} {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    ));
    let response = http.read();
    assert!(response.status < 500, "{}", response.body);
}

/// As many items as one request holds, with commas between them.
fn filled(item: fn(usize) -> String) -> String {
    let mut bytes = 0;
    let fits = |item: &String| {
        bytes += item.len() + 1;
        bytes <= BYTES
    };
    (0..).map(item).take_while(fits).collect::<Vec<_>>().join(",")
}

fn settle(daemon: &Daemon) {
    let mut client = daemon.client();
    wait_until("the due jobs", || {
        client.stat("executions_pending") == client.stat("jobs_no_rule")
            && client.stat("jobs_triggered") == "0"
    });
}

fn rare(n: usize) -> String {
    format!("{} {} {RARE}", n % 60, n / 60 % 60)
}

/// A different number below 2^20 for each, in no order.
fn scatter(n: usize) -> usize {
    n * 611_953 % (1 << 20)
}
