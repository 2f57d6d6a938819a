//! From the words of a line to a `Command`.

use std::borrow::Cow;

use super::words::{Word, Words};
use crate::{
    application::{Code, Command, Listing, Refusal},
    domain::{Id, Invalid, Job, RecurrenceOptions, Rule, RuleOptions, Target, Timestamp, excerpt, mask_url},
    interfaces::json,
};

type Parser = fn(&mut Arguments<'_>) -> Result<Command, Invalid>;

/// Keyword, usage, parser.
const COMMANDS: [(&str, &str, Parser); 12] = [
    ("SET", "SET <id> <time> [option=value ...]", set),
    ("GET", "GET <id>", |arguments| arguments.only_id().map(Command::GetJob)),
    ("QUERY", "QUERY [<prefix>] [status= limit= after= format=]", query),
    ("REMOVE", "REMOVE <id>", |arguments| arguments.only_id().map(Command::RemoveJob)),
    ("RULE", "RULE SET <id> <pattern> [option=value ...] <runner> <arguments>", rule),
    ("LISTRULES", "LISTRULES", list_rules),
    ("REMOVERULE", "REMOVERULE <id>", |arguments| arguments.only_id().map(Command::RemoveRule)),
    ("STAT", "STAT", |_| Ok(Command::Stats)),
    ("SHOW", "SHOW <id>", show),
    ("RUN", "RUN <id>", |arguments| arguments.only_id().map(Command::RunJob)),
    ("PAUSE", "PAUSE <rule id>", |arguments| arguments.only_id().map(Command::PauseRule)),
    ("RESUME", "RESUME <rule id>", |arguments| arguments.only_id().map(Command::ResumeRule)),
];

pub struct Request {
    pub command: Command,
    /// Jobs and rules in the reply are written as JSON.
    pub as_json: bool,
}

struct Arguments<'a> {
    words: Words<'a>,
    usage: &'static str,
    now: Timestamp,
    as_json: bool,
    /// The names of the options so far.
    seen: Vec<String>,
}

/// `rest` is what follows the request id `tag` in `line`.
pub fn request(line: &str, tag: &str, rest: &str, now: Timestamp) -> Result<Request, Refusal> {
    command(rest, now).map_err(|refusal| {
        if is_keyword(tag) && (refusal.code == Code::InvalidCommand || command(line, now).is_ok()) {
            let message = format!("a line starts with a request id of your choice, as in: r1 {tag} ...");
            return Refusal::new(Code::InvalidCommand, message);
        }
        refusal
    })
}

pub fn is_keyword(word: &str) -> bool {
    COMMANDS.iter().any(|(keyword, ..)| word.eq_ignore_ascii_case(keyword))
}

fn command(text: &str, now: Timestamp) -> Result<Request, Refusal> {
    let mut words = Words::new(text);
    let word = words.bare();
    let Some((keyword, usage, parse)) =
        COMMANDS.iter().find(|(keyword, ..)| word.eq_ignore_ascii_case(keyword))
    else {
        let cause = match word {
            "" => "no command follows the request id".to_owned(),
            word => format!("unknown command {}", shown(word)),
        };
        let keywords = COMMANDS.map(|(keyword, ..)| keyword).join(", ");
        return Err(Refusal::new(Code::InvalidCommand, format!("{cause}; use one of {keywords}")));
    };
    if *keyword == "RULE"
        && !["SET", "PUT"].iter().any(|verb| words.clone().bare().eq_ignore_ascii_case(verb))
    {
        return Err(Refusal::new(
            Code::InvalidCommand,
            format!("unknown command; write {usage}, or RULE PUT <id> <JSON>"),
        ));
    }
    let mut arguments = Arguments { words, usage, now, as_json: false, seen: Vec::new() };
    Ok(Request { command: parse(&mut arguments)?, as_json: arguments.as_json })
}

fn set(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    let id = Id::parse(&arguments.required("the id")?)?;
    let time = arguments.required("the time")?;
    let time = arguments.time_from(&time)?;
    let (mut payload, mut recurrence, mut create_only) = (None, RecurrenceOptions::default(), false);
    while let Some((name, value)) = arguments.option()? {
        match name.as_str() {
            "payload" | "json" if payload.is_some() => {
                return Err(Invalid::value("give payload or json, not both"));
            }
            "payload" => payload = Some(json::text_payload(&value)?),
            "json" => payload = Some(json::read_payload(&value).map_err(|invalid| invalid.about("json"))?),
            "every" => recurrence.every = Some(value.into()),
            "cron" => recurrence.cron = Some(value.into()),
            "tz" => recurrence.tz = Some(value.into()),
            "until" => {
                recurrence.until =
                    Some(arguments.time_from(&value).map_err(|invalid| invalid.about("until"))?)
            }
            "if" if value.eq_ignore_ascii_case("absent") => create_only = true,
            "if" => return Err(Invalid::value("the only condition is if=absent")),
            name => {
                return Err(Invalid::value(format!(
                    "unknown option {}; use payload, json, every, cron, tz, until or if",
                    shown(name)
                )));
            }
        }
    }
    let job = Job::with_options(id, time, payload, recurrence.starting(time)?);
    Ok(if create_only { Command::SetJobs { jobs: vec![job], create_only } } else { Command::SetJob(job) })
}

fn show(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    arguments.as_json = true;
    arguments.only_id().map(Command::ShowJob)
}

fn query(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    let mut listing = Listing::default();
    let is_option = |word: &Word<'_>| {
        split_option(word)
            .is_some_and(|(name, _)| ["status", "limit", "after", "format"].contains(&name.as_str()))
    };
    if arguments.words.clone().next()?.is_some_and(|word| !is_option(&word)) {
        listing.prefix = Id::parse_pattern(&arguments.required("the prefix")?)?;
    }
    while let Some((name, value)) = arguments.option()? {
        match name.as_str() {
            "format" if value.eq_ignore_ascii_case("json") => arguments.as_json = true,
            "format" => return Err(Invalid::value("the only other format is format=json")),
            name => listing.set(name, &value)?,
        }
    }
    Ok(Command::ListJobs(listing))
}

fn list_rules(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    arguments.as_json =
        arguments.words.rest().split_whitespace().any(|word| word.eq_ignore_ascii_case("format=json"));
    Ok(Command::ListRules(Listing::default()))
}

fn rule(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    let is_put = arguments.words.bare().eq_ignore_ascii_case("PUT");
    let id = Id::parse(&arguments.required("the rule's id")?)?;
    if is_put {
        return Ok(Command::SetRule(Box::new(json::read_rule(arguments.words.rest(), id)?)));
    }
    let pattern = Id::parse_pattern(&arguments.required("the pattern")?)?;
    let mut options = RuleOptions::default();
    let runner = loop {
        let word = arguments.required("the runner")?;
        match word.split_once('=') {
            Some((name, value)) => options.set(&mask_url(name), value)?,
            None => break word,
        }
    };
    let mut words = crate::domain::Arguments::default();
    while let Some(word) = arguments.words.next()? {
        words.push(&word.text);
    }
    Ok(Command::SetRule(Box::new(Rule {
        id,
        pattern,
        target: Target::from_arguments(&runner, words)?,
        options,
    })))
}

/// The name, in lower case, and the value.
fn split_option(word: &Word<'_>) -> Option<(String, String)> {
    let (name, value) = word.text.split_once('=').filter(|_| !word.quoted)?;
    Some((name.to_ascii_lowercase(), value.to_owned()))
}

fn shown(word: &str) -> String {
    excerpt(&mask_url(word))
}

impl<'a> Arguments<'a> {
    fn required(&mut self, what: &str) -> Result<Cow<'a, str>, Invalid> {
        let missing = || Invalid::value(format!("{what} is missing; write {}", self.usage));
        Ok(self.words.next()?.ok_or_else(missing)?.text)
    }

    fn only_id(&mut self) -> Result<Id, Invalid> {
        let id = Id::parse(&self.required("the id")?)?;
        match self.words.bare() {
            "" => Ok(id),
            word => Err(self.unexpected(word)),
        }
    }

    /// The next word, which must be `name=value`.
    fn option(&mut self) -> Result<Option<(String, String)>, Invalid> {
        let Some(word) = self.words.next()? else { return Ok(None) };
        let (name, value) = split_option(&word).ok_or_else(|| self.unexpected(&word.text))?;
        if self.seen.contains(&name) {
            return Err(Invalid::value(format!("the option {name} is given twice")));
        }
        self.seen.push(name.clone());
        Ok(Some((name, value)))
    }

    /// A date and a time of day may be two words.
    fn time_from(&mut self, first: &str) -> Result<Timestamp, Invalid> {
        let is_date = first.len() == "2026-04-10".len() && Timestamp::starts_with_date(first);
        if is_date && self.words.rest().starts_with(|c: char| c.is_ascii_digit()) {
            return Timestamp::parse(&format!("{first} {}", self.words.bare()), self.now);
        }
        Timestamp::parse(first, self.now)
    }

    fn unexpected(&self, word: &str) -> Invalid {
        let after = self.seen.last().map(|name| format!(" after {name}=")).unwrap_or_default();
        Invalid::value(format!(
            "unexpected {}{after}; write {}, and quote what has spaces",
            shown(word),
            self.usage
        ))
    }
}
