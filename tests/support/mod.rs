//! Real servers and a client, for the end-to-end tests and the benchmark.
//!
//! Every server runs on loopback in a temporary folder and is killed when dropped.

#![allow(dead_code, unused_imports, reason = "each binary that includes this module uses a part of it")]

pub mod browser;
mod certificates;
mod client;
mod collector;
mod daemon;
pub mod http;
mod mounts;
mod nginx;
mod node;
pub mod postgres;
mod process;
pub mod proxy;
#[cfg(feature = "amqp")]
mod rabbitmq;
mod receiver;
mod redis;
mod users;
mod wait;
mod writers;

use std::net::{SocketAddr, TcpListener};

pub use browser::Browser;
pub use certificates::{Certificates, self_signed};
pub use client::{Client, quoted};
pub use collector::{Collector, Post};
pub use daemon::{Daemon, Refusal, Setup, ztick};
pub use http::{Http, Response};
pub use mounts::Mounts;
pub use nginx::Nginx;
pub use node::Node;
pub use postgres::Postgres;
pub use process::Process;
#[cfg(feature = "amqp")]
pub use rabbitmq::RabbitMq;
pub use receiver::{Received, Receiver};
pub use redis::Redis;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
pub use rustix::process::Signal;
use tempfile::TempDir;
pub use users::{as_other_user, as_user};
pub use wait::{PATIENCE, now_ns, wait_for, wait_until};
pub use writers::Writers;

/// A loopback port for a server that cannot pick its own, or that must come back on the same one. Its socket stays bound
/// and never listens. So the system gives the port to nobody else, a server can still bind it with `SO_REUSEADDR`, and
/// until one does, connections are refused.
pub fn reserved_port() -> u16 {
    let socket =
        net::socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None).unwrap();
    net::sockopt::set_socket_reuseaddr(&socket, true).unwrap();
    net::bind(&socket, &SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
    Box::leak(Box::new(TcpListener::from(socket))).local_addr().unwrap().port()
}

/// A folder under `target/`, since `/tmp` may be memory, where a sync costs nothing.
pub fn temp_dir() -> TempDir {
    std::fs::create_dir_all(env!("CARGO_TARGET_TMPDIR")).unwrap();
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// The program in the folder that `scripts/test-newer-servers` names, if that has it.
pub fn newer_server(name: &str) -> Option<std::path::PathBuf> {
    Some(std::path::Path::new(&std::env::var_os("NEWER_SERVERS")?).join(name)).filter(|path| path.exists())
}
