//! The reactor and the adapters for the ports. No command syntax, routes or TOML.

pub mod capacity;
pub mod clock;
pub mod history;
pub mod host;
pub mod logfile;
pub mod logger;
pub mod mailbox;
pub mod memory;
#[cfg(feature = "postgres")]
pub mod postgres;
pub mod reactor;
mod resolver;
mod retry_after;
pub mod runners;
pub mod shortage;
pub mod socket_owners;
mod spin;
mod stream;
pub mod systemd;
pub mod telemetry;
pub mod tls;
pub mod trust;
