//! Fairness by key.

use ztick::testing::Outcome;

use crate::{
    workers::{claim, ids, token},
    *,
};

fn keyed(options: &str) -> Harness {
    let mut ztick = Harness::new();
    ok(&mut ztick, &format!("RULE SET mail mail. {options}"));
    ztick.on_run(|_| Outcome::success().after(SECOND));
    ztick
}

#[test]
fn keys_take_turns_and_each_keeps_its_order() {
    let mut ztick = keyed("key_concurrency=9 concurrency=1 shell x");
    ok(
        &mut ztick,
        "SET mail.a.2 +2ms\nSET mail.a.1 +1ms\nSET mail.a.3 +3ms\nSET mail.b.x.1 +4ms\nSET mail.b.y.2 +5ms\nSET mail.c +6ms",
    );
    ztick.crash_and_restart(SECOND);
    ztick.advance(MINUTE);
    assert_eq!(ran(&mut ztick), ["mail.a.1", "mail.b.x.1", "mail.c", "mail.a.2", "mail.b.y.2", "mail.a.3"]);
}

#[test]
fn one_key_with_a_backlog_holds_up_no_other() {
    let mut ztick = keyed("key_concurrency=2 shell x");
    ok(&mut ztick, &many("mail.big.", 5000, "now"));
    ok(&mut ztick, "SET mail.small.1 now");
    assert_eq!(ran(&mut ztick), ["mail.big.0", "mail.big.1", "mail.small.1"]);
    assert_eq!(show(&mut ztick, "mail.big.9")["waiting"], "key");
    ok(&mut ztick, "RULE SET mail mail. key_concurrency=3 shell x");
    assert_eq!(ran(&mut ztick), ["mail.big.2"]);
    ok(&mut ztick, "RULE SET mail mail. concurrency=5 shell x");
    assert_eq!(ran(&mut ztick), ["mail.big.3"]);
}

#[test]
fn a_backlog_is_sorted_by_key_when_the_option_comes_and_takes_no_memory_once_it_has_gone() {
    let mut ztick = keyed("worker");
    ok(&mut ztick, &(many("mail.big.", 1000, "now") + "SET mail.small.1 now"));
    let before = stat(&mut ztick, "memory_used_bytes");
    ok(&mut ztick, "RULE SET mail mail. key_concurrency=1 worker");
    assert!(stat(&mut ztick, "memory_used_bytes") > before + 40_000);
    assert_eq!(ids(&claim(&mut ztick, "mail max=9")), ["mail.big.0", "mail.small.1"]);
    assert_eq!(ztick.send("r BULK REMOVE mail."), "r OK 1001");
    assert!(stat(&mut ztick, "memory_used_bytes") < before);
}

#[test]
fn a_key_keeps_its_limit_and_order_across_a_release_and_a_restart() {
    let mut ztick = keyed("key_concurrency=1 worker");
    ok(&mut ztick, &many("mail.a.", 3, "now"));
    let first = token(&mut ztick, "mail max=9");
    ztick.crash_and_restart(SECOND);
    assert_eq!(claim(&mut ztick, "mail").len(), 0);
    ok(&mut ztick, &format!("RELEASE {first}"));
    assert_eq!(ids(&claim(&mut ztick, "mail max=9")), ["mail.a.0"]);
}

#[test]
fn a_job_expires_while_its_key_is_busy() {
    let mut ztick = keyed("key_concurrency=1 max_late=500ms shell x");
    ok(&mut ztick, &many("mail.a.", 2, "now"));
    ztick.advance(600 * MILLISECOND);
    assert_eq!(["mail.a.0", "mail.a.1"].map(|id| status(&mut ztick, id)), ["triggered", "failed"]);
}

#[test]
fn a_job_that_the_clock_has_made_early_again_gets_its_key_when_the_rule_gains_keys() {
    let mut ztick = Harness::new();
    ztick.on_run(|_| Outcome::success().after(HOUR));
    ok(
        &mut ztick,
        "RULE SET all job. shell x\nPAUSE all\nSET job.a.1 +1s\nSET job.a.2 +2s\nSET job.b.1 +30s",
    );
    ztick.advance(MINUTE);
    ztick.set_wall_clock(ztick.now() - 40 * SECOND);
    ok(&mut ztick, "RULE SET all job. key_concurrency=1 shell x\nRESUME all");
    assert_eq!(ran(&mut ztick), ["job.a.1"]);
    ztick.advance(10 * SECOND);
    assert_eq!(ran(&mut ztick), ["job.b.1"]);
}
