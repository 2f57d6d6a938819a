//! Which due job goes first, within a rule and among the rules of one claim.

use ztick::testing::Options;

use crate::{
    workers::{claim, ids, token, with_workers},
    *,
};

#[test]
fn the_higher_goes_first_then_the_earlier_and_none_is_early() {
    let mut ztick = with_rule("concurrency=1");
    ok(&mut ztick, "PAUSE all\nSET low +1s priority=-5\nSET plain.2 +3s\nSET plain.1 +2s priority=0");
    ok(&mut ztick, "SET high.2 +5s priority=100\nSET high.1 +4s priority=100\nSET later +1h priority=100");
    ztick.crash_and_restart(MINUTE);
    ok(&mut ztick, "RESUME all");
    assert_eq!(ran(&mut ztick), ["high.1", "high.2", "plain.1", "plain.2", "low"]);
    assert_eq!(
        (&show(&mut ztick, "low")["priority"], &show(&mut ztick, "plain.1")["priority"]),
        (&json!(-5), &Value::Null)
    );
    for bad in ["101", "-101", "1.5", "high", ""] {
        refused(&mut ztick, &format!("SET a now priority={bad}"), "invalid_args", "from -100 to 100");
    }
}

#[test]
fn retries_and_later_occurrences_keep_it() {
    let mut ztick = with_workers("retries=1");
    ok(&mut ztick, &format!("{}SET urgent now every=1h priority=1", many("old.", 300, "2020-01-01")));
    for report in ["FAIL", "DONE", "DONE"] {
        let row = claim(&mut ztick, "all").remove(0);
        assert_eq!(
            (&row["job_id"], &row["priority"], &row["rule"]),
            (&json!("urgent"), &json!(1), &json!("all"))
        );
        ok(&mut ztick, &format!("{report} {}", row["token"].as_str().unwrap()));
        ztick.advance(HOUR);
    }
}

#[test]
fn with_keys_it_counts_only_within_a_key() {
    let mut ztick = Harness::new();
    ok(&mut ztick, "RULE SET r k. key_concurrency=9 worker\nSET k.a.1 +1s\nSET k.b.1 +2s priority=9");
    ok(&mut ztick, "SET k.b.2 +3s priority=50\nSET k.a.2 +4s priority=-1\nSET k.b.3 +5s priority=9");
    ztick.advance(MINUTE);
    assert_eq!(ids(&claim(&mut ztick, "r max=9")), ["k.a.1", "k.b.2", "k.a.2", "k.b.1", "k.b.3"]);
}

#[test]
fn it_passes_a_backlog_of_its_key_that_falls_due_with_it() {
    let mut ztick = Harness::new();
    ok(&mut ztick, "RULE SET r k. key_concurrency=1 direct true");
    ok(&mut ztick, &format!("{}SET k.a.urgent +2s priority=1", many("k.a.", 1000, "+1s")));
    ztick.crash_and_restart(MINUTE);
    assert_eq!(ran(&mut ztick)[0], "k.a.urgent");
}

#[test]
fn a_job_that_comes_back_to_more_keys_than_fit_goes_first_and_stops_nothing() {
    let mut options = Options::default();
    options.max_memory_bytes = 400_000;
    let mut ztick = Harness::with_options(options);
    ok(&mut ztick, "RULE SET r k. key_concurrency=1 worker");
    ok(&mut ztick, &(0..2000).map(|n| format!("SET k.{n} +{}ms\n", n + 1)).collect::<String>());
    ztick.advance(MINUTE);
    let first = token(&mut ztick, "r");
    ok(&mut ztick, &format!("RELEASE {first}"));
    let mut claimed = Vec::new();
    while let rows @ [_, ..] = &claim(&mut ztick, "r max=20")[..] {
        claimed.extend(ids(rows).into_iter().map(String::from));
        let reports = rows.iter().map(|row| format!("DONE {}\n", row["token"].as_str().unwrap()));
        ok(&mut ztick, &reports.collect::<String>());
    }
    assert_eq!(claimed.len(), 2000);
    assert!(claimed.iter().position(|id| id == "k.0") < Some(1000));
}

#[test]
fn a_claim_takes_the_highest_of_its_rules_and_equals_take_turns() {
    let mut ztick = Harness::new();
    ok(
        &mut ztick,
        "RULE SET a a. worker\nRULE SET b b. concurrency=3 worker\nRULE SET k k. key_concurrency=9 worker",
    );
    ok(&mut ztick, &(many("a.", 5, "now") + &many("b.", 5, "now")));
    ok(
        &mut ztick,
        "SET b.top now priority=2\nSET a.top now priority=1\nSET k.x.1 now priority=99\nSET a.last now priority=-1",
    );
    let rows = claim(&mut ztick, "a also=b also=k also=a max=2");
    assert_eq!((ids(&rows), &rows[0]["rule"]), (vec!["b.top", "a.top"], &json!("b")));
    let singly = Vec::from_iter((0..5).flat_map(|_| claim(&mut ztick, "a also=b also=k")));
    assert_eq!(ids(&singly), ["k.x.1", "b.0", "a.0", "b.1", "a.1"]);
    assert_eq!(ids(&claim(&mut ztick, "b also=a max=100")), ["a.2", "a.3", "a.4", "a.last"]);

    ok(&mut ztick, "RULE SET s s. shell true");
    refused(&mut ztick, "CLAIM a also=typo", "not_found", "typo");
    refused(&mut ztick, "CLAIM a also=s", "conflict", "the rule 's' has no jobs");
    let too_many: String = (0..1000).map(|n| format!(" also=r{n}")).collect();
    refused(&mut ztick, &format!("CLAIM a{too_many}"), "too_large", "1000 rules");
}

#[test]
fn a_rule_shows_its_workers_and_a_job_that_they_are_busy() {
    let mut ztick = Harness::new();
    ok(&mut ztick, "RULE SET a a. worker\nRULE SET b b. worker\nSET a.1 now");
    let workers = |ztick: &mut Harness| {
        let rows = ztick.send("r LISTRULES format=json");
        let rules = rows.lines().take(2).map(|row| serde_json::from_str::<Value>(&row[2..]).unwrap());
        let held = |worker: &Value| format!("{} {}", worker["name"].as_str().unwrap(), worker["running"]);
        Vec::from_iter(
            rules.map(|rule| rule["workers"].as_array().unwrap().iter().map(held).collect::<String>()),
        )
    };
    let held = token(&mut ztick, "a also=b worker=box lease=1h");
    ok(&mut ztick, "SET b.1 now");
    ztick.advance(10 * MINUTE);
    assert_eq!(
        (workers(&mut ztick), &show(&mut ztick, "b.1")["waiting"]),
        (vec!["box 1".into(), "box 0".into()], &json!("workers_busy"))
    );
    ok(&mut ztick, &format!("DONE {held}"));
    assert_eq!(
        (workers(&mut ztick), &show(&mut ztick, "b.1")["waiting"]),
        (vec![String::new(); 2], &json!("no_worker"))
    );
}
