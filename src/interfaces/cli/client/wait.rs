//! `ztick job wait`.

use std::{
    io::{self, Write},
    process::ExitCode,
    thread,
    time::Duration,
};

use serde_json::{Value, value::RawValue};

use super::{
    Options,
    bar::Bar,
    connection::{CLIENT_REPLY_TIMEOUT, Connection, Failure},
    job_view::{Job, explain, print},
    quoted_id,
};
use crate::{
    application::ports::Clock,
    domain::{duration, excerpt, terminal},
    infrastructure::clock::SystemClock,
    interfaces::cli::{Outcome, tell},
};

/// The daemon announces only the end of a run, so the job's progress and why it waits are looked at this often.
const LOOK_PAUSE: Duration = Duration::from_secs(1);
/// Between tries at a daemon that has gone, and between looks at a cancelled attempt that has yet to end.
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// It outlasts a restart or a failover, though not a daemon that is absent to begin with.
#[allow(clippy::disallowed_methods, reason = "nothing announces that a daemon is back")]
pub fn run(options: &Options, id: &str, timeout: Option<Duration>, prints_result: bool) -> Outcome {
    let (word, start) = (quoted_id(id)?, SystemClock.monotonic());
    let (mut connection, mut last_seen) = (Ok::<_, Failure>(Connection::to_leader(options)?), start);
    let (mut told, mut bar, mut wait) = (None, Bar::default(), Duration::ZERO);
    loop {
        let command = format!("WAIT {word} wait={}ms", wait.as_millis());
        connection = match connection.and_then(|mut connection| Ok((connection.ask(&command)?, connection))) {
            Ok((json, connection)) => {
                let job: Job = serde_json::from_str(&json)?;
                bar.draw(job.running.as_ref().and_then(|running| parts_of(running.progress.as_deref()?)));
                if job.never_ends() && timeout.is_none() {
                    fail!("the job {} repeats without an end, so it never finishes", excerpt(id));
                }
                match (&*job.status, &job.running) {
                    ("executed" | "failed", None) => return conclude(options, &job, &json, prints_result),
                    ("executed" | "failed", Some(_)) => thread::sleep(RETRY_PAUSE),
                    _ => {}
                }
                // Other causes pass without anybody's help.
                let cause = job
                    .waiting
                    .filter(|cause| ["no_rule", "no_worker", "paused", "held"].contains(&cause.as_str()));
                if let Some(cause) = cause.filter(|cause| told.as_ref() != Some(cause)) {
                    tell(&format!("ztick: the job {} waits ({})", excerpt(id), explain(&cause)));
                    told = Some(cause);
                }
                last_seen = SystemClock.monotonic();
                Ok(connection)
            }
            Err(failure)
                if failure.may_pass() && SystemClock.monotonic() < last_seen + CLIENT_REPLY_TIMEOUT =>
            {
                thread::sleep(RETRY_PAUSE);
                Connection::to_leader(options)
            }
            Err(failure) => return Err(failure.naming("job", id)),
        };
        let left = timeout.map(|timeout| timeout.saturating_sub(SystemClock.monotonic() - start));
        if let (Some(Duration::ZERO), Some(timeout)) = (left, timeout) {
            fail!("the job {} has not finished within {}", excerpt(id), duration::format(timeout));
        }
        wait = LOOK_PAUSE.min(left.unwrap_or(LOOK_PAUSE)).max(Duration::from_millis(1));
    }
}

fn conclude(options: &Options, job: &Job, json: &str, prints_result: bool) -> Outcome {
    // The status must tell of the job, even if nobody reads the rest.
    if !prints_result {
        _ = print(options, json, Job::print_row);
    } else if job.status == "executed" {
        _ = writeln!(io::stdout(), "{}", terminal::json(job.result.as_deref().map_or("null", RawValue::get)));
    }
    if job.status != "executed" {
        fail!(
            "the job {} failed: {}",
            excerpt(&job.id),
            terminal::text(job.error.as_deref().unwrap_or_default())
        );
    }
    Ok(ExitCode::SUCCESS)
}

/// `None` unless the progress has the numbers `done` and `total`.
fn parts_of(progress: &RawValue) -> Option<(f64, f64)> {
    let progress: Value = serde_json::from_str(progress.get()).ok()?;
    progress["done"].as_f64().zip(progress["total"].as_f64())
}
