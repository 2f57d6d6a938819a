//! What users touch: protocols, config, the command line, and the wiring of a daemon.

pub mod config;
pub mod text_file;
