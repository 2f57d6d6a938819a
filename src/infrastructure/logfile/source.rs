//! Reading a logfile of either format, without changing it and while a daemon may be writing it.

use std::sync::Arc;

use super::{
    OpenError,
    disk::File,
    format::{self, FRAME_HEAD_BYTES},
    opening::read_header,
    reader::{Frames, Tail},
    zig::Entries,
};
use crate::application::Record;

pub struct Source {
    file: Arc<dyn File>,
    reader: Reader,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Empty,
    Ours,
    Zig,
}

#[derive(Debug, PartialEq)]
pub enum Item {
    /// One frame, which may be empty, or one Zig entry. `escaped` if that was not all UTF-8.
    Write { records: Vec<Record>, escaped: bool },
    /// The daemon has cut off the previous write, since it failed. Reading goes on from there.
    TakenBack { offset: u64 },
    /// Part of a write, and nothing after it.
    Torn { offset: u64, bytes: u64 },
}

enum Reader {
    Empty,
    /// With the offset and the head of the last frame read: the only one that can still be taken back.
    Ours(Frames, Option<(u64, [u8; FRAME_HEAD_BYTES])>),
    Zig(Entries),
}

impl Source {
    pub fn new(file: Arc<dyn File>) -> Result<Self, OpenError> {
        if file.length()? == 0 {
            return Ok(Self { file, reader: Reader::Empty });
        }
        let reader = match read_header(&file) {
            Ok(salt) => Reader::Ours(Frames::new(file.clone(), salt), None),
            Err(OpenError::Foreign) if Entries::new(file.clone()).next()?.is_some() => {
                Reader::Zig(Entries::new(file.clone()))
            }
            Err(error) => return Err(error),
        };
        Ok(Self { file, reader })
    }

    pub fn file(&self) -> &Arc<dyn File> {
        &self.file
    }

    pub fn format(&self) -> Format {
        match self.reader {
            Reader::Empty => Format::Empty,
            Reader::Ours(..) => Format::Ours,
            Reader::Zig(_) => Format::Zig,
        }
    }

    /// Visits what the file holds now, and ends however fast it grows. Damage is an error, after all
    /// before it has been visited. A later call goes on from there.
    pub fn read<E: From<OpenError>>(
        &mut self,
        mut visit: impl FnMut(Item) -> Result<(), E>,
    ) -> Result<(), E> {
        // A write under way can look torn, or like damage once the next has followed. Neither lasts.
        const LOOKS: usize = 3;
        let length = self.file.length().map_err(OpenError::Io)?;
        let mut looks = 0;
        loop {
            if let Some(item) = self.next()? {
                looks = 0;
                visit(item)?;
                if self.offset() >= length {
                    return Ok(());
                }
                continue;
            }
            looks += 1;
            let offset = self.offset();
            match self.tail()? {
                Tail::Clean => return Ok(()),
                _ if looks < LOOKS => {}
                Tail::Torn { bytes } => return visit(Item::Torn { offset, bytes }),
                Tail::Damaged if self.format() == Format::Zig => {
                    return Err(OpenError::DamagedEntry(offset).into());
                }
                Tail::Damaged => return Err(OpenError::Damaged(offset).into()),
            }
        }
    }

    /// `None` if no whole write starts here for now. Only `read` finds out why.
    pub fn next(&mut self) -> Result<Option<Item>, OpenError> {
        if self.format() == Format::Empty {
            *self = Self::new(self.file.clone())?;
        }
        let (frames, last) = match &mut self.reader {
            Reader::Empty => return Ok(None),
            Reader::Zig(entries) => {
                let entry = entries.next()?;
                return Ok(
                    entry.map(|entry| Item::Write { records: vec![entry.record], escaped: entry.escaped })
                );
            }
            Reader::Ours(frames, last) => (frames, last),
        };
        let offset = frames.offset;
        let frame = frames.next_with_head()?.and_then(<[u8]>::split_first_chunk);
        let frame = frame.map(|(head, body)| (*head, format::records(body).collect::<Result<Vec<_>, _>>()));
        // Looked at after the read: a frame that has a successor stays for good.
        if let Some((offset, head)) = *last {
            let mut found = [0; FRAME_HEAD_BYTES];
            self.file.read_at(&mut found, offset)?;
            if found != head {
                frames.offset = offset;
                *last = None;
                frames.forget();
                return Ok(Some(Item::TakenBack { offset }));
            }
        }
        let Some((head, records)) = frame else { return Ok(None) };
        *last = Some((offset, head));
        let records = records.map_err(|error| OpenError::Undecodable(offset, error))?;
        Ok(Some(Item::Write { records, escaped: false }))
    }

    fn offset(&self) -> u64 {
        match &self.reader {
            Reader::Empty => 0,
            Reader::Ours(frames, _) => frames.offset,
            Reader::Zig(entries) => entries.offset,
        }
    }

    fn tail(&mut self) -> Result<Tail, OpenError> {
        Ok(match &mut self.reader {
            Reader::Empty => Tail::Clean,
            Reader::Zig(entries) => entries.tail()?,
            Reader::Ours(frames, _) => {
                let tail = frames.tail()?;
                frames.forget();
                tail
            }
        })
    }
}
