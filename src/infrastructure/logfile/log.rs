//! Appending to the logfile, and taking back a write that failed. It blocks, and knows no threads.

use std::{io, sync::Arc};

use super::{
    Location,
    disk::File,
    format::{Frame, HEADER_BYTES, Salt},
    reader::Frames,
    rewrite::Rewrite,
};
use crate::application::ports::StoreError;

/// Overwriting zeros syncs faster than growing a file, so some are kept ahead of the end: an eighth
/// of the file's size, within these bounds.
const AHEAD_BYTES: (u64, u64) = (4 << 10, 1 << 20);

pub struct Log {
    location: Location,
    file: Arc<dyn File>,
    salt: Salt,
    /// The end of the last acknowledged frame.
    end: u64,
    /// Zeros lie between `end` and here.
    zeroed_end: u64,
    fsync: bool,
    /// A failed write may still lie after `end`.
    stained: bool,
    /// A crash could still give the name back to the file that this one replaced, or undo its last frame.
    in_doubt: bool,
    /// The last frame is empty, so that damage to any data is known not to be a torn write.
    capped: bool,
    rng: fastrand::Rng,
}

impl Log {
    /// `file` ends at `end`, and all of it is durable under its name.
    pub fn new(
        location: Location,
        file: Arc<dyn File>,
        salt: Salt,
        end: u64,
        capped: bool,
        fsync: bool,
    ) -> Self {
        let rng = fastrand::Rng::with_seed(salt.seed());
        let (stained, in_doubt) = (false, false);
        Self { location, file, salt, end, zeroed_end: end, fsync, stained, in_doubt, capped, rng }
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn copy_before_next_write(&mut self) {
        self.in_doubt = true;
    }

    pub fn append(&mut self, mut frame: Frame) -> Result<(), StoreError> {
        self.mend().map_err(|error| StoreError::Refused(error.to_string()))?;
        let capped = frame.is_empty();
        let bytes = frame.seal(self.salt);
        match self.write(bytes) {
            Ok(()) => {
                self.end += bytes.len() as u64;
                self.capped = capped;
                Ok(())
            }
            Err(error) => {
                self.stained = true;
                Err(match self.cut_at_end() {
                    Ok(()) => StoreError::Refused(error.to_string()),
                    Err(_) => StoreError::Unknown(error.to_string()),
                })
            }
        }
    }

    /// Starts a new file that will also get every frame appended from now on.
    pub fn begin_rewrite(&mut self) -> io::Result<Rewrite> {
        self.mend()?;
        self.rewrite_from(self.end)
    }

    /// Puts the new file in this one's place. Returns the old one, whose closing can take long.
    pub fn adopt(&mut self, mut rewrite: Rewrite) -> io::Result<Arc<dyn File>> {
        rewrite.catch_up(self.end)?;
        let (file, salt, end) = rewrite.install()?;
        let old = std::mem::replace(&mut self.file, file);
        (self.salt, self.end, self.zeroed_end) = (salt, end, end);
        (self.stained, self.capped, self.in_doubt) = (false, true, true);
        self.location.sync_folder()?;
        self.in_doubt = false;
        Ok(old)
    }

    /// Leaves the file with nothing after its last frame.
    pub fn close(&mut self) -> Result<(), StoreError> {
        if !self.capped {
            // Without fsync, the cap must still not reach the disk before what it vouches for.
            self.file.sync().map_err(|error| StoreError::Refused(error.to_string()))?;
            self.append(Frame::of(&[]))?;
        }
        self.cut_at_end().map_err(|error| StoreError::Refused(error.to_string()))
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_at(bytes, self.end)?;
        let end = self.end + bytes.len() as u64;
        if !self.fsync {
            return Ok(());
        }
        if end > self.zeroed_end {
            let ahead = (end / 8).clamp(AHEAD_BYTES.0, AHEAD_BYTES.1);
            // The frame fits even if the zeros do not.
            let zeroed = self.file.write_at(&vec![0; ahead as usize], end).is_ok();
            self.zeroed_end = if zeroed { end + ahead } else { end };
        }
        self.file.sync()
    }

    /// Deals with what an earlier failure left, so that nothing is acknowledged on top of it.
    fn mend(&mut self) -> io::Result<()> {
        if self.stained {
            self.cut_at_end()?;
        }
        if self.in_doubt {
            // Syncing the folder again could succeed without writing anything. A new rename cannot.
            let copy = self.rewrite_from(HEADER_BYTES as u64)?;
            self.adopt(copy)?;
        }
        Ok(())
    }

    fn cut_at_end(&mut self) -> io::Result<()> {
        self.zeroed_end = self.end;
        self.file.truncate(self.end)?;
        self.file.sync()?;
        self.stained = false;
        Ok(())
    }

    fn rewrite_from(&mut self, offset: u64) -> io::Result<Rewrite> {
        let mut frames = Frames::new(self.file.clone(), self.salt);
        frames.offset = offset;
        Rewrite::create(&self.location, Salt::draw(&mut self.rng), Some(frames))
    }
}
