//! `ztick job import`: every row is checked before the first is sent.

mod cells;
mod checked;
mod lines;
pub mod rows;
mod table;

use std::{
    error::Error,
    io::{self, IsTerminal, Write},
    path::Path,
    process::ExitCode,
};

use self::checked::{Checked, Row};
use super::{
    Options,
    connection::{Connection, Failure, PIPELINED},
    quoted,
};
use crate::{
    application::Condition,
    interfaces::cli::{Outcome, open_input},
};

/// Of the commands that are sent at once, beside `PIPELINED`.
const GROUP_BYTES: usize = 4 << 20;

pub const EXAMPLES: &str = r#"A row has the fields of an HTTP job, as CSV with a header, as JSON Lines, or as `ztick job list --json` writes them:
  id,time,payload
  mail.42,2030-04-10 09:00,ada

  {"id":"mail.42","execution":"+1h","payload":"ada"}"#;

pub fn run(options: &Options, file: &Path, condition: Condition) -> Outcome {
    let (name, input) = open_input(file)?;
    let mut checked = Checked::read(&name, input, condition)?;

    let mut connection = Connection::to_leader(options)?;
    // A namespace is a prefix, so it holds every id if it holds the first and the last.
    for (id, line) in checked.ends.iter().flatten() {
        match connection.ask(&format!("GET {}", quoted(id))) {
            Ok(_) | Err(Failure::NotFound) => {}
            Err(failure) => fail!("{name}, line {line}: {failure}\nnothing was stored"),
        }
    }

    let result = store(&mut connection, options, &mut checked, &name, condition);
    show_progress("\x1b[K");
    let (count, jobs) = (result?, |count: usize| format!("{count} job{}", if count == 1 { "" } else { "s" }));
    let others = [
        ("skipped", "skipped", "marked as finished or as from a file", checked.skipped),
        ("kept", "left", "alone, as --if says", checked.count - count),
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

/// Returns how many the daemon has taken.
fn store(
    connection: &mut Connection,
    options: &Options,
    checked: &mut Checked,
    name: &str,
    condition: Condition,
) -> Result<usize, Box<dyn Error>> {
    let (count, mut stored) = (checked.count, 0);
    let mut rows = checked.rows()?.peekable();
    while rows.peek().is_some() {
        show_progress(&format!("stored {stored} of {count} jobs ({}%)", 100 * stored / count));
        let (mut lines, mut commands, mut bytes) = (Vec::new(), Vec::new(), 0);
        while let Some(row) = rows.next_if(|_| commands.len() < PIPELINED && bytes < GROUP_BYTES) {
            let Row { line, command, .. } = row?;
            bytes += command.len();
            lines.push(line);
            commands.push(command);
        }
        let mut failure = None;
        for (line, reply) in lines.iter().zip(connection.set(options, &commands)) {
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
                "{stored} of {count} jobs are known to be stored: all before that line, and perhaps some after it"
            );
            fail!("{name}, line {line}: {why}\n{state}");
        }
    }
    Ok(stored)
}

/// Over the last such line, and only on a terminal.
fn show_progress(text: &str) {
    if io::stderr().is_terminal() {
        let _ = write!(io::stderr(), "\r{text}");
    }
}
