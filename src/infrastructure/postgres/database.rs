//! Where the database is, and how far its certificate is checked. No message here quotes the URL.

use std::{path::PathBuf, str::FromStr};

use percent_encoding::percent_decode_str;
use tokio_postgres::{
    Config,
    config::{Host, SslMode, TargetSessionAttrs},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::session::causes;
use crate::infrastructure::trust::{self, Check};

/// Not `Debug`, since it holds a password.
#[derive(Clone, PartialEq)]
pub struct Database {
    pub(super) config: Config,
    /// Safe to put between double quotes.
    pub(super) schema: String,
    check: Check,
    authority: Option<PathBuf>,
}

impl Database {
    /// `schema` has been checked to be a plain name.
    pub fn parse(url: &str, schema: &str) -> Result<Self, String> {
        const FORM: &str = "write postgres://user:password@host:5432/database";
        if !["postgres://", "postgresql://"].iter().any(|scheme| url.starts_with(scheme)) {
            return Err(FORM.into());
        }
        // The rest of the password would be taken for the host, which messages name.
        if url.matches('@').count() > 1 {
            return Err("has more than one @; write %40 for one in a user or password".into());
        }
        let host_start = url.find('@').unwrap_or(0);
        let (base, query) = url.split_at(url[host_start..].find('?').map_or(url.len(), |at| host_start + at));

        // The library knows neither the verifying modes nor `sslrootcert`.
        let (mut mode, mut authority, mut others) = ("prefer", None, Vec::new());
        for pair in query.trim_start_matches('?').split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("sslmode", value)) => mode = value,
                Some(("sslrootcert", "system")) => (mode, authority) = ("verify-full", None),
                Some(("sslrootcert", path)) => {
                    authority = Some(percent_decode_str(path).decode_utf8_lossy().to_string().into())
                }
                _ => others.push(pair),
            }
        }
        let (ssl_mode, check) = match mode {
            "disable" => (SslMode::Disable, Check::Nothing),
            "allow" | "prefer" => (SslMode::Prefer, Check::Nothing),
            "require" if authority.is_none() => (SslMode::Require, Check::Nothing),
            "require" | "verify-ca" => (SslMode::Require, Check::Authority),
            "verify-full" => (SslMode::Require, Check::AuthorityAndName),
            _ => return Err("sslmode is one of disable, prefer, require, verify-ca and verify-full".into()),
        };
        let mut config = Config::from_str(&format!("{base}?{}", others.join("&")))
            .map_err(|error| format!("{}; {FORM}", causes(&error)))?;
        if config.get_hosts().is_empty() {
            return Err(format!("names no host; {FORM}"));
        }
        // Of several hosts, the one that takes writes.
        config.ssl_mode(ssl_mode).target_session_attrs(TargetSessionAttrs::ReadWrite);
        if config.get_application_name().is_none() {
            config.application_name("ztick");
        }
        Ok(Self { config, schema: schema.into(), check, authority })
    }

    /// As in `PostgreSQL at db:5432`.
    pub fn name(&self) -> String {
        let ports = self.config.get_ports().iter().copied().chain(std::iter::repeat(5432));
        let hosts = self.config.get_hosts().iter().zip(ports).map(|(host, port)| match host {
            Host::Tcp(name) => format!("{name}:{port}"),
            Host::Unix(folder) => folder.display().to_string(),
        });
        format!("PostgreSQL at {}", hosts.collect::<Vec<_>>().join(","))
    }

    /// Reads the authority anew each time, so that it can be replaced without a restart.
    pub fn tls(&self) -> Result<MakeRustlsConnect, String> {
        let config = match self.authority.as_ref().filter(|_| self.check != Check::Nothing) {
            Some(path) => std::fs::read(path)
                .map_err(|error| error.to_string())
                .and_then(|pem| trust::client_config(Some(&pem), self.check))
                .map_err(|why| format!("sslrootcert {}: {why}", path.display())),
            None => trust::client_config(None, self.check),
        };
        config.map(MakeRustlsConnect::new)
    }
}
