//! `ztick server`: the process around the daemon.

use std::{panic, process};

use clap::Args;

use super::{ConfigFlag, LAST_WORDS, Outcome};
use crate::{
    infrastructure::{host, logger},
    interfaces::{
        config::Config,
        daemon::{self, Start},
    },
};

#[derive(Args)]
#[group(id = "server")]
pub struct Options {
    #[command(flatten)]
    config: ConfigFlag,
    /// Start no job until `ztick unhold`, as to look at a restored backup first
    #[arg(long)]
    hold: bool,
}

pub fn run(options: &Options) -> Outcome {
    let config_path = options.config.path.as_deref();
    if let Some(status) = host::supervise_as_init() {
        return Ok(status);
    }
    host::prepare_process();
    serve(&Config::load(config_path)?, Start { config_path, is_held: options.hold, sandbox_clock: None })
}

pub fn serve(config: &Config, start: Start<'_>) -> Outcome {
    logger::install(config.log.level, config.log.format)?;
    // A broken invariant on any thread stops the process before it can store bad state.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::abort();
    }));
    let outcome = match daemon::run(config, start) {
        // Whatever reads the log must be able to read why it ends.
        Err(error)
            if config.log.format == logger::Format::Json && config.log.level != log::LevelFilter::Off =>
        {
            log::error!("{error}");
            Ok(process::ExitCode::FAILURE)
        }
        result => result.map(|()| process::ExitCode::SUCCESS),
    };
    logger::flush(LAST_WORDS);
    outcome
}
