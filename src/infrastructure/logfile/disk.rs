//! The few file operations that the logfile needs, so that a simulated disk can stand in for them.

use std::{
    fs::{self, DirBuilder, OpenOptions, Permissions, TryLockError},
    io,
    ops::Range,
    os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt},
    path::Path,
    sync::Arc,
};

use rustix::{
    fs::{AtFlags, CWD, FallocateFlags, StatxAttributes, StatxFlags, fallocate, fstatvfs, makedev, statx},
    process::{Resource, getrlimit},
};

use crate::infrastructure::host;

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
    /// Creates the folders above `path` that are missing, durably, and closed to other users.
    fn create_folders(&self, path: &Path) -> io::Result<()>;
    /// The file that has this name now, and its length. `None` if there is none.
    fn find(&self, path: &Path) -> io::Result<Option<(Identity, u64)>>;
}

/// Tells one file from every other that exists at the same time: its device, and its number there.
pub type Identity = (u64, u64);

#[derive(Clone, Copy)]
pub struct Capacity {
    pub free_bytes: u64,
    pub total_bytes: u64,
    /// What the file itself has, at the least.
    pub own_bytes: u64,
}

pub trait File: Send + Sync {
    fn length(&self) -> io::Result<u64>;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Part of the bytes may have been written when it fails.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn truncate(&self, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Takes all access away from users who are neither its owner nor in its group.
    fn close_to_others(&self) -> io::Result<()> {
        Ok(())
    }
    /// This and what follows are only asked of a file that is written.
    fn identity(&self) -> io::Result<Identity> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Of its file system. `None` if that does not tell.
    fn capacity(&self) -> Option<Capacity> {
        None
    }
    /// Takes the space for these bytes without making the file longer. `truncate` gives it back.
    fn reserve(&self, _bytes: Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

pub struct SystemDisk;

pub fn open_to_read(path: &Path) -> io::Result<fs::File> {
    // Opening a named pipe would otherwise wait for its writer.
    let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    if file.metadata()?.is_file() { Ok(file) } else { Err(io::Error::other("it is not a regular file")) }
}

/// Why no compaction could ever put a new file in this one's place, with the remedy.
pub fn why_irreplaceable(path: &Path, compacts: bool) -> Option<&'static str> {
    let found = statx(CWD, path, AtFlags::empty(), StatxFlags::SIZE).ok().filter(|_| path.is_file())?;
    // An empty one is replaced too, by a file with a header.
    let is_replaced = compacts || found.stx_size == 0;
    (is_replaced && found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)).then_some(
        "it is a mount point, which compaction cannot replace; mount the folder that holds it instead",
    )
}

fn try_to_lock(path: &Path) -> io::Result<Arc<dyn File>> {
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

impl Disk for SystemDisk {
    fn lock(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        host::once_released(|| try_to_lock(path))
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

    fn create_folders(&self, path: &Path) -> io::Result<()> {
        let missing: Vec<_> = path.ancestors().skip(1).take_while(|folder| !folder.exists()).collect();
        missing.into_iter().rev().try_for_each(|folder| {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(folder)
                .and_then(|()| self.sync_folder(folder))
        })
    }

    fn find(&self, path: &Path) -> io::Result<Option<(Identity, u64)>> {
        // Asking for a file's times would have Linux update them more finely, at each write.
        if let Ok(found) = statx(CWD, path, AtFlags::empty(), StatxFlags::INO | StatxFlags::SIZE) {
            return Ok(Some((
                (makedev(found.stx_dev_major, found.stx_dev_minor), found.stx_ino),
                found.stx_size,
            )));
        }
        match fs::metadata(path) {
            Ok(found) => Ok(Some(((found.dev(), found.ino()), found.len()))),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                Ok(None)
            }
            Err(error) => Err(error),
        }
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

    fn close_to_others(&self) -> io::Result<()> {
        let mode = self.metadata()?.mode();
        if mode & 0o007 == 0 { Ok(()) } else { self.set_permissions(Permissions::from_mode(mode & !0o007)) }
    }

    fn identity(&self) -> io::Result<Identity> {
        self.metadata().map(|metadata| (metadata.dev(), metadata.ino()))
    }

    fn capacity(&self) -> Option<Capacity> {
        let found = fstatvfs(self).ok().filter(|found| found.f_blocks > 0)?;
        let bytes = |blocks: u64| blocks.saturating_mul(found.f_frsize);
        // Its blocks include the few that say where the others are.
        let own_bytes = (self.metadata().ok()?.blocks() * 512).saturating_sub(16 << 10);
        Some(Capacity { free_bytes: bytes(found.f_bavail), total_bytes: bytes(found.f_blocks), own_bytes })
    }

    fn reserve(&self, bytes: Range<u64>) -> io::Result<()> {
        // Asking for more would raise SIGXFSZ, which ends a program that embeds us.
        if getrlimit(Resource::Fsize).current.is_some_and(|most| bytes.end > most) {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        Ok(fallocate(self, FallocateFlags::KEEP_SIZE, bytes.start, bytes.end - bytes.start)?)
    }
}
