//! The reactor and the adapters for the ports. No command syntax, routes or TOML.

pub mod host;
pub mod logger;
pub mod mailbox;
pub mod runners;
