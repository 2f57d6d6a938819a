//! The real binary, in a folder of its own.

use std::{
    env,
    fs::{self, Permissions},
    net::{SocketAddr, TcpStream},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Command, ExitStatus, Stdio},
};

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use tempfile::TempDir;
use toml::{Table, Value};

use super::{Client, Http, Process, Signal, reserved_port, temp_dir, wait_until};

const CONFIG_FILE: &str = "config.toml";
const OWN_BINARY: &str = "own-ztick";
const BASE_CONFIG: &str = "[controller]\nlisten = \"127.0.0.1:0\"";

/// A running daemon. Dropping it kills it and removes its folder.
pub struct Daemon {
    process: Process,
    address: SocketAddr,
    http_address: Option<SocketAddr>,
    setup: Setup,
}

/// A daemon's folder, config and environment, before it starts.
pub struct Setup {
    dir: TempDir,
    config: Table,
    env: Vec<(String, String)>,
    launcher: Vec<String>,
}

/// How a start failed.
pub struct Refusal {
    pub status: ExitStatus,
    pub stderr: String,
}

/// The binary, shielded from the `ZTICK_*` settings of whoever runs the tests.
pub fn ztick() -> Command {
    shielded(env!("CARGO_BIN_EXE_ztick"))
}

fn shielded(program: &str) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("ZTICK_")) {
        command.env_remove(name);
    }
    command
}

impl Daemon {
    /// With the default settings, but for the port.
    pub fn start() -> Self {
        Self::setup().start()
    }

    /// See [`Setup::config`].
    pub fn with_config(toml: &str) -> Self {
        Self::setup().config(toml).start()
    }

    pub fn with_http() -> Self {
        Self::with_config("http.listen = '127.0.0.1:0'")
    }

    pub fn setup() -> Setup {
        Setup { dir: temp_dir(), config: Table::new(), env: Vec::new(), launcher: Vec::new() }
            .config(BASE_CONFIG)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn http_address(&self) -> SocketAddr {
        self.http_address.expect("[http] listen is configured")
    }

    pub fn client(&self) -> Client {
        Client::connect(self.address)
    }

    pub fn http(&self) -> Http {
        Http::connect(self.http_address())
    }

    /// Sets or lifts the limit on the size of the files that it writes.
    pub fn limit_file_size(&self, bytes: Option<u64>) {
        self.limit(Resource::Fsize, bytes);
    }

    pub fn limit(&self, resource: Resource, current: Option<u64>) {
        let pid = Pid::from_raw(self.pid().try_into().unwrap()).unwrap();
        prlimit(Some(pid), resource, Rlimit { current, ..getrlimit(resource) }).unwrap();
    }

    /// The working directory of the daemon and of its jobs.
    pub fn dir(&self) -> &Path {
        self.setup.dir.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir().join(name)
    }

    /// A file in its folder; empty while there is none.
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// The log since the latest start.
    pub fn stderr(&self) -> String {
        self.process.output()
    }

    /// Waits for a log line that contains `text`.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) -> String {
        self.process.wait_for_line(text).unwrap_or_else(|| panic!("the daemon ended without {text:?}"))
    }

    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    pub fn process(&self) -> &Process {
        &self.process
    }

    pub fn rss_bytes(&self) -> u64 {
        self.process.rss_bytes()
    }

    pub fn signal(&mut self, signal: Signal) {
        self.process.signal(signal);
    }

    /// Returns once SIGSTOP has taken effect. SIGCONT lets it go on.
    pub fn pause(&mut self) {
        self.signal(Signal::STOP);
        let stat = format!("/proc/{}/stat", self.pid());
        wait_until("the daemon to stop", || fs::read_to_string(&stat).unwrap().contains(") T "));
    }

    /// Waits for it to exit.
    pub fn wait(&mut self) -> ExitStatus {
        self.process.wait()
    }

    /// A crash: SIGKILL.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// A clean shutdown: SIGTERM.
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// Starts again in the same folder, on a new port. A daemon that still runs is killed first.
    pub fn restart(&mut self) {
        self.kill();
        (self.process, self.address, self.http_address) = self.setup.listen();
    }

    /// Starts another daemon in the same folder, expecting that to fail.
    pub fn refused_start(&self) -> Refusal {
        self.setup.refused_start()
    }
}

impl Setup {
    /// Merges `toml` into the config, key by key within each section.
    pub fn config(mut self, toml: &str) -> Self {
        for (name, value) in toml.parse::<Table>().unwrap() {
            match (self.config.get_mut(&name), value) {
                (Some(Value::Table(section)), Value::Table(keys)) => section.extend(keys),
                (_, value) => drop(self.config.insert(name, value)),
            }
        }
        let text = self.config.to_string();
        self.file(CONFIG_FILE, text)
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Starts it through a command, such as `prlimit`, that ends by becoming the program which follows it.
    pub fn under(mut self, launcher: &[impl ToString]) -> Self {
        self.launcher.extend(launcher.iter().map(ToString::to_string));
        self
    }

    /// For a launcher that changes the user, who may not reach the build's folder or this one.
    pub fn open_to_all(self) -> Self {
        fs::set_permissions(&self.dir, Permissions::from_mode(0o777)).unwrap();
        fs::copy(env!("CARGO_BIN_EXE_ztick"), self.dir.path().join(OWN_BINARY)).unwrap();
        self
    }

    /// Puts a file in the folder. Writing `config.toml` replaces the merged config.
    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        let path = self.dir.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
        self
    }

    /// Returns once the daemon listens.
    pub fn start(self) -> Daemon {
        let (process, address, http_address) = self.listen();
        Daemon { process, address, http_address, setup: self }
    }

    /// Starts the daemon, expecting that to fail.
    pub fn refused_start(&self) -> Refusal {
        let mut process = self.spawn();
        let status = process.wait();
        assert!(status.code().is_some_and(|code| code != 0), "expected a refusal, got {status}");
        let stderr = process.output();
        assert!(!stderr.contains("panicked"), "expected a refusal, got a panic");
        Refusal { status, stderr }
    }

    /// Like `start`, with the log going to `stderr`, so that the port cannot be read from it.
    pub fn start_logging_to(self, stderr: impl Into<Stdio>) -> Daemon {
        let address = SocketAddr::from(([127, 0, 0, 1], reserved_port()));
        let setup = self.config(&format!("controller.listen = '{address}'"));
        let mut command = setup.command();
        command.stderr(stderr);
        let process = Process::keeping_stdout(command);
        wait_until("the daemon to listen", || TcpStream::connect(address).is_ok());
        Daemon { process, address, http_address: None, setup }
    }

    fn command(&self) -> Command {
        let own = self.dir.path().join(OWN_BINARY);
        let binary = own.to_str().filter(|_| own.exists()).unwrap_or(env!("CARGO_BIN_EXE_ztick"));
        let mut words = self.launcher.iter().map(String::as_str).chain([binary]);
        let mut command = shielded(words.next().unwrap());
        command.args(words);
        command.args(["-c", CONFIG_FILE]).current_dir(&self.dir).envs(self.env.iter().cloned());
        command
    }

    fn spawn(&self) -> Process {
        Process::keeping_stderr(self.command())
    }

    fn listen(&self) -> (Process, SocketAddr, Option<SocketAddr>) {
        let process = self.spawn();
        let address_after = |prefix: &str| {
            let line = process.wait_for_line(prefix).expect("the daemon starts");
            line[prefix.len()..].split(' ').next().unwrap().parse().expect("an address")
        };
        let address = address_after("[INFO] listening on ");
        let http = self.config.get("http").and_then(|section| section.get("listen"));
        let http_address = http.map(|_| address_after("[INFO] HTTP listening on "));
        (process, address, http_address)
    }
}
