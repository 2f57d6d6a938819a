use ztick::testing::Outcome;

use crate::*;

#[test]
fn a_finished_job_does_not_run_again() {
    let mut ztick = with_rule("");
    ztick.on_run(|run| if run.job == "good" { Outcome::success() } else { Outcome::failure("no") });
    ok(&mut ztick, "SET good now\nSET bad now");
    assert_eq!(ran(&mut ztick).len(), 2);
    ztick.crash_and_restart(HOUR);
    assert_eq!(ran(&mut ztick).len(), 0);
    assert_eq!([status(&mut ztick, "good"), status(&mut ztick, "bad")], ["executed", "failed"]);
}

#[test]
fn a_job_cut_off_by_a_crash_runs_again_with_the_same_run_id() {
    let mut ztick = with_rule("");
    ztick.on_run(|_| Outcome::success().after(MINUTE));
    ok(&mut ztick, "SET a now");
    ztick.crash_and_restart(SECOND);
    ztick.advance(MINUTE);
    let runs = ztick.take_runs();
    assert_eq!((runs.len(), runs[0].run_id.len()), (2, 32));
    assert_eq!(runs[0].run_id, runs[1].run_id);
    assert_eq!(status(&mut ztick, "a"), "executed");
}

#[test]
fn a_refused_write_leaves_no_trace_and_stored_jobs_go_on() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET kept +1s");
    ztick.fail_writes(true);
    for command in ["SET new now", "REMOVE kept", "REMOVERULE all"] {
        refused(&mut ztick, command, "unavailable", "no space");
    }
    assert!(ztick.send("1 SET new now\n2 GET new").ends_with("\n2 ERROR"));
    ztick.advance(MINUTE);
    assert_eq!(ran(&mut ztick), ["kept"]);
    assert_eq!(status(&mut ztick, "kept"), "triggered", "its outcome is not durable yet");

    ztick.fail_writes(false);
    ok(&mut ztick, "SET next +1h");
    ztick.advance(SECOND);
    ztick.crash_and_restart(SECOND);
    assert_eq!(ran(&mut ztick).len(), 0);
    assert_eq!(["kept", "new", "next"].map(|id| status(&mut ztick, id)), ["executed", "absent", "planned"]);
}
