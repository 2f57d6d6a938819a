use ztick::testing::Outcome;

use crate::*;

/// When the job runs in the days after `from`.
fn runs_after(from: &str, options: &str, days: u32) -> Vec<SystemTime> {
    let mut ztick = with_rule("");
    ztick.set_wall_clock(at(from) + MILLISECOND);
    ok(&mut ztick, &format!("SET a now {options}"));
    ztick.advance(days * DAY);
    let runs = ztick.take_runs();
    assert!(runs.iter().all(|run| run.started_at == run.scheduled_for));
    runs.into_iter().map(|run| run.started_at).collect()
}

#[test]
fn cron_is_right_across_clock_changes() {
    for (from, cron, zone, expected) in [
        (
            "2025-03-09T00:00-08:00",
            "0 2 * * *",
            "America/Los_Angeles",
            ["2025-03-09T03:00-07:00", "2025-03-10T02:00-07:00"],
        ),
        (
            "2014-11-02T01:00-07:00",
            "0 1 * * *",
            "America/Los_Angeles",
            ["2014-11-03T01:00-08:00", "2014-11-04T01:00-08:00"],
        ),
        (
            "2017-10-29T03:45+02:00",
            "30 * * * *",
            "Europe/Helsinki",
            ["2017-10-29T04:30+02:00", "2017-10-29T05:30+02:00"],
        ),
        (
            "2017-10-29T03:00+03:00",
            "30 * * * *",
            "Europe/Helsinki",
            ["2017-10-29T03:30+03:00", "2017-10-29T03:30+02:00"],
        ),
        (
            "2026-03-29T00:00+01:00",
            "30 2,14 * * *",
            "Europe/Paris",
            ["2026-03-29T03:00+02:00", "2026-03-29T14:30+02:00"],
        ),
        (
            "2026-10-25T00:00+02:00",
            "30 2,14 * * *",
            "Europe/Paris",
            ["2026-10-25T02:30+02:00", "2026-10-25T14:30+01:00"],
        ),
        ("2021-01-11T12:00Z", "0 0 8-14,22-28 * MON", "UTC", ["2021-01-12T00:00Z", "2021-01-13T00:00Z"]),
    ] {
        assert_eq!(
            runs_after(from, &format!("cron=\"{cron}\" tz={zone}"), 3)[..2],
            expected.map(at),
            "{cron}"
        );
    }
}

#[test]
fn every_form_of_field_is_read() {
    for (cron, first) in [
        ("@daily", "2026-01-02T00:00Z"),
        ("0/5 3 * * *", "2026-01-01T03:00Z"),
        ("15 30 4 * * *", "2026-01-01T04:30:15Z"),
        ("0 0 L feb *", "2026-02-28T00:00Z"),
        ("0 0 * * 7", "2026-01-04T00:00Z"),
        ("0 0 * * FRI#2", "2026-01-09T00:00Z"),
    ] {
        assert_eq!(runs_after("2026-01-01T00:00Z", &format!("cron=\"{cron}\""), 60)[0], at(first), "{cron}");
    }
}

#[test]
fn every_does_not_drift_or_overlap_and_ends_at_until() {
    let mut ztick = with_rule("");
    let start = ztick.now();
    ztick.on_run(move |run| {
        Outcome::failure("no").after(if run.scheduled_for == start + MINUTE {
            150 * SECOND
        } else {
            7 * SECOND
        })
    });
    ok(&mut ztick, "SET a now every=1m until=+5m");
    ztick.advance(HOUR);
    let runs = ztick.take_runs();
    let seconds = |time: SystemTime| time.duration_since(start).unwrap().as_secs();
    let times: Vec<_> =
        runs.iter().map(|run| (seconds(run.scheduled_for), seconds(run.started_at))).collect();
    assert_eq!(times, [(0, 0), (60, 60), (180, 210), (240, 240), (300, 300)]);
    assert_eq!(status(&mut ztick, "a"), "failed");
}

#[test]
fn a_century_of_missed_seconds_is_one_run_at_once() {
    for options in ["every=1s", "cron=\"* * * * * *\" tz=Europe/Paris"] {
        let mut ztick = with_rule("");
        ok(&mut ztick, &format!("SET a +1s {options}"));
        ztick.set_wall_clock(at("2126-01-01T00:00:00.5Z"));
        let times: Vec<_> = ztick.take_runs().iter().map(|run| run.scheduled_for).collect();
        assert_eq!(times, [at("2126-01-01T00:00:00Z")]);
    }
}

#[test]
fn a_clock_that_steps_back_repeats_no_occurrence() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET a now cron=\"* * * * *\"");
    ztick.advance(3 * MINUTE);
    ztick.set_wall_clock(ztick.now() - 2 * MINUTE);
    ztick.advance(3 * MINUTE);
    assert_eq!(ran(&mut ztick).len(), 5);
}

#[test]
fn after_run_and_a_restart_it_goes_on_as_before() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET a +2h every=1h payload=p");
    let before = show(&mut ztick, "a");
    assert_eq!(
        (&before["next"][0], &before["next"][4]),
        (&json!("2026-01-01T02:00:00Z"), &json!("2026-01-01T06:00:00Z"))
    );
    ztick.advance(10 * MINUTE);
    ok(&mut ztick, "RUN a");
    ztick.crash_and_restart(SECOND);
    assert_eq!((ran(&mut ztick).len(), &show(&mut ztick, "a")["next"]), (1, &before["next"]));
}

#[test]
fn an_occurrence_uses_its_retries_before_the_next() {
    let mut ztick = with_rule("retries=1 backoff=10m");
    ztick.on_run(|_| Outcome::failure("no"));
    ok(&mut ztick, "SET a now every=1m");
    ztick.advance(10 * MINUTE);
    let runs = ztick.take_runs();
    assert_eq!(runs[..3].iter().map(|run| run.attempt).collect::<Vec<_>>(), [1, 2, 1]);
    assert!(runs[0].run_id == runs[1].run_id && runs[2].scheduled_for == runs[0].scheduled_for + MINUTE);
}

#[test]
fn whole_days_in_a_zone_keep_their_local_time() {
    for (first, every, expected) in [
        (
            "2026-03-28 09:00",
            "1d",
            ["2026-03-28T09:00+01:00", "2026-03-29T09:00+02:00", "2026-03-30T09:00+02:00"],
        ),
        (
            "2026-10-13 09:00",
            "2w",
            ["2026-10-13T09:00+02:00", "2026-10-27T09:00+01:00", "2026-11-10T09:00+01:00"],
        ),
        (
            "2026-03-28 02:30",
            "1d",
            ["2026-03-28T02:30+01:00", "2026-03-29T03:30+02:00", "2026-03-30T02:30+02:00"],
        ),
        (
            "2026-10-24 02:30",
            "1d",
            ["2026-10-24T02:30+02:00", "2026-10-25T02:30+02:00", "2026-10-26T02:30+01:00"],
        ),
        (
            "2026-03-28 09:00",
            "12h",
            ["2026-03-28T09:00+01:00", "2026-03-28T21:00+01:00", "2026-03-29T10:00+02:00"],
        ),
    ] {
        let mut ztick = with_rule("");
        ok(&mut ztick, &format!("SET a {first} every={every} tz=Europe/Paris"));
        ztick.crash_and_restart(SECOND);
        ztick.advance(330 * DAY);
        let runs: Vec<_> = ztick.take_runs().into_iter().map(|run| run.started_at).collect();
        assert_eq!(runs[..3], expected.map(at), "{first} every {every}");
    }
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET a +1h every=1w tz=Europe/Paris");
    assert_eq!(show(&mut ztick, "a")["tz"], "Europe/Paris");
    refused(&mut ztick, "SET b now every=1h tz=Europe/Paris", "invalid_args", "whole days");
    refused(&mut ztick, "SET b now every=1d tz=Mars/Olympus", "invalid_args", "unknown time zone");
}

#[test]
fn running_a_job_an_hour_before_its_local_time_leaves_that_occurrence() {
    for rhythm in ["every=1d", "cron=\"0 9 * * *\""] {
        let mut ztick = with_rule("");
        ok(&mut ztick, &format!("SET a 2026-01-01 09:00 {rhythm} tz=Europe/Paris"));
        ztick.advance(7 * HOUR);
        ok(&mut ztick, "RUN a");
        assert_eq!(ran(&mut ztick), ["a"]);
        ztick.advance(HOUR);
        assert_eq!(ran(&mut ztick), ["a"], "{rhythm}");
    }
}

#[test]
fn a_date_alone_in_until_includes_that_day() {
    for (options, end) in [
        ("until=2026-01-03", "2026-01-03T23:59:59.999999999Z"),
        ("until=2026-1-3 tz=Asia/Tokyo", "2026-01-03T14:59:59.999999999Z"),
        ("until=2026-01-03[Asia/Tokyo]", "2026-01-03T14:59:59.999999999Z"),
    ] {
        let mut ztick = with_rule("");
        ok(&mut ztick, &format!("SET a now cron=\"0 12 * * *\" {options}"));
        assert_eq!(show(&mut ztick, "a")["until"], end);
        ztick.advance(9 * DAY);
        assert_eq!(ran(&mut ztick).len(), 3, "{options}");
    }
    assert_eq!(runs_after("2026-01-01T00:00Z", "cron=\"0 12 * * *\" until=2026-01-03 00:00", 9).len(), 2);
}

#[test]
fn weekdays_as_numbers_beside_a_question_mark_are_refused_with_both_readings() {
    let mut ztick = Harness::new();
    for (weekdays, remedy) in [
        ("2-6", "MON-FRI for Quartz's reading, or TUE-SAT for cron's"),
        ("6#3,1L", "FRI#3,SUNL for Quartz's reading, or SAT#3,MONL for cron's"),
        ("0,7", "write names: SUN,SUN"),
    ] {
        refused(&mut ztick, &format!("SET a now cron=\"0 0 9 ? * {weekdays}\""), "invalid_args", remedy);
    }
    for cron in ["0 0 9 ? * MON-FRI", "0 0 9 ? * FRI#3", "0 0 9 15 * ?", "0 0 9 * * 2-6", "0 0 9 ? * */2"] {
        ok(&mut ztick, &format!("SET a now cron=\"{cron}\""));
    }
}
