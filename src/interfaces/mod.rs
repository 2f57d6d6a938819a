//! What users touch: protocols, config, the command line, and the wiring of a daemon.

pub mod cli;
mod config;
mod daemon;
mod line;
mod node;
pub mod testing;
mod text_file;
