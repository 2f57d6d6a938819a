//! The window against modelled receivers, on a clock of the test's own.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
    ops::Range,
};

use fastrand::Rng;

use super::*;

const TIMEOUT_S: f64 = 30.0;

#[derive(Clone, Copy)]
struct Receiver {
    /// How many requests it works on at once.
    slots: usize,
    /// Until then it has no such limit.
    narrow_from: Duration,
    when_full: Full,
    /// How long one takes, given the time. Both are in seconds.
    work: fn(&mut Rng, f64) -> f64,
    /// Of the time, whether a request is answered 503 at once.
    refuses: fn(&mut Rng, f64) -> bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Full {
    Queues,
    /// The newest request goes first, as behind an unfair lock.
    Stacks,
    Refuses,
}

/// What happened in each second, with a backlog that never ends.
#[derive(Default)]
struct Record(Vec<Second>);

#[derive(Clone, Default)]
struct Second {
    delivered: usize,
    overloaded: usize,
    most_held: usize,
}

const UNLIMITED: Receiver = Receiver {
    slots: usize::MAX,
    narrow_from: Duration::ZERO,
    when_full: Full::Queues,
    work: |_, _| 0.2,
    refuses: |_, _| false,
};

fn exponential(rng: &mut Rng, _: f64) -> f64 {
    -0.2 * (1.0 - rng.f64()).ln()
}

/// The mean is 0.2 s here too.
fn with_stragglers(rng: &mut Rng, _: f64) -> f64 {
    if rng.u8(..20) == 0 { 2.1 } else { 0.2 * rng.f64() }
}

impl Receiver {
    fn serve(self, seconds: usize, seed: u64) -> Record {
        let (mut rng, mut window) =
            (Rng::with_seed(seed), Window::new(32, GROWTH * 32, Duration::from_secs_f64(TIMEOUT_S)));
        let mut record = vec![Second::default(); seconds];
        // When each ends, when it began, whether it has a slot, and whether it is delivered.
        let mut ends = BinaryHeap::new();
        let (mut now, mut queue, mut working) = (Duration::ZERO, VecDeque::new(), 0);
        while let Some(second) = record.get_mut(now.as_secs() as usize) {
            while ends.len() + queue.len() < window.limit() {
                let is_full = self.when_full == Full::Refuses && working + queue.len() >= self.slots;
                if is_full || (self.refuses)(&mut rng, now.as_secs_f64()) {
                    ends.push(Reverse((now + Duration::from_millis(2), now, false, false)));
                } else {
                    queue.push_back(now);
                }
                window.note_in_flight(ends.len() + queue.len(), now);
            }
            while (working < self.slots || now < self.narrow_from)
                && let Some(began) =
                    if self.when_full == Full::Stacks { queue.pop_back() } else { queue.pop_front() }
            {
                let work = (self.work)(&mut rng, now.as_secs_f64());
                ends.push(Reverse((
                    now + Duration::from_secs_f64(work.min(TIMEOUT_S)),
                    began,
                    true,
                    work < TIMEOUT_S,
                )));
                working += 1;
            }
            second.most_held = second.most_held.max(working + queue.len());
            let Reverse((end, began, had_slot, is_delivered)) = ends.pop().unwrap();
            now = end;
            working -= usize::from(had_slot);
            let verdict = if is_delivered { Verdict::Delivered } else { Verdict::Overloaded };
            window.note_end(verdict, began, ends.len() + queue.len(), now);
            if let Some(second) = record.get_mut(now.as_secs() as usize) {
                *if is_delivered { &mut second.delivered } else { &mut second.overloaded } += 1;
            }
        }
        Record(record)
    }
}

impl Record {
    fn per_second(&self, seconds: Range<usize>, count: fn(&Second) -> usize) -> usize {
        self.0[seconds.clone()].iter().map(count).sum::<usize>() / seconds.len()
    }

    fn rate(&self, seconds: Range<usize>) -> usize {
        self.per_second(seconds, |second| second.delivered)
    }

    fn most_held(&self, seconds: Range<usize>) -> usize {
        self.0[seconds].iter().map(|second| second.most_held).max().unwrap()
    }
}

#[track_caller]
fn assert_within(value: usize, range: std::ops::RangeInclusive<usize>) {
    assert!(range.contains(&value), "{value} is not in {range:?}");
}

#[test]
fn an_unlimited_receiver_gets_the_most_within_two_seconds_and_no_more() {
    let record = UNLIMITED.serve(120, 0);
    assert_eq!(record.most_held(0..120), 1024);
    assert_within(record.rate(2..120), 5000..=5120);
}

#[test]
fn erratic_latency_does_not_hold_an_unlimited_receiver_back() {
    for seed in 0..5 {
        for work in [exponential, with_stragglers] {
            assert_within(Receiver { work, ..UNLIMITED }.serve(60, seed).rate(20..60), 4000..=5300);
        }
    }
}

#[test]
fn a_receiver_with_few_slots_is_kept_busy_and_holds_about_a_hundred_at_most() {
    for (seed, slots) in [1, 4, 8, 16, 32].into_iter().enumerate() {
        for when_full in [Full::Queues, Full::Stacks] {
            for work in [UNLIMITED.work, exponential, with_stragglers] {
                let record = Receiver { slots, when_full, work, ..UNLIMITED }.serve(1800, seed as u64);
                assert_within(record.most_held(0..1800), 32..=110);
                assert_within(record.rate(0..1800), 4 * slots..=6 * slots);
            }
        }
    }
}

#[test]
fn a_receiver_with_many_slots_is_kept_busy_with_about_twice_as_many_at_most() {
    let record = Receiver { slots: 200, ..UNLIMITED }.serve(300, 0);
    assert_within(record.rate(2..300), 900..=1000);
    assert_within(record.most_held(0..300), 200..=450);
}

#[test]
fn a_small_receiver_that_speeds_up_is_not_taken_for_a_large_one() {
    let cold_start = |_: &mut Rng, now| if now < 20.0 { 2.0 } else { 0.02 };
    let warming_up = |_: &mut Rng, now: f64| 0.5 * 0.98_f64.powf(now);
    let compiling = |_: &mut Rng, now: f64| 0.02 * (1.0 + 9.0 * (-now / 4.0).exp());
    let racing = |_: &mut Rng, now: f64| (0.2 * 0.85_f64.powf(now)).max(0.002);
    let hurrying = |_: &mut Rng, now: f64| (0.2 * 0.75_f64.powf(now)).max(0.002);
    let unevenly = |rng: &mut Rng, now: f64| (0.2 * 0.8_f64.powf(now)).max(0.002) * (0.5 + rng.f64());
    for (seed, slots) in [2, 3, 4, 6, 8, 16].into_iter().enumerate() {
        for work in [cold_start, warming_up, compiling, racing, hurrying, unevenly] {
            let record = Receiver { slots, work, ..UNLIMITED }.serve(100, seed as u64);
            assert_within(record.most_held(0..100), 32..=110);
        }
    }
}

#[test]
fn a_queue_that_is_close_to_the_timeout_is_not_made_longer() {
    assert_eq!(Receiver { slots: 1, work: |_, _| 0.75, ..UNLIMITED }.serve(1800, 0).most_held(0..1800), 32);
}

#[test]
fn a_large_receiver_that_loses_its_slots_is_sent_no_more_until_it_has_caught_up() {
    let record = Receiver { slots: 4, narrow_from: Duration::from_secs(10), ..UNLIMITED }.serve(300, 0);
    assert_eq!(record.most_held(9..10), 1024);
    // It needs 51 s for those.
    assert_within(record.most_held(70..300), 32..=110);
}

#[test]
fn a_large_receiver_that_slows_down_gets_the_most_again() {
    let work = |_: &mut Rng, now| if now < 10.0 { 0.05 } else { 0.5 };
    assert_within(Receiver { work, ..UNLIMITED }.serve(60, 0).rate(30..60), 1800..=2100);
}

#[test]
fn a_receiver_that_turns_the_excess_away_seldom_has_to() {
    for slots in [2, 10, 50, 200] {
        for work in [UNLIMITED.work, exponential] {
            let record = Receiver { slots, when_full: Full::Refuses, work, ..UNLIMITED }.serve(900, 0);
            let refused: usize = record.0.iter().map(|second| second.overloaded).sum();
            assert_within(record.rate(0..900), 5 * slots / 2..=5 * slots + 1);
            assert_within(refused, 1..=900 * record.rate(0..900) / 50);
        }
    }
}

#[test]
fn a_failing_receiver_is_spared_and_gets_the_most_again_once_it_recovers() {
    let refusing = Receiver { refuses: |_, now| (10.0..20.0).contains(&now), ..UNLIMITED }.serve(40, 0);
    // One at a time.
    assert_within(refusing.per_second(11..20, |second| second.overloaded), 1..=500);
    assert_within(refusing.rate(24..40), 4800..=5120);

    let work = |_: &mut Rng, now| if (10.0..400.0).contains(&now) { 1000.0 } else { 0.2 };
    let silent = Receiver { work, ..UNLIMITED }.serve(480, 0);
    assert_within(silent.most_held(370..400), 1..=4);
    assert_within(silent.rate(440..480), 4800..=5120);
}

#[test]
fn failures_that_do_not_come_from_load_cost_no_more_than_the_growth() {
    let seldom = Receiver { refuses: |rng, _| rng.u8(..100) == 0, ..UNLIMITED }.serve(120, 0);
    assert_within(seldom.rate(30..120), 4000..=5120);
    let often = Receiver { refuses: |rng, _| rng.u8(..10) == 0, ..UNLIMITED }.serve(300, 0);
    assert_within(often.rate(0..300), 120..=5120);
}

#[test]
fn a_rule_that_has_been_idle_starts_afresh() {
    let (mut window, second) =
        (Window::new(32, GROWTH * 32, Duration::from_secs_f64(TIMEOUT_S)), Duration::from_secs(1));
    window.note_in_flight(32, Duration::ZERO);
    (0..32).rev().for_each(|left| window.note_end(Verdict::Delivered, Duration::ZERO, left, second));
    assert_eq!(window.limit(), 48);
    assert_eq!([2 * second, 2 * IDLE].map(|now| window.is_outdated(0, now)), [false, true]);
}

#[test]
fn no_pace_of_speeding_up_fools_it() {
    fn work<const PERCENT: u8>(_: &mut Rng, now: f64) -> f64 {
        (0.2 * (f64::from(PERCENT) / 100.0).powf(now)).max(0.002)
    }
    for slots in 1..=32 {
        for work in [work::<30>, work::<50>, work::<65>, work::<80>, work::<90>] {
            assert_within(Receiver { slots, work, ..UNLIMITED }.serve(12, 0).most_held(0..12), 32..=110);
        }
    }
}
