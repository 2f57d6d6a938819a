//! The append-only logfile behind the `Persistence` port.

mod backup;
mod conversion;
pub mod disk;
pub mod engine;
mod findings;
pub mod follow;
pub mod format;
pub mod log;
mod opening;
pub mod reader;
pub mod recovery;
pub mod repair;
mod reserve;
pub mod rewrite;
pub mod salvage;
pub mod source;
mod store;
#[cfg(test)]
mod tests;
pub mod transfer;
mod zig;

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
};

pub use opening::OpenError;
pub use store::Logfile;

use self::disk::{Disk, SystemDisk};

/// Where a logfile and the files beside it are.
#[derive(Clone)]
pub struct Location {
    pub disk: Arc<dyn Disk>,
    pub path: PathBuf,
}

impl Location {
    /// Creates missing folders, and follows a symbolic link so that a rename replaces its target.
    pub fn prepare(path: &Path) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        SystemDisk.create_folders(&path)?;
        let path = match (fs::canonicalize(&path), fs::read_link(&path)) {
            (Ok(real), _) => real,
            (Err(_), Ok(not_there_yet)) => path.with_file_name("").join(not_there_yet),
            (Err(_), Err(_)) => path,
        };
        Ok(Self { disk: Arc::new(SystemDisk), path })
    }

    pub fn with_suffix(&self, suffix: &str) -> PathBuf {
        suffixed(&self.path, suffix)
    }

    pub fn temporary(&self) -> PathBuf {
        self.with_suffix(".compacting")
    }

    pub fn sync_folder(&self) -> io::Result<()> {
        self.disk.sync_folder(&self.path)
    }
}

fn suffixed(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
