//! The one place that wires a daemon together.

use std::{error::Error, net::SocketAddr, path::Path, sync::Arc};

use super::{
    config::{Backend, Config},
    line::LineService,
};
use crate::{
    application::{Ports, Schedule, Scheduler, Settings, ports::Persistence},
    infrastructure::{
        clock::SystemClock,
        host,
        logfile::Logfile,
        mailbox::Wake,
        memory::Memory,
        reactor::{Listener, Reactor, Service, Signal},
        runners::{RunnerSettings, Runners},
        telemetry::{Export, Metrics, Observer},
    },
};

type Failure = Box<dyn Error>;

/// Runs until it is told to stop.
pub fn run(config: &Config, config_path: Option<&Path>) -> Result<(), Failure> {
    log::info!("config: {}", config_path.unwrap_or(Path::new("default")).display());
    log::info!("log level: {}", config.log.level.as_str().to_ascii_lowercase());
    let metrics = Arc::new(Metrics::default());
    // Started first and so dropped last, it sees every warning from start-up to shutdown.
    let export = start_export(config, &metrics)?;
    let observer = Observer::new(Arc::clone(&metrics), export.as_ref());
    let max_connections = fit_descriptors(config);
    let mut reactor = Reactor::new()?;
    let (persistence, schedule) = open_store(config, reactor.wake())?;
    let mut scheduler = start_scheduler(config, schedule, persistence, observer, reactor.wake());

    let address = listen(&mut reactor, &config.controller.listen, Box::new(LineService), max_connections)?;
    log::info!("listening on {address}");
    let stats = scheduler.stats();
    log::info!("loaded {} jobs, {} rules", stats.jobs.iter().sum::<u64>(), stats.rules);

    while reactor.run(&mut scheduler)? == Signal::Reload {
        log::info!("SIGHUP: nothing to reload");
    }
    log::info!("shutting down");
    Ok(reactor.shut_down(&mut scheduler)?)
}

/// Returns how many connections there are descriptors for, leaving runners and storage theirs.
fn fit_descriptors(config: &Config) -> usize {
    let wanted = config.limits.max_connections;
    let reserved = 128 + 4 * config.runner.workers;
    let granted =
        usize::try_from(host::raise_descriptor_limit((wanted + reserved) as u64)).unwrap_or(usize::MAX);
    let fitting = granted.saturating_sub(reserved).max(granted / 2).min(wanted);
    if fitting < wanted {
        log::warn!("the limit of {granted} open files allows {fitting} connections, not {wanted}; raise it");
    }
    fitting
}

fn start_export(config: &Config, metrics: &Arc<Metrics>) -> Result<Option<Export>, Failure> {
    let export = config.telemetry.as_ref().map(|settings| Export::start(settings, Arc::clone(metrics)));
    export.transpose().map_err(|error| format!("cannot start the export of telemetry: {error}").into())
}

fn open_store(config: &Config, wake: Wake) -> Result<(Box<dyn Persistence>, Schedule), Failure> {
    let database = &config.database;
    Ok(match database.persistence {
        Backend::Memory => (Box::new(Memory::new(wake)), Schedule::default()),
        Backend::Logfile => {
            let (logfile, schedule) = Logfile::open(&database.logfile_path, database.fsync_on_persist, wake)
                .map_err(|error| {
                    format!("cannot open the logfile {}: {error}", database.logfile_path.display())
                })?;
            (Box::new(logfile), schedule)
        }
    })
}

fn start_scheduler(
    config: &Config,
    schedule: Schedule,
    persistence: Box<dyn Persistence>,
    observer: Observer,
    wake: Wake,
) -> Scheduler {
    let workers = config.runner.workers;
    let runners = RunnerSettings {
        workers,
        shell_path: config.shell.path.clone(),
        shell_args: config.shell.args.clone(),
    };
    let ports = Ports {
        clock: Box::new(SystemClock),
        persistence,
        runner: Box::new(Runners::new(runners, wake)),
        telemetry: Box::new(observer),
    };
    let settings = Settings {
        workers,
        framerate: config.database.framerate,
        compaction_interval: config.database.compression_interval,
    };
    Scheduler::new(schedule, ports, settings)
}

fn listen(
    reactor: &mut Reactor,
    address: &str,
    service: Box<dyn Service>,
    max_connections: usize,
) -> Result<SocketAddr, Failure> {
    Listener::bind(address, service, max_connections).and_then(|listener| reactor.listen(listener)).map_err(
        |error| format!("cannot listen on {address}: {error}; stop what uses it, or change listen").into(),
    )
}
