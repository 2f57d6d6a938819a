//! `ztick batch`.

use std::{
    error::Error,
    io::{self, Write},
    process::ExitCode,
    thread,
    time::Duration,
};

use clap::Subcommand;
use serde::Deserialize;

use super::{
    Options,
    bar::Bar,
    connection::{CLIENT_REPLY_TIMEOUT, Connection, Failure},
    quoted_id,
    table::Table,
};
use crate::{
    application::ports::Clock,
    domain::{duration, excerpt, terminal},
    infrastructure::clock::SystemClock,
    interfaces::cli::Outcome,
};

pub const EXAMPLES: &str = "\
Examples:
  ztick job set shop.row.1 now --batch shop.import.7
  ztick job set shop.report.7 now --needs-batch shop.import.7
  ztick batch wait shop.import.7
  ztick job list --batch shop.import.7 --status failed";

/// Between looks at the counts.
const LOOK_PAUSE: Duration = Duration::from_millis(100);

#[derive(Subcommand)]
pub enum Command {
    /// Show how many members have each status, and the jobs that need the batch
    Get { name: String },
    /// Wait until no member is unfinished; status 1 if any has failed
    Wait {
        name: String,
        /// Give up after this long, with status 1
        #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
        timeout: Option<Duration>,
    },
}

#[derive(Deserialize)]
struct Batch {
    name: String,
    planned: u64,
    triggered: u64,
    executed: u64,
    failed: u64,
    #[serde(default)]
    stopping: u64,
    needed_by: Vec<String>,
}

pub fn run(command: Command, options: &Options) -> Outcome {
    match command {
        Command::Get { name } => {
            let command = format!("BATCH {}", quoted_id(&name)?);
            let json = Connection::to_leader(options)?.ask(&command).map_err(|it| naming(it, &name))?;
            print(options, &json)
        }
        Command::Wait { name, timeout } => wait(options, &name, timeout),
    }
}

/// It outlasts a restart or a failover, though not a daemon that is absent to begin with.
#[allow(clippy::disallowed_methods, reason = "nothing announces a batch's progress")]
fn wait(options: &Options, name: &str, timeout: Option<Duration>) -> Outcome {
    let (command, start) = (format!("BATCH {}", quoted_id(name)?), SystemClock.monotonic());
    let (mut connection, mut last_seen) = (Ok::<_, Failure>(Connection::to_leader(options)?), start);
    let mut bar = Bar::default();
    loop {
        connection = match connection.and_then(|mut connection| Ok((connection.ask(&command)?, connection))) {
            Ok((json, connection)) => {
                let Batch { planned, triggered, executed, failed, stopping, .. } =
                    serde_json::from_str(&json)?;
                let (unfinished, finished) = (planned + triggered, executed + failed);
                if unfinished + stopping == 0 {
                    drop(bar);
                    // The status must tell of the batch, even if nobody reads the rest.
                    _ = print(options, &json);
                    if failed > 0 {
                        fail!("{failed} of the {finished} jobs in the batch {} failed", excerpt(name));
                    }
                    return Ok(ExitCode::SUCCESS);
                }
                bar.draw(Some((finished as f64, (finished + unfinished) as f64)));
                last_seen = SystemClock.monotonic();
                Ok(connection)
            }
            Err(failure)
                if failure.may_pass() && SystemClock.monotonic() < last_seen + CLIENT_REPLY_TIMEOUT =>
            {
                Connection::to_leader(options)
            }
            Err(failure) => return Err(naming(failure, name)),
        };
        if let Some(timeout) = timeout.filter(|timeout| SystemClock.monotonic() - start >= *timeout) {
            fail!("the batch {} has not finished within {}", excerpt(name), duration::format(timeout));
        }
        thread::sleep(LOOK_PAUSE);
    }
}

fn print(options: &Options, json: &str) -> Outcome {
    if options.json {
        writeln!(io::stdout(), "{}", terminal::json(json))?;
        return Ok(ExitCode::SUCCESS);
    }
    let Batch { name, planned, triggered, executed, failed, needed_by, .. } = serde_json::from_str(json)?;
    let mut table = Table::default();
    table.row(["BATCH", "PLANNED", "TRIGGERED", "EXECUTED", "FAILED", "NEEDED BY"].map(String::from))?;
    let counts = [planned, triggered, executed, failed].map(|count| count.to_string());
    table.row([name].into_iter().chain(counts).chain([needed_by.join(", ")]))?;
    table.finish()?;
    Ok(ExitCode::SUCCESS)
}

fn naming(failure: Failure, name: &str) -> Box<dyn Error> {
    match failure {
        Failure::NotFound => format!("no job is in the batch {}", excerpt(name)).into(),
        other => other.into(),
    }
}
