//! What users touch: protocols, config, the command line, and the wiring of a daemon.

#[cfg(feature = "postgres")]
mod advertised;
mod anonymous;
pub mod cli;
mod config;
mod credentials;
mod daemon;
pub mod embedded;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod http;
mod json;
mod line;
mod node;
mod reload;
pub mod testing;
mod text_file;
mod tokens;
mod visitor;
