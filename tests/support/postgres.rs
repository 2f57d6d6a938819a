//! A real PostgreSQL, with the superuser `admin` and the password `PASSWORD`.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::{
        fs::{PermissionsExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Child, ChildStdout, Command, Stdio},
};

use tempfile::TempDir;

use super::{Certificates, Process, Signal, reserved_port, wait_until};

pub const PASSWORD: &str = "s3cret-of-the-database";

/// Dropping it stops it and removes its folder.
pub struct Postgres {
    pub port: u16,
    process: Option<Process>,
    /// Not under `target/`, which the server's user may be unable to reach.
    dir: TempDir,
}

/// Dropping it stops it.
pub struct Pooler {
    pub url: String,
    _process: Process,
}

/// A `psql` that stays connected, and so can leave a transaction open.
pub struct Psql {
    child: Child,
    rows: BufReader<ChildStdout>,
}

impl Postgres {
    pub fn start() -> Self {
        let mut server = Self::absent();
        server.restart();
        server
    }

    /// Set up, and not started.
    pub fn absent() -> Self {
        let server = Self::empty();
        server.put("password", PASSWORD);
        let options = "--no-sync -D data -U admin --pwfile password -A scram-sha-256 -E UTF8 --no-locale";
        let output = server.as_server("initdb").args(options.split(' ')).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        server
    }

    /// A streaming replica of it, which is started.
    pub fn replica(&self) -> Self {
        let mut replica = Self::empty();
        let mut backup = replica.as_server("pg_basebackup");
        let output = backup.args(["-RN", "-c", "fast", "-D", "data", "-d", &self.url()]).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        replica.restart();
        replica
    }

    /// From now on a commit waits for the replica that is returned.
    pub fn synchronous_replica(&self) -> Self {
        let replica = self.replica();
        self.set("synchronous_standby_names", "*");
        wait_until("the replica", || self.sql("SELECT sync_state FROM pg_stat_replication") == "sync");
        replica
    }

    pub fn promote(&self) {
        assert_eq!(self.sql("SELECT pg_promote()"), "t");
    }

    /// Changes a setting of the running server.
    pub fn set(&self, name: &str, value: &str) {
        self.sql(&format!("ALTER SYSTEM SET {name} = '{value}'; SELECT pg_reload_conf()"));
        wait_until("the setting", || self.sql(&format!("SHOW {name}")) == value);
    }

    /// PgBouncer in transaction mode, which hands its few connections to this server round.
    pub fn pooler(&self) -> Pooler {
        self.pooler_to(self.port)
    }

    /// The same, for whatever is at that port.
    pub fn pooler_to(&self, server_port: u16) -> Pooler {
        let port = reserved_port();
        self.put("users", format!("\"admin\" \"{PASSWORD}\"\n\"app\" \"{PASSWORD}\""));
        let settings = format!(
            "[databases]\npostgres = host=127.0.0.1 port={server_port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\n\
             default_pool_size = 3\nserver_round_robin = 1\nadmin_users = admin",
        );
        self.put("pgbouncer.ini", settings);
        let mut command = self.as_server("pgbouncer");
        command.arg("pgbouncer.ini");
        let process = Process::keeping_output(command);
        process.wait_for_line("process up").expect("PgBouncer starts");
        Pooler { url: url(port), _process: process }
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
        command.args(["-D", "data", "-p", &self.port.to_string(), "-k"]).arg(self.socket_folder());
        let process = self.process.insert(Process::keeping_output(command));
        process.wait_for_line("ready to accept").expect("PostgreSQL starts");
    }

    /// Where its Unix socket is.
    pub fn socket_folder(&self) -> &Path {
        self.dir.path()
    }

    pub fn url(&self) -> String {
        url(self.port)
    }

    /// A daemon's config for it.
    pub fn config(&self) -> String {
        config(&self.url())
    }

    /// Runs statements through `psql`, and returns their rows.
    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        sql(&self.url(), statements).unwrap_or_else(|error| panic!("{statements}: {error}"))
    }

    /// A file in its folder, whose `data` is the cluster.
    pub fn put(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.dir.path().join(name);
        fs::write(&path, contents).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        chown(path, server_user(), None).unwrap();
    }

    fn empty() -> Self {
        let dir = tempfile::tempdir_in("/var/tmp").unwrap();
        chown(&dir, server_user(), None).unwrap();
        Self { port: reserved_port(), process: None, dir }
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

impl Psql {
    pub fn connect(url: &str) -> Self {
        let mut child = psql(url).spawn().unwrap();
        Self { rows: BufReader::new(child.stdout.take().unwrap()), child }
    }

    /// Returns once the statements have been carried out.
    #[track_caller]
    pub fn run(&mut self, statements: &str) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{statements};\n\\echo done").unwrap();
        assert!((&mut self.rows).lines().any(|row| row.unwrap() == "done"), "{statements}");
    }
}

impl Drop for Psql {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The statements' rows, or the first error.
pub fn sql(url: &str, statements: &str) -> Result<String, String> {
    let mut psql = psql(url).stderr(Stdio::piped()).spawn().unwrap();
    // It stops reading at an error.
    let _ = psql.stdin.take().unwrap().write_all(statements.as_bytes());
    let output = psql.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).trim_end().to_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

fn psql(url: &str) -> Command {
    let mut psql = Command::new(program("psql"));
    psql.args(["-XAtq", "-v", "ON_ERROR_STOP=1", url]).env("PGCLIENTENCODING", "UTF8");
    psql.stdin(Stdio::piped()).stdout(Stdio::piped());
    psql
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
    let folders = versions.map(|version| version.path().join("bin")).chain(["/usr/sbin".into()]);
    let found = folders.map(|folder| folder.join(name)).filter(|path| path.exists()).max();
    super::newer_server(name).or(found).unwrap_or_else(|| Path::new(name).into())
}

/// PostgreSQL refuses to run as root.
fn server_user() -> Option<u32> {
    rustix::process::geteuid().is_root().then(|| {
        let id = Command::new("id").args(["-u", "postgres"]).output().unwrap().stdout;
        String::from_utf8(id).unwrap().trim().parse().expect("the user postgres; scripts/test installs it")
    })
}
