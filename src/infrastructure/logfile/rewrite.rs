//! A new logfile under a temporary name. Until it is installed, a crash leaves the old one in force.

use std::{io, sync::Arc};

use super::{
    Location,
    disk::File,
    format::{Frame, Salt},
    reader::Frames,
};

/// Synced in steps, so that the daemon's own syncs never queue behind one large flush.
const SYNC_EVERY_BYTES: u64 = 1 << 20;

pub struct Rewrite {
    location: Location,
    file: Arc<dyn File>,
    salt: Salt,
    end: u64,
    synced_end: u64,
    /// The old file's frames that are still to be copied.
    old: Option<Frames>,
    installed: bool,
}

impl Rewrite {
    pub fn create(location: &Location, salt: Salt, old: Option<Frames>) -> io::Result<Self> {
        location.disk.remove(&location.temporary())?;
        let file = location.disk.lock(&location.temporary())?;
        let mut rewrite =
            Self { location: location.clone(), file, salt, end: 0, synced_end: 0, old, installed: false };
        rewrite.write(&salt.header())?;
        Ok(rewrite)
    }

    /// Takes the space at once, before another program can. Without it the writes may still succeed.
    pub fn reserve(&self, bytes: u64) {
        let _ = self.file.reserve(0..bytes);
    }

    pub fn append(&mut self, mut frame: Frame) -> io::Result<()> {
        if frame.is_empty() { Ok(()) } else { self.write(frame.seal(self.salt)) }
    }

    /// Copies the old file's frames up to `end`, before which all are acknowledged.
    pub fn catch_up(&mut self, end: u64) -> io::Result<()> {
        let Some(mut old) = self.old.take() else { return Ok(()) };
        // What was read ahead may be a write that has since been taken back.
        old.forget();
        while old.offset < end {
            let offset = old.offset;
            let body = old.next()?.ok_or_else(|| io::Error::other(format!("damage at offset {offset}")))?;
            self.append(Frame::copy_of(body))?;
        }
        self.old = Some(old);
        Ok(())
    }

    pub fn sync(&mut self) -> io::Result<()> {
        self.synced_end = self.end;
        self.file.sync()
    }

    /// Gives the file the logfile's name, and returns it with its end. The caller syncs the folder.
    pub fn install(mut self) -> io::Result<(Arc<dyn File>, Salt, u64)> {
        // The file's first empty frame, by which a follower tells what was rewritten from what is new.
        self.write(Frame::of(&[]).seal(self.salt))?;
        self.sync()?;
        self.location.disk.rename(&self.location.temporary(), &self.location.path)?;
        self.installed = true;
        Ok((self.file.clone(), self.salt, self.end))
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_at(bytes, self.end)?;
        self.end += bytes.len() as u64;
        if self.end - self.synced_end >= SYNC_EVERY_BYTES { self.sync() } else { Ok(()) }
    }
}

impl Drop for Rewrite {
    fn drop(&mut self) {
        if !self.installed {
            // If this fails too, the next rewrite or start removes it.
            let _ = self.location.disk.remove(&self.location.temporary());
        }
    }
}
