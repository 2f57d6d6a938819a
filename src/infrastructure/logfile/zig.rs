//! The Zig ztick's format: no header and no checksums, only entries with a big-endian length.

use std::{fmt::Write, io, sync::Arc};

use super::{
    disk::File,
    reader::{Tail, Window},
};
use crate::{
    application::Record,
    domain::{Id, Job, Rule, Status, Target, Timestamp},
};

/// An entry of a Zig logfile: far more than its requests could hold, and it fits a frame even if escaped.
const ZIG_ENTRY_BYTES: usize = 8 << 20;
const LENGTH_BYTES: usize = 4;

pub struct Entries {
    window: Window,
    /// The end of the last entry that was read.
    pub offset: u64,
}

pub struct Entry {
    pub record: Record,
    /// It had bytes that are not UTF-8, which now read `\xNN`.
    pub escaped: bool,
}

impl Entries {
    pub fn new(file: Arc<dyn File>) -> Self {
        Self { window: Window::new(file), offset: 0 }
    }

    /// `None` if no whole entry starts here.
    pub fn next(&mut self) -> io::Result<Option<Entry>> {
        let Some((entry, end)) = self.entry_at(self.offset)? else {
            self.window.forget();
            return Ok(None);
        };
        self.offset = end;
        Ok(Some(entry))
    }

    /// Call it once `next` has returned `None`.
    pub fn tail(&mut self) -> io::Result<Tail> {
        let claimed_end = self.offset + (LENGTH_BYTES + self.length_at(self.offset)?.unwrap_or(0)) as u64;
        let (mut at, mut tail) = (self.offset, Tail::Clean);
        while let Some(&byte) = self.window.get(at, 1)?.first() {
            // A damaged length may claim the rest of the file, so entries are looked for inside it too.
            if (byte != 0 && at >= claimed_end) || self.entry_at(at)?.is_some() {
                tail = Tail::Damaged;
                break;
            }
            at += 1;
            if byte != 0 {
                tail = Tail::Torn { bytes: at - self.offset };
            }
        }
        self.window.forget();
        Ok(tail)
    }

    fn length_at(&mut self, offset: u64) -> io::Result<Option<usize>> {
        let bytes = self.window.get(offset, LENGTH_BYTES)?;
        Ok(bytes.first_chunk().map(|length| u32::from_be_bytes(*length) as usize))
    }

    /// The entry, and where it ends.
    fn entry_at(&mut self, offset: u64) -> io::Result<Option<(Entry, u64)>> {
        let Some(length) = self.length_at(offset)?.filter(|length| *length <= ZIG_ENTRY_BYTES) else {
            return Ok(None);
        };
        let whole = self.window.get(offset, LENGTH_BYTES + length)?;
        let Some(bytes) = whole.get(LENGTH_BYTES..LENGTH_BYTES + length) else { return Ok(None) };
        let mut fields = Fields { bytes, escaped: false };
        let record = fields.record().filter(|_| fields.bytes.is_empty());
        Ok(record.map(|record| (Entry { record, escaped: fields.escaped }, offset + whole.len() as u64)))
    }
}

struct Fields<'a> {
    bytes: &'a [u8],
    escaped: bool,
}

impl Fields<'_> {
    fn record(&mut self) -> Option<Record> {
        let [kind @ 0..=3] = self.array()? else { return None };
        let id = Id::unchecked(&self.text()?);
        Some(match kind {
            0 => {
                let (time, [status]) = (Timestamp(i64::from_be_bytes(self.array()?)), self.array()?);
                Record::PutJob(Job {
                    status: *Status::ALL.get(usize::from(status))?,
                    ..Job::planned(id, time)
                })
            }
            1 => Record::PutRule(Arc::new(Rule::new(id, Id::unchecked(&self.text()?), self.target()?))),
            2 => Record::RemoveJob(id),
            _ => Record::RemoveRule(id),
        })
    }

    fn target(&mut self) -> Option<Target> {
        Some(match self.array()? {
            [0] => Target::Shell { command: self.text()? },
            [1] => Target::Amqp { dsn: self.text()?, exchange: self.text()?, routing_key: self.text()? },
            [2] => Target::Direct { executable: self.text()?, args: self.list()?.iter().collect() },
            [3] => Target::Awf { workflow: self.text()?, inputs: self.list()?.iter().collect() },
            [4] => Target::Http { method: self.text()?.to_ascii_uppercase(), url: self.text()? },
            [5] => Target::Redis {
                url: self.text()?,
                command: self.text()?.to_ascii_uppercase(),
                key: self.text()?,
            },
            _ => return None,
        })
    }

    fn list(&mut self) -> Option<Vec<String>> {
        (0..u16::from_be_bytes(self.array()?)).map(|_| self.text()).collect()
    }

    fn text(&mut self) -> Option<String> {
        let length = usize::from(u16::from_be_bytes(self.array()?));
        let bytes = self.bytes.split_off(..length)?;
        let text = str::from_utf8(bytes);
        self.escaped |= text.is_err();
        Some(text.map_or_else(|_| escape(bytes), String::from))
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes.split_off(..N)?.try_into().ok()
    }
}

/// Unlike a replacement character, this keeps different ids apart.
fn escape(bytes: &[u8]) -> String {
    const LONGEST_BYTES: usize = u16::MAX as usize;
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        for byte in chunk.invalid() {
            write!(text, "\\x{byte:02x}").expect("a string takes every write");
        }
    }
    if text.len() > LONGEST_BYTES {
        let mark = format!("~{:08x}", crc32fast::hash(bytes));
        let cut = (0..=LONGEST_BYTES - mark.len()).rfind(|at| text.is_char_boundary(*at));
        text.replace_range(cut.unwrap_or(0).., &mark);
    }
    text
}
