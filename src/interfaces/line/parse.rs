//! From the words of a line to a `Command`.

use std::{borrow::Cow, collections::BTreeSet};

use super::words::{Word, Words};
use crate::{
    application::{
        Bulk, BulkAction, Cancel, ClaimAction, ClaimRequest, Code, Command, Condition, HistoryRequest,
        JobAction, Listing, Refusal, Update, Updates, WaitRequest, ports::HistoryQuery,
    },
    domain::{
        Id, Invalid, JobInput, JobOption, NewRule, OptionKind, Rule, RuleOptions, Target, Timestamp, Token,
        WriteId, dates, excerpt, mask_url,
    },
    interfaces::json,
};

type Parser = fn(&mut Arguments<'_>) -> Result<Command, Invalid>;

/// Each keyword, the usage of its arguments, and their parser. Any `JobAction` that is not here takes only an id.
const COMMANDS: &[(&str, &str, Parser)] = &[
    ("SET", "<id> <time> [option=value ...]", set),
    ("GET", "<id>", |arguments| arguments.only_id().map(Command::GetJob)),
    ("QUERY", "[<prefix>] [option=value ...]", query),
    ("RULE", "SET <id> <pattern> [option=value ...] <runner> <arguments>", rule),
    ("LISTRULES", "", list_rules),
    ("REMOVERULE", "<id>", |arguments| arguments.only_id().map(Command::RemoveRule)),
    ("STAT", "", |_| Ok(Command::Stats(None))),
    ("SHOW", "<id>", show),
    ("BATCH", "<name>", |arguments| arguments.only_id().map(Command::ShowBatch)),
    ("WAIT", "<id> [wait=<duration>]", wait),
    ("CANCEL", "<id> [run_id=<run id>] [force=true]", cancel),
    ("PAUSE", "<rule id> or PAUSE JOB <id>", |arguments| {
        pause(arguments, JobAction::Pause, Command::PauseRule)
    }),
    ("RESUME", "<rule id> or RESUME JOB <id>", |arguments| {
        pause(arguments, JobAction::Resume, Command::ResumeRule)
    }),
    ("BULK", "<RETRY|CANCEL|REMOVE> <prefix> [option=value ...]", bulk),
    ("COMPACT", "", |arguments| arguments.end().map(|()| Command::Compact(None))),
    ("HISTORY", "[<prefix>] [filter=value ...]", history),
    ("FORGET", "<prefix>", |arguments| {
        let prefix = Id::parse_pattern(&arguments.required("the prefix")?)?;
        arguments.end().map(|()| Command::History(Box::new(HistoryRequest::Forget(prefix))))
    }),
    ("HOLD", "", |arguments| arguments.end().map(|()| Command::Hold(true))),
    ("UNHOLD", "", |arguments| arguments.end().map(|()| Command::Hold(false))),
    ("CLAIM", "<rule id> [option=value ...]", claim),
    ("DONE", "<token> [option=value ...]", |arguments| update(arguments, ClaimAction::Done)),
    ("FAIL", "<token> [option=value ...]", |arguments| update(arguments, ClaimAction::Fail)),
    ("EXTEND", "<token> [option=value ...]", |arguments| update(arguments, ClaimAction::Extend)),
    ("RELEASE", "<token> [delay=<duration>]", |arguments| update(arguments, ClaimAction::Release)),
];

pub struct Request {
    pub command: Command,
    /// Jobs and rules in the reply are written as JSON.
    pub as_json: bool,
    /// The job of a `WAIT`, or of a `SET` whose reply says if no rule matches it.
    pub job: Option<Box<Id>>,
}

struct Arguments<'a> {
    /// The whole request but for its id.
    text: &'a str,
    words: Words<'a>,
    keyword: &'a str,
    usage: &'static str,
    now: Timestamp,
    as_json: bool,
    job: Option<Box<Id>>,
    /// The names of the options so far.
    seen: Vec<String>,
}

/// `rest` is what follows the request id `tag` in `line`.
pub fn request(line: &str, tag: &str, rest: &str, now: Timestamp) -> Result<Request, Refusal> {
    command(rest, now).map_err(|refusal| {
        if is_keyword(tag) && (refusal.code == Code::InvalidCommand || command(line, now).is_ok()) {
            return refusal!(
                InvalidCommand,
                "a line starts with a request id of your choice, as in: r1 {tag} ..."
            );
        }
        refusal
    })
}

/// For `ADVANCE`, which the scheduler knows nothing of: the time, and whether it is one step. `None` for any other command.
pub fn advance(text: &str, now: Timestamp) -> Option<Result<(Timestamp, bool), Invalid>> {
    let mut words = Words::new(text);
    let (keyword, usage) = (words.bare(), "<time> [step=true]");
    keyword.eq_ignore_ascii_case("ADVANCE").then(|| {
        let mut arguments =
            Arguments { text, words, keyword, usage, now, as_json: false, job: None, seen: Vec::new() };
        let time = arguments.required("the time")?;
        let (time, mut is_step) = (Timestamp::parse(&arguments.whole_time(time), now)?, false);
        while let Some((name, value)) = arguments.option()? {
            if name != "step" {
                return Err(arguments.unexpected(&name));
            }
            is_step = boolean(&name, &value)?;
        }
        Ok((time, is_step))
    })
}

pub fn is_keyword(word: &str) -> bool {
    find(word).is_some()
}

/// The usage and the parser for a keyword.
fn find(word: &str) -> Option<(&'static str, Parser)> {
    let listed = COMMANDS.iter().find(|(keyword, ..)| word.eq_ignore_ascii_case(keyword));
    listed
        .map(|(_, usage, parse)| (*usage, *parse))
        .or_else(|| JobAction::named(word).map(|_| ("<id>", job_action as Parser)))
}

fn command(text: &str, now: Timestamp) -> Result<Request, Refusal> {
    let mut words = Words::new(text);
    let keyword = words.bare();
    let Some((usage, parse)) = find(keyword) else {
        let cause = match keyword {
            "" => "no command follows the request id".to_owned(),
            word => format!("unknown command {}", shown(word)),
        };
        let listed = COMMANDS.iter().map(|(keyword, ..)| keyword.to_string());
        let actions = JobAction::ALL.iter().map(|action| action.name().to_uppercase());
        let keywords = Vec::from_iter(listed.chain(actions).collect::<BTreeSet<_>>()).join(", ");
        return Err(refusal!(InvalidCommand, "{cause}; use one of {keywords}"));
    };
    if keyword.eq_ignore_ascii_case("RULE")
        && !["SET", "PUT", "PATCH"].iter().any(|verb| words.clone().bare().eq_ignore_ascii_case(verb))
    {
        return Err(refusal!(
            InvalidCommand,
            "unknown command; write RULE {usage}, or RULE PUT or RULE PATCH <id> <JSON>"
        ));
    }
    let mut arguments =
        Arguments { text, words, keyword, usage, now, as_json: false, job: None, seen: Vec::new() };
    Ok(Request { command: parse(&mut arguments)?, as_json: arguments.as_json, job: arguments.job })
}

fn set(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    let id = Id::parse(&arguments.required("the id")?)?;
    let time = arguments.required("the time")?;
    let time = arguments.whole_time(time);
    let (mut payload, mut input, mut condition) = (None, JobInput::default(), Condition::Usual);
    let (mut paused, mut write_id) = (None, None);
    // What is no time explains more than whatever follows it.
    let first_cause = |invalid| Timestamp::parse(&time, Timestamp(0)).err().unwrap_or(invalid);
    while let Some((name, value)) = arguments.option().map_err(first_cause)? {
        match name.as_str() {
            "payload" | "json" if payload.is_some() => {
                return Err(invalid!("give payload or json, not both"));
            }
            "payload" => payload = Some(json::text_payload(&value)?),
            "json" => payload = Some(json::read_payload(&value).map_err(|invalid| invalid.about("json"))?),
            "if" => condition = Condition::parse(&value)?,
            "write_id" if value.is_empty() => {
                return Err(invalid!("write_id: give a word that is new for each write"));
            }
            "write_id" => write_id = Some(WriteId::of(&[arguments.text.as_bytes()])),
            "paused" => paused = Some(boolean(&name, &value)?),
            "warn" => arguments.job = boolean(&name, &value)?.then(|| Box::new(id.clone())),
            name => match JobOption::named(name).map(|option| option.info.kind) {
                Some(OptionKind::Time) => input.set(name, &arguments.whole_time(value.into()))?,
                Some(OptionKind::Ids(_)) => {
                    arguments.seen.pop();
                    input.set(name, &value)?;
                }
                Some(_) => input.set(name, &value)?,
                None => {
                    let (name, known) = (shown(name), JobOption::all_names());
                    let message = format!(
                        "unknown option {name}; use payload, json, {known}, paused, write_id, warn or if"
                    );
                    return Err(Invalid::value(message));
                }
            },
        }
    }
    let time = input.time(&time, arguments.now)?;
    let new = input.job(id, time, payload, arguments.now)?.with_write_id(write_id).with_pause(paused);
    Ok(Command::set_job(new, condition))
}

fn job_action(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    let action = JobAction::named(arguments.keyword).expect("the keyword has chosen this parser");
    arguments.only_id().map(|id| Command::Job(action, id))
}

/// `JOB` alone is the id of a rule.
fn pause(
    arguments: &mut Arguments<'_>,
    action: JobAction,
    rule: fn(Id) -> Command,
) -> Result<Command, Invalid> {
    let mut ahead = arguments.words.clone();
    if ahead.bare().eq_ignore_ascii_case("JOB") && !ahead.rest().is_empty() {
        arguments.words = ahead;
        return arguments.only_id().map(|id| Command::Job(action, id));
    }
    arguments.only_id().map(rule)
}

fn show(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    arguments.as_json = true;
    arguments.only_id().map(Command::ShowJob)
}

fn wait(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    arguments.as_json = true;
    let (id, mut time) = (Id::parse(&arguments.required("the id")?)?, None);
    while let Some((name, value)) = arguments.option()? {
        if name != "wait" {
            return Err(arguments.unexpected(&name));
        }
        time = Some(value);
    }
    arguments.job = Some(Box::new(id.clone()));
    WaitRequest::new(id, time.as_deref()).map(Command::Wait)
}

fn cancel(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    let (id, mut cancel) = (Id::parse(&arguments.required("the id")?)?, Cancel::default());
    while let Some((name, value)) = arguments.option()? {
        cancel.set(&name, &value)?;
    }
    Ok(Command::cancel(id, cancel))
}

fn query(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    let mut listing = Listing::default();
    if arguments.has_prefix(&[&Listing::OPTIONS[..], &["format"]].concat())? {
        listing.prefix = Id::parse_pattern(&arguments.required("the prefix")?)?;
    }
    while let Some((name, value)) = arguments.option()? {
        match name.as_str() {
            "format" if value.eq_ignore_ascii_case("json") => arguments.as_json = true,
            "format" => return Err(invalid!("the only other format is format=json")),
            name => listing.set(name, &value, arguments.now)?,
        }
    }
    if listing.has_results && !arguments.as_json {
        return Err(invalid!("results=true goes only with format=json"));
    }
    listing.check().map(|()| Command::ListJobs(Box::new(listing)))
}

fn history(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    let mut query = HistoryQuery::default();
    // A misspelt filter must not pass for a prefix that matches nothing.
    if arguments.words.clone().next()?.is_some_and(|word| split_option(&word).is_none()) {
        query.prefix = Id::parse_pattern(&arguments.required("the prefix")?)?;
    }
    while let Some((name, value)) = arguments.option()? {
        query.set(&name, &value, arguments.now)?;
    }
    query.check().map(|()| Command::History(Box::new(HistoryRequest::Search(query.into()))))
}

fn bulk(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    let action = BulkAction::parse(&arguments.required("the action")?)?;
    if !arguments.has_prefix(&[&Bulk::OPTIONS[..], &["prefix"]].concat())? {
        return Err(invalid!(r#"the prefix is missing; write {}, with "" for all jobs"#, arguments.usage()));
    }
    let mut bulk = Bulk::new(action, Id::parse_pattern(&arguments.required("the prefix")?)?);
    while let Some((name, value)) = arguments.option()? {
        bulk.set(&name, &value, arguments.now)?;
    }
    Ok(Command::Bulk(Box::new(bulk)))
}

fn claim(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    let mut request = ClaimRequest::new(Id::parse(&arguments.required("the rule's id")?)?);
    while let Some((name, value)) = arguments.option()? {
        request.set(&name, &value)?;
        arguments.seen.pop_if(|name| name == "also");
    }
    Ok(Command::Claim(Box::new(request)))
}

fn update(arguments: &mut Arguments<'_>, action: ClaimAction) -> Result<Command, Invalid> {
    let mut update = Update::new(Token::parse(&arguments.required("the token")?), action);
    while let Some(word) = arguments.words.next_text()? {
        let (name, value) = arguments.as_option(&word)?;
        json::set_update_option(&mut update, &name, &value)?;
    }
    Ok(Command::UpdateClaims(Updates::new(vec![update])))
}

fn list_rules(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    arguments.as_json =
        arguments.words.rest().split_whitespace().any(|word| word.eq_ignore_ascii_case("format=json"));
    Ok(Command::ListRules(Box::default()))
}

fn rule(arguments: &mut Arguments<'_>) -> Result<Command, Invalid> {
    let verb = arguments.words.bare();
    let (id, mut if_absent) = (Id::parse(&arguments.required("the rule's id")?)?, false);
    if verb.eq_ignore_ascii_case("PATCH") {
        return Ok(Command::PatchRule(Box::new(json::read_rule_patch(arguments.words.rest(), id)?)));
    }
    if verb.eq_ignore_ascii_case("PUT") {
        if let Some((name, value)) = arguments.words.clone().bare().split_once('=')
            && name.eq_ignore_ascii_case("if")
        {
            if_absent = Condition::parse(value)?.is_absent_for_rule()?;
            arguments.words.bare();
        }
        return Ok(Command::SetRule(Box::new(NewRule {
            if_absent,
            ..json::read_rule(arguments.words.rest(), id)?
        })));
    }
    let pattern = Id::parse_pattern(&arguments.required("the pattern")?)?;
    let mut options = RuleOptions::default();
    let runner = loop {
        let word = arguments.required("the runner")?;
        match word.split_once('=') {
            Some((name, value)) if name.eq_ignore_ascii_case("if") => {
                if_absent = Condition::parse(value)?.is_absent_for_rule()?
            }
            Some((name, value)) => options.set(&mask_url(name), value)?,
            None => break word,
        }
    };
    let mut words = crate::domain::Arguments::default();
    while let Some(word) = arguments.words.next()? {
        words.push(&word.text);
    }
    let target = Target::from_arguments(&runner, words)?;
    Ok(Command::SetRule(Box::new(NewRule { if_absent, ..Rule { id, pattern, target, options }.into() })))
}

/// The name, in lower case, and the value.
fn split_option(word: &Word<'_>) -> Option<(String, String)> {
    let (name, value) = word.text.split_once('=').filter(|_| !word.quoted)?;
    Some((name.to_ascii_lowercase(), value.to_owned()))
}

fn boolean(name: &str, value: &str) -> Result<bool, Invalid> {
    value.to_lowercase().parse().map_err(|_| invalid!("{name}: write true or false"))
}

fn shown(word: &str) -> String {
    excerpt(&mask_url(word))
}

impl<'a> Arguments<'a> {
    fn required(&mut self, what: &str) -> Result<Cow<'a, str>, Invalid> {
        let word = self.words.next()?.map(|word| word.text);
        word.ok_or_else(|| invalid!("{what} is missing; write {}", self.usage()))
    }

    fn only_id(&mut self) -> Result<Id, Invalid> {
        let id = Id::parse(&self.required("the id")?)?;
        self.end().map(|()| id)
    }

    fn end(&mut self) -> Result<(), Invalid> {
        match self.words.bare() {
            "" => Ok(()),
            word => Err(self.unexpected(word)),
        }
    }

    /// Whether a word follows that is none of these options.
    fn has_prefix(&self, options: &[&str]) -> Result<bool, Invalid> {
        let is_option =
            |word: &Word<'_>| split_option(word).is_some_and(|(name, _)| options.contains(&&*name));
        Ok(self.words.clone().next()?.is_some_and(|word| !is_option(&word)))
    }

    /// The next word, which must be `name=value`.
    fn option(&mut self) -> Result<Option<(String, String)>, Invalid> {
        self.words.next()?.map(|word| self.as_option(&word)).transpose()
    }

    fn as_option(&mut self, word: &Word<'_>) -> Result<(String, String), Invalid> {
        let (name, value) = split_option(word).ok_or_else(|| self.unexpected(&word.text))?;
        if self.seen.contains(&name) {
            return Err(invalid!("the option {name} is given twice"));
        }
        self.seen.push(name.clone());
        Ok((name, value))
    }

    /// A date, a time of day and an offset may be three words.
    fn whole_time(&mut self, mut time: Cow<'a, str>) -> Cow<'a, str> {
        if time.len() <= "2026-04-10".len()
            && dates::starts_with_date(&time)
            && self.words.rest().starts_with(|c: char| c.is_ascii_digit())
        {
            time = format!("{time} {}", self.words.bare()).into();
        }
        if !self.words.rest().is_empty()
            && dates::starts_with_date(&time)
            && dates::is_offset(self.words.clone().bare())
        {
            time = format!("{time} {}", self.words.bare()).into();
            if dates::is_abbreviation(self.words.clone().bare()) {
                time = format!("{time} {}", self.words.bare()).into();
            }
        }
        time
    }

    fn usage(&self) -> String {
        format!("{} {}", self.keyword.to_uppercase(), self.usage).trim_end().into()
    }

    fn unexpected(&self, word: &str) -> Invalid {
        let after = self.seen.last().map(|name| format!(" after {name}=")).unwrap_or_default();
        invalid!("unexpected {}{after}; write {}, and quote what has spaces", shown(word), self.usage())
    }
}
