//! SIGKILL, again and again, under load.

use std::{
    collections::HashSet,
    fs,
    io::{BufRead, BufReader, Write},
    net::{SocketAddr, TcpStream},
    os::unix::fs::MetadataExt,
    thread,
};

use crate::{
    FAR_NS,
    support::{Daemon, Redis, wait_until},
};

const ROUNDS: usize = 12;
const CLIENTS: usize = 3;
const MOST_GROUPS: usize = 100_000;

/// What the daemon answered `OK`.
#[derive(Default)]
struct Acknowledged {
    kept: Vec<String>,
    removed: Vec<String>,
    due: Vec<String>,
}

#[test]
fn nothing_acknowledged_is_lost_to_repeated_kills_during_compaction() {
    let redis = Redis::start(&[]);
    let mut daemon = Daemon::with_config("database.compression_interval = 1");
    daemon.client().ok(&format!("RULE SET due due. redis redis://{} RPUSH runs", redis.address()));
    let (mut all, mut cut_compactions) = (Vec::new(), 0);
    for round in 0..ROUNDS {
        let (address, inode) = (daemon.address(), || fs::metadata(daemon.path("logfile")).unwrap().ino());
        let clients: Vec<_> = (0..CLIENTS)
            .map(|client| thread::spawn(move || write(address, &format!("{round}.{client}"))))
            .collect();
        let (first_inode, first_length) = (inode(), fs::metadata(daemon.path("logfile")).unwrap().len());
        wait_until("the moment to strike", || match round % 3 {
            0 => daemon.path("logfile.compacting").exists(),
            1 => inode() != first_inode,
            _ => fs::metadata(daemon.path("logfile")).unwrap().len() > first_length + 10_000,
        });
        daemon.kill();
        cut_compactions += usize::from(daemon.path("logfile.compacting").exists());
        all.extend(clients.into_iter().map(|client| client.join().unwrap()));
        daemon.restart();
    }
    assert!(cut_compactions > 0, "no kill came in the middle of a compaction");

    let mut client = daemon.client();
    wait_until("every due job", || client.list("QUERY due.").iter().all(|row| row.contains(" executed ")));
    let rows = client.list("QUERY");
    let held: HashSet<_> = rows.iter().map(|row| row.split(' ').next().unwrap()).collect();
    let runs = redis.cli(&["LRANGE", "runs", "0", "-1"]);
    let delivered: HashSet<_> = runs.lines().collect();
    assert!(all.iter().map(|client| client.due.len()).sum::<usize>() > 100);
    for Acknowledged { kept, removed, due } in &all {
        assert_eq!(kept.iter().chain(due).find(|id| !held.contains(id.as_str())), None, "lost");
        assert_eq!(removed.iter().find(|id| held.contains(id.as_str())), None, "came back");
        assert_eq!(due.iter().find(|id| !delivered.contains(id.as_str())), None, "never ran");
    }
}

/// Until the connection breaks.
fn write(address: SocketAddr, name: &str) -> Acknowledged {
    let mut acknowledged = Acknowledged::default();
    let Ok(mut stream) = TcpStream::connect(address) else { return acknowledged };
    let mut replies = BufReader::new(stream.try_clone().unwrap()).lines();
    for n in 0..MOST_GROUPS {
        let [kept, gone, due] = ["kept", "gone", "due"].map(|kind| format!("{kind}.{name}.{n}"));
        let lines =
            format!("a SET {kept} {FAR_NS}\na SET {gone} {FAR_NS}\na REMOVE {gone}\na SET {due} now\n");
        let _ = stream.write_all(lines.as_bytes());
        let answered = replies.by_ref().take(4).map_while(Result::ok);
        let answered = answered.inspect(|reply| assert_eq!(reply, "a OK")).count();
        acknowledged.kept.extend((answered >= 1).then_some(kept));
        acknowledged.removed.extend((answered >= 3).then_some(gone));
        if answered < 4 {
            break;
        }
        acknowledged.due.push(due);
    }
    acknowledged
}
