//! Many jobs at once.

use ztick::testing::Outcome;

use crate::*;

#[test]
fn each_job_is_taken_once_though_it_fails_again_meanwhile() {
    let mut ztick = with_rule("");
    ztick.on_run(|_| Outcome::failure("no"));
    ok(&mut ztick, &(many("a.", 6000, "now") + "SET b now\nSET a.later +1h"));
    let run_ids = |ztick: &mut Harness| {
        let mut ids: Vec<_> =
            ztick.take_runs().into_iter().filter(|run| run.job != "b").map(|run| run.run_id).collect();
        ids.sort();
        ids
    };
    let first = run_ids(&mut ztick);
    assert_eq!(ztick.send("r BULK RETRY a. dry_run=true\nr BULK retry a. since=1h"), "r OK 6000\nr OK 6000");
    assert_eq!(run_ids(&mut ztick), first);
}

#[test]
fn it_sees_the_earlier_requests_of_its_connection_and_later_ones_see_it() {
    let mut ztick = Harness::new();
    let lines = "r SET a.1 +1h\nr SET a.2 +1h\nr SET a.3 +1h\nr BULK CANCEL a. limit=2\nr BULK REMOVE \"\" failing=true\nr SET a.1 +2h\nr QUERY";
    let reply = ztick.send(lines);
    assert_eq!(
        reply.lines().skip(3).map(|line| &line[..line.len().min(13)]).collect::<Vec<_>>(),
        ["r OK 2", "r OK 2", "r OK", "r a.1 planned", "r a.3 planned", "r OK"]
    );
}

#[test]
fn bad_arguments_change_nothing() {
    let mut ztick = Harness::new();
    ok(&mut ztick, "SET a +1h");
    for (words, cause) in [
        ("", "the action is missing"),
        ("PURGE a", "not one of retry, cancel, remove"),
        ("REMOVE", "the prefix is missing"),
        ("REMOVE status=planned", "the prefix is missing"),
        ("REMOVE prefix=a", "the prefix is missing"),
        ("REMOVE a dryrun=true", "unknown option"),
        ("REMOVE a dry_run", "unexpected"),
        ("REMOVE a dry_run=1", "not true or false"),
        ("REMOVE a order=next", "unknown option"),
        ("REMOVE a limit=0", "from 1"),
        ("REMOVE a since=0s since=1h", "twice"),
    ] {
        refused(&mut ztick, &format!("BULK {words}"), "invalid_args", cause);
    }
    assert_eq!(status(&mut ztick, "a"), "planned");
}

#[test]
fn jobs_are_told_apart_by_their_rule_by_whether_they_repeat_and_by_whether_they_wait_to_start() {
    let mut ztick = Harness::new();
    ok(
        &mut ztick,
        "RULE SET mail mail. worker\nRULE SET bulk mail.bulk. worker\nRULE SET shadow mail. worker",
    );
    ok(
        &mut ztick,
        "SET a now\nSET mail.1 now\nSET mail.bulk.1 now\nSET mail.daily +1h every=1d\nSET mail.held now",
    );
    ok(&mut ztick, "PAUSE JOB mail.held\nSET z +1h every=1h");
    for (filters, expected) in [
        ("\"\" rule=mail", "mail.1 mail.daily mail.held"),
        ("mail.b rule=mail", ""),
        ("m rule=mail after=mail.1", "mail.daily mail.held"),
        ("a rule=mail", ""),
        ("\"\" rule=bulk", "mail.bulk.1"),
        ("\"\" rule=shadow", ""),
        ("\"\" rule=none", ""),
        ("\"\" rule=mail pending=true", "mail.1"),
        ("\"\" pending=false", "mail.daily mail.held z"),
        ("\"\" recurring=true", "mail.daily z"),
    ] {
        let reply = ztick.send(&format!("r QUERY {filters}"));
        let ids = reply.lines().filter_map(|row| row.split(' ').nth(1)).filter(|id| *id != "OK");
        assert_eq!(ids.collect::<Vec<_>>().join(" "), expected, "{filters}");
    }
    assert_eq!(ztick.send("r BULK REMOVE \"\" rule=mail recurring=false"), "r OK 2");
    assert_eq!([status(&mut ztick, "mail.daily"), status(&mut ztick, "mail.bulk.1")], ["planned"; 2]);
}
