//! A real PostgreSQL, with the superuser `admin` and the password `PASSWORD`.

use std::{
    fs,
    io::Write,
    os::unix::{
        fs::{PermissionsExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use tempfile::TempDir;

use super::{Certificates, Process, Signal, free_port};

pub const PASSWORD: &str = "s3cret-of-the-database";

/// Dropping it stops it and removes its folder.
pub struct Postgres {
    pub port: u16,
    process: Option<Process>,
    /// Not under `target/`, which the server's user may be unable to reach.
    dir: TempDir,
}

impl Postgres {
    pub fn start() -> Self {
        let mut server = Self::absent();
        server.restart();
        server
    }

    /// Set up, and not started.
    pub fn absent() -> Self {
        let server =
            Self { port: free_port(), process: None, dir: tempfile::tempdir_in("/var/tmp").unwrap() };
        chown(&server.dir, server_user(), None).unwrap();
        server.put("password", PASSWORD);
        let options = "--no-sync -D data -U admin --pwfile password -A scram-sha-256 -E UTF8 --no-locale";
        let output = server.as_server("initdb").args(options.split(' ')).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        server
    }

    pub fn with_tls(certificates: &Certificates) -> Self {
        let mut server = Self::absent();
        server.put("data/server.crt", fs::read(certificates.certificate()).unwrap());
        server.put("data/server.key", fs::read(certificates.key()).unwrap());
        server.put("data/postgresql.auto.conf", "ssl = on\nlisten_addresses = '127.0.0.1,127.0.0.2'");
        server.put("data/pg_hba.conf", "hostssl all all 127.0.0.0/8 scram-sha-256");
        server.restart();
        server
    }

    /// As in a crash: nothing is flushed, and the next start recovers.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal(Signal::QUIT);
            process.wait();
        }
    }

    pub fn restart(&mut self) {
        self.kill();
        let mut command = self.as_server("postgres");
        command.args(["-D", "data", "-k", "", "-p", &self.port.to_string()]);
        let process = self.process.insert(Process::keeping_output(command));
        process.wait_for_line("ready to accept connections").expect("PostgreSQL starts");
    }

    pub fn url(&self) -> String {
        url(self.port)
    }

    /// A daemon's config for it.
    pub fn config(&self) -> String {
        config(&self.url())
    }

    /// Runs statements through `psql`, and returns their rows.
    pub fn sql(&self, statements: &str) -> String {
        let mut psql = Command::new(program("psql"));
        psql.args(["-XAtq", "-v", "ON_ERROR_STOP=1", &self.url()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut psql = psql.spawn().unwrap();
        psql.stdin.take().unwrap().write_all(statements.as_bytes()).unwrap();
        let output = psql.wait_with_output().unwrap();
        assert!(output.status.success(), "{statements}");
        String::from_utf8(output.stdout).unwrap().trim_end().to_owned()
    }

    /// A file in its folder, whose `data` is the cluster.
    pub fn put(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.dir.path().join(name);
        fs::write(&path, contents).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        chown(path, server_user(), None).unwrap();
    }

    fn as_server(&self, name: &str) -> Command {
        let mut command = Command::new(program(name));
        command.current_dir(&self.dir).env("LC_ALL", "C");
        if let Some(user) = server_user() {
            command.uid(user);
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.kill();
    }
}

pub fn url(port: u16) -> String {
    format!("postgres://admin:{PASSWORD}@127.0.0.1:{port}/postgres")
}

pub fn config(url: &str) -> String {
    format!("[database]\npersistence = 'postgres'\nurl = '{url}'\n")
}

/// Debian keeps the server's programs off `PATH`.
pub fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found =
        versions.map(|version| version.path().join("bin").join(name)).filter(|path| path.exists()).max();
    found.unwrap_or_else(|| Path::new(name).into())
}

/// PostgreSQL refuses to run as root.
fn server_user() -> Option<u32> {
    rustix::process::geteuid().is_root().then(|| {
        let id = Command::new("id").args(["-u", "postgres"]).output().unwrap().stdout;
        String::from_utf8(id).unwrap().trim().parse().expect("the user postgres; scripts/test installs it")
    })
}
