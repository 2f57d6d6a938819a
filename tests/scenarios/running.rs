//! Changes to a job while it runs.

use ztick::testing::Outcome;

use crate::*;

fn running_for_a_minute() -> Harness {
    let mut ztick = with_rule("");
    ztick.on_run(|_| Outcome::failure("exit status 1").after(MINUTE));
    ok(&mut ztick, "SET a now");
    assert_eq!((ran(&mut ztick).len(), status(&mut ztick, "a").as_str()), (1, "triggered"));
    ztick
}

#[test]
fn a_new_schedule_outlives_the_outcome() {
    let mut ztick = running_for_a_minute();
    ok(&mut ztick, "SET a +1h");
    ztick.advance(2 * MINUTE);
    assert_eq!(status(&mut ztick, "a"), "planned");
    ztick.crash_and_restart(HOUR);
    assert_eq!(ran(&mut ztick), ["a"]);
}

#[test]
fn a_removed_job_stays_removed() {
    let mut ztick = running_for_a_minute();
    ok(&mut ztick, "REMOVE a");
    ztick.advance(HOUR);
    ztick.crash_and_restart(SECOND);
    assert_eq!((ran(&mut ztick).len(), status(&mut ztick, "a").as_str()), (0, "absent"));
}

#[test]
fn an_id_never_runs_twice_at_once() {
    for commands in ["SET a now", "REMOVE a\nSET a now"] {
        let mut ztick = running_for_a_minute();
        ok(&mut ztick, commands);
        ztick.advance(MINUTE - SECOND);
        assert_eq!((ran(&mut ztick).len(), stat(&mut ztick, "executions_pending")), (0, 1));
        ztick.advance(SECOND);
        assert_eq!((ran(&mut ztick).len(), status(&mut ztick, "a").as_str()), (1, "triggered"));
    }
}
