//! Finding the primary among all addresses of all hosts, and watching for a newer one.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use tokio::{
    sync::mpsc::unbounded_channel,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_postgres::{Config, config::Host};

use super::{
    Database,
    connection::{Connection, Task},
    database::server_name,
    failure::Failure,
    lineage::{Identity, Lineage},
};
use crate::infrastructure::resolver;

/// A server that takes writes.
pub struct Primary {
    pub connection: Connection,
    /// With its address, so that a second connection goes to the same server.
    pub config: Config,
    pub identity: Identity,
}

/// Looks at the other servers once a lease, until it is dropped.
pub struct Watch {
    objection: Arc<OnceLock<String>>,
    _task: Task,
}

pub async fn find_primary(database: &Database, lineage: &Lineage) -> Result<Primary, Failure> {
    // The one that was in use needs no waiting for silent others. The watch looks at those.
    let (mut found, failure) = survey(database, None, |identity| lineage.is_newest(identity)).await;
    if found.is_empty() {
        return Err(failure.expect("a URL has a host"));
    }
    let chosen = choose(lineage, found.iter().map(|primary| (&primary.config, primary.identity)))?;
    Ok(found.swap_remove(chosen))
}

impl Watch {
    pub fn start(database: Database, lineage: Lineage, own: &Primary) -> Self {
        let (config, identity, objection) = (own.config.clone(), own.identity, Arc::new(OnceLock::new()));
        let raised = Arc::clone(&objection);
        let task = Task(tokio::spawn(async move {
            let cause = loop {
                sleep(database.lease).await;
                let (others, _) = survey(&database, Some(&config), |_| false).await;
                let others = others.iter().map(|other| (&other.config, other.identity));
                match choose(&lineage, [(&config, identity)].into_iter().chain(others)) {
                    Ok(0) => {}
                    Ok(_) => {
                        break format!(
                            "a server with a newer timeline has replaced {}",
                            server_name(&config)
                        );
                    }
                    Err(failure) => break failure.to_string(),
                }
            };
            let _ = raised.set(cause);
        }));
        Self { objection, _task: task }
    }

    pub fn check(&self) -> Result<(), Failure> {
        self.objection.get().map_or(Ok(()), |cause| Err(Failure::Outdated(cause.clone())))
    }
}

/// Tries all at once, so that a silent one cannot use up the others' time. Returns those that take writes, in the
/// order of the URL, and the failure that is most worth telling.
async fn survey(
    database: &Database,
    except: Option<&Config>,
    is_enough: impl Fn(&Identity) -> bool,
) -> (Vec<Primary>, Option<Failure>) {
    enum Step {
        Addresses(Vec<Config>),
        Reached(Box<Primary>),
    }
    let (mut steps, mut found, mut failure) = (JoinSet::new(), Vec::new(), None);
    for (place, server) in database.servers.iter().cloned().enumerate() {
        let patience = database.patience();
        steps.spawn(async move { (place, addresses(server, patience).await.map(Step::Addresses)) });
    }
    while let Some(step) = steps.join_next().await {
        match step.expect("a step does not panic") {
            (place, Ok(Step::Addresses(configs))) => {
                for config in configs.into_iter().filter(|config| Some(config) != except) {
                    let reaching = reach(database.clone(), config);
                    steps.spawn(async move { (place, reaching.await.map(Box::new).map(Step::Reached)) });
                }
            }
            (place, Ok(Step::Reached(primary))) => {
                let is_last = is_enough(&primary.identity);
                found.push((place, *primary));
                if is_last {
                    break;
                }
            }
            (_, Err(_)) if matches!(failure, Some(Failure::Setup(_))) => {}
            (_, Err(new)) => failure = Some(new),
        }
    }
    found.sort_by_key(|(place, _)| *place);
    (found.into_iter().map(|(_, primary)| primary).collect(), failure)
}

/// The library would look the name up itself, and panic if it could not start a thread for that.
async fn addresses(server: Config, patience: Duration) -> Result<Vec<Config>, Failure> {
    let ([Host::Tcp(name)], []) = (server.get_hosts(), server.get_hostaddrs()) else {
        return Ok(vec![server]);
    };
    let (sender, mut answer) = unbounded_channel();
    resolver::look_up(name, 0, move |found| drop(sender.send(found)));
    let unknown = |cause: String| Failure::Broken(format!("cannot look {name} up: {cause}"));
    let found =
        timeout(patience, answer.recv()).await.ok().flatten().ok_or_else(|| unknown("no answer".into()))?;
    let mut found = found.map_err(|error| unknown(error.to_string()))?;
    found.dedup();
    if found.is_empty() {
        return Err(unknown("it has no address".into()));
    }
    Ok(found.iter().map(|address| server.clone().hostaddr(address.ip()).clone()).collect())
}

async fn reach(database: Database, config: Config) -> Result<Primary, Failure> {
    let connection = Connection::open(&database, &config).await?;
    Ok(Primary { identity: Identity::of(&connection).await?, connection, config })
}

fn choose<'a>(
    lineage: &Lineage,
    servers: impl Iterator<Item = (&'a Config, Identity)>,
) -> Result<usize, Failure> {
    let servers: Vec<_> = servers.map(|(config, identity)| (server_name(config), identity)).collect();
    lineage.choose(&servers.iter().map(|(name, identity)| (&**name, *identity)).collect::<Vec<_>>())
}
