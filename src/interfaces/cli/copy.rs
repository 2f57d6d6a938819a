//! `ztick copy`: all jobs, rules and history from one stopped store into an empty one.

use std::{
    error::Error,
    io::{self, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use clap::Args;

use super::{LAST_WORDS, Outcome};
#[cfg(feature = "postgres")]
use crate::infrastructure::postgres;
use crate::{
    application::{Schedule, ports::Clock},
    infrastructure::{clock::SystemClock, history, logfile, logger},
    interfaces::config::{Backend, Database},
};

#[derive(Args)]
#[command(after_help = "Example:\n  ztick copy --from single.toml --to group.toml")]
pub struct Options {
    /// The config of the store to read, whose daemons are stopped
    #[arg(long, value_name = "CONFIG")]
    from: PathBuf,
    /// The config of the store to fill, which is empty
    #[arg(long, value_name = "CONFIG")]
    to: PathBuf,
}

pub fn run(Options { from, to }: &Options) -> Outcome {
    let [source, target] = Database::load_pair([from, to])?;
    // Opening a logfile may convert it or cut it, which it warns of.
    logger::install(log::LevelFilter::Warn, logger::Format::Text)?;
    let about =
        |verb: &str, path: &Path, error| format!("cannot {verb} the store of {}: {error}", path.display());
    // A store that cannot be reached is reported below.
    if history::has_entries(&mut *target.history_place(), SystemClock.now()).unwrap_or(false) {
        fail!("the store of {} is not empty, since it has a history; choose another", to.display());
    }
    let copied = read(&source).map_err(|error| about("read", from, error)).and_then(|schedule| {
        fill(&target, &schedule).map_err(|error| about("fill", to, error))?;
        Ok(schedule)
    });
    logger::flush(LAST_WORDS);
    let schedule = copied?;
    writeln!(io::stdout(), "copied {} jobs and {} rules", schedule.job_count(), schedule.rules().len())?;
    match history::copy(&mut *source.history_place(), &mut *target.history_place(), SystemClock.now()) {
        Ok(0) => {}
        Ok(entries) => writeln!(io::stdout(), "copied {entries} entries of the history")?,
        Err(fault) => fail!("the jobs and rules are whole, but the history could not be copied: {fault}"),
    }
    Ok(ExitCode::SUCCESS)
}

const KEEPS_NOTHING: &str = "persistence = \"memory\" keeps nothing";

fn read(store: &Database) -> Result<Schedule, Box<dyn Error>> {
    Ok(match &store.persistence {
        Backend::Logfile => logfile::transfer::read_all(&store.logfile_path)?,
        #[cfg(feature = "postgres")]
        Backend::Postgres(database) => postgres::transfer::read_all(database)?,
        Backend::Memory => return Err(KEEPS_NOTHING.into()),
    })
}

fn fill(store: &Database, schedule: &Schedule) -> Result<(), Box<dyn Error>> {
    let records = schedule.records_after(None);
    match &store.persistence {
        Backend::Logfile => Ok(logfile::transfer::fill(&store.logfile_path, records)?),
        #[cfg(feature = "postgres")]
        Backend::Postgres(database) => Ok(postgres::transfer::fill(database, records)?),
        Backend::Memory => Err(KEEPS_NOTHING.into()),
    }
}
