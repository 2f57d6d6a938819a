//! A child process whose output is kept.

use std::{
    fs,
    io::{self, BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, ExitStatus, Stdio},
    sync::{Arc, Mutex},
    thread::{self, JoinHandle},
};

use rustix::process::{Pid, Signal, kill_process};

use super::{wait_for, wait_until};

/// Lines of output that are shown when a test fails.
const TAIL_LINES: usize = 30;

/// A running server. Dropping it kills it.
pub struct Process {
    child: Child,
    output: Arc<Mutex<String>>,
    reader: JoinHandle<()>,
}

impl Process {
    /// Keeps standard error alone, so that a line sent to the wrong stream is missed.
    pub fn keeping_stderr(mut command: Command) -> Self {
        let (reader, writer) = io::pipe().unwrap();
        command.stdout(Stdio::null()).stderr(writer);
        Self::spawn(command, reader)
    }

    /// Keeps standard output alone, and leaves standard error as the command has it.
    pub fn keeping_stdout(mut command: Command) -> Self {
        let (reader, writer) = io::pipe().unwrap();
        command.stdout(writer);
        Self::spawn(command, reader)
    }

    /// Keeps standard output and standard error together.
    pub fn keeping_output(mut command: Command) -> Self {
        let (reader, writer) = io::pipe().unwrap();
        command.stdout(writer.try_clone().unwrap()).stderr(writer);
        Self::spawn(command, reader)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// What it has printed so far, in whole lines.
    pub fn output(&self) -> String {
        self.output.lock().unwrap().clone()
    }

    /// Waits for a line that contains `text`. `None` if the process ends without printing one.
    pub fn wait_for_line(&self, text: &str) -> Option<String> {
        wait_for(&format!("a line with {text:?}"), || {
            let ended = self.reader.is_finished();
            let line = self.output().lines().find(|line| line.contains(text)).map(str::to_owned);
            (ended || line.is_some()).then_some(line)
        })
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once reaped, its id may belong to another process.
        assert_eq!(self.child.try_wait().unwrap(), None, "the process has already ended");
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for the exit and the last of the output.
    pub fn wait(&mut self) -> ExitStatus {
        let status = wait_for("the process to exit", || self.child.try_wait().unwrap());
        wait_until("the end of its output", || self.reader.is_finished());
        status
    }

    /// SIGKILL, unless it has ended already.
    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    /// Whether any process has this id and has not exited.
    pub fn is_running(pid: u32) -> bool {
        fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
    }

    /// The ids of its children. With a `name`, only of those that have it.
    pub fn children(&self, name: Option<&str>) -> Vec<u32> {
        let mut pgrep = Command::new("pgrep");
        pgrep.args(["--parent", &self.pid().to_string()]).args(name);
        let found = String::from_utf8(pgrep.output().expect("procps is installed").stdout).unwrap();
        found.lines().map(|line| line.parse().unwrap()).collect()
    }

    /// The id of the watcher of a daemon or a `ztick work` that has started a job.
    pub fn watcher(&self) -> u32 {
        wait_for("the watcher", || self.children(Some("job-watcher")).pop())
    }

    pub fn rss_bytes(&self) -> u64 {
        self.status_bytes("VmRSS:")
    }

    /// What `ulimit -d` counts.
    pub fn data_bytes(&self) -> u64 {
        self.status_bytes("VmData:")
    }

    pub fn peak_rss_bytes(&self) -> u64 {
        self.status_bytes("VmHWM:")
    }

    /// How often its threads have gone to sleep or been put aside.
    pub fn context_switches(&self) -> u64 {
        let statuses = self.threads().filter_map(|thread| fs::read_to_string(thread.join("status")).ok());
        let count = |line: &str| line.split_once("ctxt_switches:")?.1.trim().parse::<u64>().ok();
        statuses.map(|status| status.lines().filter_map(count).sum::<u64>()).sum()
    }

    /// How often its main thread has gone to sleep. A thread that spins never does.
    pub fn sleeps(&self) -> u64 {
        self.status("voluntary_ctxt_switches:")
    }

    fn threads(&self) -> impl Iterator<Item = PathBuf> {
        fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap().map(|thread| thread.unwrap().path())
    }

    fn status_bytes(&self, key: &str) -> u64 {
        self.status(key) * 1024
    }

    fn status(&self, key: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let value = status.lines().find_map(|line| line.strip_prefix(key)).expect("a live process");
        value.trim_end_matches("kB").trim().parse().unwrap()
    }

    fn spawn(mut command: Command, pipe: io::PipeReader) -> Self {
        let child = command.stdin(Stdio::null()).spawn().unwrap_or_else(|error| {
            panic!("cannot start {:?}: {error}; scripts/test installs the servers", command.get_program())
        });
        let output = Arc::new(Mutex::new(String::new()));
        let sink = Arc::clone(&output);
        let reader = thread::spawn(move || {
            for line in BufReader::new(pipe).split(b'\n').map_while(Result::ok) {
                let mut sink = sink.lock().unwrap();
                sink.push_str(&String::from_utf8_lossy(&line));
                sink.push('\n');
            }
        });
        Self { child, output, reader }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            let output = self.output();
            let lines: Vec<_> = output.lines().collect();
            let tail = lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n");
            eprintln!("--- last output of process {} ---\n{tail}", self.pid());
        }
    }
}
