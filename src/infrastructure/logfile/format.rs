//! The file header, and the frame that holds one batch. `application/state/codec` describes the records.
//!
//! Integers are little-endian and checksums are CRC-32 (IEEE). A file is a header and frames, and may end in zeros.
//!
//! | Part | Layout |
//! |---|---|
//! | Header | `ZTICKLOG`, u32 version, u32 salt, checksum of those 16 bytes |
//! | Frame | u32 length of the body, checksum of the body, checksum of those 8 bytes, body |
//! | Body | For each record: u32 length, checksum of the record, record |
//!
//! All checksums but the header's start from the salt, which is random, so that no job's data can pass for a frame. A
//! frame is one batch and one sync, and counts whole or not at all. So an intact frame after a bad one proves damage
//! rather than a torn write. An empty frame is added after each compaction and clean stop, so that the last data has
//! an intact frame after it too. In a file that a compaction wrote, the first empty frame divides the copied state
//! from the writes that came later.

use crc32fast::Hasher;

use crate::application::{DecodeError, RECORD_HEAD_BYTES, Record, decode_record, encode_record};

pub const MAGIC: &[u8; 8] = b"ZTICKLOG";
pub const VERSION: u32 = 1;
pub const HEADER_BYTES: usize = 20;
pub const FRAME_HEAD_BYTES: usize = 12;

/// Far more than any batch, so that a damaged length cannot ask for much memory.
pub const MAX_FRAME_BYTES: usize = 64 << 20;

/// Seeds every checksum of one file, so that neither a client's data nor the remains of another
/// file can pass for a frame or a record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Salt(u32);

#[derive(Debug, PartialEq)]
pub enum Header {
    Ours(Salt),
    Newer(u32),
    Damaged,
    Foreign,
}

/// One batch, with room for its checksums.
pub struct Frame(Vec<u8>);

impl Salt {
    pub fn draw(rng: &mut fastrand::Rng) -> Self {
        loop {
            let salt = Self(rng.u32(..));
            if salt.is_usable() {
                return salt;
            }
        }
    }

    /// The one salt under which these bytes are an intact frame head, found by running the CRC backwards.
    pub fn of_frame_head(head: &[u8; FRAME_HEAD_BYTES]) -> Self {
        const POLYNOMIAL: u32 = 0xedb8_8320;
        let unshift = |crc: u32, _| if crc >> 31 == 1 { (crc ^ POLYNOMIAL) << 1 | 1 } else { crc << 1 };
        Self(
            !head[..8].iter().rfold(!word(head, 8), |crc, byte| (0..8).fold(crc, unshift) ^ u32::from(*byte)),
        )
    }

    /// Zeros must never read as an empty frame.
    pub fn is_usable(self) -> bool {
        self.frame_length(&[0; FRAME_HEAD_BYTES]).is_none()
    }

    /// For drawing the salt of the file that replaces this one.
    pub fn seed(self) -> u64 {
        self.0.into()
    }

    pub fn header(self) -> Vec<u8> {
        let mut header = [&MAGIC[..], &VERSION.to_le_bytes(), &self.0.to_le_bytes()].concat();
        header.extend(crc32fast::hash(&header).to_le_bytes());
        header
    }

    /// The length of the body, if `bytes` start with an intact frame head.
    pub fn frame_length(self, bytes: &[u8]) -> Option<usize> {
        let head = bytes.get(..FRAME_HEAD_BYTES)?;
        let length = word(head, 0) as usize;
        (length <= MAX_FRAME_BYTES && word(head, 8) == self.checksum(&head[..8])).then_some(length)
    }

    /// Whether the body of a whole frame is the one that its head describes.
    pub fn body_is_intact(self, frame: &[u8]) -> bool {
        word(frame, 4) == self.checksum(&frame[FRAME_HEAD_BYTES..])
    }

    /// The record that `bytes` start with, head and all, if it is intact.
    pub fn intact_record(self, bytes: &[u8]) -> Option<&[u8]> {
        // Decoding gives up on garbage sooner than a checksum does.
        let record = record_at(bytes).filter(|record| decode_record(record).is_ok())?;
        (word(bytes, 4) == self.checksum(record)).then(|| &bytes[..RECORD_HEAD_BYTES + record.len()])
    }

    fn checksum(self, bytes: &[u8]) -> u32 {
        let mut hasher = Hasher::new_with_initial(self.0);
        hasher.update(bytes);
        hasher.finalize()
    }
}

impl Header {
    pub fn parse(bytes: &[u8]) -> Self {
        if !bytes.starts_with(MAGIC) {
            return Self::Foreign;
        }
        if bytes.len() < HEADER_BYTES {
            return Self::Damaged;
        }
        match (word(bytes, 8), word(bytes, 16) == crc32fast::hash(&bytes[..16])) {
            (VERSION, true) => Self::Ours(Salt(word(bytes, 12))),
            (version, true) if version > VERSION => Self::Newer(version),
            _ => Self::Damaged,
        }
    }
}

impl Frame {
    pub fn of(records: &[Record]) -> Self {
        let mut bytes = Vec::with_capacity(FRAME_HEAD_BYTES + 64 * records.len());
        bytes.resize(FRAME_HEAD_BYTES, 0);
        for record in records {
            let start = bytes.len();
            bytes.extend([0; RECORD_HEAD_BYTES]);
            encode_record(record, &mut bytes);
            let length = bytes.len() - start - RECORD_HEAD_BYTES;
            set_word(&mut bytes, start, length as u32);
        }
        Self(bytes)
    }

    /// From whole records of another file.
    pub fn copy_of(body: &[u8]) -> Self {
        Self([&[0; FRAME_HEAD_BYTES], body].concat())
    }

    pub fn is_empty(&self) -> bool {
        self.0.len() == FRAME_HEAD_BYTES
    }

    /// Fills in the checksums, which is left to the thread that writes.
    pub fn seal(&mut self, salt: Salt) -> &[u8] {
        let bytes = &mut self.0;
        let mut at = FRAME_HEAD_BYTES;
        while let Some(record) = record_at(&bytes[at..]) {
            let (checksum, length) = (salt.checksum(record), record.len());
            set_word(bytes, at + 4, checksum);
            at += RECORD_HEAD_BYTES + length;
        }
        let body = &bytes[FRAME_HEAD_BYTES..];
        assert!(body.len() <= MAX_FRAME_BYTES, "batches are limited");
        let (length, checksum) = (body.len() as u32, salt.checksum(body));
        set_word(bytes, 0, length);
        set_word(bytes, 4, checksum);
        let checksum = salt.checksum(&bytes[..8]);
        set_word(bytes, 8, checksum);
        bytes
    }
}

/// The records in the body of an intact frame.
pub fn records(mut body: &[u8]) -> impl Iterator<Item = Result<Record, DecodeError>> {
    std::iter::from_fn(move || {
        if body.is_empty() {
            return None;
        }
        let record = record_at(body);
        body = record.map_or(&[], |record| &body[RECORD_HEAD_BYTES + record.len()..]);
        Some(record.ok_or(DecodeError::Malformed).and_then(decode_record))
    })
}

fn record_at(bytes: &[u8]) -> Option<&[u8]> {
    let (head, rest) = bytes.split_at_checked(RECORD_HEAD_BYTES)?;
    rest.get(..word(head, 0) as usize)
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn set_word(bytes: &mut [u8], at: usize, word: u32) {
    bytes[at..at + 4].copy_from_slice(&word.to_le_bytes());
}
