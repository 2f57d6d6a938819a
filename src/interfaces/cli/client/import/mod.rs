//! `ztick job import`: every row is checked before the first is sent.

use std::{
    collections::HashMap,
    error::Error,
    io::{self, IsTerminal, Write},
    path::Path,
    process::ExitCode,
};

use serde::Deserialize;

use super::{
    Options,
    connection::{Connection, Failure, PIPELINED},
    payload_option, quoted, rows, write_id_option,
};
use crate::{
    application::{Condition, ports::Clock},
    domain::{GivenTime, Invalid, NewJob, Status, Timestamp, duration, excerpt},
    infrastructure::clock::SystemClock,
    interfaces::{
        cli::{Outcome, read_input},
        json,
    },
};

const LISTED_PROBLEMS: usize = 20;

pub const EXAMPLES: &str = r#"A row has the fields of an HTTP job, as CSV with a header, as JSON Lines, or as `ztick job list --json` writes them:
  id,time,payload
  mail.42,2030-04-10 09:00,ada

  {"id":"mail.42","execution":"+1h","payload":"ada"}"#;

/// A job, and the number of its line.
type Row = (NewJob, usize);

/// What an export says of a job, beside what it was set with.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Marks {
    status: Option<String>,
    from_file: Option<bool>,
}

pub fn run(options: &Options, file: &Path, condition: Condition) -> Outcome {
    let (name, text) = read_input(file)?;
    let (rows, skipped) = check(&name, &text, condition)?;

    let mut connection = Connection::to_leader(options)?;
    // A namespace is a prefix, so it holds every id if it holds the first and the last.
    let ends =
        [rows.iter().min_by_key(|(new, _)| &new.job.id), rows.iter().max_by_key(|(new, _)| &new.job.id)];
    for (new, line) in ends.into_iter().flatten() {
        match connection.ask(&format!("GET {}", quoted(&new.job.id))) {
            Ok(_) | Err(Failure::NotFound) => {}
            Err(failure) => fail!("{name}, line {line}: {failure}\nnothing was stored"),
        }
    }

    let result = store(&mut connection, options, &rows, &name, condition);
    show_progress("\x1b[K");
    let (count, jobs) = (result?, |count: usize| format!("{count} job{}", if count == 1 { "" } else { "s" }));
    let others = [
        ("skipped", "skipped", "marked as finished or as from a file", skipped),
        ("kept", "left", "alone, as --if says", rows.len() - count),
    ];
    let others = others.into_iter().filter(|(.., count)| *count > 0);
    let summary = if options.json {
        format!(
            r#"{{"count":{count}{}}}"#,
            others.map(|(name, .., count)| format!(r#","{name}":{count}"#)).collect::<String>()
        )
    } else {
        format!(
            "imported {}{}",
            jobs(count),
            others.map(|(_, verb, why, count)| format!("; {verb} {} {why}", jobs(count))).collect::<String>()
        )
    };
    writeln!(io::stdout(), "{summary}")?;
    Ok(ExitCode::SUCCESS)
}

/// `None` for a row that is marked as finished, or as from a file.
fn read_row(json: &str, condition: Condition, now: Timestamp) -> Result<Option<NewJob>, Invalid> {
    let Marks { status, from_file } = serde_json::from_str(json).unwrap_or_default();
    if matches!(
        status.as_deref().map(Status::parse).transpose().map_err(|why| why.about("status"))?,
        Some(Status::Executed | Status::Failed)
    ) || from_file == Some(true)
    {
        return Ok(None);
    }
    let new = json::read_job_with_id(json, now)?;
    condition.check(&new, |_| new.fixed_time(now).is_none()).map(|()| Some(new))
}

/// Also returns how many rows are skipped.
fn check(name: &str, text: &str, condition: Condition) -> Result<(Vec<Row>, usize), String> {
    let (mut rows, mut skipped, mut problems, mut lines_by_id, now) =
        (Vec::new(), 0, Vec::new(), HashMap::new(), SystemClock.now());
    for (line, json) in rows::read(text) {
        let why = match json.map_err(Invalid::value).and_then(|json| read_row(&json, condition, now)) {
            Ok(None) => {
                skipped += 1;
                continue;
            }
            Ok(Some(new)) => match lines_by_id.insert(new.job.id.clone(), line) {
                Some(other) => format!("the id {} is on line {other} too", excerpt(&new.job.id)),
                None => {
                    rows.push((new, line));
                    continue;
                }
            },
            Err(why) => rows::in_own_words(text, why.to_string()),
        };
        problems.push(format!("{name}, line {line}: {why}\n").replace(" at line 1 column", " at column"));
    }
    match problems.len() {
        0 => Ok((rows, skipped)),
        count => {
            let listed = problems[..count.min(LISTED_PROBLEMS)].concat();
            Err(format!(
                "{listed}{}nothing was stored",
                if count > 1 || !rows.is_empty() {
                    format!("{count} of {} rows cannot be imported; ", count + rows.len())
                } else {
                    String::new()
                }
            ))
        }
    }
}

/// Returns how many the daemon has taken.
fn store(
    connection: &mut Connection,
    options: &Options,
    rows: &[Row],
    name: &str,
    condition: Condition,
) -> Result<usize, Box<dyn Error>> {
    let mut stored = 0;
    for group in rows.chunks(PIPELINED) {
        show_progress(&format!("stored {stored} of {} jobs ({}%)", rows.len(), 100 * stored / rows.len()));
        let lines: Vec<_> = group.iter().map(|(new, _)| set_line(new, condition)).collect();
        let mut failure = None;
        for ((_, line), reply) in group.iter().zip(connection.set(options, &lines)) {
            match reply {
                Ok(_) => stored += 1,
                Err(Failure::Refused { code, .. })
                    if code == "conflict" && matches!(condition, Condition::Absent | Condition::Finished) => {
                }
                Err(why) => _ = failure.get_or_insert((*line, why)),
            }
        }
        if let Some((line, why)) = failure {
            let state = format!(
                "{stored} of {} jobs are known to be stored, all before that line among them",
                rows.len()
            );
            fail!("{name}, line {line}: {why}\n{state}");
        }
    }
    Ok(stored)
}

fn set_line(new: &NewJob, condition: Condition) -> String {
    let job = &new.job;
    // The daemon must see how a recurring job's time was given, since only a fixed one moves the job.
    let time = match new.time {
        _ if !new.repeats() => job.time.to_string(),
        GivenTime::Fixed(time) => time.to_string(),
        GivenTime::After(delay) => format!("+{}", duration::format(delay)),
    };
    let mut line = format!("SET {} {time}", quoted(&job.id));
    line.extend(job.view().payload().map(payload_option));
    line.extend(job.view().options().map(|(name, value)| format!(" {name}={}", quoted(&value))));
    line.extend(job.view().is_paused().then_some(" paused=true"));
    line.extend(new.ends_pause.then_some(" paused=false"));
    line.extend(condition.name().map(|name| format!(" if={name}")));
    line + &write_id_option()
}

/// Over the last such line, and only on a terminal.
fn show_progress(text: &str) {
    if io::stderr().is_terminal() {
        let _ = write!(io::stderr(), "\r{text}");
    }
}
