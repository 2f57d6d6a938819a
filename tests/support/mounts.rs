//! Mounts that only the daemons of one test see.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use tempfile::TempDir;

use super::{Daemon, Process, Setup, temp_dir};

/// They last as long as this does, and so outlive a daemon.
pub struct Mounts {
    holder: Process,
    namespaces: &'static [&'static str],
    dir: TempDir,
}

impl Mounts {
    /// Runs `script` in a new folder.
    pub fn make(script: &str) -> Self {
        let ways: [(_, &[&str]); 2] =
            [("-m", &["--mount"]), ("-Urm", &["--mount", "--user", "--preserve-credentials"])];
        let allows = |flags| {
            let trial =
                Command::new("unshare").args([flags, "mount", "-t", "tmpfs", "none", "/mnt"]).output();
            trial.unwrap().status.success()
        };
        let way = ways.into_iter().find(|(flags, _)| allows(*flags));
        let (flags, namespaces) =
            way.expect("mounts need root or user namespaces; a container needs --privileged");
        let (dir, mut command) = (temp_dir(), Command::new("unshare"));
        command
            .args([flags, "sh", "-ec", &format!("{script}; echo mounted; exec sleep 600")])
            .current_dir(&dir);
        let holder = Process::keeping_output(command);
        holder.wait_for_line("mounted").expect("the script succeeds");
        Self { holder, namespaces, dir }
    }

    /// A file system of this size, at `disk`.
    pub fn small_disk(mib: u32) -> Self {
        Self::make(&format!("mkdir disk; mount -t tmpfs -o size={mib}m none disk"))
    }

    /// A daemon that sees the mounts, and has its logfile at `name` in their folder.
    pub fn daemon(&self, name: &str) -> Setup {
        let config = format!("database.logfile_path = {:?}", self.dir.path().join(name));
        let enter = ["nsenter".into(), format!("--target={}", self.holder.pid()), "--wd=.".into()];
        Daemon::setup().config(&config).under(&enter).under(self.namespaces)
    }

    /// A program that sees the mounts, and runs in their folder.
    pub fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new("nsenter");
        let pid = self.holder.pid();
        command
            .arg(format!("--target={pid}"))
            .arg(format!("--wd=/proc/{pid}/cwd"))
            .args(self.namespaces)
            .args(words);
        command
    }

    /// How the test itself reaches `name`.
    pub fn path(&self, name: &str) -> PathBuf {
        Path::new(&format!("/proc/{}/cwd", self.holder.pid())).join(name)
    }
}
