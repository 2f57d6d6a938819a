//! What clients ask for. Ids and patterns are few, so that requests and runs get in each other's way.

use std::time::Duration;

use fastrand::Rng;

use crate::{
    application::{
        Bulk, BulkAction, Command, Condition, Filter, JobAction, Listing, Order, Ranking,
        ports::{Attempt, AttemptResult, Failure, FailureKind, Outcome},
    },
    domain::{Id, Job, JobInput, NewJob, Payload, Recurrence, Rule, Status, Target, Timestamp, WriteId},
};

pub const RULES: [&str; 4] = ["a.r0", "a.r1", "r2", "r3"];
pub const JOBS: [&str; 9] = ["a.1", "a.2", "a.x.1", "a.x.2", "b.1", "b.2", "b.3", "c.1", "c.2"];
/// The start of every follow-up's id.
pub const FOLLOW_UP: &str = "f.";
/// Of every rule that has a `backoff`.
pub const BACKOFF: Duration = Duration::from_millis(80);
/// With the seconds between their matches.
const CRONS: [(&str, u64); 2] = [("* * * * * *", 1), ("*/2 * * * * *", 2)];
const PATTERNS: [&str; 5] = ["", "a.", "a.", "a.x.", "b."];
const OPTIONS: [&[(&str, &str)]; 20] = [
    &[],
    &[],
    &[("retries", "2"), ("backoff", "80ms")],
    &[("delivery", "at_most_once")],
    &[("delivery", "at_most_once"), ("max_late", "1s")],
    &[("concurrency", "1"), ("retries", "1"), ("backoff", "80ms")],
    &[("concurrency", "2"), ("retries", "3"), ("backoff", "80ms"), ("max_late", "1s")],
    &[("rate", "10/s")],
    &[("rate", "1/s")],
    &[("max_late", "300ms")],
    &[("retries", "2"), ("backoff", "80ms"), ("no_retry", "1,2")],
    &[("retries", "1"), ("backoff", "80ms"), ("no_retry", "3"), ("on_failure", FOLLOW_UP)],
    &[("max_late", "300ms"), ("on_failure", FOLLOW_UP)],
    &[("delivery", "at_most_once"), ("on_failure", FOLLOW_UP)],
    &[("on_success", FOLLOW_UP)],
    &[("key_concurrency", "1"), ("retries", "1"), ("backoff", "80ms")],
    &[("key_concurrency", "1"), ("max_late", "300ms")],
    &[("backoff", "80ms")],
    &[("backoff", "80ms"), ("concurrency", "1")],
    &[("backoff", "80ms"), ("key_concurrency", "1")],
];

pub fn command(rng: &mut Rng, now: Timestamp) -> Command {
    let (job_id, rule_id) = (pick(rng, &JOBS), pick(rng, &RULES));
    match rng.u8(..41) {
        0..=11 => {
            let new = new_job(rng, job_id, now);
            let is_guarded = !new.repeats() && rng.bool();
            Command::set_job(new, if is_guarded { Condition::Usual } else { Condition::Always })
        }
        12..=15 => {
            let ids = JOBS.iter().filter(|_| rng.u8(..4) == 0).collect::<Vec<_>>();
            let write_id = write_id(rng);
            let jobs = ids
                .into_iter()
                .map(|id| NewJob::from(job(rng, Id::unchecked(id), now)).with_write_id(write_id));
            Command::SetJobs {
                jobs: jobs.collect(),
                condition: [Condition::Always, Condition::Absent][rng.usize(..2)],
            }
        }
        16..=18 => Command::Job(JobAction::Remove, job_id),
        19..=20 => Command::Job(JobAction::Run, job_id),
        21..=22 => Command::GetJob(job_id),
        23..=24 => Command::ListJobs(listing(rng, now)),
        25..=27 => Command::SetRule(Box::new(rule(rng, rule_id))),
        28 => [Command::SetRule, Command::CreateRule][rng.usize(..2)](Box::new(rule(rng, rule_id))),
        31..=34 => Command::Job(JobAction::Cancel, job_id),
        35..=36 => Command::Job(JobAction::Retry, job_id),
        37..=38 => Command::Bulk(Box::new(bulk(rng, now))),
        39 if rng.u8(..4) == 0 => Command::Compact(None),
        29 => Command::RemoveRule(rule_id),
        30 => Command::PauseRule(rule_id),
        _ => Command::ResumeRule(rule_id),
    }
}

/// A rule that retries one job at a time, and many jobs for it.
pub fn burst(rng: &mut Rng, now: Timestamp) -> [Command; 2] {
    let mut rule = Rule { pattern: Id::default(), ..plain_rule(rng, Id::unchecked(RULES[0])) };
    OPTIONS[5].iter().for_each(|(name, value)| rule.options.set(name, value).unwrap());
    let jobs = JOBS.map(|id| Job::planned(Id::unchecked(id), time(rng, now)).into()).into();
    [Command::SetRule(Box::new(rule)), Command::SetJobs { jobs, condition: Condition::Always }]
}

pub fn file_rules(rng: &mut Rng) -> Vec<Rule> {
    let count = rng.usize(..3);
    rng.choose_multiple(RULES, count).into_iter().map(|id| rule(rng, Id::unchecked(id))).collect()
}

/// In an outage every attempt fails.
pub fn outcome(rng: &mut Rng, is_outage: bool) -> Outcome {
    let fails = rng.u8(..5) < 2 || is_outage;
    let status = rng.u16(1..8);
    let failure = Failure {
        kind: [FailureKind::Ordinary, FailureKind::Unreachable, FailureKind::Unanswered, FailureKind::Busy]
            [rng.usize(..6) % 4],
        error: format!("exit status {status}"),
        status: Some(status),
        retry_after: (rng.u8(..8) == 0).then(|| Duration::from_millis(rng.u64(..400))),
    };
    let result = if fails { AttemptResult::Failed(failure) } else { AttemptResult::Succeeded };
    Outcome { result, output: vec![b'x'; rng.usize(..40)] }
}

/// What is worth counting about a run.
pub fn traits(attempt: &Attempt) -> impl Iterator<Item = &'static str> {
    let traits = [
        (true, "run"),
        (attempt.rule.options.at_most_once, "run at most once"),
        (attempt.rule.target.is_broker(), "run on a broker"),
        (attempt.rule.target.is_webhook(), "run by webhook"),
        (attempt.execution.0 % 1_000_000_000 == 0, "run by cron"),
        (attempt.job.starts_with(FOLLOW_UP), "run of a follow-up"),
        (attempt.rule.options.key_concurrency.is_some(), "run by key"),
        (attempt.number > 2, "third attempt"),
        (attempt.number > 1 && !attempt.rule.options.is_given("retries"), "retry by default"),
    ];
    traits.into_iter().filter(|(has, _)| *has).map(|(_, name)| name)
}

pub fn cron_period(expression: &str) -> Duration {
    Duration::from_secs(CRONS.iter().find(|(known, _)| *known == expression).unwrap().1)
}

/// Some time from a moment ago to a second ahead. Its nanoseconds tell one setting of a job from any other.
pub fn time(rng: &mut Rng, now: Timestamp) -> Timestamp {
    Timestamp(now.0 + rng.i64(-300_000_000..1_000_000_000))
}

/// A logfile of the Zig ztick that sets these jobs and shell rules.
pub fn zig_logfile(jobs: &[Job], rules: &[Rule]) -> Vec<u8> {
    let text = |text: &str| [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat();
    let jobs = jobs.iter().map(|job| [&[0], &*text(&job.id), &job.time.0.to_be_bytes(), &[0]].concat());
    let rules = rules.iter().map(|rule| {
        [&[1], &*text(&rule.id), &text(&rule.pattern), &[0], &text(rule.target.arguments().next().unwrap())]
            .concat()
    });
    jobs.chain(rules).flat_map(|entry| [&(entry.len() as u32).to_be_bytes(), &*entry].concat()).collect()
}

pub fn plain_rule(rng: &mut Rng, id: Id) -> Rule {
    Rule::new(id, pick(rng, &PATTERNS), Target::Shell { command: format!("run {}", rng.u32(..)) })
}

fn rule(rng: &mut Rng, id: Id) -> Rule {
    let mut rule = plain_rule(rng, id);
    if rng.u8(..4) == 0 {
        let key = format!("list.{}", rng.u32(..));
        rule.target = Target::Redis { url: "redis://broker".into(), command: "RPUSH".into(), key };
    } else if rng.bool() {
        rule.target = Target::Http { method: "POST".into(), url: format!("http://receiver/{}", rng.u32(..)) };
    }
    for (name, value) in OPTIONS[rng.usize(..OPTIONS.len())] {
        if *name != "key_concurrency" || !rule.pattern.is_empty() {
            rule.options.set(name, value).unwrap();
        }
    }
    rule
}

fn new_job(rng: &mut Rng, id: Id, now: Timestamp) -> NewJob {
    NewJob::from(job(rng, id, now)).with_write_id(write_id(rng))
}

fn write_id(rng: &mut Rng) -> Option<WriteId> {
    rng.bool().then(|| WriteId::of(&[&rng.u64(..).to_be_bytes()]))
}

/// A recurring one has an end, so that every job finishes.
fn job(rng: &mut Rng, id: Id, now: Timestamp) -> Job {
    let time = time(rng, now);
    let payload = (rng.u8(..3) == 0).then(|| Payload::unchecked(&"7".repeat(rng.usize(1..200))));
    let (mut input, kind) = (JobInput::default(), rng.u8(..6));
    if kind == 0 {
        input.every = Some("200ms".into());
    } else if kind == 1 {
        input.cron = Some(CRONS[rng.usize(..CRONS.len())].0.into());
        input.tz = rng.bool().then(|| "Asia/Kathmandu".into());
    }
    let until = Some(time.plus(Duration::from_millis(rng.u64(if kind == 0 { 0..3000 } else { 2000..5000 }))));
    let recurrence = input.starting(time, now).unwrap().map(|recurrence| Recurrence { until, ..recurrence });
    Job::with_options(id, time, payload, recurrence)
}

fn listing(rng: &mut Rng, now: Timestamp) -> Listing {
    let order = (rng.u8(..3) == 0).then(|| [Order::Next, Order::Recent][rng.usize(..2)]);
    let mut moment = || (rng.u8(..6) == 0).then(|| Timestamp(now.0 - rng.i64(0..3_000_000_000)));
    let (since, before) = (moment(), moment());
    Listing {
        prefix: pick(rng, &PATTERNS),
        after: (order.is_none() && rng.u8(..4) == 0).then(|| pick(rng, &JOBS)),
        filter: Filter {
            status: (rng.u8(..4) == 0).then(|| Status::ALL[rng.usize(..4)]),
            failing: (rng.u8(..5) == 0).then(|| rng.bool()),
            cancelled: (rng.u8(..4) == 0).then(|| rng.bool()),
            since,
            before,
        },
        ranking: order.map(|order| Box::new(Ranking::new(order))),
        limit: (rng.u8(..4) == 0).then(|| rng.u64(1..4)),
        ..Listing::default()
    }
}

fn bulk(rng: &mut Rng, now: Timestamp) -> Bulk {
    let mut bulk = Bulk::new(
        [BulkAction::Retry, BulkAction::Retry, BulkAction::Cancel, BulkAction::Remove][rng.usize(..4)],
        Id::default(),
    );
    (bulk.listing, bulk.is_dry_run) =
        (Listing { after: None, ranking: None, ..listing(rng, now) }, rng.u8(..8) == 0);
    bulk
}

fn pick(rng: &mut Rng, names: &[&str]) -> Id {
    Id::unchecked(names[rng.usize(..names.len())])
}
