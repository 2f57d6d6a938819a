//! `ztick crontab`: a crontab as a file of rules and jobs.

mod account;
mod doubts;
mod ids;
mod lines;
mod output;

use std::{
    collections::{BTreeMap, HashMap},
    error::Error,
    io::{self, IsTerminal, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use clap::Args;

use self::lines::{Entry, Line};
use super::{Outcome, open_input, tell};
use crate::{
    application::ports::Clock,
    domain::{Cron, Id, excerpt, terminal},
    infrastructure::clock::SystemClock,
    interfaces::{config, text_file},
};

#[derive(Args)]
#[command(after_help = "Example:\n  crontab -l | ztick crontab - -o rules/cron.toml")]
pub struct Options {
    /// The crontab, or - for standard input
    file: PathBuf,
    /// Replaces this file at once, and only if all went well; other users cannot read it [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Each line names a user before its command, as in /etc/crontab and /etc/cron.d
    #[arg(long)]
    system: bool,
    /// The zone of lines that no CRON_TZ comes before [default: this machine's]
    #[arg(long, value_name = "ZONE")]
    tz: Option<String>,
    /// The start of every id
    #[arg(long, default_value = "cron.", value_parser = Id::parse_pattern)]
    prefix: Id,
    /// Gives every rule this on_failure, so that a failed run sets a job whose id starts with it
    #[arg(long, value_name = "PREFIX", value_parser = Id::parse)]
    on_failure: Option<Id>,
}

/// What the lines so far have made and set.
struct Conversion<'a> {
    options: &'a Options,
    zone: Option<String>,
    variables: BTreeMap<String, String>,
    /// How often each id has come up.
    ids: HashMap<String, usize>,
    out: String,
}

pub fn run(options: &Options) -> Outcome {
    let converted = open_input(&options.file).map_err(Into::into).and_then(|(name, file)| {
        convert(options, &name, &text_file::read_from(file).map_err(|why| format!("{name}: {why}"))?)
    });
    converted.iter().flat_map(|(_, warnings)| warnings).for_each(|warning| tell(warning));
    match (converted.map(|(toml, _)| toml), &options.output) {
        (Ok(toml), None) => writeln!(io::stdout(), "{toml}")?,
        (Ok(toml), Some(path)) => output::replace(path, &toml)
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?,
        (Err(why), output) => {
            // The shell may have emptied a file for it, and an empty one would remove every job at the next reload.
            if output.is_none() && !io::stdout().is_terminal() {
                writeln!(io::stdout(), "The crontab could not be converted.")?;
            }
            return Err(why);
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// With the usual options.
#[cfg(any(test, fuzzing))]
pub fn convert_text(text: &str) -> Option<String> {
    let (file, output, system, on_failure) = Default::default();
    let options =
        Options { file, output, system, tz: Some("UTC".into()), prefix: Id::unchecked("cron."), on_failure };
    convert(&options, "the crontab", text).ok().map(|(toml, _)| toml)
}

/// Also gives the warnings.
fn convert(options: &Options, name: &str, text: &str) -> Result<(String, Vec<String>), Box<dyn Error>> {
    if text.trim().is_empty() {
        fail!("{name} is empty");
    }
    let (mut conversion, mut problems, mut warnings) = (Conversion::new(options), Vec::new(), Vec::new());
    // Files that were joined may have a byte-order mark on any line.
    for (line, number) in text.lines().map(|line| line.trim_start_matches('\u{feff}')).zip(1..) {
        match lines::read(line, options.system).and_then(|read| conversion.take(read, line)) {
            Ok(warning) => warnings
                .extend(warning.map(|warning| format!("ztick: warning: {name}, line {number}: {warning}"))),
            Err(why) => problems.push(format!("{name}, line {number}: {why}\n")),
        }
    }
    if !problems.is_empty() {
        return Err((problems.concat() + "nothing was converted").into());
    }
    Ok((conversion.out.trim_matches('\n').into(), warnings))
}

impl<'a> Conversion<'a> {
    fn new(options: &'a Options) -> Self {
        Self { options, zone: None, variables: account::variables(), ids: HashMap::new(), out: String::new() }
    }

    /// Returns a warning, if it has one.
    fn take(&mut self, line: Line<'_>, text: &str) -> Result<Option<String>, String> {
        let left_out = match line {
            Line::Blank if self.out.ends_with("\n\n") => return Ok(None),
            Line::Blank | Line::Comment => {
                self.out += &format!("{}\n", as_comment(text));
                return Ok(None);
            }
            Line::Variable(name, value) => match (name, value) {
                ("MAILTO" | "MAILFROM", "") => return Ok(None),
                ("MAILTO" | "MAILFROM", _) => "ztick sends no mail; it keeps each run's output, and --on-failure gives the rules an on_failure that can raise an alert".into(),
                ("RANDOM_DELAY", _) => "RANDOM_DELAY is for anacron and cronie; give each job a jitter instead, as in jitter = \"30m\"".into(),
                ("LOGNAME", _) => "cron does not let a crontab change LOGNAME".into(),
                ("CRON_TZ", zone) => {
                    self.zone = Some(zone).filter(|zone| !zone.is_empty()).map(String::from);
                    let cron = Cron { expression: "@daily".into(), zone: self.zone.as_deref().map(Into::into) };
                    cron.check().map_err(|why| why.to_string())?;
                    return Ok(self.zone.is_some().then(|| "CRON_TZ sets the zone of the lines below it, as in cronie; Debian's cron ignores it, so take it out to keep the times that they had there".into()));
                }
                _ => {
                    self.variables.insert(name.into(), value.into());
                    let is_homeless = name == "HOME" && self.home().is_none();
                    return Ok(is_homeless.then(|| format!("there is no folder {}, so the lines below it run in the daemon's own", excerpt(value))));
                }
            },
            Line::Entry(entry) if entry.schedule.eq_ignore_ascii_case("@reboot") => {
                "@reboot is not a time; start the command as a service, or have one run `ztick job set ID now`".into()
            }
            Line::Entry(Entry { user: Some(user), .. }) if self.variables.get("LOGNAME").is_none_or(|own| own != user) => format!(
                "it runs as {}, and ztick runs jobs as its own user; convert it as that user for a daemon of theirs, or start the command with sudo -u",
                excerpt(user)
            ),
            Line::Entry(entry) => {
                self.add(&entry)?;
                return Ok(doubts::about(&entry, &self.variables["PATH"]));
            }
        };
        self.out += &format!("# Left out, since {left_out}:\n#   {}\n\n", as_comment(text));
        Ok(Some(format!("left out: {left_out}")))
    }

    fn add(&mut self, entry: &Entry<'_>) -> Result<(), String> {
        let zone = self.zone.clone().or_else(|| self.options.tz.clone()).map_or_else(host_zone, Ok)?;
        let id = text(&self.id_of(entry));
        let arguments = [&*self.variables["SHELL"], "-c", &entry.command].map(text);
        let variables: Vec<_> =
            self.variables.iter().map(|(name, value)| format!("{} = {}", key(name), text(value))).collect();
        let cwd = self.home().map(|home| format!("cwd = {}\n", text(home)));
        let payload = entry.input.as_deref().map(|input| format!("payload = {}\n", text(input)));
        let on_failure =
            self.options.on_failure.as_ref().map(|prefix| format!("on_failure = {}\n", text(prefix)));
        let tables = format!(
            "[[rule]]\nid = {id}\npattern = {id}\nrunner = \"direct\"\nargs = [{}]\nenv = {{ {} }}\n{}{}\n[[job]]\nid = {id}\ncron = {}\ntz = {}\n{}\n",
            arguments.join(", "),
            variables.join(", "),
            cwd.unwrap_or_default(),
            on_failure.unwrap_or_default(),
            text(&entry.schedule),
            text(&zone),
            payload.unwrap_or_default(),
        );
        config::files_of_text(&tables, SystemClock.now()).map_err(|problems| {
            let causes = problems.0.into_iter().map(|problem| {
                problem
                    .fault
                    .message
                    .split_once("': ")
                    .map_or(problem.fault.message.clone(), |(_, why)| why.into())
            });
            causes.collect::<Vec<_>>().join("; ")
        })?;
        self.out += &tables;
        Ok(())
    }

    /// Like cron, a job runs although its `HOME` is missing.
    fn home(&self) -> Option<&String> {
        self.variables.get("HOME").filter(|home| Path::new(home).is_dir())
    }

    /// Lines that would have the same id are numbered in their order.
    fn id_of(&mut self, entry: &Entry<'_>) -> String {
        let id = format!("{}{}", self.options.prefix, ids::of(entry));
        let count = self.ids.entry(id.clone()).and_modify(|count| *count += 1).or_insert(1);
        if *count == 1 { id } else { format!("{id}.{count}") }
    }
}

fn host_zone() -> Result<String, String> {
    let Ok(zone) = jiff::tz::TimeZone::try_system() else { return Ok("UTC".into()) };
    zone.iana_name()
        .map(String::from)
        .ok_or_else(|| "this machine's time zone has no name; give one with --tz".into())
}

/// TOML takes no control character in one.
fn as_comment(line: &str) -> String {
    terminal::text(&line.trim().replace('\t', " ")).to_string()
}

/// On one line, which an inline table needs.
fn text(text: &str) -> String {
    crate::interfaces::json::to_text(&text).replace('\x7f', "\\u007f")
}

fn key(name: &str) -> String {
    if name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        name.into()
    } else {
        text(name)
    }
}
