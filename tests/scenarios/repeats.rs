//! Writes that are made again: at each deploy, or after a lost reply.

use ztick::testing::Outcome;

use crate::*;

fn next_time(ztick: &mut Harness, id: &str) -> String {
    show(ztick, id)["execution_at"].as_str().unwrap().to_owned()
}

#[test]
fn setting_a_recurring_job_at_each_deploy_runs_it_once_and_keeps_its_pause() {
    let mut ztick = with_rule("");
    for _ in 0..3 {
        ok(&mut ztick, "SET bill now every=30d");
        ztick.advance(HOUR);
    }
    assert_eq!(ran(&mut ztick), ["bill"]);
    ok(&mut ztick, "PAUSE JOB bill\nSET bill now every=30d");
    assert_eq!(show(&mut ztick, "bill")["paused"], true);

    ok(&mut ztick, "SET bill now every=30d if=always");
    assert_eq!(ran(&mut ztick), ["bill"]);
    ok(&mut ztick, "SET bill now every=30d paused=true");
    assert_eq!(show(&mut ztick, "bill")["paused"], true);
}

#[test]
fn a_job_that_runs_once_does_not_replace_one_that_repeats() {
    let mut ztick = with_rule("");
    let replies = ztick.send("r SET backup now cron=@monthly until=2026-02-01\nr SET backup +1h");
    assert!(replies.starts_with("r OK\nr ERROR conflict"), "{replies}");
    for (condition, remedy) in [("", "`ztick job run`"), ("if=changed", "if=always")] {
        refused(&mut ztick, &format!("SET backup now {condition}"), "conflict", remedy);
    }
    assert_eq!(show(&mut ztick, "backup")["cron"], "@monthly");

    ok(&mut ztick, "SET a +1h every=1h\nREMOVE a\nSET a +1h\nSET b +1h every=1h\nSET b +1h if=always");
    assert!(["a", "b"].iter().all(|id| show(&mut ztick, id)["every"].is_null()));
    ztick.advance(32 * DAY);
    assert_eq!(status(&mut ztick, "backup"), "executed");
    ok(&mut ztick, "SET backup now");
}

#[test]
fn an_until_that_has_passed_is_a_mistake_unless_the_job_has_it_already() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET a now every=1d until=2026-01-02");
    ztick.advance(4 * DAY);
    ok(&mut ztick, "SET a now every=1d until=2026-01-02");
    refused(&mut ztick, "SET a now every=1d until=2025-01-02", "invalid_args", "until");
    refused(&mut ztick, "SET b now every=1d until=2026-01-02", "invalid_args", "until");
    assert_eq!(ran(&mut ztick).len(), 2);
}

#[test]
fn a_fixed_time_off_its_rhythm_moves_an_interval() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET a 2026-01-01 09:00 every=1d");
    ztick.advance(3 * DAY + 12 * HOUR);
    assert_eq!(ran(&mut ztick).len(), 4);
    for unmoved in ["now", "+3h", "2026-01-04 12:00:30", "2025-06-01 09:00", "2026-06-01 09:00"] {
        ok(&mut ztick, &format!("SET a {unmoved} every=1d"));
        assert_eq!(next_time(&mut ztick, "a"), "2026-01-05T09:00:00Z", "{unmoved}");
    }
    for (time, next) in [
        ("2026-01-01 17:00", "2026-01-04T17:00:00Z"),
        ("2026-01-01 17:00", "2026-01-04T17:00:00Z"),
        ("2026-01-01 11:00", "2026-01-05T11:00:00Z"),
        ("2026-02-01 10:00", "2026-02-01T10:00:00Z"),
    ] {
        ok(&mut ztick, &format!("SET a {time} every=1d"));
        assert_eq!(next_time(&mut ztick, "a"), next);
    }
    assert_eq!(ran(&mut ztick), [""; 0], "what lies in the past is not made up");
    assert_eq!(show(&mut ztick, "a")["attempts"].as_array().unwrap().len(), 4);

    ok(&mut ztick, "SET a 2026-01-01 10:00 every=2d");
    assert_eq!((ran(&mut ztick).len(), next_time(&mut ztick, "a")), (0, "2026-01-05T10:00:00Z".into()));
}

#[test]
fn a_job_that_is_moved_while_it_runs_ends_that_run() {
    let mut ztick = with_rule("");
    ztick.on_run(|_| Outcome::success().after(2 * HOUR));
    ok(&mut ztick, "SET a 2026-01-01 09:00 every=1d");
    ztick.advance(10 * HOUR);
    ok(&mut ztick, "SET a 2026-01-01 09:30 every=1d");
    ztick.advance(2 * HOUR);
    assert_eq!((ran(&mut ztick).len(), next_time(&mut ztick, "a")), (1, "2026-01-02T09:30:00Z".into()));
    assert_eq!(show(&mut ztick, "a")["attempts"][0]["success"], true);
}

#[test]
fn a_fixed_time_after_its_next_run_puts_a_cron_job_off() {
    let mut ztick = with_rule("");
    let mut set = |time: &str| {
        ok(&mut ztick, &format!("SET a {time} cron=\"0 9 * * *\""));
        next_time(&mut ztick, "a")
    };
    for unmoved in ["now", "+9d", "2025-01-01", "2026-01-01 08:00"] {
        assert_eq!(set(unmoved), "2026-01-01T09:00:00Z", "{unmoved}");
    }
    for time in ["2026-03-01", "2026-03-01", "now", "2026-02-01"] {
        assert_eq!(set(time), "2026-03-01T09:00:00Z", "{time}");
    }
}

#[test]
fn giving_an_interval_a_zone_repeats_no_run() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET dated 2026-01-01 08:00 every=1d\nSET plain +8h every=1d");
    ztick.advance(100 * DAY + 12 * HOUR);
    ztick.take_runs();
    ok(
        &mut ztick,
        "SET dated 2026-01-01 09:00 every=1d tz=Europe/Paris\nSET plain now every=1d tz=Europe/Paris",
    );
    assert_eq!(ran(&mut ztick), [""; 0]);
    assert_eq!(next_time(&mut ztick, "dated"), "2026-04-12T07:00:00Z");
    assert_eq!(next_time(&mut ztick, "plain"), "2026-04-12T08:00:00Z");
}

#[test]
fn a_write_that_is_sent_again_changes_nothing() {
    for condition in ["", "if=absent", "if=finished", "every=1h if=always"] {
        let mut ztick = with_rule("");
        let set = format!("SET a now write_id=k1 {condition}");
        assert_eq!(ztick.send(&format!("first {set}\nsecond {set}")), "first OK\nsecond OK");
        ztick.advance(SECOND);
        ok(&mut ztick, &set);
        ztick.crash_and_restart(SECOND);
        ok(&mut ztick, &set);
        assert_eq!(ran(&mut ztick), ["a"], "{condition}");

        ok(&mut ztick, &format!("REMOVE a\n{set}"));
        assert_eq!(ran(&mut ztick), ["a"], "its id is forgotten with the job");
    }
}

#[test]
fn a_write_id_stands_for_one_request_only() {
    let mut ztick = with_rule("");
    for set in ["write_id=k1", "write_id=k2", "write_id=k2 payload=other", "", "write_id=k2 payload=other"] {
        ok(&mut ztick, &format!("SET a now {set}"));
        assert_eq!(ran(&mut ztick), ["a"], "{set}");
        ztick.advance(SECOND);
    }
    refused(&mut ztick, "SET a now write_id=", "invalid_args", "write_id");
}
