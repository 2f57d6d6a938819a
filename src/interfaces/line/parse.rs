//! From the words of a line to a `Command`.

use std::borrow::Cow;

use super::words::Words;
use crate::{
    application::{Code, Command, Listing, Refusal},
    domain::{Id, Invalid, Job, Rule, Target, Timestamp, excerpt, mask_url},
};

type Parser = fn(&mut Arguments<'_>) -> Result<Command, Invalid>;

/// Keyword, usage, parser.
const COMMANDS: [(&str, &str, Parser); 8] = [
    ("SET", "SET <id> <time>", set),
    ("GET", "GET <id>", |arguments| arguments.only_id().map(Command::GetJob)),
    ("QUERY", "QUERY [<prefix>]", query),
    ("REMOVE", "REMOVE <id>", |arguments| arguments.only_id().map(Command::RemoveJob)),
    ("RULE", "RULE SET <id> <pattern> <runner> <arguments>", rule),
    ("LISTRULES", "LISTRULES", |_| Ok(Command::ListRules(Listing::default()))),
    ("REMOVERULE", "REMOVERULE <id>", |arguments| arguments.only_id().map(Command::RemoveRule)),
    ("STAT", "STAT", |_| Ok(Command::Stats)),
];

struct Arguments<'a> {
    words: Words<'a>,
    usage: &'static str,
    now: Timestamp,
}

/// `rest` is what follows the request id `tag` in `line`.
pub fn request(line: &str, tag: &str, rest: &str, now: Timestamp) -> Result<Command, Refusal> {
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

fn command(text: &str, now: Timestamp) -> Result<Command, Refusal> {
    let mut words = Words::new(text);
    let word = words.bare();
    let Some((_, usage, parse)) = COMMANDS.iter().find(|(keyword, ..)| word.eq_ignore_ascii_case(keyword))
    else {
        let cause = match word {
            "" => "no command follows the request id".to_owned(),
            word => format!("unknown command {}", shown(word)),
        };
        let keywords = COMMANDS.map(|(keyword, ..)| keyword).join(", ");
        return Err(Refusal::new(Code::InvalidCommand, format!("{cause}; use one of {keywords}")));
    };
    if word.eq_ignore_ascii_case("RULE") && !words.clone().bare().eq_ignore_ascii_case("SET") {
        return Err(Refusal::new(Code::InvalidCommand, format!("unknown command; write {usage}")));
    }
    Ok(parse(&mut Arguments { words, usage, now })?)
}

fn set(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    let id = Id::parse(&arguments.required("the id")?)?;
    let time = arguments.time()?;
    arguments.end()?;
    Ok(Command::SetJob(Job::planned(id, time)))
}

fn query(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    let prefix = arguments.words.next()?.map(|word| word.text).unwrap_or_default();
    let listing = Listing::of(&Id::parse_pattern(&prefix)?);
    arguments.end()?;
    Ok(Command::ListJobs(listing))
}

fn rule(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    arguments.words.bare();
    let id = Id::parse(&arguments.required("the rule's id")?)?;
    let pattern = Id::parse_pattern(&arguments.required("the pattern")?)?;
    let runner = arguments.required("the runner")?;
    let mut words = Vec::new();
    while let Some(word) = arguments.words.next()? {
        words.push(word.text.into_owned());
    }
    Ok(Command::SetRule(Box::new(Rule::new(id, pattern, Target::from_arguments(&runner, words)?))))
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
        self.end().map(|()| id)
    }

    fn time(&mut self) -> Result<Timestamp, Invalid> {
        let first = self.required("the time")?;
        self.time_from(&first)
    }

    /// A date and a time of day may be two words.
    fn time_from(&mut self, first: &str) -> Result<Timestamp, Invalid> {
        let is_date = first.len() == "2026-04-10".len() && Timestamp::starts_with_date(first);
        if is_date && self.words.rest().starts_with(|c: char| c.is_ascii_digit()) {
            return Timestamp::parse(&format!("{first} {}", self.words.bare()), self.now);
        }
        Timestamp::parse(first, self.now)
    }

    fn end(&mut self) -> Result<(), Invalid> {
        match self.words.bare() {
            "" => Ok(()),
            word => Err(self.unexpected(word)),
        }
    }

    fn unexpected(&self, word: &str) -> Invalid {
        Invalid::value(format!("unexpected {}; write {}, and quote what has spaces", shown(word), self.usage))
    }
}
