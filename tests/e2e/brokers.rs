//! The redis and amqp runners, against real servers.

use std::net::TcpListener;

use crate::{
    support::{Certificates, Client, Daemon, Redis, proxy::Proxy, reserved_port, wait_until},
    webhooks::{run, run_failing},
};

/// Sets `count` jobs for each prefix, interleaved and all due, and waits for their end.
fn burst(client: &mut Client, prefixes: &[(&str, &str)], count: i64) {
    let set = |n| prefixes.iter().map(move |(prefix, _)| format!("SET {prefix}{n} {}", 10_i64.pow(18) + n));
    client.all_ok((0..count).flat_map(set));
    for (prefix, status) in prefixes {
        (0..count).for_each(|n| client.wait_for_status(&format!("{prefix}{n}"), status));
    }
}

fn ids(prefix: &str, count: i64) -> Vec<String> {
    (0..count).map(|n| format!("{prefix}{n}")).collect()
}

#[test]
#[ignore = "needs redis-server"]
fn redis_commands_share_a_connection_that_outlives_a_restart() {
    let (daemon, mut redis) = (Daemon::start(), Redis::start(&[]));
    let url = format!("redis://{}/2", redis.address());
    for (id, command) in [("a", "RPUSH list"), ("b", "LPUSH list"), ("c", "SET key"), ("d", "PUBLISH news")] {
        run(&daemon, id, &format!("redis {url} {command}"), "executed");
    }
    assert_eq!(redis.cli(&["-n", "2", "LRANGE", "list", "0", "-1"]), "b\na");
    assert_eq!(redis.cli(&["-n", "2", "GET", "key"]), "c");
    let clients = redis.cli(&["CLIENT", "LIST"]);
    let ours: Vec<_> = clients.lines().filter(|line| line.contains("cmd=hello")).collect();
    assert_eq!(ours.len(), 1, "{clients}");
    // Ours, and the two of redis-cli.
    assert!(redis.cli(&["INFO", "commandstats"]).contains("cmdstat_select:calls=3,"));

    redis.restart();
    run(&daemon, "after", &format!("redis {url} SET key"), "executed");
    redis.kill();
    run_failing(
        &daemon,
        "while.down",
        &format!("retries=0 redis {url} SET key"),
        &["cannot connect", "refused"],
    );
    redis.restart();
    run(&daemon, "back", &format!("redis {url} SET key"), "executed");
    assert_eq!(redis.cli(&["-n", "2", "GET", "key"]), "back");
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_pipeline_keeps_its_order_and_judges_each_reply() {
    let (daemon, redis) = (Daemon::start(), Redis::start(&[]));
    let mut client = daemon.client();
    redis.cli(&["SET", "text", "x"]);
    client.ok(&format!("RULE SET good good. redis redis://{} RPUSH list", redis.address()));
    client.ok(&format!("RULE SET bad bad. redis redis://{} RPUSH text", redis.address()));
    burst(&mut client, &[("good.", "executed"), ("bad.", "failed")], 3000);
    assert_eq!(redis.cli(&["LRANGE", "list", "0", "-1"]), ids("good.", 3000).join("\n"));
    daemon.wait_for_log("WRONGTYPE");
}

#[test]
#[ignore = "needs redis-server"]
fn redis_logins_and_tls() {
    let (certificates, tls_port) = (Certificates::new(), reserved_port());
    let (port, certificate, key) = (tls_port.to_string(), certificates.certificate(), certificates.key());
    let tls = ["--tls-port", &port, "--tls-cert-file", &certificate, "--tls-key-file", &key];
    let redis = Redis::start(&[&tls[..], &["--tls-auth-clients", "no"]].concat());
    redis.cli(&["ACL", "SETUSER", "app", "on", ">s3cret@app", "~*", "+set"]);
    redis.cli(&["CONFIG", "SET", "requirepass", "s3cret"]);
    let plain = redis.address();
    let secure = format!("redis rediss://:s3cret@127.0.0.1:{tls_port} SET k");

    let daemon = Daemon::setup().env("SSL_CERT_FILE", &certificates.authority()).start();
    run_failing(
        &daemon,
        "job.wrong",
        &format!("redis redis://:s3cret2@{plain} SET k"),
        &["login", "WRONGPASS"],
    );
    run_failing(&daemon, "job.none", &format!("redis redis://{plain} SET k"), &["NOAUTH"]);
    run_failing(&daemon, "job.db", &format!("redis redis://:s3cret@{plain}/99 SET k"), &["database"]);
    run(&daemon, "job.user", &format!("redis redis://app:s3cret%40app@{plain} SET k"), "executed");
    run(&daemon, "job.tls", &secure, "executed");

    let strangers = Certificates::new();
    let wary = Daemon::setup().env("SSL_CERT_FILE", &strangers.authority()).start();
    run_failing(&wary, "job.untrusted", &secure, &["certificate"]);
    assert_eq!(redis.cli(&["-a", "s3cret", "GET", "k"]), "job.tls");
    assert!(!(daemon.stderr() + &wary.stderr()).contains("s3cret"));
}

#[test]
#[ignore = "needs redis-server"]
fn a_silent_broker_holds_up_no_other_rule() {
    let (daemon, redis) = (Daemon::start(), Redis::start(&[]));
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut client = daemon.client();
    client.ok(&format!("RULE SET dead dead. redis redis://{} RPUSH list", silent.local_addr().unwrap()));
    client.all_ok((0..200).map(|n| format!("SET dead.{n} now")));
    client.wait_for_status("dead.199", "triggered");
    run(&daemon, "alive", &format!("redis redis://{} RPUSH list", redis.address()), "executed");
    assert_eq!(client.status("dead.0").as_deref(), Some("triggered"));
}

/// One test, since RabbitMQ takes seconds to start.
#[cfg(feature = "amqp")]
#[test]
#[ignore = "needs rabbitmq-server"]
fn amqp_confirms_routes_logins_tls_and_a_restart() {
    let certificates = Certificates::new();
    let mut rabbit = crate::support::RabbitMq::start(&certificates);
    let daemon = Daemon::setup().env("SSL_CERT_FILE", &certificates.authority()).start();
    let mut client = daemon.client();
    let url = format!("amqp://guest:guest@127.0.0.1:{}/", rabbit.port);
    let good = format!(r#"amqp {url} "" jobs"#);
    let (missing, unroutable) = (format!("amqp {url} nowhere jobs"), format!(r#"amqp {url} "" nobody"#));
    let bodies = |messages: Vec<(String, _)>| messages.into_iter().map(|(body, _)| body).collect::<Vec<_>>();
    rabbit.declare("jobs");

    run(&daemon, "job.first", &good, "executed");
    run_failing(&daemon, "job.missing", &missing, &["no exchange 'nowhere'"]);
    run_failing(&daemon, "job.unroutable", &unroutable, &["NO_ROUTE", "'nobody'"]);
    run(&daemon, "job.last", &good, "executed");
    let messages = rabbit.drain("jobs");
    assert_eq!(messages[0].1.delivery_mode(), &Some(2));
    assert_eq!(messages[0].1.message_id().as_ref().unwrap().as_str().len(), 32);
    assert_eq!(bodies(messages), ["job.first", "job.last"]);

    for (name, runner) in [("good.", &good), ("missing.", &missing), ("unroutable.", &unroutable)] {
        client.ok(&format!("RULE SET {name} {name} {runner}"));
    }
    burst(&mut client, &[("good.", "executed"), ("missing.", "failed"), ("unroutable.", "failed")], 500);
    assert_eq!(bodies(rabbit.drain("jobs")), ids("good.", 500));

    // More routes than a connection has channels.
    client.all_ok((0..250).map(|n| format!(r#"RULE SET wide.{n} wide.{n} amqp {url} "" key{n}"#)));
    burst(&mut client, &[("wide.", "failed")], 250);
    wait_until("every return", || daemon.stderr().matches("with the routing key 'key").count() == 250);
    assert_eq!(rabbit.logins(), 1);

    let wrong = format!(r#"amqp amqp://guest:s3cret@127.0.0.1:{} "" jobs"#, rabbit.port);
    run_failing(&daemon, "job.wrong", &wrong, &["ACCESS_REFUSED"]);
    run_failing(&daemon, "job.vhost", &format!(r#"amqp {url}absent "" jobs"#), &["vhost absent"]);
    assert!(!daemon.stderr().contains("s3cret"));
    let secure = format!(r#"amqp amqps://localhost:{} "" jobs"#, rabbit.tls_port);
    run(&daemon, "job.tls", &secure, "executed");
    let strangers = Certificates::new();
    let wary = Daemon::setup().env("SSL_CERT_FILE", &strangers.authority()).start();
    run_failing(&wary, "job.untrusted", &secure, &["certificate"]);
    assert_eq!(bodies(rabbit.drain("jobs")), ["job.tls"]);

    rabbit.restart();
    rabbit.declare("jobs");
    run(&daemon, "job.restarted", &good, "executed");
    run(&daemon, "job.secure", &secure, "executed");
    assert_eq!(bodies(rabbit.drain("jobs")), ["job.restarted", "job.secure"]);
}

#[test]
#[ignore = "needs redis-server"]
fn the_query_of_a_url_is_honoured_or_refused() {
    let (daemon, redis) = (Daemon::start(), Redis::start(&[]));
    run(&daemon, "job", &format!("redis redis://{}?db=3 SET key", redis.address()), "executed");
    assert_eq!(redis.cli(&["-n", "3", "GET", "key"]), "job");
    for (target, cause) in [
        ("redis redis://host?password=hunter SET key", "takes only db"),
        ("redis redis://host?db=one SET key", "whole number"),
        ("redis redis://host?db=1&db=2 SET key", "db twice"),
        ("redis redis://host/1?db=2 SET key", "not both"),
        ("amqp amqps://host?cacertfile=hunter x key", "takes only heartbeat and channel_max"),
    ] {
        let reply = daemon.client().send(&format!("RULE SET r r {target}"));
        assert!(
            reply.starts_with("ERROR invalid_args") && reply.contains(cause) && !reply.contains("hunter"),
            "{reply}"
        );
    }
}

#[test]
#[ignore = "needs redis-server"]
fn redis_that_fails_over_behind_one_address_is_followed() {
    let (daemon, old, new) = (Daemon::start(), Redis::start(&[]), Redis::start(&[]));
    let (proxy, mut client) = (Proxy::to(old.address().port()), daemon.client());
    client.ok(&format!("RULE SET r job. redis redis://127.0.0.1:{} RPUSH list", proxy.port()));
    burst(&mut client, &[("job.before.", "executed")], 1);
    let follow = |replica: &Redis, port: u16| replica.cli(&["REPLICAOF", "127.0.0.1", &port.to_string()]);
    follow(&old, new.address().port());
    proxy.lead_to(new.address().port());
    burst(&mut client, &[("job.after.", "executed")], 500);
    assert_eq!(new.cli(&["LRANGE", "list", "0", "-1"]), ids("job.after.", 500).join("\n"));

    // The address may lead to a replica for a while.
    follow(&new, reserved_port());
    client.ok("SET job.meanwhile now");
    crate::assert_mentions(&daemon.wait_for_log("job.meanwhile"), &["READONLY"]);
    new.cli(&["REPLICAOF", "NO", "ONE"]);
    client.wait_for_status("job.meanwhile", "executed");
    assert_eq!(new.cli(&["LRANGE", "list", "500", "-1"]), "job.meanwhile");
}

#[test]
#[ignore = "needs redis-server"]
fn published_messages_reach_the_subscribers_of_the_new_primary() {
    let user = ["--user", "publisher", "on", ">secret", "+publish", "&news"];
    publish_through_a_failover(&user);
    publish_through_a_failover(&[&user[..], &["+info", "--rename-command", "HELLO", ""]].concat());
}

fn publish_through_a_failover(options: &[&str]) {
    let (daemon, old, new) = (Daemon::start(), Redis::start(options), Redis::start(options));
    let (proxy, mut client) = (Proxy::to(old.address().port()), daemon.client());
    let runner = format!("redis redis://publisher:secret@127.0.0.1:{} PUBLISH news", proxy.port());
    client.ok(&format!("RULE SET r job. {runner}"));
    client.ok(&format!("RULE SET once once. delivery=at_most_once {runner}"));
    burst(&mut client, &[("job.before.", "executed")], 1);
    let subscriber = new.subscriber("news");
    old.cli(&["REPLICAOF", "127.0.0.1", &new.address().port().to_string()]);
    proxy.lead_to(new.address().port());
    burst(&mut client, &[("job.after.", "executed")], 500);
    let heard = || {
        subscriber
            .output()
            .lines()
            .filter(|line| line.starts_with("job."))
            .map(String::from)
            .collect::<Vec<_>>()
    };
    subscriber.wait_for_line("job.after.499");
    assert_eq!(heard(), ids("job.after.", 500));

    new.cli(&["REPLICAOF", "127.0.0.1", &reserved_port().to_string()]);
    burst(&mut client, &[("once.", "failed")], 1);
    crate::assert_mentions(&client.send("SHOW once.0"), &["has published it", "replica"]);
    client.ok("SET job.meanwhile now");
    crate::assert_mentions(&daemon.wait_for_log("job.meanwhile"), &["replica"]);
    new.cli(&["REPLICAOF", "NO", "ONE"]);
    client.wait_for_status("job.meanwhile", "executed");
    subscriber.wait_for_line("job.meanwhile");
    assert_eq!(heard().len(), 501);
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_cluster_of_one_shard_is_followed_and_one_of_two_is_named() {
    let node = || {
        let bus = reserved_port().to_string();
        (
            Redis::start(&[
                "--cluster-enabled",
                "yes",
                "--cluster-port",
                &bus,
                "--repl-diskless-sync-delay",
                "0",
            ]),
            bus,
        )
    };
    let (daemon, (old, bus), (new, _)) = (Daemon::start(), node(), node());
    let says =
        |node: &Redis, command: &[&str], text: &str| wait_until(text, || node.cli(command).contains(text));
    let join = |node: &Redis| {
        node.cli(&["CLUSTER", "MEET", "127.0.0.1", &old.address().port().to_string(), &bus]);
        says(node, &["CLUSTER", "INFO"], "cluster_state:ok");
    };
    old.cli(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    says(&old, &["CLUSTER", "INFO"], "cluster_state:ok");
    join(&new);
    new.cli(&["CLUSTER", "REPLICATE", &old.cli(&["CLUSTER", "MYID"])]);
    says(&new, &["INFO", "replication"], "master_link_status:up");
    says(&old, &["CLUSTER", "NODES"], "slave");
    let (proxy, mut client) = (Proxy::to(old.address().port()), daemon.client());
    client.ok(&format!("RULE SET r job. redis redis://127.0.0.1:{} RPUSH list", proxy.port()));
    burst(&mut client, &[("job.before.", "executed")], 1);
    new.cli(&["CLUSTER", "FAILOVER"]);
    says(&old, &["ROLE"], "slave");
    proxy.lead_to(new.address().port());
    burst(&mut client, &[("job.after.", "executed")], 500);
    assert_eq!(new.cli(&["LRANGE", "list", "1", "-1"]), ids("job.after.", 500).join("\n"));

    let (other, _) = node();
    join(&other);
    let (slot, owner) = (new.cli(&["CLUSTER", "KEYSLOT", "far"]), other.cli(&["CLUSTER", "MYID"]));
    says(&new, &["CLUSTER", "NODES"], &owner);
    assert_eq!(new.cli(&["CLUSTER", "SETSLOT", &slot, "NODE", &owner]), "OK");
    other.cli(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &new.cli(&["CLUSTER", "MYID"])]);
    other.cli(&["CLUSTER", "SETSLOT", &slot, "NODE", &owner]);
    says(&new, &["CLUSTER", "INFO"], "cluster_size:2");
    run_failing(&daemon, "far.1", &format!("redis redis://{} RPUSH far", new.address()), &["several shards"]);
}

#[cfg(feature = "amqp")]
#[test]
#[ignore = "needs rabbitmq-server"]
fn an_amqp_message_that_is_too_large_fails_alone() {
    let (daemon, broker) = (Daemon::start(), crate::support::RabbitMq::start(&Certificates::new()));
    broker.control(&["eval", "application:set_env(rabbit, max_message_size, 4096)."]);
    broker.declare("queue");
    let mut client = daemon.client();
    client.ok(&format!("RULE SET r job. body=payload amqp amqp://127.0.0.1:{} \"\" queue", broker.port));
    client.ok("PAUSE r");
    let payload =
        |n: i64| if n % 25 == 20 { "x".repeat(5000) } else { format!("{n}{}", ".".repeat(n as usize % 7)) };
    client.all_ok((0..60).map(|n| format!("SET job.{n} {} payload={}", 10_i64.pow(18) + n, payload(n))));
    client.ok("RESUME r");
    for n in 0..60 {
        client.wait_for_status(&format!("job.{n}"), if n % 25 == 20 { "failed" } else { "executed" });
    }
    crate::assert_mentions(&client.send("SHOW job.20"), &["larger than"]);
    let arrived: Vec<_> = broker.drain("queue").into_iter().map(|(text, _)| text).collect();
    assert_eq!(arrived, Vec::from_iter((0..60).filter(|n| n % 25 != 20).map(payload)));
}

#[cfg(feature = "amqp")]
#[test]
#[ignore = "needs rabbitmq-server"]
fn a_missing_exchange_fails_no_other_job_however_many_channels_it_costs() {
    let (daemon, broker) = (Daemon::start(), crate::support::RabbitMq::start(&Certificates::new()));
    let (mut client, url) = (daemon.client(), format!("amqp://127.0.0.1:{}?channel_max=4", broker.port));
    broker.declare("good");
    client.ok(&format!("RULE SET good good. amqp {url} \"\" good"));
    client.ok(&format!("RULE SET bad bad. concurrency=1 amqp {url} missing good"));
    for round in 0..3 {
        burst(
            &mut client,
            &[(&format!("bad.{round}."), "failed"), (&format!("good.{round}."), "executed")],
            10,
        );
    }
    assert_eq!(broker.drain("good").len(), 30);
    crate::assert_mentions(&client.send("SHOW bad.2.9"), &["no exchange 'missing'"]);
}

#[cfg(feature = "amqp")]
#[test]
#[ignore = "needs rabbitmq-server"]
fn amqp_keeps_to_the_brokers_channel_limit_and_holds_back_at_its_alarm() {
    let (daemon, broker) = (Daemon::start(), crate::support::RabbitMq::start(&Certificates::new()));
    let (mut client, url) = (daemon.client(), format!("amqp://127.0.0.1:{}?heartbeat=7", broker.port));
    broker.control(&["eval", "application:set_env(rabbit, channel_max, 20)."]);
    let keys = ids("key", 22);
    for key in &keys {
        broker.declare(key);
        client.ok(&format!("RULE SET {key} {key}. amqp {url} \"\" {key}"));
    }
    let prefixes: Vec<_> = keys.iter().map(|key| format!("{key}.")).collect();
    burst(&mut client, &prefixes.iter().map(|prefix| (&**prefix, "executed")).collect::<Vec<_>>(), 20);
    assert!(keys.iter().all(|key| broker.drain(key).len() == 20));
    crate::assert_mentions(&broker.control(&["list_connections", "timeout", "channel_max"]), &["7\t20"]);

    broker.control(&["set_vm_memory_high_watermark", "0"]);
    client.ok(&format!(
        "RULE SET held held timeout=300ms retries=99 backoff=10ms max_backoff=10ms amqp {url} \"\" key0"
    ));
    client.ok("SET held now");
    let line = daemon.wait_for_log("(rule held, attempt 5)");
    crate::assert_mentions(&line, &["timed out", "alarm", "low on memory"]);
    broker.control(&["set_vm_memory_high_watermark", "0.4"]);
    client.wait_for_status("held", "executed");
    assert_eq!((broker.drain("key0").len(), broker.logins()), (1, 1));
}

#[test]
#[ignore = "needs redis-server"]
fn reach_public_keeps_a_redis_rule_from_loopback_even_while_another_has_a_connection_there() {
    let (daemon, redis) = (Daemon::start(), Redis::start(&[]));
    let runner = format!("redis redis://localhost:{} RPUSH list", redis.address().port());
    run(&daemon, "job.before", &runner, "executed");
    run_failing(&daemon, "job.public", &format!("reach=public {runner}"), &["reach=public"]);
    run(&daemon, "job.after", &runner, "executed");
    assert_eq!(redis.cli(&["LRANGE", "list", "0", "-1"]), "job.before\njob.after");
}

#[cfg(feature = "amqp")]
#[test]
fn reach_public_opens_no_amqp_connection_to_loopback() {
    let (daemon, listener) = (Daemon::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let runner =
        format!("reach=public amqp amqp://localhost:{} x key", listener.local_addr().unwrap().port());
    run_failing(&daemon, "job.public", &runner, &["reach=public"]);
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_that_is_loading_is_sent_no_message_until_it_is_ready() {
    let slow = ["--key-load-delay", "100000", "--loading-process-events-interval-bytes", "1024"];
    let redis =
        Redis::start(&[&slow[..], &["--enable-debug-command", "yes", "--rdbcompression", "no"]].concat());
    redis.cli(&["DEBUG", "POPULATE", "600", "key", "2000"]);
    let daemon = Daemon::start();
    let mut client = daemon.client();
    let retries = "retries=999 backoff=20ms max_backoff=20ms";
    client.ok(&format!("RULE SET r job {retries} redis redis://{} RPUSH list", redis.address()));
    std::thread::scope(|scope| {
        scope.spawn(|| redis.cli(&["DEBUG", "RELOAD"]));
        wait_until("the load", || redis.cli(&["PING"]).starts_with("LOADING"));
        client.ok("SET job now");
        let line = daemon.wait_for_log("LOADING");
        redis.cli(&["CONFIG", "SET", "key-load-delay", "0"]);
        crate::assert_mentions(&line, &["cannot connect"]);
    });
    client.wait_for_status("job", "executed");
    assert_eq!(redis.cli(&["LRANGE", "list", "0", "-1"]), "job");
    assert!(
        redis
            .cli(&["INFO", "commandstats"])
            .lines()
            .any(|line| { line.starts_with("cmdstat_rpush:calls=1,") && line.contains("rejected_calls=0") })
    );
}

#[test]
#[ignore = "needs Redis"]
fn messages_wait_in_order_while_redis_is_down() {
    let (daemon, mut redis) = (Daemon::start(), Redis::start(&[]));
    let mut client = daemon.client();
    redis.kill();
    client.ok(&format!("RULE SET r job. body=id redis redis://{} RPUSH list", redis.address()));
    let set = |n| format!("SET job.{n} {}", 10_i64.pow(18) + n);
    client.all_ok((0..1500).map(set));
    wait_until("a retry", || client.send("SHOW job.0").contains(r#""waiting":"retry""#));
    redis.restart();
    client.all_ok((1500..3000).map(set));
    wait_until("every job", || client.stat("jobs_executed") == "3000");
    assert_eq!(redis.cli(&["LRANGE", "list", "0", "-1"]), ids("job.", 3000).join("\n"));
}
