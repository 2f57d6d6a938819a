//! Conditions on a write, jobs in files, jitter, missed occurrences and a job's pause.

use ztick::testing::{Outcome, Run};

use crate::*;

/// The harness's clock starts here.
const START: &str = "2026-01-01T00:00Z";
const HOURLY: &str = "[[job]]\nid = 'a'\ncron = '@hourly'\n";

/// For each run since the last look, how many minutes after the start its occurrence lies.
fn minutes(ztick: &mut Harness) -> Vec<u64> {
    let minute = |run: Run| run.scheduled_for.duration_since(at(START)).unwrap().as_secs() / 60;
    ztick.take_runs().into_iter().map(minute).collect()
}

fn attempts(ztick: &mut Harness, id: &str) -> usize {
    show(ztick, id)["attempts"].as_array().map_or(0, Vec::len)
}

#[test]
fn a_job_that_is_declared_more_often_than_it_repeats_keeps_its_beat() {
    let mut ztick = with_rule("");
    for spelling in ["1h", "60m", "1.0h"].into_iter().cycle().take(15) {
        ok(&mut ztick, &format!("SET bill now every={spelling} if=changed"));
        ztick.advance(10 * MINUTE);
    }
    assert_eq!((minutes(&mut ztick), attempts(&mut ztick, "bill")), (vec![0, 60, 120], 3));
}

#[test]
fn a_new_payload_is_for_later_runs_and_a_retry_keeps_its_run_id() {
    let mut ztick = with_rule("retries=1 backoff=10m");
    ztick.on_run(|run| {
        if run.attempt == 1 { Outcome::failure("no") } else { Outcome::success() }.after(MINUTE)
    });
    ok(&mut ztick, "SET a now every=1h json=1 if=changed\nSET a now every=1h json=2 if=changed");
    ztick.advance(2 * MINUTE);
    ok(&mut ztick, "SET a now every=1h json=3 if=changed");
    ztick.crash_and_restart(SECOND);
    ztick.advance(HOUR);
    let runs = ztick.take_runs();
    let seen: Vec<_> = runs.iter().map(|run| (run.attempt, run.payload.as_deref().unwrap())).collect();
    assert_eq!(seen, [(1, "1"), (2, "1"), (1, "3")]);
    assert_eq!(runs[0].run_id, runs[1].run_id);
}

#[test]
fn a_new_recurrence_replaces_the_timing_and_keeps_the_history() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET a now every=1h if=changed");
    ztick.advance(MINUTE);
    ok(&mut ztick, "SET a now cron=\"30 * * * *\" if=changed");
    ztick.advance(HOUR);
    assert_eq!((minutes(&mut ztick), attempts(&mut ztick, "a")), (vec![0, 30], 2));
}

#[test]
fn a_later_until_gives_a_finished_job_more_runs_and_a_past_one_is_no_mistake() {
    let mut ztick = with_rule("");
    let set = |until| format!("SET a now every=1h until=2026-01-01T{until}Z if=changed");
    ok(&mut ztick, &set("01:00"));
    ztick.advance(150 * MINUTE);
    ok(&mut ztick, &set("01:00"));
    assert_eq!(status(&mut ztick, "a"), "executed");
    ok(&mut ztick, &set("03:00"));
    ztick.advance(DAY);
    assert_eq!(minutes(&mut ztick), [0, 60, 180]);
}

#[test]
fn an_until_that_is_shortened_and_extended_again_loses_no_occurrence() {
    let mut ztick = with_rule("");
    ztick.advance(MINUTE);
    for (cron, until) in [("@hourly", "01:30"), ("@hourly", "00:30"), ("\"0 * * * *\" tz=Etc/UTC", "02:30")] {
        ok(&mut ztick, &format!("SET a now cron={cron} until=2026-01-01T{until}Z if=changed"));
    }
    ztick.advance(DAY);
    assert_eq!(minutes(&mut ztick), [60, 120]);
}

#[test]
fn a_one_shot_job_is_left_alone_unless_its_time_or_payload_differs() {
    let mut ztick = with_rule("");
    for (payload, runs) in [("1", 1), ("1", 0), ("2", 1)] {
        ok(&mut ztick, &format!("SET a {START} json={payload} if=changed"));
        assert_eq!(ran(&mut ztick).len(), runs);
    }
}

#[test]
fn if_finished_is_refused_while_the_job_waits_or_runs() {
    let mut ztick = with_rule("");
    ztick.on_run(|_| Outcome::success().after(MINUTE));
    ok(&mut ztick, "SET a +1m if=finished");
    for _ in 0..2 {
        refused(&mut ztick, "SET a now if=finished", "conflict", "has not finished");
        ztick.advance(MINUTE);
    }
    let replies = ztick.send("1 SET a +1m if=finished\n2 SET a +2m if=finished");
    assert!(replies.starts_with("1 OK\n2 ERROR conflict"), "{replies}");
}

#[test]
fn bad_options_are_refused_with_their_cause() {
    let mut ztick = with_rule("");
    for (options, cause) in [
        ("if=new", "if=changed"),
        ("jitter=5m", "goes only with every or cron"),
        ("every=1h jitter=soon", "jitter"),
        ("every=1h missed=some", "latest, all, skip"),
        ("cron=\"*/90 * * * *\"", "every"),
        ("cron=\"@every 5m\"", "every=5m"),
        ("cron=\"CRON_TZ=UTC 0 9 * * *\"", "tz"),
        ("cron=\"0 0 9 * * ? 2027\"", "until"),
        ("cron=\"0 12 * * ? *\"", "AWS, whose sixth field is the year; write \"0 12 * * ?\""),
        ("cron=\"cron(0 12 * * ? *)\"", "AWS"),
        ("cron=\"0 0 8 L-2 * ?\"", "Quartz"),
        ("cron=\"0 18 * * * America/New_York\"", "tz=America/New_York"),
        ("cron=\"H 9 * * *\"", "jitter"),
        ("cron=\"0 9 * * * /bin/report\"", "ztick crontab"),
    ] {
        refused(&mut ztick, &format!("SET a now {options}"), "invalid_args", cause);
    }
}

#[test]
fn times_are_taken_as_people_write_them() {
    let mut ztick = Harness::new();
    for (time, expected) in [
        ("\"2027-04-10 9:00\"", "2027-04-10T09:00:00Z"),
        ("\"2027-04-10 12:00:00 +0200\"", "2027-04-10T10:00:00Z"),
        ("\"2027-04-10 12:00:00 UTC\"", "2027-04-10T12:00:00Z"),
        ("\"Sat, 10 Apr 2027 12:00:00 +0200\"", "2027-04-10T10:00:00Z"),
        ("+1.5h", "2026-01-01T01:30:00Z"),
        ("2027-04-10 09:00 tz=Asia/Tokyo", "2027-04-10T00:00:00Z"),
        ("2027-04-10 09:00 tz=Asia/Tokyo cron=@hourly", "2027-04-10T00:00:00Z"),
    ] {
        ok(&mut ztick, &format!("SET a {time}"));
        assert_eq!(show(&mut ztick, "a")["execution_at"], expected, "{time}");
    }
    refused(&mut ztick, "SET a \"2027-04-10 09:00-17:00\"", "invalid_args", "offset");
    ok(&mut ztick, "SET go 2027-04-10 14:00:00 +0200 CEST payload=x");
    assert_eq!(show(&mut ztick, "go")["execution_at"], "2027-04-10T12:00:00Z");
    refused(&mut ztick, "SET a \"2027-04-10 14:00:00 CEST\"", "invalid_args", "+0200");
    refused(&mut ztick, "SET a \"Sat, 10 Apr 2027 12:00:00 CEST\"", "invalid_args", "give an offset");
    refused(&mut ztick, "SET a 04/10/2027", "invalid_args", "two ways");
}

#[test]
fn a_file_job_is_made_up_after_downtime_and_a_reload_neither_skips_nor_repeats() {
    let mut ztick = with_rule("");
    for _ in 0..4 {
        ztick.load_file(HOURLY).unwrap();
        ztick.advance(20 * MINUTE);
    }
    ztick.crash_and_restart(HOUR);
    assert_eq!((minutes(&mut ztick), attempts(&mut ztick, "a")), (vec![0, 60, 120], 3));
    assert!(ztick.load_file("[[job]]\nid = 'b'\nexecution = '+1h'").unwrap_err().contains("every"));
    assert!(ztick.load_file(&HOURLY.repeat(2)).unwrap_err().contains("a job of this id already"));
    assert!(ztick.load_file(&format!("{HOURLY}until = '+1d'")).unwrap_err().contains("give a date"));
    assert_eq!(show(&mut ztick, "a")["from_file"], true);
    ok(&mut ztick, "SET own +1d every=1h");
    ztick.load_file("").unwrap();
    assert_eq!([status(&mut ztick, "a"), status(&mut ztick, "own")], ["failed", "planned"]);
}

#[test]
fn a_job_that_returns_to_the_files_has_its_next_time_its_pause_and_its_history() {
    let mut ztick = with_rule("");
    let file = "[[job]]\nid = 'bill'\nevery = '30d'\n[[job]]\nid = 'paused'\nevery = '1h'";
    ztick.load_file(file).unwrap();
    ok(&mut ztick, "PAUSE JOB paused");
    assert_eq!(ran(&mut ztick).len(), 2);
    let before = ["bill", "paused"].map(|id| show(&mut ztick, id));

    ztick.load_file("").unwrap();
    ztick.crash_and_restart(SECOND);
    assert_eq!(show(&mut ztick, "bill")["error"], "cancelled: the job is in no file any more");
    for command in ["RETRY bill", "RUN bill"] {
        refused(&mut ztick, command, "conflict", "in no file any more");
    }
    assert_eq!(ztick.send("r BULK RETRY \"\" cancelled=true"), "r OK 0");
    ztick.load_file(file).unwrap();
    assert_eq!(["bill", "paused"].map(|id| show(&mut ztick, id)), before);
    ztick.advance(29 * DAY);
    assert_eq!(ran(&mut ztick), [""; 0]);
    ztick.advance(DAY);
    assert_eq!(ran(&mut ztick), ["bill"]);

    ztick.load_file("").unwrap();
    ok(&mut ztick, "REMOVE paused\nSET bill now");
    assert_eq!(ran(&mut ztick), ["bill"]);
}

#[test]
fn a_job_that_leaves_the_files_ends_its_attempt_and_starts_no_other() {
    let mut ztick = with_rule("");
    ztick.on_run(|_| Outcome::success().after(90 * MINUTE));
    ztick.load_file(HOURLY).unwrap();
    ztick.load_file("").unwrap();
    ztick.advance(DAY);
    let job = show(&mut ztick, "a");
    assert_eq!((&job["status"], &job["attempts"][0]["success"]), (&json!("failed"), &json!(true)));
    assert_eq!(ran(&mut ztick), ["a"]);
    ztick.advance(30 * DAY);
    assert_eq!(status(&mut ztick, "a"), "absent");
}

#[test]
fn clients_run_cancel_and_pause_a_file_job_and_cannot_set_or_remove_it() {
    let mut ztick = with_rule("");
    ztick.advance(MINUTE);
    ztick.load_file(HOURLY).unwrap();
    for command in ["SET a now", "SET a now cron=@hourly if=changed", "REMOVE a"] {
        refused(&mut ztick, command, "conflict", "comes from a file");
    }
    assert_eq!(ztick.send("r BULK REMOVE \"\""), "r OK 0");
    ok(&mut ztick, "RUN a");
    ok(&mut ztick, "CANCEL a");
    ztick.load_file(HOURLY).unwrap();
    ztick.advance(2 * HOUR);
    ok(&mut ztick, "PAUSE JOB a");
    ztick.crash_and_restart(DAY);
    assert_eq!(minutes(&mut ztick), [1, 120]);
}

#[test]
fn file_jobs_are_set_once_storage_works_again() {
    let mut ztick = with_rule("");
    ztick.fail_writes(true);
    ztick.load_file(HOURLY).unwrap();
    ztick.advance(MINUTE);
    ztick.fail_writes(false);
    ztick.advance(HOUR);
    assert_eq!(minutes(&mut ztick), [60]);
}

#[test]
fn jitter_is_fixed_by_the_id_and_stays_below_the_gap() {
    let mut ztick = with_rule("");
    ok(&mut ztick, &many("j", 50, "+1m every=10m jitter=1h"));
    let mut offsets = || {
        ztick.advance(11 * MINUTE - MILLISECOND);
        let offset =
            |run: Run| (run.job, run.started_at.duration_since(run.scheduled_for).unwrap().as_secs());
        let offsets: std::collections::BTreeMap<_, _> = ztick.take_runs().into_iter().map(offset).collect();
        ztick.crash_and_restart(MILLISECOND);
        offsets
    };
    let first = offsets();
    assert_eq!((first.len(), &first), (50, &offsets()));
    let early = first.values().filter(|seconds| **seconds < 300).count();
    assert!((15..35).contains(&early), "{first:?}");
    ok(&mut ztick, "RUN j0");
    assert_eq!(ran(&mut ztick), ["j0"]);
}

#[test]
fn missed_says_what_is_made_up_after_downtime() {
    for (rule, job, downtime_minutes, expected) in [
        ("", "every=1h", 190, vec![180]),
        ("", "every=1h missed=all", 190, vec![60, 120, 180]),
        ("max_late=90m", "every=1h missed=all", 190, vec![120, 180]),
        ("", "every=1m missed=all", 1500, (501..=1500).collect()),
        ("", "cron=\"* * * * *\" missed=all", 1500, (501..=1500).collect()),
        ("", "every=1h missed=skip", 190, vec![]),
        ("", "every=1h missed=skip", 181, vec![180]),
    ] {
        let mut ztick = with_rule(rule);
        ok(&mut ztick, &format!("SET a now {job}"));
        assert_eq!(minutes(&mut ztick), [0]);
        ztick.crash_and_restart(downtime_minutes * MINUTE);
        ztick.advance(30 * SECOND);
        assert_eq!(minutes(&mut ztick), expected, "{rule} {job}");
    }
}

#[test]
fn missed_skip_leaves_out_what_comes_during_a_run() {
    let mut ztick = with_rule("");
    ztick.on_run(|_| Outcome::success().after(HOUR + SECOND));
    ok(&mut ztick, "SET a now every=1h missed=skip");
    ztick.advance(5 * HOUR);
    assert_eq!(minutes(&mut ztick), [0, 120, 240]);
}

#[test]
fn a_paused_job_waits_with_its_history_and_holds_up_no_other() {
    let mut ztick = with_rule("concurrency=1");
    ok(&mut ztick, "SET a now every=1h");
    ok(&mut ztick, "PAUSE JOB a\nPAUSE JOB a\nSET b +90m\nSET a now every=1h json=1 if=changed");
    ztick.crash_and_restart(150 * MINUTE);
    let shown = show(&mut ztick, "a");
    assert_eq!((&shown["paused"], &shown["waiting"]), (&json!(true), &json!("paused")));
    assert_eq!(minutes(&mut ztick), [0, 90]);
    ok(&mut ztick, "RESUME JOB a");
    assert_eq!((minutes(&mut ztick), attempts(&mut ztick, "a")), (vec![120], 2));
    refused(&mut ztick, "PAUSE JOB b", "conflict", "has finished");
    assert_eq!(ztick.send("r PAUSE JOB c"), "r ERROR");
    ok(&mut ztick, "RULE SET JOB x. shell work\nPAUSE JOB\nSET x.1 now");
    assert_eq!(status(&mut ztick, "x.1"), "planned");
}

#[test]
fn a_backoff_ends_at_the_next_occurrence() {
    let mut ztick = with_rule("retries=1 backoff=2h");
    ztick.on_run(|run| if run.attempt == 1 { Outcome::failure("no") } else { Outcome::success() });
    ok(&mut ztick, "SET a now every=1m");
    ztick.advance(MINUTE + SECOND);
    assert_eq!(minutes(&mut ztick), [0, 0, 1]);
}

#[test]
fn an_occurrence_that_a_crash_cut_off_is_made_again_before_a_later_one() {
    let mut ztick = with_rule("");
    ztick.on_run(|_| Outcome::success().after(MINUTE));
    ok(&mut ztick, "SET a now every=1h");
    ztick.advance(SECOND);
    ztick.crash_and_restart(150 * MINUTE);
    ztick.advance(5 * MINUTE);
    let runs = ztick.take_runs();
    assert_eq!((runs.len(), &runs[0].run_id), (3, &runs[1].run_id));
    assert_eq!(runs[2].scheduled_for, at(START) + 2 * HOUR);
}
