//! `ztick job cancel`, `retry` and `remove`: of the jobs that are named, or of all that a filter matches.

use std::{
    error::Error,
    io::{self, IsTerminal, Write},
    process::ExitCode,
};

use clap::{ArgGroup, Args, builder::PossibleValuesParser};

use super::{
    Options,
    connection::{Connection, Failure, PIPELINED},
    job_view::{Job, Rows},
    quoted, quoted_id, warn,
};
use crate::{
    application::BulkAction,
    domain::{Id, RunError, Status, excerpt},
    interfaces::cli::{Outcome, tell},
};

#[derive(Args)]
pub struct Filter {
    /// Only the members of this batch
    #[arg(long, value_name = "NAME")]
    batch: Option<String>,
    /// Only the jobs that this rule matches
    #[arg(long, value_name = "ID")]
    rule: Option<String>,
    /// Only jobs with this status
    #[arg(long, ignore_case = true, value_parser = PossibleValuesParser::new(Status::ALL.map(Status::name)))]
    status: Option<String>,
    /// Only jobs whose last attempt or run failed: failed, retrying and recurring ones
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    failing: Option<bool>,
    /// Only jobs whose last run was cancelled; a retry takes those only with this
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    cancelled: Option<bool>,
    /// Only jobs that repeat
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    recurring: Option<bool>,
    /// Only jobs that are due, and wait for their rule to start them
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pending: Option<bool>,
    /// Only jobs whose last run ended at this time or later; 2h means two hours ago
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Only jobs whose last run ended before this time
    #[arg(long, value_name = "TIME")]
    before: Option<String>,
    /// Only jobs whose current run was due so long ago and has not ended, whether it waits, is paused or is running
    #[arg(long, value_name = "DURATION")]
    late: Option<String>,
    /// At most so many jobs
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    limit: Option<u64>,
}

#[derive(Args)]
#[command(group(ArgGroup::new("which").args(["ids", "prefix", "all", "batch"]).required(true).multiple(true)))]
pub struct Selection {
    #[arg(
        value_name = "ID",
        conflicts_with_all = ["prefix", "all", "dry_run", "Filter"]
    )]
    ids: Vec<String>,
    /// Instead of ids: all jobs whose id starts with this
    #[arg(long)]
    prefix: Option<String>,
    /// Instead of ids: all jobs
    #[arg(long, conflicts_with = "prefix")]
    all: bool,
    #[command(flatten)]
    filter: Filter,
    /// Only count the jobs
    #[arg(long)]
    dry_run: bool,
    /// Do not ask first; without a terminal, cancel and remove need this
    #[arg(long, short)]
    yes: bool,
}

enum Agreed {
    /// All jobs that match.
    All,
    Only(Vec<String>),
}

impl Filter {
    /// As options of a request, each after a space.
    pub fn words(&self) -> String {
        self.words_with(self.limit)
    }

    fn words_with(&self, limit: Option<u64>) -> String {
        let [failing, cancelled, recurring, pending] =
            [self.failing, self.cancelled, self.recurring, self.pending]
                .map(|flag| flag.map(|flag| flag.to_string()));
        let limit = limit.map(|limit| limit.to_string());
        let options = [
            ("batch", &self.batch),
            ("rule", &self.rule),
            ("status", &self.status),
            ("failing", &failing),
            ("cancelled", &cancelled),
            ("recurring", &recurring),
            ("pending", &pending),
            ("since", &self.since),
            ("before", &self.before),
            ("late", &self.late),
            ("limit", &limit),
        ];
        options
            .iter()
            .filter_map(|(name, value)| Some(format!(" {name}={}", quoted(value.as_ref()?))))
            .collect()
    }
}

/// `words_after` are options for each single job, each after a space.
pub fn run(action: BulkAction, selection: &Selection, words_after: &str, options: &Options) -> Outcome {
    let Selection { ids, prefix, all, filter, dry_run, yes } = selection;
    let prefix = match prefix.as_deref() {
        Some("") => return Err("--prefix is empty; if every job is meant, give --all".into()),
        Some(prefix) => quoted(&Id::parse_pattern(prefix)?),
        None if *all || filter.batch.is_some() => quoted(""),
        None => return each(&action.name().to_uppercase(), ids, words_after, options),
    };
    let (verb, done) = match action {
        BulkAction::Retry => ("Retry", "retried"),
        BulkAction::Cancel => ("Cancel", "cancelled"),
        BulkAction::Remove => ("Remove", "removed"),
    };
    let may_ask = io::stdin().is_terminal();
    if !(*dry_run || *yes || may_ask || action == BulkAction::Retry) {
        fail!(
            "nothing was {done}, since there is no terminal to ask on; give --yes, or count with --dry-run"
        );
    }
    let mut connection = Connection::to_leader(options)?;
    let is_asked = may_ask && !(*dry_run || *yes);
    let agreed = if is_asked { ask(verb, action, &prefix, filter, &mut connection)? } else { Agreed::All };
    let taken = match agreed {
        Agreed::All => {
            let bulk = format!("BULK {} {prefix}{} dry_run={dry_run}", action.name(), filter.words());
            connection.ask_patiently(&bulk)?.parse()?
        }
        Agreed::Only(ids) => change_all(action, &ids, &mut connection)?,
    };
    if options.json {
        writeln!(io::stdout(), r#"{{"count":{taken}}}"#)?;
    } else {
        writeln!(io::stdout(), "{} {}{done}", jobs(taken), if *dry_run { "would be " } else { "" })?;
    }
    Ok(ExitCode::SUCCESS)
}

/// One refusal does not keep the other jobs from their turn.
pub fn each(verb: &str, ids: &[String], words_after: &str, options: &Options) -> Outcome {
    let words = ids.iter().map(|id| quoted_id(id)).collect::<Result<Vec<_>, _>>()?;
    let (mut connection, mut rows, mut status) =
        (Connection::to_leader(options)?, Rows::default(), ExitCode::SUCCESS);
    let mut shown = Vec::new();
    for (id, word) in ids.iter().zip(words) {
        let show = (verb != "REMOVE").then(|| format!("SHOW {word}"));
        connection.send([&format!("{verb} {word}{words_after}")].into_iter().chain(&show))?;
        let (result, job) = (connection.reply(), show.map(|_| connection.reply()));
        match result {
            // The change is stored, even if the job or the daemon has gone since.
            Ok(_) => shown.extend(job.and_then(Result::ok)),
            Err(failure) if failure.may_pass() || ids.len() == 1 => return Err(failure.naming("job", id)),
            Err(failure) => {
                tell(&format!("ztick: {id}: {}", failure.naming("job", id)));
                status = ExitCode::FAILURE;
            }
        }
    }
    // Only now, so that a reader who leaves early does not keep any job from its change.
    for json in shown.iter().filter(|_| verb == "RUN") {
        let job: Job = serde_json::from_str(json)?;
        if job.waiting.as_deref() == Some("paused") {
            warn(&format!(
                "{} or its rule is paused, so it runs only once that is resumed",
                excerpt(&job.id)
            ));
        }
    }
    shown.iter().try_for_each(|json| rows.add(json, options.json))?;
    rows.finish()?;
    Ok(status)
}

/// Asks whether to go on. Jobs that come while the question is open are not changed without a further question.
fn ask(
    verb: &str,
    action: BulkAction,
    prefix: &str,
    filter: &Filter,
    connection: &mut Connection,
) -> Result<Agreed, Box<dyn Error>> {
    let most = filter.limit.map_or(usize::MAX, |limit| limit as usize);
    let (mut ids, _) = matching(action, prefix, filter, connection)?;
    loop {
        ids.truncate(most);
        if !ids.is_empty() && !agrees(&format!("{verb} {}?", jobs(ids.len() as u64)))? {
            return Err("nothing was changed".into());
        }
        let (still, has_needs) = matching(action, prefix, filter, connection)?;
        if !has_needs {
            ids.retain(|id| still.binary_search(id).is_ok());
            return Ok(Agreed::Only(ids));
        }
        // Only a bulk command changes a flow as a whole.
        if still.iter().take(most).all(|id| ids.binary_search(id).is_ok()) {
            return Ok(Agreed::All);
        }
        tell("ztick: more jobs match now");
        ids = still;
    }
}

/// In id order: the jobs that the filter matches and the action applies to, and whether any has needs. `prefix` is quoted.
fn matching(
    action: BulkAction,
    prefix: &str,
    filter: &Filter,
    connection: &mut Connection,
) -> Result<(Vec<String>, bool), Box<dyn Error>> {
    let (mut ids, mut has_needs) = (Vec::new(), false);
    connection.list(&format!("QUERY {prefix} format=json{}", filter.words_with(None)), |row| {
        let job: Job = serde_json::from_str(row)?;
        let error = job.error.as_deref().map(RunError::from_text);
        let is_cancelled = error == Some(RunError::Cancelled);
        let applies = match (action, &*job.status) {
            (BulkAction::Remove, _) => !job.from_file,
            (BulkAction::Cancel, status) => status == "triggered" || status == "planned" && !is_cancelled,
            (BulkAction::Retry, "failed") if filter.cancelled == Some(true) => is_cancelled,
            (BulkAction::Retry, status) => {
                status == "failed" && !error.is_some_and(|error| error.is_cancel())
            }
        };
        has_needs |= applies && job.has_needs();
        ids.extend(applies.then_some(job.id));
        Ok(())
    })?;
    Ok((ids, has_needs))
}

/// Returns how many it has changed. One that has finished or gone at the last moment does not count.
fn change_all(
    action: BulkAction,
    ids: &[String],
    connection: &mut Connection,
) -> Result<u64, Box<dyn Error>> {
    let (verb, mut count) = (action.name().to_uppercase(), 0);
    for ids in ids.chunks(PIPELINED) {
        let commands: Vec<_> = ids.iter().map(|id| format!("{verb} {}", quoted(id))).collect();
        let replies = connection.ask_all(&commands);
        count += replies.iter().flatten().count() as u64;
        let is_about_its_job = |it: &Failure| matches!(it, Failure::NotFound) || it.has_code("conflict");
        let mut failures = replies.into_iter().filter_map(Result::err);
        if let Some(failure) = failures.find(|failure| !is_about_its_job(failure)) {
            fail!("stopped after {}: {failure}", jobs(count));
        }
    }
    Ok(count)
}

fn jobs(count: u64) -> String {
    format!("{count} job{}", if count == 1 { "" } else { "s" })
}

fn agrees(question: &str) -> io::Result<bool> {
    write!(io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(["y", "yes"].contains(&&*answer.trim().to_lowercase()))
}
