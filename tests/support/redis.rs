//! A real `redis-server`.

use std::{
    net::{Ipv4Addr, SocketAddr},
    process::Command,
};

use tempfile::TempDir;

use super::{Process, newer_server, reserved_port, temp_dir};

/// A running server. Dropping it kills it and removes its folder.
pub struct Redis {
    process: Process,
    port: u16,
    args: Vec<String>,
    dir: TempDir,
}

impl Redis {
    /// Starts without snapshots. `args` are further options, such as `["--appendonly", "yes"]`.
    pub fn start(args: &[&str]) -> Self {
        let dir = temp_dir();
        let args: Vec<_> = args.iter().map(|&arg| arg.to_owned()).collect();
        let port = reserved_port();
        let process = listen(&dir, port, &args)
            .unwrap_or_else(|output| panic!("redis-server did not start:\n{output}"));
        Self { process, port, args, dir }
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }

    pub fn process(&self) -> &Process {
        &self.process
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Starts again on the same port and folder. A server that still runs is killed first.
    pub fn restart(&mut self) {
        self.kill();
        self.process = listen(&self.dir, self.port, &self.args)
            .unwrap_or_else(|output| panic!("redis-server did not restart:\n{output}"));
    }

    /// A `redis-cli` that prints each message on the channel.
    pub fn subscriber(&self, channel: &str) -> Process {
        let mut command = Command::new("redis-cli");
        command.args(["-h", "127.0.0.1", "-p", &self.port.to_string(), "SUBSCRIBE", channel]);
        let subscriber = Process::keeping_output(command);
        subscriber.wait_for_line(channel).expect("it has subscribed");
        subscriber
    }

    /// Runs one command through `redis-cli` and returns what that prints.
    pub fn cli(&self, args: &[&str]) -> String {
        let port = self.port.to_string();
        let output = Command::new("redis-cli").args(["-h", "127.0.0.1", "-p", &port]).args(args).output();
        let output = output.expect("redis-cli is installed");
        assert!(output.status.success(), "redis-cli {args:?}: {output:?}");
        String::from_utf8_lossy(&output.stdout).trim_end().to_owned()
    }
}

/// The error is what the server printed.
fn listen(dir: &TempDir, port: u16, args: &[String]) -> Result<Process, String> {
    let mut command = Command::new(newer_server("valkey-server").unwrap_or("redis-server".into()));
    command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
    command.args(args).current_dir(dir);
    let process = Process::keeping_output(command);
    match process.wait_for_line("Ready to accept connections") {
        Some(_) => Ok(process),
        None => Err(process.output()),
    }
}
