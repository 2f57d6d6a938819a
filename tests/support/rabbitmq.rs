//! A real `rabbitmq-server`, with a plain and a TLS port and the user `guest`.

use std::{fs, net::TcpStream, process::Command};

use lapin::{
    BasicProperties, Channel, Connection, ConnectionProperties,
    options::{BasicGetOptions, QueueDeclareOptions},
    types::FieldTable,
};
use tempfile::TempDir;

use super::{Certificates, Process, reserved_port, temp_dir, wait_until};

/// A running server. Dropping it kills it and removes its folder.
pub struct RabbitMq {
    pub port: u16,
    pub tls_port: u16,
    process: Process,
    epmd: Process,
    epmd_port: u16,
    dir: TempDir,
}

impl RabbitMq {
    pub fn start(certificates: &Certificates) -> Self {
        let (dir, epmd_port, port, tls_port) =
            (temp_dir(), reserved_port(), reserved_port(), reserved_port());
        let config = format!(
            "listeners.tcp.1 = 127.0.0.1:{port}\nlisteners.ssl.1 = 127.0.0.1:{tls_port}\n\
             ssl_options.cacertfile = {}\nssl_options.certfile = {}\nssl_options.keyfile = {}\n\
             ssl_options.verify = verify_none\ndistribution.listener.interface = 127.0.0.1\n",
            certificates.authority(),
            certificates.certificate(),
            certificates.key(),
        );
        fs::write(dir.path().join("rabbitmq.conf"), config).unwrap();
        fs::write(dir.path().join("plugins"), "[].").unwrap();
        // Our own, or Erlang would leave one running in the background.
        let mut epmd = Command::new("epmd");
        epmd.args(["-address", "127.0.0.1", "-port", &epmd_port.to_string()]);
        let epmd = Process::keeping_output(epmd);
        wait_until("epmd", || TcpStream::connect(("127.0.0.1", epmd_port)).is_ok());
        Self { port, tls_port, process: listen(&dir, epmd_port), epmd, epmd_port, dir }
    }

    /// Kills it, and starts it again on the same ports without its queues.
    pub fn restart(&mut self) {
        self.process.kill();
        fs::remove_dir_all(self.dir.path().join("data")).unwrap();
        self.process = listen(&self.dir, self.epmd_port);
    }

    /// Connections on which a client named ztick has logged in since the latest start.
    pub fn logins(&self) -> usize {
        self.process
            .output()
            .lines()
            .filter(|line| line.contains("ztick): user 'guest' authenticated"))
            .count()
    }

    /// Runs `rabbitmqctl`, and returns what that prints.
    pub fn control(&self, args: &[&str]) -> String {
        let mut command = Command::new("/usr/lib/rabbitmq/bin/rabbitmqctl");
        command
            .args(["-q", "-n", "test@localhost"])
            .args(args)
            .current_dir(&self.dir)
            .env("HOME", self.dir.path());
        let output = command.env("ERL_EPMD_PORT", self.epmd_port.to_string()).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn declare(&self, queue: &str) {
        let options = QueueDeclareOptions { durable: true, ..QueueDeclareOptions::default() };
        self.with_channel(async |channel| {
            channel.queue_declare(queue.into(), options, FieldTable::default()).await.unwrap();
        });
    }

    /// Takes every message from a queue.
    pub fn drain(&self, queue: &str) -> Vec<(String, BasicProperties)> {
        self.with_channel(async |channel| {
            let mut messages = Vec::new();
            while let Some(got) =
                channel.basic_get(queue.into(), BasicGetOptions { no_ack: true }).await.unwrap()
            {
                messages.push((String::from_utf8(got.data.clone()).unwrap(), got.properties.clone()));
            }
            messages
        })
    }

    pub fn with_channel<T>(&self, work: impl AsyncFnOnce(&Channel) -> T) -> T {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let url = format!("amqp://127.0.0.1:{}/%2f", self.port);
            let connection = Connection::connect(&url, ConnectionProperties::default()).await.unwrap();
            work(&connection.create_channel().await.unwrap()).await
        })
    }
}

fn listen(dir: &TempDir, epmd_port: u16) -> Process {
    let path = |name| dir.path().join(name);
    // The script on PATH would switch to the system's user and folders.
    let mut command = Command::new("/usr/lib/rabbitmq/bin/rabbitmq-server");
    command
        .current_dir(dir)
        .env("HOME", dir.path())
        .env("ERL_EPMD_ADDRESS", "127.0.0.1")
        .env("ERL_EPMD_PORT", epmd_port.to_string())
        .env("RABBITMQ_NODENAME", "test@localhost")
        .env("RABBITMQ_DIST_PORT", reserved_port().to_string())
        .env("RABBITMQ_CONFIG_FILE", path("rabbitmq.conf"))
        .env("RABBITMQ_MNESIA_BASE", path("data"))
        .env("RABBITMQ_LOG_BASE", path("log"))
        .env("RABBITMQ_LOGS", "-")
        .env("RABBITMQ_ENABLED_PLUGINS_FILE", path("plugins"))
        .env("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", "+S 1 +sbwt none")
        // Makes the script exec the server, so that killing the one kills the other.
        .env("RUNNING_UNDER_SYSTEMD", "true");
    let process = Process::keeping_output(command);
    process.wait_for_line("Server startup complete").expect("rabbitmq-server starts");
    process
}
