//! The command line.

mod check;
mod dump;
mod dump_shapes;
mod next;
mod repair;
mod server;

use std::{
    error::Error,
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::{ArgAction, Args, Parser, Subcommand};

const EXAMPLES: &str = "\
Examples:
  ztick                  Run the daemon with its defaults, on 127.0.0.1:5678
  ztick -c config.toml   Run it with a config file";

/// A durable job scheduler: tell it "run this at that time", and it does.
#[derive(Parser)]
#[command(name = "ztick", version, disable_version_flag = true, after_help = EXAMPLES)]
#[command(args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(flatten)]
    config: ConfigFlag,
    /// Print the version
    #[arg(short = 'V', short_alias = 'v', long, action = ArgAction::Version)]
    version: (),
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon (the default)
    Server(ConfigFlag),
    /// Check the config and the files it names, and report every problem
    Check(ConfigFlag),
    /// Print a logfile's entries; safe beside a running daemon
    Dump(dump::Options),
    /// Salvage a damaged logfile, keeping a copy
    Repair(repair::Options),
    /// Print the next times of a cron expression
    Next(next::Options),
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
    let cli = Cli::parse();
    let outcome = match cli.command.unwrap_or(Command::Server(cli.config)) {
        Command::Check(config) => check::run(config.path.as_deref()),
        Command::Next(options) => next::run(&options),
        Command::Repair(options) => repair::run(&options),
        Command::Server(config) => server::run(config.path.as_deref()),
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

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if that fails.
fn tell(message: &str) {
    let _ = writeln!(io::stderr(), "{message}");
}
