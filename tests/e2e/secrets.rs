//! No secret of a rule shows anywhere, however its URL is written.

use crate::{
    assert_mentions,
    client::succeeds,
    support::{Daemon, Receiver, reserved_port, wait_until, ztick},
    webhooks::run,
};

const TOKENS: &str = "[token.all]\nsecret = 'all'\nnamespace = '*'\n\
    [token.look]\nsecret = 'look'\nnamespace = '*'\nread_only = true";

#[test]
fn a_secret_in_a_url_is_masked_or_the_url_is_refused() {
    let (daemon, port) = (Daemon::with_http(), reserved_port());
    let (mut client, mut seen) = (daemon.client(), String::new());
    let mut accepted =
        vec!["http POST http://HUSH@AT/", "http POST http://u:HUSH@AT/", "redis redis://:HUSH@AT SET k"];
    // Their user and the start of their password read as a host and a port.
    accepted.extend(["http POST http://AT/a/HUSH@host", "http POST http://AT?a=HUSH@host"]);
    accepted.extend(cfg!(feature = "amqp").then_some("amqp amqp://app:%2FHUSH@AT/ x k"));
    let at = |runner: &str| runner.replace("AT", &format!("127.0.0.1:{port}"));
    for (number, runner) in accepted.iter().enumerate() {
        client.ok(&format!("RULE SET r{number} j{number} retries=0 {}", at(runner)));
        client.ok(&format!("SET j{number} now"));
        client.wait_for_status(&format!("j{number}"), "failed");
        seen += &daemon.http().get(&format!("/jobs/j{number}")).body;
    }
    for runner in [
        "amqp amqp://app:/HUSH@AT/ x k",
        "amqp amqp://app:12/HUSH@AT/ x k",
        "redis redis://AT?password=HUSH SET k",
        "redis redis://:HU#HUSH@AT SET k",
        "http POST http://u:/HUSH@AT/",
        "http POST http://u:p/HUSH@AT/",
        "http POST http://u:1#HUSH@AT/",
        "http://u:1?HUSH=x@AT/",
    ] {
        let reply = client.send(&format!("RULE SET bad bad {}", at(runner)));
        assert!(reply.starts_with("ERROR"), "{runner}: {reply}");
        seen += &reply;
    }
    let listed = daemon.http().get("/rules").body;
    let dumped = succeeds(ztick().arg("dump").arg(daemon.path("logfile")));
    for text in [&listed, &dumped] {
        assert_mentions(text, &["http://***@", "http://u:***@", "redis://:***@"]);
    }
    let rules = client.list("LISTRULES");
    assert_eq!(rules[3], "r3 j3 retries=0 http POST http://***");
    for rule in &rules {
        assert_mentions(&client.send(&format!("RULE SET {rule}")), &["ERROR invalid_args", "masked"]);
    }
    seen += &rules.concat();
    let seen = [seen, listed, dumped, daemon.stderr()].concat();
    assert!(!seen.contains("HUSH"), "{seen}");
}

#[test]
fn a_read_only_token_sees_no_path_or_query_of_a_webhook() {
    let config = "controller.auth_file = 'auth.toml'\nhttp.listen = '127.0.0.1:0'";
    let daemon = Daemon::setup().config(config).file("auth.toml", TOKENS).start();
    let origin = format!("http://127.0.0.1:{}", reserved_port());
    let url = format!("{origin}/HUSH?key=HUSH");
    let (mut writer, mut reader) = (daemon.http().with_token("all"), daemon.http().with_token("look"));
    let rule = format!(r#"{{"pattern":"j","retries":0,"runner":"http","args":["POST","{url}"]}}"#);
    assert_eq!(writer.put("/rules/r", &rule).ok()["runner"]["url"], url);
    writer.put("/jobs/j", r#"{"execution":"now"}"#).ok();
    wait_until("the job to fail", || reader.get("/jobs/j").ok()["status"] == "failed");
    assert_eq!(reader.get("/rules/r").ok()["runner"]["url"], format!("{origin}/***"));

    let mut client = daemon.client();
    client.write("AUTH look\n1 LISTRULES\n");
    let lines = [client.read_line(), client.read_line()].concat();
    assert_mentions(&lines, &["/***"]);
    let seen = [lines, reader.get("/rules").body, reader.get("/jobs/j").body, daemon.stderr()].concat();
    assert!(!seen.contains("HUSH"), "{seen}");
}

#[test]
fn a_webhook_whose_url_is_hidden_is_still_sent_as_it_is_written() {
    let (daemon, receiver) = (Daemon::start(), Receiver::plain());
    run(&daemon, "job", &format!("http GET http://{}/users/@me?to=a@b", receiver.address()), "executed");
    let request = &receiver.requests()[0];
    assert_eq!(request.line, "GET /users/@me?to=a@b");
    assert_eq!(request.headers["host"], receiver.address().to_string());
}
