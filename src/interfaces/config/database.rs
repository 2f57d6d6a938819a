//! The `[database]` section.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use toml::de::DeValue;

use super::{
    Config,
    problem::{Fault, Name, Problem, Problems},
    reader::Table,
    value::{address, boolean, choice, integer, path, retention, text},
};
use crate::{
    application::Settings,
    domain::duration,
    infrastructure::history::{BesideLogfile, InMemory, Place},
};

/// Of a group's leader, unless `lease` says otherwise.
const LEASE: Duration = Duration::from_secs(5);
/// Nodes that were meant to be a group would otherwise each lead, on a store of their own.
const URL_WITHOUT_POSTGRES: &str = "needs persistence = \"postgres\"; set that under [database] or as \
    ZTICK_DATABASE_PERSISTENCE=postgres, or remove the URL to keep the jobs on this machine";

#[derive(Clone, PartialEq)]
pub struct Database {
    pub persistence: Backend,
    pub logfile_path: PathBuf,
    pub fsync_on_persist: bool,
    /// What standbys tell clients while this node leads. `None` for the address that it listens on.
    pub advertise: Option<String>,
}

#[derive(Clone, PartialEq)]
pub enum Backend {
    Logfile,
    Memory,
    #[cfg(feature = "postgres")]
    Postgres(Box<crate::infrastructure::postgres::Database>),
}

impl Database {
    /// The two stores of `ztick copy`. `ZTICK_DATABASE_URL` applies to both configs, so one that is not on PostgreSQL
    /// may ignore it if the other is.
    pub fn load_pair(paths: [&Path; 2]) -> Result<[Self; 2], Problems> {
        let mut problems = Vec::new();
        let databases = paths.map(|path| {
            let mut database = None;
            let result = Config::load_with(Some(path), |file| database = Some(Config::read(file).database));
            problems.extend(result.err().into_iter().flat_map(|found| found.0));
            database
        });
        let is_local = |database: &Self| matches!(database.persistence, Backend::Logfile | Backend::Memory);
        let is_about_shared_url = |problem: &Problem| {
            problem.origin == "ZTICK_DATABASE_URL" && problem.fault.message == URL_WITHOUT_POSTGRES
        };
        if !databases.iter().flatten().all(is_local) {
            problems.retain(|problem| !is_about_shared_url(problem));
        }
        // A problem with a variable is found in both configs.
        problems.dedup_by_key(|problem| problem.to_string());
        match databases {
            [Some(first), Some(second)] if problems.is_empty() => Ok([first, second]),
            _ => Err(Problems(problems)),
        }
    }

    pub fn history_place(&self) -> Box<dyn Place> {
        match &self.persistence {
            Backend::Logfile => Box::new(BesideLogfile::new(&self.logfile_path)),
            Backend::Memory => Box::new(InMemory),
            #[cfg(feature = "postgres")]
            Backend::Postgres(database) => {
                Box::new(crate::infrastructure::postgres::history::InSchema(*database.clone()))
            }
        }
    }

    pub fn read(table: &mut Table<'_>, settings: &mut Settings) -> Self {
        table.fill(&mut settings.framerate, "framerate", framerate);
        table.fill(&mut settings.retain_executed, "retain_executed", retention);
        table.fill(&mut settings.retain_failed, "retain_failed", retention);
        table.fill(&mut settings.compaction_interval, "compression_interval", |value| {
            integer(0..=u32::MAX)(value)
                .map(|seconds| (seconds > 0).then(|| Duration::from_secs(seconds.into())))
        });
        Self {
            persistence: backend(table),
            logfile_path: table.get("logfile_path", path).unwrap_or_else(|| "logfile".into()),
            fsync_on_persist: table.get("fsync_on_persist", boolean).unwrap_or(true),
            advertise: table.get("advertise", address),
        }
    }
}

fn backend(table: &mut Table<'_>) -> Backend {
    let names = ["logfile", "memory", "postgres"].map(|name| (name, name));
    let name = table.get("persistence", choice(&names));
    let (url, schema) = (table.get("url", text), table.get("schema", schema));
    let lease = table.get("lease", lease).unwrap_or(LEASE);
    // A bad `persistence` is a problem of its own.
    let is_local = name.map_or(!table.has("persistence"), |name| name != "postgres");
    if url.is_some() && is_local {
        table.refuse("url", Fault::invalid(URL_WITHOUT_POSTGRES));
    }
    match name {
        Some("memory") => Backend::Memory,
        Some("postgres") => postgres(url.as_deref(), schema.as_deref().unwrap_or("ztick"), lease)
            .unwrap_or_else(|why| {
                table.refuse("url", Fault::invalid(why));
                Backend::Memory
            }),
        _ => Backend::Logfile,
    }
}

#[cfg(feature = "postgres")]
fn postgres(url: Option<&str>, schema: &str, lease: Duration) -> Result<Backend, String> {
    let url = url.unwrap_or_default().trim();
    let database = crate::infrastructure::postgres::Database::parse(url, schema, lease)
        .and_then(|database| database.tls().map(|_| database))
        .map_err(|problem| name_variables(problem, url))?;
    Ok(Backend::Postgres(Box::new(database)))
}

/// Adds to a problem with a parameter that its value came from the environment, where nobody would look for it.
#[cfg(feature = "postgres")]
fn name_variables(mut problem: String, url: &str) -> String {
    for (parameter, variable) in [("sslmode", "PGSSLMODE"), ("sslrootcert", "PGSSLROOTCERT")] {
        let is_set = std::env::var_os(variable).is_some_and(|value| !value.is_empty());
        if is_set && problem.contains(parameter) && !url.contains(parameter) {
            problem += &format!("; {parameter} comes from {variable}");
        }
    }
    problem
}

#[cfg(not(feature = "postgres"))]
fn postgres(_url: Option<&str>, _schema: &str, _lease: Duration) -> Result<Backend, String> {
    Err("this ztick was built without PostgreSQL; build it with --features postgres".into())
}

/// Like a name in SQL without quotes, it means the same in any letter case.
fn schema(value: &DeValue<'_>) -> Result<String, Fault> {
    let name = text(value)?.trim().to_ascii_lowercase();
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if is_plain && (1..=63).contains(&name.len()) && !name.starts_with("pg_") {
        return Ok(name);
    }
    Err(Fault::invalid("write up to 63 letters, digits and underscores, not starting with pg_"))
}

fn lease(value: &DeValue<'_>) -> Result<Duration, Fault> {
    let lease = duration::parse(value.as_str().unwrap_or_default().trim()).ok();
    lease
        .filter(|lease| (Duration::from_secs(1)..=Duration::from_secs(600)).contains(lease))
        .ok_or_else(|| Fault::invalid("write a duration from \"1s\" to \"10m\", such as \"15s\""))
}

fn framerate(value: &DeValue<'_>) -> Result<u16, Fault> {
    let name = if value.is_integer() { Name::FramerateOutOfRange } else { Name::InvalidValue };
    integer(1..=u16::MAX)(value).map_err(|fault| fault.named(name))
}
