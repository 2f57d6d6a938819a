//! Three daemons on one PostgreSQL, under load, while things break. How long a takeover takes is in the benchmark.

use std::{collections::HashSet, fs};

use crate::{
    FAR_NS, WHILE_HELD, assert_mentions,
    client::succeeds,
    support::{
        Browser, Daemon, Postgres, Redis, Signal, Writers, now_ns, postgres,
        proxy::{Delivered, Fault, Proxy},
        wait_for, wait_until, ztick,
    },
};

struct Group {
    /// Each with its own way to the database.
    nodes: Vec<(Daemon, Proxy)>,
    server: Postgres,
    redis: Redis,
}

impl Group {
    fn on(server: Postgres, nodes: usize) -> Self {
        let node = |_| {
            let proxy = Proxy::to(server.port);
            let setup = Daemon::setup().config(&postgres::config(&postgres::url(proxy.port())));
            (setup.config("http.listen = '127.0.0.1:0'").file("hold", "").start(), proxy)
        };
        Self { nodes: (0..nodes).map(node).collect(), server, redis: Redis::start(&[]) }
    }

    /// The first node leads, since it started first.
    fn under_load() -> (Self, Writers) {
        let group = Self::on(Postgres::start(), 3);
        let writers = group.load();
        (group, writers)
    }

    fn load(&self) -> Writers {
        self.leader()
            .client()
            .ok(&format!("RULE SET due due. redis redis://{} RPUSH runs", self.redis.address()));
        let writers = Writers::start(&self.nodes.iter().map(|(node, _)| node.address()).collect::<Vec<_>>());
        writers.wait_for_more(200, None);
        writers
    }

    fn leader(&self) -> &Daemon {
        &self.nodes[self.leading()].0
    }

    fn leading(&self) -> usize {
        wait_for("a leader", || {
            self.nodes.iter().position(|(node, _)| node.http().get("/ready").status == 200)
        })
    }

    /// Nothing acknowledged is lost, nothing refused appears, all is delivered, and memory is what the tables are.
    fn verify(&self, writers: Writers) {
        writers.wait_for_more(200, None);
        let (replies, mut client) = (writers.stop(), self.leader().client());
        wait_until("every run", || client.list("QUERY due.").iter().all(|row| row.contains(" executed ")));
        let rows = client.list("QUERY");
        let stored =
            self.server.sql("SELECT concat_ws(' ', id, status, execution_ns) FROM ztick.jobs ORDER BY id");
        assert!(rows.iter().eq(stored.lines()), "memory and the tables differ");
        let held: HashSet<_> = rows.iter().map(|row| row.split(' ').next().unwrap()).collect();
        let runs = self.redis.cli(&["LRANGE", "runs", "0", "-1"]);
        let delivered: HashSet<_> = runs.lines().collect();
        assert_eq!(replies.acknowledged.iter().find(|(id, _)| !held.contains(&**id)), None, "lost");
        assert_eq!(
            replies.refused.iter().find(|id| held.contains(&***id) || delivered.contains(&***id)),
            None
        );
        assert_eq!(
            held.iter().find(|id| id.starts_with("due.") && !delivered.contains(*id)),
            None,
            "never ran"
        );
    }
}

#[test]
#[ignore = "needs PostgreSQL and Chromium"]
fn a_standby_says_who_leads_and_clients_find_the_leader() {
    let group = Group::on(Postgres::start(), 2);
    let (leader, standby) = (&group.nodes[0].0, &group.nodes[1].0);
    let (address, mut client, mut http) = (leader.address().to_string(), standby.client(), standby.http());
    for command in ["SET a now", "GET a", "QUERY", "LISTRULES"] {
        assert!(client.send(command).starts_with(&format!("ERROR standby {address} ")));
    }
    assert_eq!(
        [client.stat("role"), client.stat("leader"), leader.client().stat("role")],
        ["standby", &address, "leader"]
    );
    assert_eq!([http.get("/health").status, leader.http().get("/ready").status], [200, 200]);
    for path in ["/ready", "/jobs"] {
        http.get(path).refused(503, "standby");
    }

    let only_the_standby = standby.address().to_string();
    succeeds(ztick().args(["job", "set", "a", "+1h", "--addr", &only_the_standby]));
    assert_eq!(leader.client().status("a").unwrap(), "planned");
    assert_mentions(&succeeds(ztick().args(["stat", "--addr", &only_the_standby])), &["standby"]);
    assert_mentions(
        &succeeds(ztick().args(["stat", "--json", "--addr", &format!("{only_the_standby},{address}")])),
        &[r#""role":"leader""#],
    );

    let browser = Browser::open(&format!("http://{}/ui", standby.http_address()));
    browser.wait_for_text("#standby", &leader.http_address().to_string());
    assert_eq!(browser.text("#role"), "standby");
    group.nodes[0].1.fail(Fault::Cut);
    browser.wait_for_text("#role", "leader");
    browser.wait_for_text("#figure-planned strong", "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_killed_leader_is_replaced_and_only_at_least_once_runs_again() {
    let (mut group, writers) = Group::under_load();
    let mut client = group.leader().client();
    client.shell_rule("again", WHILE_HELD);
    client.ok(&format!("RULE SET once once delivery=at_most_once shell \"{WHILE_HELD}\""));
    client.all_ok(["SET again now", "SET once now"].map(String::from));
    wait_until("the start to be stored", || {
        group.server.sql("SELECT status FROM ztick.jobs WHERE id = 'once'") == "triggered"
    });

    let addresses: Vec<_> = group.nodes.iter().map(|(node, _)| node.address().to_string()).collect();
    group.nodes.remove(0).0.kill();
    group.nodes.iter().for_each(|(node, _)| fs::remove_file(node.path("hold")).unwrap());
    succeeds(ztick().args(["job", "wait", "again"]).env("ZTICK_ADDR", addresses[1..].join(",")));
    let mut client = group.leader().client();
    client.wait_for_status("once", "failed");
    assert_mentions(&client.send("SHOW once"), &["interrupted"]);
    group.verify(writers);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_leader_that_shuts_down_hands_the_lease_over_and_nothing_runs_twice() {
    let (mut group, writers) = Group::under_load();
    for _ in 0..2 {
        let (mut leader, _proxy) = group.nodes.remove(group.leading());
        assert!(leader.stop().success());
        let still_held = format!(
            "SELECT address = '{}' AND expires_at > clock_timestamp() FROM ztick.lease",
            leader.address()
        );
        assert_eq!(group.server.sql(&still_held), "f");
        writers.wait_for_more(200, Some(leader.address()));
    }
    group.verify(writers);
    assert_eq!(group.redis.cli(&["LLEN", "runs"]), group.server.sql("SELECT count(*) FROM ztick.jobs"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_leader_that_is_frozen_past_its_lease_stores_and_starts_nothing_more() {
    let (mut group, writers) = Group::under_load();
    let (frozen, _) = &mut group.nodes[0];
    let (mut client, due) = (frozen.client(), now_ns() + 3_000_000_000);
    client.shell_rule("later.", "echo $ZTICK_JOB_ID >> runs");
    client.all_ok((0..20).map(|n| format!("SET later.{n} {due}")));
    frozen.signal(Signal::STOP);
    assert!(now_ns() < due, "the jobs fell due before the freeze");
    client.write(format!("late SET sent.to.the.frozen {FAR_NS}\n"));
    writers.wait_for_more(200, Some(frozen.address()));

    frozen.signal(Signal::CONT);
    let reply = client.read_line();
    assert!(
        reply.starts_with("late ERROR unavailable") || reply.starts_with("late ERROR standby"),
        "{reply}"
    );
    wait_until("it to stand by", || client.send("GET a").starts_with("ERROR standby"));
    let mut leader = group.leader().client();
    wait_until("the new leader's runs", || leader.list("QUERY later. status=executed").len() == 20);
    assert_eq!(leader.status("sent.to.the.frozen"), None);
    group.verify(writers);
    assert_eq!(group.nodes[0].0.read("runs"), "");
}

/// The old leader is the only node left in the end, so it must take over with what the others stored.
fn outlive(fault: Fault, delivered: Option<Delivered>) {
    let (mut group, writers) = Group::under_load();
    let (old, proxy) = &group.nodes[0];
    let mut client = old.client();
    client.shell_rule("long", &format!("echo run >> runs; {WHILE_HELD}; echo end >> runs"));
    client.ok("SET long now");
    wait_until("the run", || old.read("runs") == "run\n");
    match delivered {
        None => proxy.fail(fault),
        Some(delivered) => {
            proxy.fail_at("in.doubt", delivered, fault);
            assert_mentions(&client.send(&format!("SET in.doubt {FAR_NS}")), &["ERROR outcome_unknown"]);
        }
    }
    assert_mentions(&client.send(&format!("SET refused {FAR_NS}")), &["ERROR"]);
    writers.wait_for_more(200, Some(old.address()));
    assert_mentions(&client.send("GET long"), &["ERROR unavailable"]);
    assert_eq!(old.http().get("/ready").status, 503);

    proxy.mend();
    wait_until("it to stand by", || client.send("GET a").starts_with("ERROR standby"));
    group.nodes.truncate(1);
    let old = group.leader();
    assert_eq!(client.status("in.doubt").is_some(), delivered == Some(Delivered::Everything));
    // Its attempt from the first term is still under way, and the job must wait for that.
    assert_eq!(client.status("long").unwrap(), "planned");
    fs::remove_file(old.path("hold")).unwrap();
    client.wait_for_status("long", "executed");
    assert_eq!(old.read("runs"), "run\nend\nrun\nend\n");
    group.verify(writers);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_cut_connection() {
    outlive(Fault::Cut, None);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_black_hole() {
    outlive(Fault::BlackHole, None);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_cut_after_the_commit_and_before_its_reply() {
    outlive(Fault::Cut, Some(Delivered::Everything));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_black_hole_that_leaves_the_transaction_holding_its_locks() {
    outlive(Fault::BlackHole, Some(Delivered::AllButTheCommit));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn after_a_blip_in_a_commit_the_reply_and_memory_agree_with_the_tables() {
    let group = Group::on(Postgres::start(), 1);
    let (node, proxy) = &group.nodes[0];
    let mut client = node.client();
    for (id, delivered) in
        [("id.0", Delivered::Nothing), ("id.1", Delivered::Everything), ("id.2", Delivered::AllButTheCommit)]
    {
        proxy.fail_at(id, delivered, Fault::Blip);
        let reply = client.send(&format!("SET {id} {FAR_NS}"));
        wait_until("writes", || client.send(&format!("SET other {FAR_NS}")) == "OK");
        let is_stored =
            group.server.sql(&format!("SELECT count(*) FROM ztick.jobs WHERE id = '{id}'")) == "1";
        assert_eq!(client.status(id).is_some(), is_stored);
        assert!(if is_stored { reply == "OK" } else { reply.starts_with("ERROR") }, "{id}: {reply}");
        assert!(!is_stored || delivered == Delivered::Everything);
    }
    assert_eq!(node.stderr().matches("leading; loaded").count(), 1, "it had no need to load again");

    proxy.fail_at("id.3", Delivered::Everything, Fault::Cut);
    assert_mentions(&client.send(&format!("SET id.3 {FAR_NS}")), &["ERROR outcome_unknown"]);
    proxy.mend();
    wait_until("the write to appear", || client.send("GET id.3").starts_with("OK planned"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_group_waits_for_an_absent_database_and_outlives_its_restart() {
    let mut group = Group::on(Postgres::absent(), 3);
    for (node, _) in &group.nodes {
        assert_mentions(&node.client().send("SET a now"), &["ERROR unavailable", "PostgreSQL at 127.0.0.1"]);
        assert_eq!(["/health", "/ready"].map(|path| node.http().get(path).status), [200, 503]);
    }
    group.server.restart();
    let mut client = group.leader().client();
    group.server.kill();
    assert_mentions(&client.send("SET refused now"), &["ERROR unavailable"]);
    group.server.restart();
    let writers = group.load();
    group.server.restart();
    writers.wait_for_more(200, None);

    // This time for longer than the lease.
    group.server.kill();
    wait_until("nobody to lead", || {
        group.nodes.iter().all(|(node, _)| node.client().stat("role") == "standby")
    });
    group.server.restart();
    group.verify(writers);
    assert!(group.nodes.iter().all(|(node, _)| !node.stderr().contains(postgres::PASSWORD)));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_node_that_takes_over_reads_the_files_again() {
    let server = Postgres::start();
    let setup = || Daemon::setup().config(&format!("{}\n[rules]\ndir = 'rules.d'", server.config()));
    let [mut first, second] = [(); 2].map(|()| setup().file("rules.d/jobs.toml", "").start());
    for node in [&first, &second] {
        fs::write(node.path("rules.d/jobs.toml"), "[[job]]\nid = 'added'\ncron = '@yearly'").unwrap();
    }
    first.signal(Signal::HUP);
    first.client().wait_for_status("added", "planned");
    first.stop();
    let mut client = second.client();
    wait_until("a takeover", || client.stat("role") == "leader");
    client.shell_rule("probe", "true");
    client.ok("SET probe now");
    client.wait_for_status("probe", "executed");
    assert_mentions(&client.send("REMOVE added"), &["comes from a file"]);
    assert_eq!(client.status("added").unwrap(), "planned");
}
