//! Where the database is, and how far its certificate is checked. No message here quotes the URL.

use std::{path::PathBuf, str::FromStr, time::Duration};

use percent_encoding::percent_decode_str;
use tokio_postgres::{
    Config,
    config::{Host, SslMode, TargetSessionAttrs},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::failure::causes;
use crate::infrastructure::trust::{self, Check};

/// For connecting, and for each statement. A longer wait would outlast the lease anyway.
pub const DATABASE_TIMEOUT: Duration = super::lease::LEASE_TRUSTED;

/// Not `Debug`, since it holds a password.
#[derive(Clone, PartialEq)]
pub struct Database {
    /// One for each host, so that a silent one cannot use up the others' time.
    pub(super) servers: Vec<Config>,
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
        if url.split_once('@').is_some_and(|(before, after)| before.contains('?') || after.contains('@')) {
            return Err("has an @ or a ? in a user or password; write %40 and %3F for those".into());
        }
        let host_start = url.find('@').map_or(url.find("://").unwrap_or(0) + 3, |at| at + 1);
        let (base, query) = url.split_at(url[host_start..].find('?').map_or(url.len(), |at| host_start + at));

        // The library knows neither the verifying modes nor `sslrootcert`.
        let (mut mode, mut root, mut others) = ("prefer", None, Vec::new());
        for pair in query.trim_start_matches('?').split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("sslmode", value)) => mode = value,
                Some(("sslrootcert", path)) => root = Some(percent_decode_str(path).decode_utf8_lossy()),
                _ => others.push(pair),
            }
        }
        let is_system = root.as_deref() == Some("system");
        let authority = root.filter(|_| !is_system).map(|path| PathBuf::from(&*path));
        let (ssl_mode, check) = match mode {
            // As in libpq: the system's authorities sign for anyone, so only the name proves anything.
            _ if is_system => (SslMode::Require, Check::AuthorityAndName),
            "disable" => (SslMode::Disable, Check::Nothing),
            "allow" | "prefer" => (SslMode::Prefer, Check::Nothing),
            "require" if authority.is_none() => (SslMode::Require, Check::Nothing),
            "require" | "verify-ca" => (SslMode::Require, Check::Authority),
            "verify-full" => (SslMode::Require, Check::AuthorityAndName),
            _ => return Err("sslmode is one of disable, prefer, require, verify-ca and verify-full".into()),
        };
        let (before, rest) = base.split_at(host_start);
        let (hosts, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let server = |host| {
            let mut config = Config::from_str(&format!("{before}{host}{path}?{}", others.join("&")))
                .map_err(|error| format!("{}; {FORM}", causes(&error)))?;
            if config.get_hosts().is_empty() {
                return Err(format!("names no host; {FORM}"));
            }
            // The timeout leaves time for a second address of the same name.
            config.ssl_mode(ssl_mode).connect_timeout(DATABASE_TIMEOUT / 2);
            config.target_session_attrs(TargetSessionAttrs::ReadWrite);
            if config.get_application_name().is_none() {
                config.application_name("ztick");
            }
            Ok(config)
        };
        let servers = hosts.split(',').map(server).collect::<Result<_, _>>()?;
        Ok(Self { servers, schema: schema.into(), check, authority })
    }

    /// As in `PostgreSQL at db:5432`.
    pub fn name(&self) -> String {
        let hosts = self.servers.iter().map(|server| match &server.get_hosts()[0] {
            Host::Tcp(name) => format!("{name}:{}", server.get_ports().last().unwrap_or(&5432)),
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
