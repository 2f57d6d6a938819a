//! The scheduler's behaviour, through the line protocol on a fake clock.

mod batches;
mod bulk;
mod cancels;
mod debouncing;
mod flows;
mod follow_ups;
mod history;
mod keys;
mod memory;
mod neighbours;
mod operators;
mod options;
mod pace;
mod priorities;
mod protocol;
mod recurrence;
mod repeats;
mod restart;
mod results;
mod retention;
mod retries;
mod rules;
mod running;
mod schedules;
mod seeing;
mod time;
mod turned_away;
mod workers;

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};
use ztick::testing::Harness;

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);

/// A harness with a rule `all` that matches every job.
fn with_rule(options: &str) -> Harness {
    let mut ztick = Harness::new();
    ok(&mut ztick, &format!("RULE SET all \"\" {options} shell work"));
    ztick
}

/// Sends commands, one a line, that must all succeed.
#[track_caller]
fn ok(ztick: &mut Harness, commands: &str) {
    let lines: Vec<_> = commands.lines().map(|command| format!("r {command}")).collect();
    assert_eq!(ztick.send(&lines.join("\n")), vec!["r OK"; lines.len()].join("\n"));
}

#[track_caller]
fn refused(ztick: &mut Harness, command: &str, code: &str, cause: &str) {
    let reply = ztick.send(&format!("r {command}"));
    let matches =
        reply.starts_with(&format!("r ERROR {code} ")) && reply.contains(cause) && !reply.contains('\n');
    assert!(matches, "{command:.80} got: {reply:.300}");
}

fn status(ztick: &mut Harness, id: &str) -> String {
    ztick.send(&format!("r GET {id}")).split(' ').nth(2).unwrap_or("absent").to_owned()
}

fn show(ztick: &mut Harness, id: &str) -> Value {
    serde_json::from_str(ztick.send(&format!("r SHOW {id}")).strip_prefix("r OK ").expect(id)).unwrap()
}

fn stat(ztick: &mut Harness, key: &str) -> u64 {
    let prefix = format!("r {key} ");
    ztick.send("r STAT").lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok()).expect(key)
}

/// The ids of the jobs that started since the last look.
fn ran(ztick: &mut Harness) -> Vec<String> {
    ztick.take_runs().into_iter().map(|run| run.job).collect()
}

fn at(time: &str) -> SystemTime {
    SystemTime::UNIX_EPOCH
        + Duration::from_nanos(time.parse::<jiff::Timestamp>().unwrap().as_nanosecond() as u64)
}

/// One `SET` a line, for ids from `<prefix>0` on.
fn many(prefix: &str, count: usize, time: &str) -> String {
    (0..count).map(|i| format!("SET {prefix}{i} {time}\n")).collect()
}
