//! `ztick rule`.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{Args, Subcommand};
use serde_json::{Map, Value, json};

use super::{
    Options,
    connection::{Connection, Failure},
    print_listing, quoted, quoted_id,
    table::Table,
};
use crate::{
    domain::{Invalid, RuleOptions, Target, terminal},
    interfaces::cli::Outcome,
};

pub const EXAMPLES: &str = "\
Examples:
  ztick rule set backup backup. shell 'tar czf /tmp/etc.tgz /etc'
  ztick rule set mail mail. --retries 5 --rate 10/s http POST https://example.com/mail
  ztick rule pause mail";

const HEADS: [&str; 5] = ["ID", "PATTERN", "STATE", "RUNNER", "OPTIONS"];
/// A runner's fields, in the order of its arguments.
const RUNNER_FIELDS: [&str; 12] = [
    "type",
    "method",
    "url",
    "dsn",
    "command",
    "executable",
    "workflow",
    "exchange",
    "routing_key",
    "key",
    "args",
    "inputs",
];

#[derive(Subcommand)]
pub enum Command {
    /// Say what runs the jobs whose id starts with a pattern
    #[command(after_help = EXAMPLES)]
    Set(Box<Set>),
    /// List the rules
    List,
    /// Remove a rule
    Remove { id: String },
    /// Keep a rule's due jobs waiting
    Pause { id: String },
    /// Let a paused rule go on
    Resume { id: String },
}

#[derive(Args)]
pub struct Set {
    id: String,
    /// The start of the ids of its jobs, without wildcards
    pattern: String,
    /// Further attempts after a failure [default: 0]
    #[arg(long, value_name = "N")]
    retries: Option<u32>,
    /// The wait before the first retry, which then doubles [default: 1s]
    #[arg(long, value_name = "DURATION")]
    backoff: Option<String>,
    /// The longest wait before a retry [default: 1h]
    #[arg(long, value_name = "DURATION")]
    max_backoff: Option<String>,
    /// For each attempt [default: none for processes, else 30s]
    #[arg(long, value_name = "DURATION")]
    timeout: Option<String>,
    /// Attempts at once
    #[arg(long, value_name = "N")]
    concurrency: Option<u32>,
    /// Starts per period, as in 100/s
    #[arg(long)]
    rate: Option<String>,
    /// Fail a run that cannot start within this long of its time
    #[arg(long, value_name = "DURATION")]
    max_late: Option<String>,
    /// at_least_once or at_most_once
    #[arg(long)]
    delivery: Option<String>,
    /// What the runner is handed: json, payload or id
    #[arg(long)]
    body: Option<String>,
    /// A webhook's header, as 'Name: value'; may repeat
    #[arg(long)]
    header: Vec<String>,
    /// The key that signs webhooks, as whsec_<base64>; may repeat
    #[arg(long)]
    secret: Vec<String>,
    /// shell COMMAND | direct PROGRAM ARGS... | http METHOD URL | amqp URL EXCHANGE KEY | redis URL COMMAND KEY |
    /// awf WORKFLOW [--input K=V]...
    #[arg(required = true, trailing_var_arg = true)]
    runner: Vec<String>,
}

pub fn run(command: Command, options: &Options) -> Outcome {
    let (verb, id, rest) = match &command {
        Command::List => return print_listing(options, "LISTRULES format=json", (HEADS, "no rules"), cells),
        Command::Set(set) => ("RULE PUT", &set.id, set.json()?.to_string()),
        Command::Remove { id } => ("REMOVERULE", id, String::new()),
        Command::Pause { id } => ("PAUSE", id, String::new()),
        Command::Resume { id } => ("RESUME", id, String::new()),
    };
    let (line, mut connection) =
        (format!("{verb} {} {rest}", quoted_id(id)?), Connection::to_leader(options)?);
    connection.ask(&line).map_err(|failure: Failure| failure.naming("rule", id))?;
    if matches!(command, Command::Remove { .. }) {
        return Ok(ExitCode::SUCCESS);
    }
    let mut table = Table::default();
    connection.list("LISTRULES format=json", |row| {
        match cells(row)? {
            [found, ..] if found != *id => {}
            _ if options.json => writeln!(io::stdout(), "{}", terminal::json(row))?,
            cells => table.row(HEADS.map(String::from)).and_then(|()| table.row(cells))?,
        }
        Ok(())
    })?;
    table.finish()?;
    Ok(ExitCode::SUCCESS)
}

impl Set {
    fn json(&self) -> Result<Value, Invalid> {
        let (runner, args) = self.runner.split_first().expect("clap requires it");
        if let Err(why) = Target::from_arguments(runner, args.iter().collect()) {
            let has_option = args.iter().any(|word| word.starts_with("--") && word != "--input");
            return Err(if has_option {
                Invalid::value(format!("{why}; options go before the runner"))
            } else {
                why
            });
        }
        let mut checked = RuleOptions::default();
        self.header.iter().try_for_each(|header| checked.set("header", header))?;
        let headers: Map<_, _> =
            checked.headers.into_iter().map(|(name, value)| (name, value.into())).collect();
        // An older daemon takes no array.
        let secret = if self.secret.len() > 1 { json!(self.secret) } else { json!(self.secret.first()) };
        Ok(json!({
            "pattern": self.pattern, "runner": runner, "args": args, "retries": self.retries,
            "backoff": self.backoff, "max_backoff": self.max_backoff, "timeout": self.timeout,
            "concurrency": self.concurrency, "rate": self.rate, "max_late": self.max_late,
            "delivery": self.delivery, "body": self.body, "headers": headers, "secret": secret,
        }))
    }
}

fn cells(row: &str) -> serde_json::Result<[String; 5]> {
    let rule: Value = serde_json::from_str(row)?;
    let word = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let values = RUNNER_FIELDS.iter().filter_map(|name| rule["runner"].get(name));
    let words = values
        .flat_map(|value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice))
        .map(word);
    let visible = |word: String| if word.is_empty() { quoted(&word) } else { word };
    let names = RuleOptions::NAMES.map(|name| if name == "header" { "headers" } else { name });
    let options = names.iter().filter_map(|name| Some(format!("{name}={}", word(rule.get(name)?))));
    Ok([
        word(&rule["id"]),
        visible(word(&rule["pattern"])),
        if rule["paused"] == true { "paused" } else { "active" }.into(),
        words.map(visible).collect::<Vec<_>>().join(" "),
        options.collect::<Vec<_>>().join(" "),
    ])
}
