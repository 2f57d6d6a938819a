//! The few file operations that the logfile needs, so that a simulated disk can stand in for them.

use std::{
    fs::{self, OpenOptions, TryLockError},
    io,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::Path,
    sync::Arc,
};

pub trait Disk: Send + Sync {
    /// Opens or creates the file, and locks it for as long as it is open. `WouldBlock` if it is taken.
    fn lock(&self, path: &Path) -> io::Result<Arc<dyn File>>;
    /// Opens the file for reading, with no lock. `None` if there is none.
    fn open(&self, path: &Path) -> io::Result<Option<Arc<dyn File>>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// A missing file is no error.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes the names in the folder that holds `path` durable.
    fn sync_folder(&self, path: &Path) -> io::Result<()>;
}

pub trait File: Send + Sync {
    fn length(&self) -> io::Result<u64>;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Part of the bytes may have been written when it fails.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn truncate(&self, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

pub struct SystemDisk;

pub fn open_to_read(path: &Path) -> io::Result<fs::File> {
    // Opening a named pipe would otherwise wait for its writer.
    let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    if file.metadata()?.is_file() { Ok(file) } else { Err(io::Error::other("it is not a regular file")) }
}

impl Disk for SystemDisk {
    fn lock(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        let file =
            OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
        let opened = file.metadata()?;
        if !opened.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::ErrorKind::WouldBlock.into(),
            TryLockError::Error(error) => error,
        })?;
        // The owner's compaction may have replaced the file between our open and our lock.
        if fs::metadata(path)?.ino() != opened.ino() {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(Arc::new(file))
    }

    fn open(&self, path: &Path) -> io::Result<Option<Arc<dyn File>>> {
        match open_to_read(path) {
            Ok(file) => Ok(Some(Arc::new(file))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        match fs::remove_file(path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
        fs::File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
    }
}

impl File for fs::File {
    fn length(&self) -> io::Result<u64> {
        self.metadata().map(|metadata| metadata.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        FileExt::read_at(self, buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
