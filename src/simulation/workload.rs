//! What clients, workers and files ask for. Ids and patterns are few, so that requests and runs get in each other's way.

use std::time::Duration;

use fastrand::Rng;

use crate::{
    application::{
        Bounds, Bulk, BulkAction, Cancel, Command, Condition, Declared, Files, Filter, JobAction, Listing,
        Order, Ranking, Settings, WaitRequest,
        ports::{AttemptResult, Failure, FailureKind, Outcome},
    },
    domain::{
        Id, Job, JobInput, Missed, NewJob, NewRule, Payload, Quota, Rule, Status, Target, Timestamp, WriteId,
    },
};

pub const RULES: [&str; 4] = ["a.r0", "a.r1", "r2", "r3"];
pub const JOBS: [&str; 9] = ["a.1", "a.2", "a.x.1", "a.x.2", "b.1", "b.2", "b.3", "c.1", "c.2"];
/// The start of every follow-up's id.
pub const FOLLOW_UP: &str = "f.";
/// The namespace that may have a quota.
pub const TENANT: &str = "a.";
/// With the seconds between their matches.
const CRONS: [(&str, u64); 2] = [("* * * * * *", 1), ("*/2 * * * * *", 2)];
/// The jobs that files may have.
pub const DECLARED: [&str; 3] = [JOBS[0], JOBS[2], JOBS[4]];
const PATTERNS: [&str; 5] = ["", "a.", "a.", "a.x.", "b."];
const OPTIONS: [&[(&str, &str)]; 26] = [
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
    &[("retries", "2"), ("backoff", "1h")],
    &[("key_concurrency", "2"), ("concurrency", "3")],
    &[("key_rate", "3/s")],
    &[("key_rate", "3/s"), ("key_concurrency", "2"), ("retries", "1"), ("backoff", "80ms")],
    &[("timeout", "700ms")],
    &[("timeout", "700ms"), ("retries", "1"), ("on_success", FOLLOW_UP)],
];

/// What a seed has much of. Every seed has one-off and recurring jobs, all runners, and bulk commands.
#[derive(Clone, Copy)]
pub struct Features {
    pub workers: bool,
    /// Recurring jobs that files and clients declare again and again.
    pub schedules: bool,
    pub flows: bool,
}

pub fn settings(rng: &mut Rng) -> Settings {
    let mut retain = || rng.bool().then(|| Duration::from_millis(rng.u64(..1500)));
    let (retain_executed, retain_failed) = (retain(), retain());
    let usual = Settings::default();
    Settings {
        slots: rng.usize(1..9),
        webhooks: rng.usize(1..10),
        first_window: rng.usize(1..3),
        shutdown_grace: Duration::from_millis(rng.u64(..3) * 50),
        kill_grace: Duration::from_millis(50),
        rule_wait: Duration::from_millis(rng.u64(1..1500)),
        framerate: [5, 512][rng.usize(..2)],
        compaction_interval: Some(Duration::from_millis(rng.u64(10..1500))),
        bounds: if rng.u8(..4) == 0 { usual.bounds } else { Bounds::at_most(rng.usize(1..8)) },
        retain_executed,
        retain_failed,
        keep_recent: Duration::from_millis(rng.u64(..1000)),
        max_jobs: if rng.u8(..4) == 0 { 6 } else { usual.max_jobs },
        max_payload_bytes: if rng.u8(..5) == 0 { 400 } else { usual.max_payload_bytes },
        max_memory_bytes: if rng.u8(..4) == 0 { rng.u64(9000..16_000) } else { usual.max_memory_bytes },
        ..usual
    }
}

pub fn quota(rng: &mut Rng) -> Quota {
    let mut limit = |most| (rng.u8(..5) == 0).then(|| rng.u64(1..=most));
    Quota { jobs: limit(3), running: limit(2), memory_bytes: None }
}

pub fn command(features: Features, rng: &mut Rng, now: Timestamp) -> Command {
    let (job_id, rule_id) = (pick(rng, &JOBS), pick(rng, &RULES));
    match rng.u8(..if features.schedules { 54 } else { 42 }) {
        0..=11 => {
            let new = NewJob::from(job(rng, job_id, now)).with_write_id(write_id(rng));
            Command::set_job(
                new,
                [Condition::Usual, Condition::Always, Condition::Planned][rng.usize(..5) % 3],
            )
        }
        12..=15 => {
            let (ids, write_id) =
                (JOBS.iter().filter(|_| rng.u8(..4) == 0).collect::<Vec<_>>(), write_id(rng));
            let jobs = ids.into_iter().map(|id| NewJob::from(job(rng, Id::unchecked(id), now)));
            let jobs = jobs.map(|new| new.with_write_id(write_id)).collect();
            let conditions = [Condition::Always, Condition::Always, Condition::Absent, Condition::Finished];
            Command::SetJobs { jobs, condition: conditions[rng.usize(..4)] }
        }
        16..=18 => Command::Job(JobAction::Remove, job_id),
        19..=20 => Command::Job(JobAction::Run, job_id),
        21..=22 if rng.bool() => Command::GetJob(job_id),
        21..=22 => Command::Wait(WaitRequest { id: job_id, wait: Duration::from_millis(rng.u64(1..2000)) }),
        23..=24 => Command::ListJobs(Box::new(listing(rng, now))),
        25..=28 => Command::SetRule(Box::new(NewRule {
            rule: rule(features, rng, rule_id),
            paused: (rng.u8(..6) == 0).then(|| rng.bool()),
            if_absent: rng.u8(..8) == 0,
        })),
        29 => Command::RemoveRule(rule_id),
        30 if rng.u8(..4) == 0 => Command::Hold(true),
        30 => Command::PauseRule(rule_id),
        31 => Command::cancel(job_id, Cancel { run_id: None, is_forced: true }),
        32..=34 => Command::Job(JobAction::Cancel, job_id),
        35..=36 => Command::Job(JobAction::Retry, job_id),
        37..=38 => Command::Bulk(Box::new(bulk(rng, now))),
        39 if rng.u8(..4) == 0 => Command::Compact(None),
        39..=40 if rng.bool() => Command::Hold(false),
        39..=40 => Command::ResumeRule(rule_id),
        41..=44 => Command::Job([JobAction::Pause, JobAction::Resume][rng.usize(..2)], job_id),
        _ => {
            let (terms, payload) = (Terms::usual(rng, &job_id), payload(rng));
            let new = terms.job(job_id, Some(until(rng, now)), payload, now);
            Command::set_job(new, [Condition::Changed, Condition::Usual][rng.usize(..2)])
        }
    }
}

/// What an application leaves in a database's inbox. `None` for a removal.
pub fn call(rng: &mut Rng, now: Timestamp) -> (Id, Option<Job>) {
    let id = pick(rng, &JOBS);
    let job = (rng.u8(..4) > 0).then(|| Job::with_options(id.clone(), time(rng, now), payload(rng), None));
    (id, job)
}

pub fn command_after_call(rng: &mut Rng, id: Id, now: Timestamp) -> Command {
    match rng.u8(..3) {
        0 => Command::SetJob(Job::planned(id, time(rng, now))),
        1 => Command::Job(JobAction::Remove, id),
        _ => Command::Job(JobAction::Cancel, id),
    }
}

/// A rule that retries one job at a time, and many jobs for it.
pub fn burst(rng: &mut Rng, now: Timestamp) -> [Command; 2] {
    let mut rule = Rule { pattern: Id::default(), ..plain_rule(rng, Id::unchecked(RULES[0])) };
    OPTIONS[5].iter().for_each(|(name, value)| rule.options.set(name, value).unwrap());
    let jobs = JOBS.map(|id| Job::planned(Id::unchecked(id), time(rng, now)).into()).into();
    [Command::SetRule(Box::new(rule.into())), Command::SetJobs { jobs, condition: Condition::Always }]
}

/// Jobs of one key that fall due together, and a rule that runs them one by one or takes all the places that it can.
pub fn backlog(rng: &mut Rng, now: Timestamp) -> [Command; 2] {
    let mut rule = Rule { pattern: Id::unchecked("k."), ..plain_rule(rng, Id::unchecked(RULES[3])) };
    let (option, most) = if rng.bool() { ("key_concurrency", "1") } else { ("concurrency", "9") };
    rule.options.set(option, most).unwrap();
    let soon = now.plus(Duration::from_millis(rng.u64(..300)));
    let jobs = (1..=rng.i64(3..8)).map(|number| {
        let id = Id::unchecked(&format!("k.x.{number}"));
        prioritised(rng).job(id, Timestamp(soon.0 + number), None, now).unwrap()
    });
    let jobs = Command::SetJobs { jobs: jobs.collect(), condition: Condition::Always };
    [Command::SetRule(Box::new(rule.into())), jobs]
}

/// The files after an edit. Most edits leave most of them as they were.
pub fn edited(files: &Files, features: Features, rng: &mut Rng, now: Timestamp) -> Files {
    let mut rules: Vec<_> = files.rules.iter().map(|rule| Rule::clone(rule)).collect();
    if !features.schedules || rules.is_empty() || rng.u8(..6) == 0 {
        let count = rng.usize(..3);
        let ids = rng.choose_multiple(RULES, count).into_iter().map(Id::unchecked);
        rules = ids.map(|id| rule(features, rng, id)).collect();
    }
    let ids = DECLARED.into_iter().map(Id::unchecked).filter(|_| features.schedules);
    let jobs = ids.filter_map(|id| match (files.jobs.get(&id), rng.u8(..10)) {
        (Some(_), 0) | (None, 0..5) => None,
        (Some(old), 1..6) => Some(old.clone()),
        _ => declared(rng, &id, now),
    });
    Files::new(rules, jobs.collect::<Vec<_>>())
}

pub fn declared(rng: &mut Rng, id: &Id, now: Timestamp) -> Option<Declared> {
    Declared::new(Terms::usual(rng, id).job(id.clone(), None, payload(rng), now))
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
    Outcome { result, value: None, output: vec![b'x'; rng.usize(..40)] }
}

pub fn cron_period(expression: &str) -> Duration {
    Duration::from_secs(CRONS.iter().find(|(known, _)| *known == expression).unwrap().1)
}

/// Some time from a moment ago to a second ahead. Its nanoseconds tell one setting of a job from any other.
pub fn time(rng: &mut Rng, now: Timestamp) -> Timestamp {
    Timestamp(now.0 + rng.i64(-300_000_000..1_000_000_000))
}

pub fn plain_rule(rng: &mut Rng, id: Id) -> Rule {
    Rule::new(id, pick(rng, &PATTERNS), Target::Shell { command: format!("run {}", rng.u32(..)) })
}

fn rule(features: Features, rng: &mut Rng, id: Id) -> Rule {
    let mut rule = plain_rule(rng, id);
    if features.workers && rng.u8(..3) > 0 {
        rule.target = Target::Worker;
    } else if rng.u8(..4) == 0 {
        let key = format!("list.{}", rng.u32(..));
        rule.target = Target::Redis { url: "redis://broker".into(), command: "RPUSH".into(), key };
    } else if rng.bool() {
        rule.target = Target::Http { method: "POST".into(), url: format!("http://receiver/{}", rng.u32(..)) };
    }
    for (name, value) in OPTIONS[rng.usize(..OPTIONS.len())] {
        let is_unfit = name.starts_with("key_") && rule.pattern.is_empty()
            || *name == "no_retry" && rule.target.is_broker();
        if !is_unfit {
            rule.options.set(name, value).unwrap();
        }
    }
    rule
}

fn write_id(rng: &mut Rng) -> Option<WriteId> {
    rng.bool().then(|| WriteId::of(&[&rng.u64(..).to_be_bytes()]))
}

fn job(rng: &mut Rng, id: Id, now: Timestamp) -> Job {
    let (time, payload) = (time(rng, now), payload(rng));
    if rng.u8(..3) > 0 {
        let mut input = prioritised(rng);
        if rng.u8(..3) == 0 {
            input.set("max_delay", &format!("{}ms", rng.u64(1..1500))).unwrap();
        }
        return input.job(id, time, payload, now).unwrap().job;
    }
    Terms::random(rng).job(id, Some(until(rng, time)), payload, time).job
}

fn prioritised(rng: &mut Rng) -> JobInput {
    let mut input = JobInput::default();
    input.set("priority", ["-1", "1", "2", "0", "0", "0"][rng.usize(..6)]).unwrap();
    input
}

pub fn payload(rng: &mut Rng) -> Option<Payload> {
    (rng.u8(..3) == 0).then(|| Payload::unchecked(&"7".repeat(rng.usize(1..200))))
}

/// A client's recurring job has an end, so that every job finishes.
fn until(rng: &mut Rng, time: Timestamp) -> Timestamp {
    time.plus(Duration::from_millis(rng.u64(..5000)))
}

/// How a job repeats.
struct Terms {
    rhythm: usize,
    missed: Missed,
    has_jitter: bool,
    input: JobInput,
}

impl Terms {
    fn random(rng: &mut Rng) -> Self {
        Self {
            rhythm: rng.usize(..5),
            missed: Missed::ALL[rng.usize(..3)],
            has_jitter: rng.u8(..4) == 0,
            input: prioritised(rng),
        }
    }

    /// Each id mostly has the same rhythm, so that declaring it again revises it.
    fn usual(rng: &mut Rng, id: &str) -> Self {
        let terms = Self::random(rng);
        let own = JOBS.iter().position(|known| *known == id).unwrap() % 3;
        Self { rhythm: if rng.u8(..8) == 0 { terms.rhythm } else { own }, ..terms }
    }

    fn job(self, id: Id, until: Option<Timestamp>, payload: Option<Payload>, time: Timestamp) -> NewJob {
        let mut input = self.input;
        match self.rhythm {
            0 | 1 => input.every = Some(["200ms", "0.7s"][self.rhythm].into()),
            _ => input.cron = Some(CRONS[self.rhythm % 2].0.into()),
        }
        input.tz = (self.rhythm == 4).then(|| "Asia/Kathmandu".into());
        input.missed = Some(self.missed.name().into());
        input.jitter = self.has_jitter.then(|| "1m".into());
        let mut new = input.job(id, time, payload, time).unwrap();
        let recurrence = new.job.detail.as_mut().and_then(|detail| detail.recurrence.as_mut()).unwrap();
        recurrence.until = until.map(|until| until.max(recurrence.start));
        new
    }
}

pub fn listing(rng: &mut Rng, now: Timestamp) -> Listing {
    let order = (rng.u8(..3) == 0).then(|| [Order::Next, Order::Recent][rng.usize(..2)]);
    let mut moment = || (rng.u8(..6) == 0).then(|| Timestamp(now.0 - rng.i64(0..3_000_000_000)));
    let (since, before) = (moment(), moment());
    Listing {
        prefix: pick(rng, &PATTERNS),
        after: (order.is_none() && rng.u8(..4) == 0).then(|| pick(rng, &JOBS)),
        filter: Filter {
            late: (rng.u8(..6) == 0)
                .then(|| Duration::from_millis(rng.u64(..900)))
                .map(|late| (late, now.minus(late))),
            status: (rng.u8(..4) == 0).then(|| Status::ALL[rng.usize(..4)]),
            failing: (rng.u8(..5) == 0).then(|| rng.bool()),
            cancelled: (rng.u8(..4) == 0).then(|| rng.bool()),
            since,
            before,
            ..Filter::default()
        },
        ranking: order.map(|order| Box::new(Ranking::new(order))),
        limit: (rng.u8(..4) == 0).then(|| rng.u64(1..4)),
        ..Listing::default()
    }
}

pub fn bulk(rng: &mut Rng, now: Timestamp) -> Bulk {
    let mut bulk = Bulk::new(
        [BulkAction::Retry, BulkAction::Retry, BulkAction::Cancel, BulkAction::Remove][rng.usize(..4)],
        Id::default(),
    );
    bulk.listing = Listing { after: None, ranking: None, ..listing(rng, now) };
    bulk.is_dry_run = rng.u8(..8) == 0;
    bulk
}

pub fn pick(rng: &mut Rng, names: &[&str]) -> Id {
    Id::unchecked(names[rng.usize(..names.len())])
}
