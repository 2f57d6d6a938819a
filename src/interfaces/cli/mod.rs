//! The command line.

/// Fails the command, with a message as `format!` takes it.
macro_rules! fail {
    ($($message:tt)*) => { return Err(format!($($message)*).into()) };
}

mod check;
mod client;
mod copy;
mod crontab;
mod dump;
mod dump_shapes;
mod manual;
mod next;
mod repair;
mod sandbox;
mod server;

use std::{
    env,
    error::Error,
    ffi::OsString,
    fs,
    io::{self, Read, Write},
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use clap::{ArgAction, Args, CommandFactory, Parser, Subcommand};

#[cfg(any(test, fuzzing))]
pub use self::{client::import::rows::read as read_rows, crontab::convert_text as convert_crontab};
use crate::infrastructure::runners;

/// A stalled standard error must not keep the process from ending.
const LAST_WORDS: Duration = Duration::from_millis(500);
const EXAMPLES: &str = "\
Examples:
  ztick                                         Run the daemon with its defaults, on 127.0.0.1:5678
  ztick -c config.toml                          Run it with a config file
  ztick rule set greet hello. shell 'echo hi'   Say what runs the jobs whose id starts with hello.
  ztick job set hello.world +10s                Schedule one
  ztick job get hello.world                     See how it went";

/// A durable job scheduler: tell it "run this at that time", and it does.
#[derive(Parser)]
#[command(name = "ztick", version, disable_version_flag = true, after_help = EXAMPLES)]
#[command(args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(flatten)]
    server: server::Options,
    /// Print the version
    #[arg(short = 'V', short_alias = 'v', long, action = ArgAction::Version)]
    version: (),
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon (the default)
    Server(server::Options),
    /// Schedule jobs in a running daemon, and look at them
    #[command(after_help = client::job::EXAMPLES)]
    Job(Client<client::job::Command>),
    /// Set what runs jobs in a running daemon
    #[command(after_help = client::rule::EXAMPLES)]
    Rule(Client<client::rule::Command>),
    /// Look at a batch of jobs in a running daemon, or wait for it
    #[command(after_help = client::batch::EXAMPLES)]
    Batch(Client<client::batch::Command>),
    /// Claim a worker rule's jobs from a running daemon, and run a program for each
    #[command(after_help = client::work::EXAMPLES)]
    Work(client::work::Work),
    /// Show what has run and who has changed what, also for jobs that are gone
    #[command(after_help = client::history::EXAMPLES)]
    History(Box<client::history::History>),
    /// Print a running daemon's counts and state
    Stat(client::Options),
    /// Have a running daemon rewrite its logfile now, so that removed payloads leave the disk
    Compact(client::Options),
    /// Have a running daemon start no job until `ztick unhold`; running attempts go on
    Hold(client::Options),
    /// Let a daemon that is held start jobs again
    Unhold(client::Options),
    /// Run a daemon for tests: in memory, on a free port that it prints, with a clock that ADVANCE moves
    Sandbox(sandbox::Options),
    /// Check the config and the files it names, and report every problem
    Check(ConfigFlag),
    /// Print a logfile's entries; safe beside a running daemon
    Dump(dump::Options),
    /// Salvage a damaged logfile, keeping a copy
    Repair(repair::Options),
    /// Copy all jobs, rules and history from one stopped store into an empty one
    Copy(copy::Options),
    /// Print a crontab as a file of rules and jobs
    Crontab(crontab::Options),
    /// Print the next times of a cron expression
    Next(next::Options),
    /// Print a shell's completions
    #[command(after_help = "Example:\n  source <(ztick completions bash)")]
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    #[command(after_help = "Example:\n  ztick man | man -l -")]
    Man,
}

#[derive(Args)]
struct Client<C: Subcommand> {
    #[command(subcommand)]
    command: C,
    #[command(flatten)]
    options: client::Options,
}

#[derive(Args)]
struct ConfigFlag {
    /// The config file; without one, every setting has its default
    #[arg(short = 'c', long = "config", value_name = "FILE")]
    path: Option<PathBuf>,
}

type Outcome = Result<ExitCode, Box<dyn Error>>;

/// Exit status 0 on success, 1 on failure, 2 on bad usage.
pub fn main() -> ExitCode {
    if let Some(status) = runners::run_if_watcher() {
        return status;
    }
    let cli = Cli::parse_from(command_first(env::args_os().collect()));
    let outcome = match cli.command.unwrap_or(Command::Server(cli.server)) {
        Command::Job(Client { command, options }) => client::job::run(command, &options),
        Command::Rule(Client { command, options }) => client::rule::run(command, &options),
        Command::Batch(Client { command, options }) => client::batch::run(command, &options),
        Command::Work(work) => client::work::run(&work),
        Command::History(history) => history.run(),
        Command::Stat(options) => client::stat(&options),
        Command::Compact(options) => client::tell_leader(&options, "COMPACT"),
        Command::Hold(options) => client::tell_leader(&options, "HOLD"),
        Command::Unhold(options) => client::tell_leader(&options, "UNHOLD"),
        Command::Completions { shell } => manual::completions(shell, Cli::command()),
        Command::Man => manual::man(Cli::command()),
        Command::Copy(options) => copy::run(&options),
        Command::Check(config) => check::run(config.path.as_deref()),
        Command::Crontab(options) => crontab::run(&options),
        Command::Next(options) => next::run(&options),
        Command::Repair(options) => repair::run(&options),
        Command::Server(options) => server::run(&options),
        Command::Sandbox(options) => sandbox::run(&options),
        Command::Dump(options) => dump::run(&options),
    };
    outcome.unwrap_or_else(|error| {
        // Whoever closed the pipe has seen enough.
        if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        for line in error.to_string().lines() {
            tell(&format!("ztick: {line}"));
        }
        ExitCode::FAILURE
    })
}

/// A command's options may also stand before it, as in `ztick --addr host:5678 stat`. Declaring them
/// for `ztick` itself would offer them to the daemon and to `dump` too.
fn command_first(mut words: Vec<OsString>) -> Vec<OsString> {
    let is_one_of = |word: &OsString, names: &[&str]| names.iter().any(|name| word == name);
    let is_command = |pair: &[OsString]| {
        is_one_of(
            &pair[1],
            &["job", "rule", "work", "stat", "compact", "history", "hold", "unhold", "check", "server"],
        ) && !is_one_of(&pair[0], &["-c", "--config"])
    };
    let starts_with_option = words.get(1).is_some_and(|word| word.as_encoded_bytes().starts_with(b"-"));
    if starts_with_option && let Some(before) = words.windows(2).position(is_command) {
        words[1..=before + 1].rotate_right(1);
    }
    words
}

/// The name and the bytes of a file, or of standard input for `-`.
fn open_input(file: &Path) -> Result<(String, Box<dyn Read>), String> {
    if file == Path::new("-") {
        return Ok(("standard input".into(), Box::new(io::stdin())));
    }
    let name = file.display().to_string();
    let opened = fs::File::open(file).map_err(|error| format!("cannot read {name}: {error}"))?;
    Ok((name, Box::new(opened)))
}

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if that fails.
fn tell(message: &str) {
    let _ = writeln!(io::stderr(), "{}", crate::domain::terminal::text(message));
}
