//! The one place that wires a daemon together.

use std::{
    error::Error,
    io::{self, Write},
    net::{SocketAddr, TcpListener},
    path::Path,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use super::{
    anonymous::Anonymous,
    config::{Backend, Config},
    credentials::Credentials,
    http::HttpService,
    line::LineService,
    node::Node,
    reload::Reload,
};
use crate::{
    application::{
        Schedule, Scheduler, Settings,
        ports::{Clock, History, Persistence, Ports},
    },
    infrastructure::{
        capacity,
        clock::{SandboxClock, SystemClock},
        history::{self, HistoryThread},
        host,
        logfile::Logfile,
        mailbox::Wake,
        memory::Memory,
        reactor::{Listener, Reactor, Service, Signal},
        runners::{RunnerSettings, Runners, Watcher},
        shortage,
        socket_owners::SocketOwners,
        systemd,
        telemetry::{Export, Metrics, Observer},
    },
};

/// From the end of the shutdown to that of the process.
const EXIT: Duration = Duration::from_secs(10);

/// As many as a daemon is likely to use, unless its rules are stuck.
const ORDINARY_SLOTS: usize = 64;

/// For so much of the memory budget, there may be one client's connection and one webhook in flight.
const SOCKET_BYTES: u64 = 32 << 10;
const FEWEST_SOCKETS: usize = 256;

type Failure = Box<dyn Error>;

struct Sockets {
    line: (TcpListener, SocketAddr),
    http: Option<(TcpListener, SocketAddr)>,
}

/// How a daemon is started, beside its config.
#[derive(Default)]
pub struct Start<'a> {
    pub config_path: Option<&'a Path>,
    pub is_held: bool,
    /// Makes it a sandbox, which also prints its address.
    pub sandbox_clock: Option<SandboxClock>,
}

/// Runs until it is told to stop.
pub fn run(config: &Config, Start { config_path, is_held, sandbox_clock }: Start<'_>) -> Result<(), Failure> {
    log::info!("config: {}", config_path.unwrap_or(Path::new("default")).display());
    log::info!("log level: {}", config.log.level.as_str().to_ascii_lowercase());
    let metrics = Arc::new(Metrics::default());
    // Started first and so dropped last, it sees every warning from start-up to shutdown.
    let export = start_export(config, &metrics)?;
    config.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    let mut settings = config.scheduler_settings();
    let max_connections = fit_descriptors(config, &mut settings);
    let mut credentials = Credentials::default();
    let problems = credentials.read(config);
    if !problems.is_empty() {
        return Err(problems.join("\n").into());
    }
    // Its first use reads the system's folder of zones, which the loop must not wait for.
    jiff::tz::db();
    let files = config.files(config.room_for_files())?;
    let (tokens, has_tls) = (credentials.tokens.clone(), credentials.line_identity.is_some());
    let anonymous = Anonymous::new(config.controller.allow_anonymous);
    let node = Rc::new(Node {
        tokens,
        anonymous,
        has_tls,
        metrics: Arc::clone(&metrics),
        sandbox_clock,
        ..Node::default()
    });
    node.watch_namespaces();
    let activity = config.http.listen.is_some().then(|| Arc::clone(&node.activity));
    let observer = Observer::new(metrics, activity, export.as_ref());

    let mut reactor = Reactor::new(settings.max_memory_bytes, node.sandbox_clock.clone())?;
    let mut sockets = None;
    let (persistence, schedule) = open_store(config, reactor.wake(), &mut sockets)?;
    let clock: Box<dyn Clock> = match &node.sandbox_clock {
        Some(clock) => Box::new(clock.clone()),
        None => Box::new(SystemClock),
    };
    let mut scheduler =
        start_scheduler(config, settings, schedule, persistence, clock, observer, reactor.wake())?;

    if is_held {
        scheduler.start_held();
    }
    scheduler.set_files(files);
    scheduler.set_quotas(&credentials.quotas);
    let sockets = sockets.map_or_else(|| Sockets::bind(config), Ok)?;
    if node.sandbox_clock.is_some() {
        writeln!(io::stdout(), "{}", sockets.line.1)?;
    }
    listen(&mut reactor, sockets, config, &node, &credentials, max_connections)?;
    let stats = scheduler.reads().stats().counts;
    log::info!("loaded {} jobs, {} rules", stats.jobs.iter().sum::<u64>(), stats.rules);

    systemd::notify("READY=1");
    let mut reload = Reload::new(config, config_path, reactor.wake());
    loop {
        match reactor.run(&mut scheduler, |scheduler| reload.has_read() || reload.is_wanted_by(scheduler))? {
            Some(Signal::Stop) => break,
            Some(Signal::Reload) => {
                reload.begin(credentials.read(config), &scheduler);
                scheduler.set_quotas(&credentials.quotas);
                node.watch_namespaces();
                reactor.revisit_connections();
            }
            None if reload.is_wanted_by(&scheduler) => reload.begin(Vec::new(), &scheduler),
            None => reload.end(&mut scheduler),
        }
    }
    log::info!("shutting down");
    systemd::notify("STOPPING=1");
    // A unit's own TimeoutStopSec cannot know the config.
    systemd::notify(&format!(
        "EXTEND_TIMEOUT_USEC={}",
        (config.scheduler.longest_shutdown() + EXIT).as_micros()
    ));
    reactor.shut_down(&mut scheduler)?;
    if scheduler.has_lost_its_log() {
        return Err("the logfile is gone and could not be written again, so its jobs are lost".into());
    }
    Ok(())
}

/// Returns how many connections there are descriptors for, leaving runners and storage theirs. If there are too few,
/// webhooks get a quarter of the rest.
fn fit_descriptors(config: &Config, settings: &mut Settings) -> usize {
    let affordable =
        usize::try_from(settings.max_memory_bytes / SOCKET_BYTES).unwrap_or(usize::MAX).max(FEWEST_SOCKETS);
    let (wanted, webhooks) = (config.max_connections.min(affordable), settings.webhooks.min(affordable));
    let asked = wanted + webhooks + 128 + 4 * settings.slots;
    // More slots than these are seldom used, so connections do not make way for them.
    let reserved = 128 + 4 * settings.slots.min(ORDINARY_SLOTS);
    let granted = usize::try_from(host::raise_descriptor_limit(asked as u64)).unwrap_or(usize::MAX);
    let rest = granted.saturating_sub(reserved).max(granted / 2);
    settings.webhooks = webhooks.min(rest.saturating_sub(wanted).max(rest / 4).max(1));
    let (allowed, fitting) = (settings.webhooks, (rest - settings.webhooks).min(wanted));
    if fitting < wanted {
        log::warn!("the limit of {granted} open files allows {fitting} connections, not {wanted}; raise it");
    }
    if allowed < webhooks {
        log::warn!(
            "the limit of {granted} open files allows {allowed} webhooks at once, not {webhooks}; raise it"
        );
    }
    fitting
}

fn start_export(config: &Config, metrics: &Arc<Metrics>) -> Result<Option<Export>, Failure> {
    let export = config.telemetry.as_ref().map(|settings| Export::start(settings, Arc::clone(metrics)));
    export.transpose().map_err(|error| format!("cannot start the export of telemetry: {error}").into())
}

/// A store that tells others where this node listens binds the `sockets` first.
#[cfg_attr(not(feature = "postgres"), expect(unused_variables, reason = "only a group needs them"))]
fn open_store(
    config: &Config,
    wake: Wake,
    sockets: &mut Option<Sockets>,
) -> Result<(Box<dyn Persistence>, Schedule), Failure> {
    let database = &config.database;
    Ok(match &database.persistence {
        #[cfg(feature = "postgres")]
        Backend::Postgres(postgres) => {
            let Sockets { line, http } = sockets.insert(Sockets::bind(config)?);
            let addresses =
                super::advertised::addresses(config, line.1, http.as_ref().map(|(_, bound)| *bound));
            let settings = config.scheduler.clone();
            let seat = crate::infrastructure::postgres::open(postgres, addresses, settings, wake)?;
            (Box::new(seat), Schedule::default())
        }
        Backend::Memory => (Box::new(Memory::new(wake)), Schedule::default()),
        Backend::Logfile => {
            let path = std::path::absolute(&database.logfile_path)?;
            let is_new = !path.exists();
            let (logfile, schedule) =
                Logfile::open(&database.logfile_path, database.fsync_on_persist, &config.scheduler, wake)
                    .map_err(|error| format!("cannot open the logfile {}: {error}", path.display()))?;
            log::info!("logfile: {}{}", path.display(), if is_new { ", which is new and empty" } else { "" });
            (Box::new(logfile), schedule)
        }
    })
}

fn start_scheduler(
    config: &Config,
    mut settings: Settings,
    schedule: Schedule,
    persistence: Box<dyn Persistence>,
    clock: Box<dyn Clock>,
    observer: Observer,
    wake: Wake,
) -> Result<Scheduler, Failure> {
    let history = Some(start_history(config, wake.clone())?);
    settings.slots = settings.slots.min(shortage::most_slots());
    let (shell_path, shell_args) = (config.shell.path.clone(), config.shell.args.clone());
    let mut watcher = Watcher::new(settings.kill_grace, |warning| log::warn!("{warning}"));
    #[cfg_attr(not(feature = "postgres"), expect(unused_mut, reason = "only a database has a password"))]
    let mut secret_variables = config.secret_variables();
    match &config.database.persistence {
        Backend::Logfile => watcher.take_over_from_last_daemon(&config.database.logfile_path),
        Backend::Memory => {}
        #[cfg(feature = "postgres")]
        Backend::Postgres(_) => secret_variables.push("PGPASSWORD".into()),
    }
    let runners = RunnerSettings {
        shell_path,
        shell_args,
        kill_grace: settings.kill_grace,
        webhooks: settings.webhooks,
        secret_variables,
    };
    let ports = Ports {
        clock,
        history,
        persistence,
        runner: Box::new(Runners::new(runners, Some(watcher), wake)),
        telemetry: Box::new(observer),
        memory: Some(Box::new(capacity::Gauge::new())),
    };
    let (allowed, wanted) = (settings.slots, config.scheduler.slots);
    if allowed < wanted.min(ORDINARY_SLOTS) || allowed < wanted && wanted != Settings::default().slots {
        log::warn!(
            "the limits on tasks and memory allow {allowed} slots for processes, not {wanted}; raise them"
        );
    }
    Ok(Scheduler::new(schedule, ports, settings))
}

fn start_history(config: &Config, wake: Wake) -> Result<Box<dyn History>, Failure> {
    let Some(mut settings) = config.history else {
        return Ok(Box::new(history::Off(Some(config.database.history_place()))));
    };
    if config.database.persistence == Backend::Memory {
        settings.max_bytes = settings.max_bytes.min(history::MEMORY_BYTES);
    }
    let thread = HistoryThread::start(
        config.database.history_place(),
        settings,
        config.scheduler.max_memory_bytes,
        wake,
    );
    Ok(Box::new(thread.map_err(|error| format!("cannot start a thread for the history: {error}"))?))
}

fn listen(
    reactor: &mut Reactor,
    Sockets { line, http }: Sockets,
    config: &Config,
    node: &Rc<Node>,
    credentials: &Credentials,
    max_connections: usize,
) -> Result<(), Failure> {
    let addresses: Vec<_> = [&line].into_iter().chain(&http).map(|(_, address)| *address).collect();
    let owners =
        if node.tokens.are_required() { None } else { prepare_for_anonymous(&addresses, &node.anonymous) };
    let mut open = |name, (socket, address): (_, SocketAddr), service, identity: &Option<_>| {
        reactor.listen(Listener::new(socket, service, identity.clone(), owners.clone(), max_connections)?)?;
        log::info!("{name} on {address}");
        Ok::<_, Failure>(())
    };
    let service: Box<dyn Service> = Box::new(LineService(node.clone()));
    open("listening", line, service, &credentials.line_identity)?;
    if let Some(http) = http {
        let service = HttpService::new(node.clone(), config.http.allowed_hosts.clone());
        open("HTTP listening", http, Box::new(service), &credentials.http_identity)?;
    }
    Ok(())
}

/// For a daemon without tokens. Warns of each address on which it serves everybody or nobody, and returns what tells
/// the clients on loopback apart.
fn prepare_for_anonymous(addresses: &[SocketAddr], anonymous: &Anonymous) -> Option<Rc<SocketOwners>> {
    const REMEDY: &str = "set controller.token or ZTICK_CONTROLLER_TOKEN to a long random text, and give it to the \
        clients; or, if something else guards the port, set controller.allow_anonymous = true";
    if anonymous.trusts_all {
        for address in addresses {
            log::warn!(
                "allow_anonymous is set, so whoever can reach {address} can run commands as this user"
            );
        }
        return None;
    }
    let is_loopback = |address: &&SocketAddr| address.ip().to_canonical().is_loopback();
    for address in addresses.iter().filter(|address| !is_loopback(address)) {
        log::warn!(
            "every client of {address} is refused, since it is beyond loopback and there is no token; {REMEDY}"
        );
    }
    SocketOwners::open(*addresses.iter().find(is_loopback)?)
        .inspect_err(|error| {
            log::warn!(
                "every client is refused, since there is no token and this system does not tell which user a \
                 socket belongs to (sock_diag: {error}); {REMEDY}"
            );
        })
        .ok()
        .map(Rc::new)
}

impl Sockets {
    fn bind(config: &Config) -> Result<Self, String> {
        Ok(Self {
            line: bind(&config.controller.listen)?,
            http: config.http.listen.as_deref().map(bind).transpose()?,
        })
    }
}

fn bind(address: &str) -> Result<(TcpListener, SocketAddr), String> {
    host::once_released(|| TcpListener::bind(address))
        .and_then(|socket| socket.local_addr().map(|bound| (socket, bound)))
        .map_err(|error| format!("cannot listen on {address}: {error}; stop what uses it, or change listen"))
}
