//! The real binary, over real sockets. One test binary for all topics keeps link times down.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod anonymous;
mod awf;
mod brokers;
mod client;
mod connections;
mod conversion;
mod crashes;
mod crontabs;
mod dashboard;
mod delivery;
mod dump;
mod examples;
mod flows;
mod formats;
mod full_disk;
#[cfg(feature = "postgres")]
mod group;
mod history;
mod http_api;
mod http_framing;
mod http_guards;
mod http_proxies;
mod http_writes;
mod imports;
mod incidents;
mod libraries;
mod lifecycle;
mod limits;
mod lost_logfile;
mod memory;
mod memory_loads;
mod neighbours;
mod operating;
#[cfg(feature = "postgres")]
mod postgres_inbox;
#[cfg(feature = "postgres")]
mod postgres_replicas;
#[cfg(feature = "postgres")]
mod postgres_servers;
#[cfg(feature = "postgres")]
mod postgres_setup;
mod processes;
mod quotas;
mod repair;
mod restart;
mod results;
mod sandbox;
mod saved_files;
mod schedules;
mod secrets;
mod shortages;
mod starvation;
mod stopping;
mod stores;
mod telemetry;
mod tls;
mod transcript;
mod webhook_load;
mod webhook_receivers;
mod webhooks;
mod workers;

/// A time in 2096, for jobs that must stay planned.
const FAR_NS: i64 = 4_000_000_000_000_000_000;

/// Shell text that waits while the file `hold` exists, so a test decides when its job ends.
/// The file goes with the daemon's folder, so a failed test leaves no process behind.
const WHILE_HELD: &str = "while [ -e hold ]; do sleep 0.02; done";

#[track_caller]
fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is missing from {text:?}");
    }
}
