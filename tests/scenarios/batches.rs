//! Batches: their counts, the jobs that need them, and how long their members stay.

use ztick::testing::Options;

use crate::{
    flows::{error, work},
    workers::{claim, with_workers},
    *,
};

fn counts(ztick: &mut Harness, name: &str) -> [u64; 4] {
    let reply = ztick.send(&format!("r BATCH {name}"));
    let batch: Value = serde_json::from_str(reply.strip_prefix("r OK ").expect(name)).unwrap();
    ["planned", "triggered", "executed", "failed"].map(|status| batch[status].as_u64().unwrap())
}

fn listed(ztick: &mut Harness, query: &str) -> Vec<String> {
    let reply = ztick.send(&format!("r QUERY {query}"));
    reply.lines().filter(|row| *row != "r OK").map(|row| row.split(' ').nth(1).unwrap().to_owned()).collect()
}

#[test]
fn a_batch_is_its_members_and_a_running_one_may_add_more() {
    let mut ztick = with_workers("");
    assert_eq!(ztick.send("r BATCH rows"), "r ERROR");
    ok(&mut ztick, "SET row.1 now batch=rows\nSET row.1 now batch=rows\nSET row.2 +1h batch=rows");
    ok(&mut ztick, "SET report now needs_batch=rows\nREMOVE row.2");
    let row = claim(&mut ztick, "all max=9").remove(0);
    assert_eq!((&row["batch"], counts(&mut ztick, "rows")), (&json!("rows"), [0, 1, 0, 0]));
    assert!(ztick.send("r BATCH rows").ends_with(r#""needed_by":["report"]}"#));
    ok(&mut ztick, &format!("SET row.3 now batch=rows\nDONE {}", row["token"].as_str().unwrap()));
    ztick.crash_and_restart(SECOND);
    assert_eq!(counts(&mut ztick, "rows"), [1, 0, 1, 0]);
    work(&mut ztick, "DONE", &["row.3"]);
    work(&mut ztick, "DONE", &["report"]);
    ok(&mut ztick, "SET row.1 +1h batch=other\nSET lonely now needs_batch=nobody");
    assert_eq!(counts(&mut ztick, "rows"), [0, 0, 1, 0]);
    work(&mut ztick, "DONE", &["lonely"]);
}

#[test]
fn a_failed_member_fails_what_needs_the_batch_once_all_have_finished() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "SET row.1 now batch=rows\nSET row.2 +1m batch=rows");
    ok(&mut ztick, "SET report now needs_batch=rows\nSET tidy now needs_batch=rows run_if=finished");
    work(&mut ztick, "FAIL", &["row.1"]);
    assert_eq!(status(&mut ztick, "report"), "planned");
    ztick.advance(MINUTE);
    work(&mut ztick, "DONE", &["row.2"]);
    work(&mut ztick, "DONE", &["tidy"]);
    assert!(error(&mut ztick, "report").ends_with("the batch 'rows', whose job 'row.1' has failed"));
    refused(&mut ztick, "RETRY report", "conflict", "row.1");
    assert_eq!(ztick.send(r#"r BULK RETRY "" batch=rows"#), "r OK 1");
    ok(&mut ztick, "RETRY report");
    work(&mut ztick, "DONE", &["row.1"]);
    work(&mut ztick, "DONE", &["report"]);
}

#[test]
fn the_filter_gives_the_members_in_id_order() {
    let mut ztick = with_workers("");
    let mut numbers: Vec<_> = (1000..5000).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut numbers);
    let jobs: String = numbers.iter().map(|n| format!("SET j.{n} +1h batch=b.{}\n", n % 2)).collect();
    ok(&mut ztick, &jobs);
    let even = |range: std::ops::Range<u32>| Vec::from_iter(range.step_by(2).map(|n| format!("j.{n}")));
    assert_eq!(listed(&mut ztick, "batch=b.0"), even(1000..5000));
    assert_eq!(listed(&mut ztick, "j.3 batch=b.0 after=j.3100 limit=3"), even(3102..3108));
    assert_eq!(ztick.send("r BULK REMOVE j.1 batch=b.0"), "r OK 500");
    ztick.crash_and_restart(SECOND);
    assert_eq!(listed(&mut ztick, "batch=b.0"), even(2000..5000));
    assert_eq!(counts(&mut ztick, "b.1"), [2000, 0, 0, 0]);
}

#[test]
fn members_stay_while_one_is_unfinished_and_for_a_minute_after_their_end() {
    let mut options = Options::default();
    options.retain_executed = Some(Duration::ZERO);
    let mut ztick = Harness::with_options(options);
    ok(&mut ztick, "RULE SET all \"\" worker\nSET a now batch=x\nSET b +1h batch=x\nSET plain now");
    work(&mut ztick, "DONE", &["a", "plain"]);
    ztick.advance(HOUR);
    assert_eq!(listed(&mut ztick, ""), ["a", "b"]);
    ok(&mut ztick, "SET c now");
    let rows = claim(&mut ztick, "all max=2");
    rows.iter().for_each(|row| ok(&mut ztick, &format!("DONE {} result=1", row["token"].as_str().unwrap())));
    ztick.crash_and_restart(59 * SECOND);
    assert_eq!(listed(&mut ztick, ""), ["b", "c"]);
    ztick.advance(2 * SECOND);
    assert_eq!((listed(&mut ztick, "").len(), ztick.send("r BATCH x").as_str()), (0, "r ERROR"));
}

#[test]
fn members_that_have_long_finished_are_kept_again_for_a_new_one() {
    let mut options = Options::default();
    options.max_jobs = 3002;
    let mut ztick = Harness::with_options(options);
    ok(&mut ztick, &format!("RULE SET all \"\" shell work\n{}", many("row.", 3000, "now batch=x")));
    ztick.advance(HOUR);
    ok(&mut ztick, "SET plain now\nSET row.new +1h batch=x");
    ok(&mut ztick, "SET next +1h");
    assert_eq!((status(&mut ztick, "plain").as_str(), counts(&mut ztick, "x")), ("absent", [1, 0, 3000, 0]));
    refused(&mut ztick, "SET more +1h", "unavailable", "max_jobs");
}
