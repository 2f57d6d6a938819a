//! The schedule against a naive model.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use super::{Schedule, arena::Place, loader::Loader, record::Record};
use crate::{
    application::{slices::Allowance, state::packing::tests::any_detail},
    domain::{Id, Job, Rule, Target, Timestamp},
};

fn random_id(rng: &mut fastrand::Rng, longest: usize) -> String {
    let stem = ["", "a.", "a.long.shared.prefix.", "é"][rng.usize(..4)];
    let tail: String =
        (0..rng.usize(..=longest)).map(|_| ['a', 'b', 'c', '\0', 'ü'][rng.usize(..5)]).collect();
    format!("{stem}{tail}")
}

fn put_rule(id: &str, pattern: &str) -> Record {
    let target = Target::Shell { command: "true".into() };
    Record::PutRule(Arc::new(Rule::new(Id::unchecked(id), Id::unchecked(pattern), target)))
}

#[test]
fn jobs_are_found_listed_and_started_as_in_the_model() {
    for seed in 0..6 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut schedule = Schedule::default();
        let mut jobs = BTreeMap::<String, i64>::new();
        let mut rules = BTreeMap::<String, String>::new();
        for step in 0..20_000 {
            if step == 3000 {
                schedule.open();
            }
            let id = random_id(&mut rng, 7);
            // The middle third mostly removes, so that leaves empty as well as split.
            let removals = if (7000..13_000).contains(&step) { 85 } else { 20 };
            match rng.u32(..100) {
                0 => {
                    let (rule, pattern) = (rng.u8(..12).to_string(), random_id(&mut rng, 2));
                    schedule.apply(put_rule(&rule, &pattern));
                    rules.insert(rule, pattern);
                }
                1 => {
                    let rule = rng.u8(..24).to_string();
                    schedule.apply(Record::RemoveRule(Id::unchecked(&rule)));
                    rules.remove(&rule);
                }
                2 if step > 3000 => schedule.continue_moves(Allowance::default()),
                roll if roll < removals => {
                    let id = jobs.range(id.clone()..).next().map_or(id, |(id, _)| id.clone());
                    schedule.apply(Record::RemoveJob(Id::unchecked(&id)));
                    jobs.remove(&id);
                }
                _ => {
                    let time = rng.i64(0..5000);
                    schedule.apply(Record::PutJob(Job::planned(Id::unchecked(&id), Timestamp(time))));
                    jobs.insert(id, time);
                }
            }
            let probe = random_id(&mut rng, 7);
            assert_eq!(schedule.find(&probe).map(|job| schedule.job(job).time.0), jobs.get(&probe).copied());
            let after = Bound::Excluded(probe.as_str());
            let expected = jobs.range::<str, _>((after, Bound::Unbounded)).next().map(|(id, _)| id.as_str());
            assert_eq!(
                schedule.handles_from(after).map(|(_, job)| schedule.job(job)).next().map(|job| job.id),
                expected
            );
        }
        let listed = schedule
            .handles_from(Bound::Unbounded)
            .map(|(_, job)| schedule.job(job))
            .map(|job| (job.id.to_owned(), job.time.0));
        assert_eq!(listed.collect::<Vec<_>>(), jobs.clone().into_iter().collect::<Vec<_>>());
        assert_eq!(schedule.counts()[0], jobs.len() as u64);
        drain(schedule, jobs, &rules);
    }
}

#[test]
fn changes_of_a_rule_with_many_future_jobs_hold_up_no_other_job_and_do_not_pile_up() {
    let mut schedule = Schedule::default();
    schedule.open();
    let job = |id: &str, time| Record::PutJob(Job::planned(Id::unchecked(id), Timestamp(time)));
    [put_rule("mail", "mail."), put_rule("big", "mail.big.")]
        .into_iter()
        .for_each(|rule| schedule.apply(rule));
    (0..20_000).for_each(|n| schedule.apply(job(&format!("mail.big.{n}"), 1000 + n)));
    schedule.apply(job("mail.1", 5));
    let lane = schedule.rules().lane_for(b"mail.1");
    schedule.promote(lane, Timestamp(9), usize::MAX);
    for _ in 0..10 {
        for change in [put_rule("big", "mail.big."), Record::RemoveRule(Id::unchecked("big"))] {
            schedule.apply(change);
            schedule.continue_moves(Allowance::default());
            assert_eq!(schedule.lanes.first_due(lane).map(|(time, _)| time), Some(Timestamp(5)));
            let misplaced = schedule.earliest_misplaced(lane, &mut Allowance::default());
            assert!(misplaced.is_none_or(|misplaced| misplaced > Timestamp(9)));
        }
    }
    let slices =
        std::iter::from_fn(|| schedule.is_moving().then(|| schedule.continue_moves(Allowance::default())));
    assert!((30..=40).contains(&slices.count()), "one move of all the jobs takes 40 slices");
}

/// Details of every size come and go among ids long enough to fill many chunks, one by one and through the loader.
#[test]
fn jobs_come_back_as_they_were_set_and_leave_no_memory_behind() {
    let mut rng = fastrand::Rng::with_seed(2);
    let (mut schedule, mut jobs, mut log) = (Schedule::default(), BTreeMap::<Id, Job>::new(), Vec::new());
    schedule.open();
    schedule.apply(put_rule("a", "a."));
    let empty_bytes = schedule.size().memory;
    for removals in [10, 95, 30, 100] {
        for _ in 0..6000 {
            let id = Id::unchecked(&(random_id(&mut rng, 9) + &"\0".repeat(rng.usize(..4) * 200)));
            let record = if rng.u8(..100) < removals {
                let id = jobs.range(id..).chain(&jobs).next().map(|(id, _)| id.clone()).unwrap_or_default();
                jobs.remove(&id);
                Record::RemoveJob(id)
            } else {
                let mut detail = rng.bool().then(|| Box::new(any_detail(&mut rng)));
                detail
                    .iter_mut()
                    .for_each(|detail| detail.recurrence.iter_mut().for_each(|it| it.jitter_ms = 0));
                let job = Job { detail, ..Job::planned(id.clone(), Timestamp(rng.i64(0..5000))) };
                jobs.insert(id, job.clone());
                Record::PutJob(job)
            };
            log.push(record.clone());
            schedule.apply(record);
            schedule.release_unused_memory();
        }
        let mut loader = Loader::default();
        log.iter().for_each(|record| loader.add(record.clone()));
        for schedule in [&schedule, &loader.finish()] {
            let listed = schedule.handles_from(Bound::Unbounded).map(|(_, job)| schedule.job(job).into_job());
            assert!(listed.eq(jobs.values().cloned()));
            assert!(jobs.keys().all(|id| schedule.find(id).is_some_and(|job| schedule.id(job) == &**id)));
        }
    }
    assert!(jobs.is_empty());
    // The chunk that is being filled stays.
    assert_eq!(schedule.size().memory - empty_bytes, schedule.arena.chunks.used_bytes() as i64);
    assert!(schedule.arena.chunks.used_bytes() <= 256 << 10);
}

fn pause(rule: &str, paused: bool) -> Record {
    Record::Pause { rule: Id::unchecked(rule), paused }
}

#[test]
fn a_paused_lane_rests_until_its_rule_is_resumed_or_removed() {
    let mut schedule = Schedule::default();
    schedule.open();
    let mut starts_after = |record| {
        schedule.apply(record);
        schedule.lanes.ring(Timestamp(9), usize::MAX);
        let mut starts = false;
        while let Some(lane) = schedule.lanes.next_visit() {
            schedule.promote(lane, Timestamp(9), usize::MAX);
            starts |= schedule.lanes.first_due(lane).is_some();
            schedule.lanes.end_visit(lane, false);
        }
        assert_eq!(schedule.lanes.next_alarm(), None);
        starts
    };
    starts_after(pause("a", true));
    starts_after(put_rule("a", "job."));
    starts_after(put_rule("b", "job."));
    assert!(!starts_after(Record::PutJob(Job::planned(Id::unchecked("job.1"), Timestamp(5)))));
    assert!(!starts_after(put_rule("a", "job.")));
    assert!(starts_after(pause("a", false)));
    assert!(!starts_after(pause("a", true)));
    assert!(starts_after(Record::RemoveRule(Id::unchecked("a"))));
    assert!(starts_after(put_rule("a", "job.")));
}

#[test]
fn a_snapshot_holds_the_pauses_wherever_it_is_sliced() {
    let job = Record::PutJob(Job::planned(Id::unchecked("a"), Timestamp(5)));
    let records = [put_rule("a", "x"), put_rule("b", "y"), pause("a", true), pause("not.stored", true), job];
    let mut schedule = Schedule::default();
    records.iter().rev().for_each(|record| schedule.apply(record.clone()));
    assert_eq!(schedule.records_after(None).collect::<Vec<_>>(), records);
    for (index, record) in records.iter().enumerate() {
        assert_eq!(schedule.records_after(Some(record)).collect::<Vec<_>>(), records[index + 1..]);
    }
}

/// Every job comes out of its own rule's lane, in order of time.
fn drain(mut schedule: Schedule, mut jobs: BTreeMap<String, i64>, rules: &BTreeMap<String, String>) {
    while schedule.is_moving() {
        schedule.continue_moves(Allowance::default());
    }
    schedule.lanes.ring(Timestamp(i64::MAX), usize::MAX);
    while let Some(lane) = schedule.lanes.next_visit() {
        schedule.promote(lane, Timestamp(i64::MAX), usize::MAX);
        let mut previous = Timestamp(0);
        while let Some((time, job)) = schedule.lanes.first_due(lane) {
            let id = schedule.job(job).id;
            let matching = rules.iter().filter(|(_, pattern)| id.starts_with(*pattern));
            let expected = matching.min_by_key(|(rule, pattern)| (usize::MAX - pattern.len(), *rule));
            assert_eq!(
                schedule.lanes.rule(lane).map(|rule| &*rule.id),
                expected.map(|(rule, _)| rule.as_str())
            );
            // A job without a rule waits from when it was found to be due.
            let since = jobs.remove(id).map(|time| if expected.is_some() { time } else { i64::MAX });
            assert_eq!(since, Some(time.0));
            assert!(time >= previous);
            previous = time;
            schedule.take(job, Place::Running);
        }
        schedule.lanes.end_visit(lane, false);
    }
    assert_eq!(jobs, BTreeMap::new());
}
