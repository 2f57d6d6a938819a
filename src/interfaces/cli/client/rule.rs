//! `ztick rule`.

use std::{
    error::Error,
    io::{self, Write},
    process::ExitCode,
};

use clap::{Args, Subcommand};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Options,
    connection::{Connection, Failure},
    job_view::Job,
    option_args::OptionArgs,
    print_listing, quoted, quoted_id,
    table::Table,
    warn,
};
use crate::{
    domain::{Invalid, OptionKind, RULE_OPTIONS, RuleOptions, Target, excerpt, terminal},
    interfaces::{cli::Outcome, json},
};

pub const EXAMPLES: &str = "\
Examples:
  ztick rule set backup backup. shell 'tar czf /tmp/etc.tgz /etc'
  ztick rule set mail mail. --retries 5 --rate 10/s http POST https://example.com/mail
  ztick rule update mail --rate 2/s --unset timeout
  ztick rule pause mail";

const HEADS: [&str; 7] = ["ID", "PATTERN", "STATE", "RUNNER", "OPTIONS", "PENDING", "RUNNING"];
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
    /// Change some options of a rule, and keep the others and its secrets
    #[command(after_help = EXAMPLES)]
    Update(Box<Update>),
    /// List the rules
    List,
    /// Remove a rule
    Remove { id: String },
    /// Keep a rule's due jobs waiting
    Pause { id: String },
    /// Let a paused rule go on
    Resume { id: String },
}

#[derive(Deserialize)]
struct Named {
    id: String,
    pattern: String,
}

#[derive(Args)]
pub struct Set {
    id: String,
    /// The start of the ids of its jobs, without wildcards
    pattern: String,
    #[command(flatten)]
    options: OptionArgs<true>,
    /// With absent, set the rule only if there is none of that id
    #[arg(long = "if", value_name = "CONDITION", ignore_case = true, value_parser = ["absent", "always"])]
    condition: Option<String>,
    /// shell COMMAND | direct PROGRAM ARGS... | http METHOD URL | amqp URL EXCHANGE KEY | redis URL COMMAND KEY |
    /// awf WORKFLOW [--input K=V]... | worker
    #[arg(required = true, trailing_var_arg = true)]
    runner: Vec<String>,
}

#[derive(Args)]
pub struct Update {
    id: String,
    /// The start of the ids of its jobs
    #[arg(long)]
    pattern: Option<String>,
    #[command(flatten)]
    options: OptionArgs<true>,
    /// Take an option away. For a single header or variable, write headers.NAME or env.NAME
    #[arg(long, value_name = "OPTION")]
    unset: Vec<String>,
    /// Another runner, as for `ztick rule set`. Every secret must then be given anew, or unset
    #[arg(trailing_var_arg = true)]
    runner: Vec<String>,
}

pub fn run(command: Command, options: &Options) -> Outcome {
    let (verb, id, rest) = match &command {
        Command::List => return print_listing(options, "LISTRULES format=json", (HEADS, "no rules"), cells),
        Command::Set(set) => (
            "RULE PUT",
            &set.id,
            format!("if={} {}", set.condition.as_deref().unwrap_or("always"), set.json()?),
        ),
        Command::Update(update) => ("RULE PATCH", &update.id, update.json()?.to_string()),
        Command::Remove { id } => ("REMOVERULE", id, String::new()),
        Command::Pause { id } => ("PAUSE", id, String::new()),
        Command::Resume { id } => ("RESUME", id, String::new()),
    };
    let (line, mut connection) =
        (format!("{verb} {} {rest}", quoted_id(id)?), Connection::to_leader(options)?);
    // Beforehand, since a job that is due fails as soon as its rule has gone. The rule is changed whatever becomes of this.
    let orphan = match &command {
        Command::Set(set) => first_orphan(id, Some(&set.pattern), &mut connection).ok().flatten(),
        Command::Update(update) if update.pattern.is_some() => {
            first_orphan(id, update.pattern.as_deref(), &mut connection).ok().flatten()
        }
        Command::Remove { .. } => first_orphan(id, None, &mut connection).ok().flatten(),
        _ => None,
    };
    connection.ask(&line).map_err(|failure: Failure| failure.naming("rule", id))?;
    let _ = orphan.map(|job| warn_of_orphan(&job, &mut connection));
    match &command {
        Command::Set(set) => {
            set.warn_of_slips();
            let _ = set.warn_of_unmatched_follow_ups(&mut connection);
        }
        Command::Remove { .. } => return Ok(ExitCode::SUCCESS),
        _ => {}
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

fn rules(connection: &mut Connection) -> Result<Vec<Named>, Box<dyn Error>> {
    let mut rules = Vec::new();
    connection
        .list("LISTRULES format=json", |row| Ok(serde_json::from_str(row).map(|rule| rules.push(rule))?))?;
    Ok(rules)
}

/// An unfinished job that no rule in sight would match once the rule has `new_pattern`, or is removed.
fn first_orphan(
    rule: &str,
    new_pattern: Option<&str>,
    connection: &mut Connection,
) -> Result<Option<String>, Box<dyn Error>> {
    let (own, rules): (Vec<_>, Vec<_>) = rules(connection)?.into_iter().partition(|other| other.id == rule);
    let Some(Named { pattern, .. }) = own.first() else { return Ok(None) };
    let others: Vec<_> = rules.iter().map(|rule| &*rule.pattern).chain(new_pattern).collect();
    if others.iter().any(|other| pattern.starts_with(other)) {
        return Ok(None);
    }
    match first_unmatched(pattern, "planned", &others, connection)? {
        None => first_unmatched(pattern, "triggered", &others, connection),
        found => Ok(found),
    }
}

/// It looks at the first job under `pattern`, and passes over the ids of each of the longer `others` that it meets.
fn first_unmatched(
    pattern: &str,
    status: &str,
    others: &[&str],
    connection: &mut Connection,
) -> Result<Option<String>, Box<dyn Error>> {
    let mut after = String::new();
    loop {
        let mut first = None;
        let query =
            format!("QUERY {} status={status} limit=1 format=json after={}", quoted(pattern), quoted(&after));
        connection.list(&query, |row| {
            Ok(serde_json::from_str(row).map(|job: Value| first = job["id"].as_str().map(String::from))?)
        })?;
        let Some(id) = first else { return Ok(None) };
        match others.iter().filter(|other| id.starts_with(*other)).min() {
            Some(other) => after = id.max(format!("{other}{}", char::MAX)),
            None => return Ok(Some(id)),
        }
    }
}

fn warn_of_orphan(id: &str, connection: &mut Connection) -> Result<(), Box<dyn Error>> {
    // A rule that this token cannot see may match it.
    let job: Job = serde_json::from_str(&connection.ask(&format!("SHOW {}", quoted(id)))?)?;
    if job.rule == Some(None) {
        warn(&format!(
            "unfinished jobs such as {} now match no rule, so they wait for one once they are due",
            excerpt(id)
        ));
    }
    Ok(())
}

/// A rule's JSON with these options, and with the runner unless that is empty.
fn rule_json(options: &OptionArgs<true>, runner: &[String]) -> Result<Value, Invalid> {
    let mut rule = json!({});
    if let Some((runner, args)) = runner.split_first() {
        if let Err(why) = Target::from_arguments(runner, args.iter().collect()) {
            let has_option = args.iter().any(|word| word.starts_with("--") && word != "--input");
            return Err(if has_option { invalid!("{why}; options go before the runner") } else { why });
        }
        rule = json!({"runner": runner, "args": args});
    }
    let mut checked = RuleOptions::default();
    options.0.iter().try_for_each(|(option, value)| checked.set(option.name, value))?;
    json::members(options.0.clone()).into_iter().for_each(|(field, value)| rule[field] = value);
    Ok(rule)
}

impl Update {
    fn json(&self) -> Result<Value, Invalid> {
        let mut patch = rule_json(&self.options, &self.runner)?;
        self.pattern.iter().for_each(|pattern| patch["pattern"] = json!(pattern));
        for path in &self.unset {
            let (name, key) = path.split_once('.').map_or((&**path, None), |(name, key)| (name, Some(key)));
            let name = name.replace('-', "_");
            let option =
                RULE_OPTIONS.iter().map(|it| &it.info).find(|it| [it.name, it.field()].contains(&&*name));
            let option = option.ok_or_else(|| invalid!("--unset: unknown option {}", excerpt(path)))?;
            match (key, option.kind) {
                (None, _) if patch.get(option.field()).is_none() => patch[option.field()] = Value::Null,
                (Some(key), OptionKind::Pairs { .. }) => patch[option.field()][key] = Value::Null,
                (None, _) => return Err(invalid!("{name} is both given and unset")),
                (Some(_), _) => return Err(invalid!("--unset: {name} has no parts")),
            }
        }
        if patch == json!({}) {
            return Err(invalid!("nothing to change; give an option, such as --rate 2/s"));
        }
        Ok(patch)
    }
}

impl Set {
    fn json(&self) -> Result<Value, Invalid> {
        let mut rule = rule_json(&self.options, &self.runner)?;
        rule["pattern"] = json!(self.pattern);
        Ok(rule)
    }

    fn warn_of_unmatched_follow_ups(&self, connection: &mut Connection) -> Result<(), Box<dyn Error>> {
        for prefix in ["on_failure", "on_success"].into_iter().filter_map(|name| self.options.get(name)) {
            let start = format!("{prefix}{}", self.pattern);
            if !rules(connection)?
                .iter()
                .any(|rule| start.starts_with(&rule.pattern) || rule.pattern.starts_with(&start))
            {
                warn(&format!(
                    "no rule in sight matches {}, so these follow-ups wait until one is set",
                    excerpt(prefix)
                ));
            }
        }
        Ok(())
    }

    /// For what is valid, and seldom meant.
    fn warn_of_slips(&self) {
        if let Some(start) = self.pattern.strip_suffix('*') {
            warn(&format!(
                "a pattern has no wildcards, so this matches only ids with a * there; write {}",
                excerpt(start)
            ));
        }
        let is_ours = |word: &&String| {
            let name = word
                .strip_prefix("--")
                .map(|rest| rest.split_once('=').map_or(rest, |(name, _)| name).replace('-', "_"));
            name.is_some_and(|name| {
                RULE_OPTIONS.iter().any(|option| option.info.name == name)
                    || ["addr", "token_file", "json"].contains(&&*name)
            })
        };
        if let Some(word) =
            self.runner.iter().find(is_ours).filter(|_| self.runner[0].eq_ignore_ascii_case("direct"))
        {
            let name = word.split('=').next().unwrap_or_default();
            warn(&format!(
                "{name} is passed to the program; if it is meant for ztick, put it before the runner"
            ));
        }
    }
}

fn cells(row: &str) -> serde_json::Result<[String; 7]> {
    let rule: Value = serde_json::from_str(row)?;
    let word = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let values = RUNNER_FIELDS.iter().filter_map(|name| rule["runner"].get(name));
    let words = values
        .flat_map(|value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice))
        .map(word);
    let visible = |word: String| if word.is_empty() { quoted(&word) } else { word };
    let names = RULE_OPTIONS.iter().map(|option| option.info.field());
    let options = names.filter_map(|name| Some(format!("{name}={}", word(rule.get(name)?))));
    Ok([
        word(&rule["id"]),
        visible(word(&rule["pattern"])),
        if rule["paused"] == true { "paused" } else { "active" }.into(),
        words.map(visible).collect::<Vec<_>>().join(" "),
        options.collect::<Vec<_>>().join(" "),
        rule.get("pending").map(word).unwrap_or_default(),
        rule.get("running").map(word).unwrap_or_default(),
    ])
}
