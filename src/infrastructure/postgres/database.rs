//! Where the database is, and how far its certificate is checked. No message here quotes the URL.

use std::{env, path::PathBuf, str::FromStr, time::Duration};

use tokio_postgres::{
    Config,
    config::{Host, SslMode, TargetSessionAttrs},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    failure::causes,
    group::trusted,
    parameters::{self, FORM, Parameters},
};
use crate::{
    domain::excerpt,
    infrastructure::trust::{self, Check},
};

/// Keys that the library reads as libpq does.
const PASSED_ON: [&str; 11] = [
    "user",
    "password",
    "dbname",
    "options",
    "application_name",
    "sslnegotiation",
    "tcp_user_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "channel_binding",
];
/// Keys that make no difference to ztick, or whose value it must choose itself.
const IGNORED: [&str; 8] = [
    "client_encoding",
    "connect_timeout",
    "fallback_application_name",
    "gsslib",
    "krbsrvname",
    "load_balance_hosts",
    "sslcompression",
    "sslsni",
];

/// Not `Debug`, since it holds a password.
#[derive(Clone, PartialEq)]
pub struct Database {
    /// One for each host.
    pub(super) servers: Vec<Config>,
    /// Safe to put between double quotes.
    pub(super) schema: String,
    pub(super) lease: Duration,
    check: Check,
    authority: Option<PathBuf>,
}

impl Database {
    /// `schema` has been checked to be a plain name.
    pub fn parse(url: &str, schema: &str, lease: Duration) -> Result<Self, String> {
        let mut parameters = parameters::parse(url)?;
        let (ssl_mode, check, authority) = take_tls(&mut parameters)?;
        if parameters.get("sslnegotiation").is_some_and(|it| it == "direct") && ssl_mode == SslMode::Prefer {
            return Err("sslnegotiation=direct needs sslmode=require, verify-ca or verify-full".into());
        }
        let hosts = take_hosts(&mut parameters)?;
        for (key, allowed) in [
            ("gssencmode", &["disable", "prefer"][..]),
            ("target_session_attrs", &["any", "primary", "read-write"]),
        ] {
            if parameters.remove(key).is_some_and(|value| !allowed.contains(&&*value)) {
                return Err(format!("{key} can only be {}", allowed.join(" or ")));
            }
        }
        // The library's name for `keepalives_count`.
        let retries =
            parameters.remove("keepalives_retries").or_else(|| parameters.remove("keepalives_count"));
        parameters.retain(|key, _| !IGNORED.contains(&&**key));
        if let Some(key) = parameters.keys().find(|key| !PASSED_ON.contains(&&***key)) {
            return Err(format!("has the parameter {}, which ztick does not support", excerpt(key)));
        }
        parameters.extend(retries.map(|retries| ("keepalives_retries".into(), retries)));
        parameters.entry("application_name".into()).or_insert("ztick".into());
        if let Some(password) = env::var("PGPASSWORD").ok().filter(|password| !password.is_empty()) {
            parameters.entry("password".into()).or_insert(password);
        }
        let server = |host: Parameters| {
            let quote = |(key, value): (&String, &String)| {
                format!("{key}='{}' ", value.replace('\\', r"\\").replace('\'', r"\'"))
            };
            let text: String = parameters.iter().chain(&host).map(quote).collect();
            let mut config =
                Config::from_str(&text).map_err(|error| format!("{}; {FORM}", causes(&error)))?;
            config.ssl_mode(ssl_mode).connect_timeout(trusted(lease) / 2);
            config.target_session_attrs(TargetSessionAttrs::ReadWrite);
            Ok::<_, String>(config)
        };
        let servers = hosts.into_iter().map(server).collect::<Result<_, _>>()?;
        Ok(Self { servers, schema: schema.into(), lease, check, authority })
    }

    /// As in `PostgreSQL at db:5432`.
    pub fn name(&self) -> String {
        format!("PostgreSQL at {}", self.servers.iter().map(server_name).collect::<Vec<_>>().join(","))
    }

    /// For connecting, and for each transaction. A longer wait would outlast the lease anyway.
    pub(super) fn patience(&self) -> Duration {
        trusted(self.lease)
    }

    /// For a lock, which only a stuck writer or an operator holds for long.
    pub(super) fn lock_patience(&self) -> Duration {
        self.patience() / 4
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
        // A server takes `sslnegotiation=direct` only from a client that names its protocol.
        let mut config = config?;
        config.alpn_protocols = vec![b"postgresql".into()];
        Ok(MakeRustlsConnect::new(config))
    }
}

pub fn server_name(server: &Config) -> String {
    match &server.get_hosts()[0] {
        Host::Tcp(name) => format!("{name}:{}", server.get_ports().last().unwrap_or(&5432)),
        Host::Unix(folder) => folder.display().to_string(),
    }
}

fn take_tls(parameters: &mut Parameters) -> Result<(SslMode, Check, Option<PathBuf>), String> {
    let (mode, root) = (parameters.remove("sslmode"), parameters.remove("sslrootcert"));
    let is_system = root.as_deref() == Some("system");
    let authority = root.filter(|_| !is_system).map(PathBuf::from);
    let (ssl_mode, check) = match mode.as_deref().unwrap_or("prefer") {
        // As in libpq: the system's authorities sign for anyone, so only the name proves anything.
        _ if is_system => (SslMode::Require, Check::AuthorityAndName),
        "disable" => (SslMode::Disable, Check::Nothing),
        "allow" | "prefer" => (SslMode::Prefer, Check::Nothing),
        "require" if authority.is_none() => (SslMode::Require, Check::Nothing),
        "verify-ca" if authority.is_none() => {
            return Err(
                "sslmode=verify-ca needs sslrootcert=FILE; for the system's authorities, use verify-full"
                    .into(),
            );
        }
        "require" | "verify-ca" => (SslMode::Require, Check::Authority),
        "verify-full" => (SslMode::Require, Check::AuthorityAndName),
        _ => return Err("sslmode is one of disable, prefer, require, verify-ca and verify-full".into()),
    };
    Ok((ssl_mode, check, authority))
}

/// The `host`, `hostaddr` and `port` of each server. One port serves for all.
fn take_hosts(parameters: &mut Parameters) -> Result<Vec<Parameters>, String> {
    let mut list =
        |key| parameters.remove(key).map_or(Vec::new(), |list| list.split(',').map(String::from).collect());
    let (hosts, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
    let count = hosts.len().max(addresses.len());
    if ports.iter().any(|port| !port.is_empty() && port.parse::<u16>().is_err()) {
        return Err(format!("has a port that is not a number; {FORM}"));
    }
    if ![0, count].contains(&hosts.len())
        || ![0, count].contains(&addresses.len())
        || ![0, 1, count].contains(&ports.len())
    {
        return Err(
            "needs as many of host, hostaddr and port as there are servers, or one port for all".into()
        );
    }
    let server = |index: usize| {
        let given =
            |list: &[String], index: usize| list.get(index).filter(|value| !value.is_empty()).cloned();
        let address = given(&addresses, index);
        // TLS needs a name, even where it checks none.
        let host =
            given(&hosts, index).or(address.clone()).ok_or_else(|| format!("names no host; {FORM}"))?;
        let port = given(&ports, if ports.len() == 1 { 0 } else { index });
        let values = [("host", Some(host)), ("hostaddr", address), ("port", port)];
        Ok(values.into_iter().filter_map(|(key, value)| Some((key.into(), value?))).collect())
    };
    (0..count.max(1)).map(server).collect()
}
