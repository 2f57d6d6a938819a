//! A primary and a streaming replica: promotion, an old primary that comes back, and commits that wait.

use crate::{
    FAR_NS, assert_mentions,
    support::{
        Daemon, Postgres,
        postgres::{config, sql, url},
        proxy::Proxy,
        wait_until,
    },
};

fn on_both(a: &Postgres, b: &Postgres) -> Daemon {
    let url = b.url().replace('@', &format!("@127.0.0.1:{},", a.port));
    Daemon::with_config(&(config(&url) + "lease = '2s'"))
}

fn wait_for_role(daemon: &Daemon, role: &str) {
    let mut client = daemon.client();
    wait_until(role, || client.stat("role") == role && (role == "leader" || client.stat("leader") != "-"));
}

/// Repeats it, as a client does during a failover.
fn set(daemon: &Daemon, id: &str) {
    let mut client = daemon.client();
    wait_until(id, || client.send(&format!("SET {id} {FAR_NS}")) == "OK");
}

fn ids(server: &Postgres) -> String {
    server.sql("SELECT string_agg(id, ' ' ORDER BY id) FROM ztick.jobs")
}

/// The old primary takes writes again, without waiting for a replica.
fn come_back(old: &mut Postgres) {
    old.restart();
    old.set("synchronous_standby_names", "");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn after_a_promotion_the_old_primary_is_neither_loaded_from_nor_led_on() {
    let mut a = Postgres::start();
    let mut b = a.synchronous_replica();
    let (mut first, second) = (on_both(&a, &b), on_both(&a, &b));
    set(&first, "before");
    a.kill();
    b.promote();
    wait_until("a write", || {
        [&first, &second].iter().any(|node| node.client().send(&format!("SET after {FAR_NS}")) == "OK")
    });
    come_back(&mut a);
    first.kill();
    wait_for_role(&second, "leader");
    assert_eq!(second.client().status("after").unwrap(), "planned");

    // The lease on the old primary has long run out, and it comes first in the URL.
    let third = on_both(&a, &b);
    assert_eq!(third.client().stat("leader"), second.address().to_string());
    drop(second);
    set(&third, "later");
    assert_eq!((ids(&a), ids(&b)), ("before".into(), "after before later".into()));

    b.kill();
    third.wait_for_log("is an old primary");
    assert_mentions(&third.client().send("SET lost now"), &["ERROR unavailable"]);
    b.restart();
    set(&third, "last");
    assert_eq!(ids(&a), "before");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_leader_leaves_a_primary_that_was_replaced_while_it_ran() {
    let a = Postgres::start();
    let b = a.synchronous_replica();
    let daemon = on_both(&a, &b);
    set(&daemon, "before");
    a.set("synchronous_standby_names", "");
    b.promote();
    daemon.wait_for_log("a server with a newer timeline has replaced");
    set(&daemon, "after");
    assert_eq!((ids(&a), ids(&b)), ("before".into(), "after before".into()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn of_two_primaries_on_one_timeline_neither_is_used() {
    let mut a = Postgres::start();
    let (b, mut c) = (a.replica(), a.replica());
    a.kill();
    b.promote();
    c.promote();
    let daemon = on_both(&b, &c);
    assert_mentions(&daemon.client().send("SET a now"), &["ERROR unavailable", "all take writes"]);
    c.kill();
    set(&daemon, "a");
    // Two ways to one server are not two servers.
    assert_eq!(on_both(&b, &b).client().stat("leader"), daemon.address().to_string());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_load_that_reaches_another_server_behind_the_same_address_is_not_used() {
    let a = Postgres::start();
    let mut first = Daemon::with_config(&a.config());
    let stale = a.replica();
    stale.promote();
    set(&first, "acknowledged");
    let proxy = Proxy::to(a.port);
    let second = Daemon::with_config(&(config(&url(proxy.port())) + "lease = '5s'"));
    // Its connection for the lease must be made before the switch, and last.
    second.wait_for_log("standing by");
    proxy.lead_to(stale.port);
    first.stop();
    second.wait_for_log("a server that does not have our lease");
    proxy.lead_to(a.port);
    wait_for_role(&second, "leader");
    assert_eq!(second.client().status("acknowledged").unwrap(), "planned");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_whose_wait_for_the_replica_is_cancelled_is_not_acknowledged() {
    let mut a = Postgres::start();
    let mut b = a.synchronous_replica();
    // The warning is the only sign, and this would hide it.
    a.sql("ALTER ROLE admin SET client_min_messages = error");
    // A long lease, so that no renewal is the first to hang.
    let daemon = Daemon::with_config(&(a.config() + "lease = '60s'"));
    let mut client = daemon.client();
    // By its answer the history has made its first commit, which would hang too.
    client.send("HISTORY");
    b.kill();
    client.write(format!("x SET unreplicated {FAR_NS}\n"));
    let cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    // The batch's commit, and then that of the claim by which the daemon tries to find out.
    for _ in 0..2 {
        wait_until("a commit to hang", || a.sql(cancel) == "t");
    }
    assert_mentions(&client.read_line(), &["x ERROR outcome_unknown"]);
    assert_eq!((ids(&a), client.send("GET unreplicated").starts_with("OK")), ("unreplicated".into(), false));

    b.restart();
    set(&daemon, "replicated");
    a.kill();
    b.promote();
    assert_eq!(ids(&b), "replicated unreplicated");
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer"]
fn a_pooler_that_goes_back_to_the_old_primary_is_not_followed() {
    let mut a = Postgres::start();
    let (b, proxy) = (a.synchronous_replica(), Proxy::to(a.port));
    let pooler = a.pooler_to(proxy.port());
    let order = |command| sql(&pooler.url.replace("/postgres", "/pgbouncer"), command).unwrap();
    let daemon = Daemon::with_config(&(config(&pooler.url) + "lease = '60s'"));
    set(&daemon, "before");
    order("PAUSE");
    a.kill();
    b.promote();
    proxy.lead_to(b.port);
    order("RESUME");
    daemon.client().ok(&format!("SET after {FAR_NS}"));
    assert_eq!(daemon.stderr().matches("leading").count(), 1, "it has noticed no break");

    come_back(&mut a);
    order("PAUSE");
    proxy.lead_to(a.port);
    order("RESUME");
    assert_mentions(&daemon.client().send("SET lost now"), &["ERROR unavailable"]);
    daemon.wait_for_log("is an old primary");
    assert_eq!(ids(&a), "before");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn standbys_that_lose_the_race_for_the_lease_do_not_hold_the_winner_up() {
    let a = Postgres::start();
    let b = a.synchronous_replica();
    a.set("synchronous_commit", "remote_apply");
    let mut nodes: Vec<_> = (0..4).map(|_| Daemon::with_config(&a.config())).collect();
    // Shorter than the wait for a lock, so that each loser gets it.
    b.set("recovery_min_apply_delay", "700ms");
    nodes.remove(0).stop();
    wait_until("a leader", || {
        nodes.iter().any(|node| node.client().send(&format!("SET a {FAR_NS}")) == "OK")
    });
    assert!(nodes.iter().all(|node| !node.stderr().contains("refuses writes")));
    assert_eq!(a.sql("SELECT epoch FROM ztick.lease"), "2");
}
