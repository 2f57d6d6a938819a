//! What users touch: protocols, config, the command line, and the wiring of a daemon.
