//! Appending to the logfile, and taking back a write that failed. It blocks, and knows no threads.

use std::{io, sync::Arc};

use super::{
    Location,
    disk::{File, Identity},
    format::{FRAME_HEAD_BYTES, Frame, HEADER_BYTES, Salt},
    reader::Frames,
    reserve::{Reserve, is_precious},
    rewrite::Rewrite,
};
use crate::application::ports::{Space, StoreError};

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
    /// From `begin_rewrite` until `end_rewrite`.
    is_rewriting: bool,
    /// The last frame is empty, so that damage to any data is known not to be a torn write.
    capped: bool,
    /// Of the file, once it has been asked for.
    identity: Option<Identity>,
    /// Something else has removed, replaced or cut the file.
    is_lost: bool,
    reserve: Reserve,
    /// A rewrite that failed could not remove its file, which takes room.
    may_have_leftover: bool,
    /// What a rewrite is expected to take.
    pub copy_bytes: u64,
    /// The bytes just before `end`, if they are known.
    last_bytes: Option<[u8; FRAME_HEAD_BYTES]>,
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
        Self {
            may_have_leftover: false,
            is_rewriting: false,
            copy_bytes: 0,
            last_bytes: bytes_before(&*file, end).ok(),
            location,
            file,
            salt,
            end,
            zeroed_end: end,
            fsync,
            stained: false,
            in_doubt: false,
            capped,
            identity: None,
            is_lost: false,
            reserve: Reserve::default(),
            rng: fastrand::Rng::with_seed(salt.seed()),
        }
    }

    #[cfg(test)]
    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn space(&self) -> Space {
        self.reserve.space(self.end)
    }

    /// Keeps so many bytes beyond the end from other programs, if it can.
    pub fn keep_free(&mut self, bytes: u64) {
        if !self.is_lost {
            self.reserve.tend(&*self.file, self.end, bytes);
        }
    }

    pub fn measure_again(&mut self) {
        if self.may_have_leftover && !self.is_lost {
            self.may_have_leftover = self.location.disk.remove(&self.location.temporary()).is_err();
        }
        self.reserve.measure_again();
    }

    /// Whether the logfile's name no longer leads to all that was written. Only a rewrite mends that.
    pub fn is_lost(&mut self) -> io::Result<bool> {
        if !self.is_lost {
            let (found, identity) = (self.location.disk.find(&self.location.path)?, self.identity()?);
            // Zeros that did not all fit, or a failed write, leave it longer by an unknown amount.
            self.is_lost = found
                .is_none_or(|(found, length)| found != identity || length < self.zeroed_end.max(self.end))
                || self.is_overwritten()?;
            if self.is_lost {
                log::error!(
                    "the logfile {} was removed, replaced or cut short; writing it again from memory",
                    self.location.path.display()
                );
            }
        }
        Ok(self.is_lost)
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
                self.last_bytes = bytes.last_chunk().copied();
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
        if !self.is_lost()? {
            // Where a copy of the whole file does not fit, the rewrite may. Its rename ends the doubt as well.
            self.mend().or_else(|error| if self.stained { Err(error) } else { Ok(()) })?;
        }
        let _name = self.claim_name()?;
        self.is_rewriting = true;
        self.rewrite_from(self.end)
    }

    /// Follows `begin_rewrite`, however that rewrite ends, once the file that it replaced is closed.
    pub fn end_rewrite(&mut self) {
        self.is_rewriting = false;
        self.reserve.end_loan();
        self.may_have_leftover =
            self.location.disk.find(&self.location.temporary()).is_ok_and(|found| found.is_some());
    }

    /// Puts the new file in this one's place. Returns the old one, whose closing can take long.
    pub fn adopt(&mut self, mut rewrite: Rewrite) -> io::Result<Arc<dyn File>> {
        rewrite.catch_up(self.end)?;
        let _name = self.claim_name()?;
        let (file, salt, end) = rewrite.install()?;
        self.reserve.note_cut(end);
        self.identity = None;
        self.is_lost = false;
        self.last_bytes = Frame::of(&[]).seal(salt).last_chunk().copied();
        let old = std::mem::replace(&mut self.file, file);
        self.salt = salt;
        self.end = end;
        self.zeroed_end = end;
        self.stained = false;
        self.capped = true;
        self.in_doubt = true;
        self.location.sync_folder()?;
        self.in_doubt = false;
        Ok(old)
    }

    /// Leaves the file with nothing after its last frame, or on a full disk with nothing but zeros.
    pub fn close(&mut self) -> Result<(), StoreError> {
        if self.is_lost {
            return Ok(());
        }
        if !self.capped {
            // Without fsync, the cap must still not reach the disk before what it vouches for.
            self.file.sync().map_err(|error| StoreError::Refused(error.to_string()))?;
            self.append(Frame::of(&[]))?;
        }
        let is_kept = !self.stained && is_precious(&*self.file, self.end);
        if is_kept { self.file.sync() } else { self.cut_at_end() }
            .map_err(|error| StoreError::Refused(error.to_string()))
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_at(bytes, self.end)?;
        let end = self.end + bytes.len() as u64;
        if !self.fsync {
            return Ok(());
        }
        if end > self.zeroed_end && !self.reserve.is_lent_while_tight(end) {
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
        if self.in_doubt && self.is_rewriting {
            return Err(io::Error::other("the logfile is being written again after an earlier failure"));
        }
        if self.in_doubt {
            // Syncing the folder again could succeed without writing anything. A new rename cannot.
            let copied = self.rewrite_from(HEADER_BYTES as u64).and_then(|copy| self.adopt(copy)).map(drop);
            self.end_rewrite();
            copied?;
        }
        Ok(())
    }

    /// As by `cp` of another logfile, or of an older copy of this one.
    fn is_overwritten(&self) -> io::Result<bool> {
        self.last_bytes.map_or(Ok(false), |ours| Ok(bytes_before(&*self.file, self.end)? != ours))
    }

    fn identity(&mut self) -> io::Result<Identity> {
        Ok(*self.identity.insert(self.identity.map_or_else(|| self.file.identity(), Ok)?))
    }

    /// Makes sure that a rename over the logfile's name harms nothing. Returns the lock on another file that has it.
    fn claim_name(&mut self) -> io::Result<Option<Arc<dyn File>>> {
        let (identity, Location { disk, path }) = (self.identity()?, &self.location);
        let Some((found, length)) = disk.find(path)? else { return disk.create_folders(path).map(|()| None) };
        if found == identity {
            return Ok(None);
        }
        let other = disk.lock(path).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => io::Error::other("another ztick has taken its name; stop that one"),
            _ => error,
        })?;
        if length > 0 {
            let kept = self.location.with_suffix(&format!(".replaced-{}", found.1));
            disk.rename(path, &kept)?;
            // It is most often a restored logfile. If it is another user's file, its mode is that user's matter.
            let _ = other.close_to_others();
            log::warn!("the file that had taken the logfile's place is kept as {}", kept.display());
        }
        Ok(Some(other))
    }

    fn cut_at_end(&mut self) -> io::Result<()> {
        self.zeroed_end = self.end;
        self.file.truncate(self.end)?;
        self.reserve.note_cut(self.end);
        self.file.sync()?;
        self.stained = false;
        Ok(())
    }

    fn rewrite_from(&mut self, offset: u64) -> io::Result<Rewrite> {
        self.may_have_leftover = false;
        let kept = self.reserve.lend(&*self.file, self.end);
        if let Some(kept) = kept {
            // Whatever a lost file holds now stays as it is.
            let length = if self.is_lost { self.file.length()? } else { self.end };
            self.zeroed_end = self.end;
            self.file.truncate(length)?;
            self.reserve.note_cut(length);
            let _ = self.file.reserve(length..length + kept);
        }
        let mut frames = Frames::new(self.file.clone(), self.salt);
        frames.offset = offset;
        let rewrite = Rewrite::create(&self.location, Salt::draw(&mut self.rng), Some(frames))?;
        if kept.is_some() {
            rewrite.reserve(self.copy_bytes);
        }
        Ok(rewrite)
    }
}

/// With zeros for any that the file does not have.
fn bytes_before(file: &dyn File, end: u64) -> io::Result<[u8; FRAME_HEAD_BYTES]> {
    let (mut bytes, mut filled) = ([0; FRAME_HEAD_BYTES], 0);
    while filled < bytes.len()
        && let read @ 1.. =
            file.read_at(&mut bytes[filled..], end + filled as u64 - FRAME_HEAD_BYTES as u64)?
    {
        filled += read;
    }
    Ok(bytes)
}
