//! The reactor and the adapters for the ports. No command syntax, routes or TOML.

pub mod mailbox;
