//! The redis and amqp runners, against real servers.

use std::net::TcpListener;

use crate::{
    support::{Certificates, Client, Daemon, Redis, free_port},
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
    let ours: Vec<_> = clients.lines().filter(|line| line.contains("cmd=publish")).collect();
    assert_eq!(ours.len(), 1, "{clients}");
    // Ours, and the two of redis-cli.
    assert!(redis.cli(&["INFO", "commandstats"]).contains("cmdstat_select:calls=3,"));

    redis.restart();
    run(&daemon, "after", &format!("redis {url} SET key"), "executed");
    redis.kill();
    run_failing(&daemon, "while.down", &format!("redis {url} SET key"), &["cannot connect", "refused"]);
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
    let (certificates, tls_port) = (Certificates::new(), free_port());
    let (port, certificate, key) = (tls_port.to_string(), certificates.certificate(), certificates.key());
    let tls = ["--tls-port", &port, "--tls-cert-file", &certificate, "--tls-key-file", &key];
    let redis = Redis::start(&[&tls[..], &["--tls-auth-clients", "no"]].concat());
    redis.cli(&["ACL", "SETUSER", "app", "on", ">s3cret@app", "~*", "+@all"]);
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
    crate::support::wait_until("every return", || {
        daemon.stderr().matches("with the routing key 'key").count() == 250
    });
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
