//! `ztick job`.

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    thread,
    time::Duration,
};

use clap::{Args, Subcommand, builder::PossibleValuesParser};

use super::{
    Options,
    connection::{CLIENT_REPLY_TIMEOUT, Connection, Failure},
    import,
    job_view::{HEADS, Job},
    payload_option, print_listing, quoted, quoted_id,
};
use crate::{
    application::ports::Clock,
    domain::{Id, Status, duration, excerpt, terminal},
    infrastructure::clock::SystemClock,
    interfaces::{cli::Outcome, json},
};

pub const EXAMPLES: &str = "\
Examples:
  ztick job set mail.42 +90s --payload ada@example.com
  ztick job set report.daily --cron '0 9 * * MON-FRI' --tz Europe/Paris
  ztick job list mail. --status failed
  ztick job wait mail.42 --timeout 5m";

#[derive(Subcommand)]
pub enum Command {
    /// Schedule a job, replacing any of that id
    #[command(after_help = EXAMPLES)]
    Set(Set),
    /// Show a job with its payload, attempts and output
    Get { id: String },
    /// List jobs in id order
    List {
        /// Only ids that start with this
        prefix: Option<String>,
        /// Only jobs with this status
        #[arg(long, ignore_case = true, value_parser = PossibleValuesParser::new(Status::ALL.map(Status::name)))]
        status: Option<String>,
    },
    /// Make a job due now
    Run { id: String },
    /// Remove a job
    Remove { id: String },
    /// Wait for a job to finish; status 0 if it is executed, 1 if it fails
    Wait {
        id: String,
        /// Give up after this long, with status 1
        #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
        timeout: Option<Duration>,
    },
    /// Schedule the jobs of a JSON Lines file, once every row has been checked
    #[command(
        after_help = "A row has the fields of an HTTP job:\n  {\"id\":\"mail.42\",\"execution\":\"+1h\",\"payload\":\"ada\"}"
    )]
    Import {
        /// The file, or - for standard input
        file: PathBuf,
    },
}

#[derive(Args)]
pub struct Set {
    id: String,
    /// As in +90s, now, 2030-04-10T12:00:00Z or '2030-04-10 14:00[Europe/Paris]'; UTC unless it says otherwise
    #[arg(required_unless_present_any = ["every", "cron"], num_args = 1..=2)]
    time: Vec<String>,
    /// A text for the runner
    #[arg(long, value_name = "TEXT", conflicts_with = "payload_json", allow_hyphen_values = true)]
    payload: Option<String>,
    /// Any JSON value for the runner
    #[arg(long, value_name = "JSON", allow_hyphen_values = true)]
    payload_json: Option<String>,
    /// Repeat at this interval
    #[arg(long, value_name = "DURATION", conflicts_with = "cron")]
    every: Option<String>,
    /// Repeat on this cron expression
    #[arg(long, value_name = "EXPR")]
    cron: Option<String>,
    /// The zone of the cron expression [default: UTC]
    #[arg(long, value_name = "ZONE", requires = "cron")]
    tz: Option<String>,
    /// No repeat after this time
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
    /// Refuse if the id exists
    #[arg(long)]
    if_absent: bool,
}

pub fn run(command: Command, options: &Options) -> Outcome {
    match command {
        Command::Set(set) => change(options, &set.id, &set.line()?),
        Command::Run { id } => change(options, &id, &format!("RUN {}", quoted_id(&id)?)),
        Command::Get { id } => {
            let json = ask_about(options, "SHOW", &id)?;
            print(options, &json, Job::print_all)
        }
        Command::Remove { id } => ask_about(options, "REMOVE", &id).map(|_| ExitCode::SUCCESS),
        Command::List { prefix, status } => {
            let prefix = quoted(&Id::parse_pattern(&prefix.unwrap_or_default())?);
            let status = status.map(|status| format!(" status={status}")).unwrap_or_default();
            let cells = |row: &str| serde_json::from_str(row).map(|job: Job| job.cells());
            print_listing(options, &format!("QUERY {prefix} format=json{status}"), (HEADS, "no jobs"), cells)
        }
        Command::Wait { id, timeout } => wait(options, &id, timeout),
        Command::Import { file } => import::run(options, &file),
    }
}

impl Set {
    fn line(&self) -> Result<String, Box<dyn std::error::Error>> {
        let time = if self.time.is_empty() { "now".into() } else { self.time.join(" ") };
        let mut line = format!("SET {} {}", quoted_id(&self.id)?, quoted(&time));
        let text = self.payload.as_deref().map(json::text_payload);
        let payload = text.or(self.payload_json.as_deref().map(json::read_payload)).transpose()?;
        line.extend(payload.as_ref().map(payload_option));
        for (name, value) in
            [("every", &self.every), ("cron", &self.cron), ("tz", &self.tz), ("until", &self.until)]
        {
            line.extend(value.as_ref().map(|value| format!(" {name}={}", quoted(value))));
        }
        Ok(line + if self.if_absent { " if=absent" } else { "" })
    }
}

fn ask_about(options: &Options, verb: &str, id: &str) -> Result<String, Box<dyn std::error::Error>> {
    let command = format!("{verb} {}", quoted_id(id)?);
    Connection::to_leader(options)?.ask(&command).map_err(|failure| failure.naming("job", id))
}

/// Makes a change, and shows the job after it.
fn change(options: &Options, id: &str, command: &str) -> Outcome {
    let mut connection = Connection::to_leader(options)?;
    connection.send([command, &format!("SHOW {}", quoted_id(id)?)])?;
    connection.reply().map_err(|failure| failure.naming("job", id))?;
    // The change is stored, even if the job or the daemon has gone since.
    connection.reply().map_or(Ok(ExitCode::SUCCESS), |json| print(options, &json, Job::print_row))
}

fn print(options: &Options, json: &str, as_text: fn(&Job) -> io::Result<()>) -> Outcome {
    if options.json {
        writeln!(io::stdout(), "{}", terminal::json(json))?;
    } else {
        as_text(&serde_json::from_str(json)?)?;
    }
    Ok(ExitCode::SUCCESS)
}

/// It outlasts a restart or a failover, though not a daemon that is absent to begin with.
#[allow(clippy::disallowed_methods, reason = "the protocol has no way to be told")]
fn wait(options: &Options, id: &str, timeout: Option<Duration>) -> Outcome {
    let (show, start) = (format!("SHOW {}", quoted_id(id)?), SystemClock.monotonic());
    let (mut connection, mut last_seen) = (Ok::<_, Failure>(Connection::to_leader(options)?), start);
    loop {
        let waited = SystemClock.monotonic() - start;
        connection = match connection.and_then(|mut connection| Ok((connection.ask(&show)?, connection))) {
            Ok((json, connection)) => {
                let job: Job = serde_json::from_str(&json)?;
                if job.never_ends() && timeout.is_none() {
                    return Err(format!(
                        "the job {} repeats without an end, so it never finishes",
                        excerpt(id)
                    )
                    .into());
                }
                if let status @ ("executed" | "failed") = &*job.status {
                    // The status must tell of the job, even if nobody reads the rest.
                    let _ = print(options, &json, Job::print_row);
                    let cause = terminal::text(job.error.as_deref().unwrap_or_default());
                    let failure = || format!("the job {} failed: {cause}", excerpt(id)).into();
                    return if status == "executed" { Ok(ExitCode::SUCCESS) } else { Err(failure()) };
                }
                last_seen = start + waited;
                Ok(connection)
            }
            Err(failure) if failure.may_pass() && start + waited < last_seen + CLIENT_REPLY_TIMEOUT => {
                Connection::to_leader(options)
            }
            Err(failure) => return Err(failure.naming("job", id)),
        };
        if let Some(timeout) = timeout.filter(|timeout| waited >= *timeout) {
            return Err(format!(
                "the job {} has not finished within {}",
                excerpt(id),
                duration::format(timeout)
            )
            .into());
        }
        thread::sleep((waited / 10).clamp(Duration::from_millis(5), Duration::from_millis(200)));
    }
}
