//! The daemon's settings. A new key is a field and one line in its section's `read`.

mod auth;
mod database;
mod fingerprints;
mod problem;
mod reader;
mod rule_files;
mod telemetry;
#[cfg(test)]
mod tests;
mod tls;
mod value;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

pub use auth::load_tokens;
pub use database::{Backend, Database};
use fingerprints::Fingerprints;
use log::LevelFilter;
pub use problem::Problems;
use problem::{Fault, Name};
use reader::Table;
pub use rule_files::load_text as files_of_text;
pub use tls::load_identity;
use toml::de::DeValue;
pub use value::find_executable;
use value::{address, boolean, choice, host_names, integer, mebibytes, path, texts};

use crate::{
    application::{Files, MOST_SLOTS, Settings, ports::Clock},
    infrastructure::{
        capacity, clock::SystemClock, history::HistorySettings, logger::Format, telemetry::ExportSettings,
        tls::KeyPair,
    },
};

/// Not `Debug`, so that the secrets among the settings cannot reach a log by accident.
#[derive(Clone, PartialEq)]
pub struct Config {
    pub log: Log,
    pub controller: Controller,
    pub http: Http,
    pub shell: Shell,
    pub database: Database,
    /// `None` while it is off.
    pub history: Option<HistorySettings>,
    /// Without its seed and its key, which are new at each start.
    pub scheduler: Settings,
    /// The folder of rule files.
    pub rules_dir: Option<PathBuf>,
    pub max_connections: usize,
    /// `None` while export is off.
    pub telemetry: Option<ExportSettings>,
    /// About settings that have no effect.
    pub warnings: Vec<String>,
    fingerprints: Fingerprints,
}

#[derive(Clone, PartialEq)]
pub struct Log {
    pub level: LevelFilter,
    pub format: Format,
}

#[derive(Clone, PartialEq)]
pub struct Controller {
    pub listen: String,
    /// The secret of a token that may do everything.
    pub token: Option<String>,
    pub auth_file: Option<PathBuf>,
    /// Whoever can connect is trusted. Never together with tokens.
    pub allow_anonymous: bool,
    pub tls: Option<KeyPair>,
}

#[derive(Clone, PartialEq)]
pub struct Http {
    /// `None` turns HTTP off.
    pub listen: Option<String>,
    pub tls: Option<KeyPair>,
    pub allowed_hosts: Vec<String>,
    /// The URL that standbys link to while this node leads.
    pub advertise: Option<String>,
}

#[derive(Clone, PartialEq)]
pub struct Shell {
    /// Never a bare name.
    pub path: PathBuf,
    pub args: Vec<String>,
}

impl Config {
    /// Without a file, every key has its default.
    pub fn load(path: Option<&Path>) -> Result<Self, Problems> {
        Self::load_with(path, Self::read)
    }

    /// Unlike `load`, it takes nothing from the environment.
    pub fn of_text(text: &str) -> Result<Self, Problems> {
        reader::read_text("built-in config", text, Self::read_sections)
    }

    /// What can be made of the file, with defaults for its bad values, and its problems.
    pub fn inspect(path: Option<&Path>) -> (Option<Self>, Vec<String>) {
        let mut config = None;
        let problems = Self::load_with(path, |file| config = Some(Self::read(file))).err();
        (config, problems.iter().map(Problems::to_string).collect())
    }

    /// Reads the file that this config came from again, and names the keys that have changed in it.
    pub fn changed_keys(&self, path: &Path) -> Result<Vec<String>, Problems> {
        Ok(self.fingerprints.changed_keys(&Self::load(Some(path))?.fingerprints))
    }

    /// Reads the rule files as they are now.
    pub fn files(&self, room_bytes: usize) -> Result<Files, Problems> {
        self.rules_dir
            .as_deref()
            .map_or(Ok(Files::default()), |folder| rule_files::load(folder, room_bytes, SystemClock.now()))
    }

    /// At start-up, before any stored job is loaded.
    pub fn room_for_files(&self) -> usize {
        usize::try_from(self.scheduler.max_memory_bytes).unwrap_or(usize::MAX)
    }

    /// Beside `ZTICK_*`: the variables that hold secrets of the daemon's own, which jobs must not inherit.
    pub fn secret_variables(&self) -> Vec<String> {
        self.telemetry.iter().flat_map(|_| telemetry::secret_variables()).collect()
    }

    pub fn scheduler_settings(&self) -> Settings {
        Settings {
            seed: fastrand::u64(..),
            token_key: crate::infrastructure::tls::random_key(),
            ..self.scheduler.clone()
        }
    }

    fn load_with<T>(path: Option<&Path>, build: impl FnOnce(&mut Table<'_>) -> T) -> Result<T, Problems> {
        match path {
            Some(path) => reader::read_file(path, build),
            None => reader::read_text("default config", "", build),
        }
    }

    fn read(file: &mut Table<'_>) -> Self {
        file.allow_overrides();
        Self::read_sections(file)
    }

    fn read_sections(file: &mut Table<'_>) -> Self {
        let mut scheduler = Settings::default();
        Self {
            log: file.section("log", Log::read),
            controller: file.section("controller", Controller::read),
            http: file.section("http", Http::read),
            shell: file.section("shell", Shell::read),
            database: file.section("database", |table| Database::read(table, &mut scheduler)),
            history: file.section("history", read_history),
            rules_dir: file.section("rules", |table| table.get("dir", path)),
            max_connections: file.section("limits", |table| read_limits(table, &mut scheduler)),
            scheduler: file.section("runner", |table| read_runner(table, scheduler)),
            telemetry: file.section("telemetry", telemetry::read),
            warnings: file.take_warnings(),
            fingerprints: file.take_fingerprints(),
        }
    }
}

impl Log {
    fn read(table: &mut Table<'_>) -> Self {
        Self {
            level: table.get("level", log_level).unwrap_or(LevelFilter::Info),
            format: table
                .get("format", choice(&[("text", Format::Text), ("json", Format::Json)]))
                .unwrap_or(Format::Text),
        }
    }
}

impl Controller {
    fn read(table: &mut Table<'_>) -> Self {
        let allow_anonymous = table.get("allow_anonymous", boolean).unwrap_or(false);
        if allow_anonymous && (table.has("token") || table.has("auth_file")) {
            let remedy = "cannot go with token or auth_file, since every client then needs a token; remove it, or those";
            table.refuse("allow_anonymous", Fault::invalid(remedy));
        }
        Self {
            listen: table.get("listen", address).unwrap_or_else(|| "127.0.0.1:5678".into()),
            token: table.get("token", auth::secret),
            auth_file: table.get("auth_file", path),
            allow_anonymous,
            tls: tls::key_pair(table),
        }
    }
}

impl Http {
    fn read(table: &mut Table<'_>) -> Self {
        Self {
            listen: table.get("listen", address),
            tls: tls::key_pair(table),
            allowed_hosts: table.get("allowed_hosts", host_names).unwrap_or_default(),
            advertise: table.get("advertise", value::web_address),
        }
    }
}

impl Shell {
    fn read(table: &mut Table<'_>) -> Self {
        let default = Path::new("/bin/sh");
        if !table.has("path")
            && let Err(fault) = find_executable(default)
        {
            table.refuse("path", fault);
        }
        Self {
            path: table.get("path", |value| find_executable(&path(value)?)).unwrap_or_else(|| default.into()),
            args: table.get("args", texts).unwrap_or_else(|| vec!["-c".into()]),
        }
    }
}

fn read_runner(table: &mut Table<'_>, mut settings: Settings) -> Settings {
    table.fill(&mut settings.slots, "workers", integer(1..=MOST_SLOTS));
    table.fill(&mut settings.webhooks, "webhooks", integer(1..=MOST_SLOTS));
    table.fill(&mut settings.shutdown_grace, "shutdown_grace", value::grace);
    table.fill(&mut settings.kill_grace, "kill_grace", value::grace);
    settings
}

fn read_history(table: &mut Table<'_>) -> Option<HistorySettings> {
    let mut settings = HistorySettings::default();
    table.fill(&mut settings.retain, "retain", |value| match value {
        DeValue::Integer(_) if integer(0..=0)(value).is_ok() => Ok(Duration::ZERO),
        _ if value.as_str().is_some_and(|text| text.trim() == "0") => Ok(Duration::ZERO),
        _ => value::retention(value).map(|retain| retain.unwrap_or(Duration::MAX)),
    });
    table.fill(&mut settings.max_bytes, "max_mib", |value| mebibytes(value).map(u64::cast_signed));
    Some(settings).filter(|settings| !settings.retain.is_zero())
}

/// Returns `max_connections`.
fn read_limits(table: &mut Table<'_>, settings: &mut Settings) -> usize {
    settings.max_memory_bytes = Settings::memory_budget(capacity::memory_bytes());
    table.fill(&mut settings.max_jobs, "max_jobs", integer(1..=i64::MAX as u64));
    table.fill(&mut settings.max_payload_bytes, "max_payloads_mib", mebibytes);
    table.fill(&mut settings.max_memory_bytes, "max_memory_mib", mebibytes);
    // Each connection takes a descriptor, and those are C ints.
    table.get("max_connections", integer(1..=i32::MAX as usize)).unwrap_or(10_000)
}

fn log_level(value: &DeValue<'_>) -> Result<LevelFilter, Fault> {
    use LevelFilter::{Debug, Error, Info, Off, Trace, Warn};
    let levels =
        [("off", Off), ("error", Error), ("warn", Warn), ("info", Info), ("debug", Debug), ("trace", Trace)];
    choice(&levels)(value).map_err(|fault| fault.named(Name::InvalidLogLevel))
}
