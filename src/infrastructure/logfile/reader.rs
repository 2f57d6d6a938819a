//! Reading a file's frames in order, and judging what follows the last intact one.

use std::{io, sync::Arc};

use super::{
    disk::File,
    format::{FRAME_HEAD_BYTES, HEADER_BYTES, Salt},
};

/// A buffered view of any part of a file.
pub struct Window {
    file: Arc<dyn File>,
    start: u64,
    bytes: Vec<u8>,
}

pub struct Frames {
    window: Window,
    salt: Salt,
    /// The end of the last frame that was read.
    pub offset: u64,
}

/// What lies after the last intact frame.
#[derive(Debug, PartialEq)]
pub enum Tail {
    /// Nothing, or only zeros.
    Clean,
    /// Part of a frame. It was never acknowledged, unless the very last write was damaged later.
    Torn { bytes: u64 },
    /// An intact frame follows. It was written only after the bad one was durable.
    Damaged,
}

impl Window {
    const READ_BYTES: usize = 128 << 10;

    pub fn new(file: Arc<dyn File>) -> Self {
        Self { file, start: 0, bytes: Vec::new() }
    }

    /// Shorter than `length` only at the end of the file.
    pub fn get(&mut self, offset: u64, length: usize) -> io::Result<&[u8]> {
        if offset < self.start || offset + length as u64 > self.start + self.bytes.len() as u64 {
            self.fill(offset, length)?;
        }
        let bytes = &self.bytes[(offset - self.start) as usize..];
        Ok(&bytes[..length.min(bytes.len())])
    }

    /// Drops what was read ahead, since the file may have changed.
    pub fn forget(&mut self) {
        self.bytes.clear();
    }

    fn fill(&mut self, offset: u64, length: usize) -> io::Result<()> {
        let left = usize::try_from(self.file.length()?.saturating_sub(offset)).unwrap_or(usize::MAX);
        let mut bytes = std::mem::take(&mut self.bytes);
        bytes.resize(length.max(Self::READ_BYTES).min(left), 0);
        let mut filled = 0;
        while filled < bytes.len() {
            match self.file.read_at(&mut bytes[filled..], offset + filled as u64)? {
                0 => bytes.truncate(filled),
                read => filled += read,
            }
        }
        self.start = offset;
        self.bytes = bytes;
        Ok(())
    }
}

impl Frames {
    pub fn new(file: Arc<dyn File>, salt: Salt) -> Self {
        Self { window: Window::new(file), salt, offset: HEADER_BYTES as u64 }
    }

    /// The body of the next frame, or `None` if no intact frame starts here.
    pub fn next(&mut self) -> io::Result<Option<&[u8]>> {
        Ok(self.next_with_head()?.map(|frame| &frame[FRAME_HEAD_BYTES..]))
    }

    pub fn next_with_head(&mut self) -> io::Result<Option<&[u8]>> {
        let Some(length) = self.intact_frame_at(self.offset)? else {
            self.window.forget();
            return Ok(None);
        };
        let (start, length) = (self.offset, FRAME_HEAD_BYTES + length);
        self.offset += length as u64;
        self.window.get(start, length).map(Some)
    }

    pub fn forget(&mut self) {
        self.window.forget();
    }

    /// Call it once `next` has returned `None`.
    pub fn tail(&mut self) -> io::Result<Tail> {
        const STEP_BYTES: usize = 256;
        let (mut at, mut used_end) = (self.offset, self.offset);
        loop {
            let bytes = self.window.get(at, STEP_BYTES + FRAME_HEAD_BYTES)?;
            let step = bytes.len().min(STEP_BYTES) as u64;
            if step == 0 {
                return Ok(match used_end - self.offset {
                    0 => Tail::Clean,
                    bytes => Tail::Torn { bytes },
                });
            }
            if let Some(last) = bytes.iter().rposition(|byte| *byte != 0) {
                used_end = at + last as u64 + 1;
                for candidate in at..at + step {
                    if self.intact_frame_at(candidate)?.is_some() {
                        return Ok(Tail::Damaged);
                    }
                }
            }
            at += step;
        }
    }

    /// The length of its body.
    fn intact_frame_at(&mut self, offset: u64) -> io::Result<Option<usize>> {
        let Some(length) = self.salt.frame_length(self.window.get(offset, FRAME_HEAD_BYTES)?) else {
            return Ok(None);
        };
        let frame = self.window.get(offset, FRAME_HEAD_BYTES + length)?;
        Ok((frame.len() == FRAME_HEAD_BYTES + length && self.salt.body_is_intact(frame)).then_some(length))
    }
}
