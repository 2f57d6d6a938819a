//! The real binary, over real sockets. One test binary for all topics keeps link times down.
//!
//! These files hold the promises of docs/guarantees.md against real faults:
//!
//! | File | Fault |
//! |---|---|
//! | `crashes` | SIGKILL under load, also during a compaction |
//! | `group` | Three daemons under load: killed, frozen, cut off in mid-commit, the database restarted |
//! | `postgres_replicas`, `postgres_servers` | A streaming replica and an old primary; PgBouncer, slow commits and a slow link |
//! | `webhook_load`, `webhook_receivers` | nginx and Node as receivers, by the thousand, and ones that misbehave |
//! | `libraries` | Each library from its package, while a worker, the daemon and a leader are killed |
//! | `starvation`, `shortages` | A file-size limit, a stalled standard error, and no threads or descriptors |
//! | `full_disk`, `memory`, `lost_logfile` | A small file system, which needs root or user namespaces; a memory limit; a logfile that goes missing |
//! | `limits` | Each limit, met by many clients, with the daemon capped at 256 MiB |
//! | `saved_files` | Files with a byte-order mark, CRLF, UTF-16, other letter case and stray spaces |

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
mod postgres_claims;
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
