//! `ztick job import`: every row is checked before the first is sent.

use std::{
    collections::HashMap,
    error::Error,
    fs,
    io::{self, IsTerminal, Read, Write},
    path::Path,
    process::ExitCode,
};

use super::{
    Options,
    connection::{Connection, Failure},
    payload_option, quoted,
};
use crate::{
    application::ports::Clock,
    domain::{Invalid, Job, Recurrence, excerpt},
    infrastructure::clock::SystemClock,
    interfaces::{cli::Outcome, json, text_file},
};

/// Rows that are sent before their replies are read: as many as a daemon takes without being read from.
const PIPELINED_ROWS: usize = 1024;
const LISTED_PROBLEMS: usize = 20;

/// A job, and the number of its line.
type Row = (Job, usize);

pub fn run(options: &Options, file: &Path) -> Outcome {
    let is_stdin = file == Path::new("-");
    let name = if is_stdin { "standard input".into() } else { file.display().to_string() };
    let mut bytes = Vec::new();
    let read = if is_stdin { io::stdin().read_to_end(&mut bytes).map(|_| bytes) } else { fs::read(file) };
    let bytes = read.map_err(|error| format!("cannot read {name}: {error}"))?;
    let rows = check(&name, &text_file::decode(&bytes).map_err(|error| format!("{name}: {error}"))?)?;

    let mut connection = Connection::to_leader(options)?;
    // A namespace is a prefix, so it holds every id if it holds the first and the last.
    let ends = [rows.iter().min_by_key(|(job, _)| &job.id), rows.iter().max_by_key(|(job, _)| &job.id)];
    for (job, line) in ends.into_iter().flatten() {
        match connection.ask(&format!("GET {}", quoted(&job.id))) {
            Ok(_) | Err(Failure::NotFound) => {}
            Err(failure) => return Err(format!("{name}, line {line}: {failure}\nnothing was stored").into()),
        }
    }

    let result = store(&mut connection, &rows, &name);
    show_progress("\x1b[K");
    result?;
    let count = rows.len();
    let noun = if count == 1 { "job" } else { "jobs" };
    let summary =
        if options.json { format!(r#"{{"count":{count}}}"#) } else { format!("imported {count} {noun}") };
    writeln!(io::stdout(), "{summary}")?;
    Ok(ExitCode::SUCCESS)
}

fn check(name: &str, text: &str) -> Result<Vec<Row>, String> {
    if text.trim_start().starts_with('[') {
        return Err(format!(
            "{name}, line 1: expected one job to a line, not an array; convert it with jq -c '.[]'"
        ));
    }
    let (mut rows, mut problems, mut lines_by_id, now) =
        (Vec::new(), Vec::new(), HashMap::new(), SystemClock.now());
    // Files that were joined may have a byte-order mark on any line.
    let lines = text.split('\n').map(|row| row.trim_start_matches('\u{feff}').trim()).zip(1..);
    for (row, line) in lines.filter(|(row, _)| !row.is_empty()) {
        let job =
            json::read_job_with_id(row, now).and_then(|job| match lines_by_id.insert(job.id.clone(), line) {
                Some(other) => {
                    Err(Invalid::value(format!("the id {} is on line {other} too", excerpt(&job.id))))
                }
                None => Ok(job),
            });
        match job {
            Ok(job) => rows.push((job, line)),
            Err(why) => problems
                .push(format!("{name}, line {line}: {why}\n").replace(" at line 1 column", " at column")),
        }
    }
    match problems.len() {
        0 => Ok(rows),
        count => {
            let listed = problems[..count.min(LISTED_PROBLEMS)].concat();
            Err(format!(
                "{listed}{count} of {} rows cannot be imported; nothing was stored",
                count + rows.len()
            ))
        }
    }
}

fn store(connection: &mut Connection, rows: &[Row], name: &str) -> Result<(), Box<dyn Error>> {
    let mut stored = 0;
    for group in rows.chunks(PIPELINED_ROWS) {
        show_progress(&format!("stored {stored} of {} jobs ({}%)", rows.len(), 100 * stored / rows.len()));
        let mut failure =
            connection.send(group.iter().map(|(job, _)| set_line(job))).err().map(|why| (group[0].1, why));
        for (_, line) in group {
            if failure.as_ref().is_some_and(|(_, why)| matches!(why, Failure::Unreachable(_))) {
                break;
            }
            match connection.reply() {
                Ok(_) => stored += 1,
                Err(why) => _ = failure.get_or_insert((*line, why)),
            }
        }
        if let Some((line, why)) = failure {
            let state = format!(
                "{stored} of {} jobs are known to be stored, all before that line among them",
                rows.len()
            );
            return Err(format!("{name}, line {line}: {why}\n{state}").into());
        }
    }
    Ok(())
}

fn set_line(job: &Job) -> String {
    let mut line = format!("SET {} {}", quoted(&job.id), job.time);
    line.extend(job.view().payload().map(payload_option));
    let options = job.view().recurrence().into_iter().flat_map(Recurrence::options);
    line.extend(options.map(|(name, value)| format!(" {name}={}", quoted(&value))));
    line
}

/// Over the last such line, and only on a terminal.
fn show_progress(text: &str) {
    if io::stderr().is_terminal() {
        let _ = write!(io::stderr(), "\r{text}");
    }
}
