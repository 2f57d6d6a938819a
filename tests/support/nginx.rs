//! A real nginx, in one process.

use std::{fs, net::TcpStream, process::Command};

use tempfile::TempDir;

use super::{Certificates, Process, postgres::program, reserved_port, temp_dir, wait_until};

/// Dropping it kills it and removes its folder.
pub struct Nginx {
    pub port: u16,
    _process: Process,
    dir: TempDir,
}

impl Nginx {
    /// `server` is what its one server block holds beside `listen`.
    pub fn start(server: &str, tls: Option<&Certificates>) -> Self {
        let (dir, port) = (temp_dir(), reserved_port());
        let tls = tls.map_or(String::new(), |tls| {
            format!("ssl; ssl_certificate {}; ssl_certificate_key {}", tls.certificate(), tls.key())
        });
        let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path {name};"));
        let config = format!(
            "daemon off; master_process off; pid pid; events {{ worker_connections 2048; }}
             http {{
                 log_format own '$http_ztick_job_id $status $connection $ssl_session_reused'; access_log log own; {}
                 server {{ listen 127.0.0.1:{port} {tls}; {server} }}
             }}",
            folders.concat()
        );
        fs::write(dir.path().join("config"), config).unwrap();
        let mut command = Command::new(program("nginx"));
        command.args(["-e", "stderr", "-c", "config", "-p"]).arg(dir.path());
        let process = Process::keeping_output(command);
        wait_until("nginx to listen", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { port, _process: process, dir }
    }

    /// Once it has logged so many webhooks: for each, the job's id, the status, the connection's number, and `r` if the
    /// TLS session was resumed.
    pub fn webhooks(&self, count: usize) -> Vec<Vec<String>> {
        let read = || -> Vec<Vec<_>> {
            let log = fs::read_to_string(self.dir.path().join("log")).unwrap();
            log.lines()
                .filter(|line| !line.starts_with('-'))
                .map(|line| line.split(' ').map(String::from).collect())
                .collect()
        };
        wait_until("nginx's log", || read().len() >= count);
        read()
    }
}
