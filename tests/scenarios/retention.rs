//! Finished jobs, and the ceilings.

use ztick::testing::{Options, Outcome};

use crate::*;

fn limited(change: impl FnOnce(&mut Options)) -> Harness {
    let mut options = Options::default();
    change(&mut options);
    let mut ztick = Harness::with_options(options);
    ok(&mut ztick, "RULE SET r ok shell x");
    ztick
}

#[test]
fn finished_jobs_go_after_their_time_counted_from_when_they_finished() {
    let mut ztick = limited(|_| {});
    ok(&mut ztick, &format!("{}SET cancelled +1h\nCANCEL cancelled", many("ok", 3000, "0")));
    ztick.crash_and_restart(7 * DAY - MINUTE);
    assert_eq!(stat(&mut ztick, "jobs_total"), 3001);
    ztick.advance(2 * MINUTE);
    assert_eq!((stat(&mut ztick, "jobs_total"), status(&mut ztick, "cancelled").as_str()), (1, "failed"));
    ztick.advance(23 * DAY);
    assert_eq!(stat(&mut ztick, "jobs_total"), 0);
}

#[test]
fn forever_keeps_them() {
    let mut ztick = limited(|options| options.retain_executed = None);
    ok(&mut ztick, "SET ok now");
    ztick.advance(36_500 * DAY);
    assert_eq!(status(&mut ztick, "ok"), "executed");
}

#[test]
fn at_the_job_ceiling_the_oldest_executed_go_and_then_writes_are_refused() {
    let mut ztick = limited(|options| options.max_jobs = 4);
    ok(&mut ztick, "SET ok.new +2s\nSET ok.old +1s\nSET failed +1s\nSET planned +1h");
    ztick.advance(MINUTE);
    ok(&mut ztick, "SET a +1h");
    assert_eq!(["ok.old", "ok.new"].map(|id| status(&mut ztick, id)), ["absent", "executed"]);
    ok(&mut ztick, "SET b +1h");
    refused(&mut ztick, "SET c +1h", "unavailable", "max_jobs");
    ok(&mut ztick, "SET a +2h\nREMOVE b\nSET c +1h");
}

#[test]
fn a_pipeline_fills_the_ceiling_exactly() {
    let mut ztick = limited(|options| options.max_jobs = 100);
    let lines: Vec<_> = (0..450).map(|i| format!("r SET a{} +1h", i / 3)).collect();
    let replies = ztick.send(&lines.join("\n"));
    assert_eq!(
        (replies.lines().filter(|line| *line == "r OK").count(), stat(&mut ztick, "jobs_total")),
        (300, 100)
    );
}

#[test]
fn at_the_payload_ceiling_old_output_goes_first() {
    let mut ztick = limited(|options| options.max_payload_bytes = 10_000);
    ztick.on_run(|_| Outcome::success().with_output([b'x'; 3000]));
    ok(&mut ztick, "SET ok.1 +1s\nSET ok.2 +2s\nSET ok.3 +3s\nSET ok.4 +4s");
    ztick.advance(MINUTE);
    let kept = |ztick: &mut Harness| {
        [1, 2, 3, 4].map(|n| show(ztick, &format!("ok.{n}"))["attempts"][0]["output"] != "")
    };
    assert_eq!(kept(&mut ztick), [false, true, true, true]);
    let payload = "p".repeat(6000);
    ok(&mut ztick, &format!("SET a +1h payload={payload}"));
    refused(&mut ztick, &format!("SET b +1h payload={payload}"), "unavailable", "max_payloads_mib");
    assert_eq!(kept(&mut ztick), [false, false, false, true]);
    ok(&mut ztick, "SET plain +1h");
}
