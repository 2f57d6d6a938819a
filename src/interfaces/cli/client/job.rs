//! `ztick job`.

use std::{path::PathBuf, process::ExitCode, time::Duration};

use clap::{ArgGroup, Args, Subcommand};

use super::{
    Options,
    actions::Act,
    connection::{Connection, Failure},
    history::entries_of,
    import,
    job_view::{HEADS, Job, print},
    logs,
    many::Filter,
    option_args::OptionArgs,
    payload_option, print_listing, quoted, quoted_id, wait, warn, write_id_option,
};
use crate::{
    application::{Condition, ports::Clock},
    domain::{Id, JobInput, Timestamp, duration, excerpt},
    infrastructure::clock::SystemClock,
    interfaces::{cli::Outcome, json},
};

pub const EXAMPLES: &str = "\
Examples:
  ztick job set mail.42 +90s --payload ada@example.com
  ztick job set report.daily --cron '0 9 * * MON-FRI' --tz Europe/Paris
  ztick job list --failing --since 1h
  ztick job retry --prefix mail. --since 2h
  ztick job logs backup.db --follow
  ztick job wait mail.42 --timeout 5m";

#[derive(Subcommand)]
pub enum Command {
    /// Schedule a job. One that repeats keeps its next time when it is set again
    #[command(after_help = EXAMPLES)]
    Set(Box<Set>),
    /// Show a job with its payload, attempts and output
    Get { id: String },
    /// Print the output of the running attempt, or else of the last one
    Logs {
        id: String,
        /// Go on printing until the attempt ends; wait for the first one if need be
        #[arg(long, short)]
        follow: bool,
    },
    /// List jobs, in id order unless another is given
    List {
        /// Only ids that start with this
        prefix: Option<String>,
        #[command(flatten)]
        filter: Filter,
        /// Planned jobs by when they are due, or jobs by when they last ran; 100 unless --limit says otherwise
        #[arg(long, ignore_case = true, value_parser = ["next", "recent"])]
        order: Option<String>,
        /// Only ids after this one
        #[arg(long, value_name = "ID", conflicts_with = "order")]
        after: Option<String>,
        /// With --json: show the jobs' results too
        #[arg(long)]
        results: bool,
    },
    #[command(flatten)]
    Act(Act),
    /// Wait for a job to finish; status 0 if it is executed, 1 if it fails
    Wait {
        id: String,
        /// Give up after this long, with status 1
        #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
        timeout: Option<Duration>,
        /// Print what its worker has returned, as JSON, instead of the job
        #[arg(long)]
        result: bool,
    },
    /// Schedule the jobs of a CSV or JSON file, once every row has been checked
    #[command(after_help = import::EXAMPLES)]
    Import {
        /// The file, or - for standard input
        file: PathBuf,
        #[command(flatten)]
        only: Only,
    },
}

#[derive(Args)]
pub struct Only {
    /// Set a job only if its id is absent, if it has changed, if it has finished, if it is still only planned, or always [default: changed for a job that repeats]
    #[arg(long = "if", value_name = "CONDITION", ignore_case = true, value_parser = Condition::ALL.map(|it| it.name().unwrap_or_default()))]
    condition: Option<String>,
}

#[derive(Args)]
#[command(group(ArgGroup::new("rhythm").args(["every", "cron"])))]
pub struct Set {
    id: String,
    /// As in +90s, now, 2030-04-10T12:00:00Z or '2030-04-10 14:00[Europe/Paris]'; UTC unless it says otherwise
    #[arg(required_unless_present_any = ["every", "cron"], num_args = 1..=4)]
    time: Vec<String>,
    /// A text for the runner
    #[arg(long, value_name = "TEXT", conflicts_with = "payload_json", allow_hyphen_values = true)]
    payload: Option<String>,
    /// Any JSON value for the runner
    #[arg(long, value_name = "JSON", allow_hyphen_values = true)]
    payload_json: Option<String>,
    #[command(flatten)]
    options: OptionArgs<false>,
    #[command(flatten)]
    only: Only,
}

pub fn run(command: Command, options: &Options) -> Outcome {
    match command {
        Command::Set(set) => set.run(options),
        Command::Act(act) => act.run(options),
        Command::Logs { id, follow } => logs::run(options, &id, follow),
        Command::Get { id } => get(options, &id),
        Command::List { results: true, .. } if !options.json => Err("--results goes only with --json".into()),
        Command::List { prefix, filter, order, after, results } => {
            let prefix = quoted(&Id::parse_pattern(&prefix.unwrap_or_default())?);
            let order = order.map(|order| format!(" order={order}")).unwrap_or_default();
            let after =
                after.map_or(Ok(String::new()), |id| quoted_id(&id).map(|id| format!(" after={id}")))?;
            let query =
                format!("QUERY {prefix} format=json{}{order}{after} results={results}", filter.words());
            let cells = |row: &str| serde_json::from_str(row).map(|job: Job| job.cells());
            print_listing(options, &query, (HEADS, "no jobs"), cells)
        }
        Command::Wait { id, timeout, result } => wait::run(options, &id, timeout, result),
        Command::Import { file, only } => import::run(
            options,
            &file,
            only.condition.as_deref().map_or(Ok(Condition::Usual), Condition::parse)?,
        ),
    }
}

fn get(options: &Options, id: &str) -> Outcome {
    let (show, mut connection) = (format!("SHOW {}", quoted_id(id)?), Connection::to_leader(options)?);
    let json = match connection.ask(&show) {
        Err(Failure::NotFound) => {
            let last = entries_of(&mut connection, id, "event=attempt,missed,removed limit=1").pop();
            let past = last.map(|entry| {
                format!("; `ztick history` has its past, which ends with: {}", entry.sentence())
            });
            fail!("{}{}", Failure::NotFound.naming("job", id), past.unwrap_or_default());
        }
        reply => reply?,
    };
    // Its own attempts are only the last ten since it was set, so a failure soon drops out of them.
    let failures = if options.json {
        Vec::new()
    } else {
        entries_of(&mut connection, id, "event=attempt failed=true limit=10")
    };
    print(options, &json, |job| job.print_all(&json, &failures))
}

impl Set {
    /// Shows the job after it.
    fn run(&self, options: &Options) -> Outcome {
        let (line, mut connection) = (self.line()?, Connection::to_leader(options)?);
        let show = format!("SHOW {}", quoted_id(&self.id)?);
        connection.set(options, &[line]).pop().expect("each request has a reply")?;
        // The change is stored, even if the job or the daemon has gone since.
        let shown = connection.ask(&show);
        if matches!(shown, Err(Failure::NotFound)) && self.options.get("until").is_some() {
            warn("no job is set, since --until leaves it no occurrence");
        }
        let Ok(json) = shown else { return Ok(ExitCode::SUCCESS) };
        let job: Job = serde_json::from_str(&json)?;
        if job.rule == Some(None) {
            warn(&format!(
                "no rule matches {}, so it waits until one does; see `ztick rule set --help`",
                excerpt(&self.id)
            ));
        }
        if self.first_occurrence().is_some_and(|first| first.0 != job.execution && first > SystemClock.now())
        {
            warn(
                "the job keeps its next time, since the given one is on its schedule; to start it then, give --if always",
            );
        }
        print(options, &json, Job::print_row)
    }

    /// Of a recurring job that is given a fixed time.
    fn first_occurrence(&self) -> Option<Timestamp> {
        let (mut input, now) = (JobInput::default(), SystemClock.now());
        self.options.0.iter().try_for_each(|(option, value)| input.set(option.name, value)).ok()?;
        let time = input.time(&self.time.join(" "), now).ok()?;
        let new = input.job(Id::default(), time, None, now).ok()?;
        (new.repeats() && new.fixed_time(now) > Some(now)).then_some(new.job.time)
    }

    fn line(&self) -> Result<String, Box<dyn std::error::Error>> {
        let time = if self.time.is_empty() { "now".into() } else { self.time.join(" ") };
        let mut line = format!("SET {} {}", quoted_id(&self.id)?, quoted(&time));
        let text = self.payload.as_deref().map(json::text_payload);
        let payload = text.or(self.payload_json.as_deref().map(json::read_payload)).transpose()?;
        line.extend(payload.as_ref().map(payload_option));
        line.extend(
            self.options.0.iter().map(|(option, value)| format!(" {}={}", option.name, quoted(value))),
        );
        line.extend(self.only.condition.as_ref().map(|condition| format!(" if={condition}")));
        Ok(line + &write_id_option())
    }
}
