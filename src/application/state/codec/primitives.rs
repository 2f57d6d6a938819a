//! The numbers, texts and tagged fields that records are made of.

use std::time::Duration;

use crate::domain::{Id, Invalid, Timestamp};

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum DecodeError {
    #[error("malformed record")]
    Malformed,
    #[error("unknown {0} {1}")]
    Unknown(&'static str, u8),
    #[error("{0}")]
    Unusable(#[from] Invalid),
}

/// Where a record is encoded to: its bytes, or a count of them.
pub trait Writer: Sized {
    fn put(&mut self, bytes: &[u8]) -> &mut Self;
    /// The length of a text.
    fn length(&mut self, length: usize) -> &mut Self;
    /// An optional field: its tag, its length, and what `write` adds.
    fn field(&mut self, tag: u8, write: impl FnOnce(&mut Self) -> &mut Self);

    fn byte(&mut self, byte: u8) -> &mut Self {
        self.put(&[byte])
    }

    /// LEB128.
    fn number(&mut self, mut number: u64) -> &mut Self {
        while number >= 0x80 {
            self.byte(number as u8 | 0x80);
            number >>= 7;
        }
        self.byte(number as u8)
    }

    fn time(&mut self, time: Timestamp) -> &mut Self {
        self.eight_bytes(time.0 as u64)
    }

    fn eight_bytes(&mut self, number: u64) -> &mut Self {
        self.put(&number.to_le_bytes())
    }

    fn duration(&mut self, duration: Duration) -> &mut Self {
        self.number(duration.as_nanos().try_into().unwrap_or(u64::MAX))
    }

    fn text(&mut self, text: &str) -> &mut Self {
        self.length(text.len()).put(text.as_bytes())
    }
}

/// Counts a length as two bytes at least. So dropping an attempt's output lowers the count by just the output's size.
pub struct Count(pub usize);

pub struct Reader<'a>(pub &'a [u8]);

impl Writer for Vec<u8> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.extend_from_slice(bytes);
        self
    }

    fn length(&mut self, length: usize) -> &mut Self {
        self.number(length as u64)
    }

    fn field(&mut self, tag: u8, write: impl FnOnce(&mut Self) -> &mut Self) {
        let start = self.byte(tag).len();
        let length = write(self).len() - start;
        // The length is known last, and belongs first.
        let length_bytes = self.length(length).len() - start - length;
        self[start..].rotate_right(length_bytes);
    }
}

impl Writer for Count {
    #[inline]
    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.0 += bytes.len();
        self
    }

    #[inline]
    fn length(&mut self, length: usize) -> &mut Self {
        self.number(length.max(0x80) as u64)
    }

    fn field(&mut self, tag: u8, write: impl FnOnce(&mut Self) -> &mut Self) {
        let start = self.byte(tag).0;
        let length = write(self).0 - start;
        self.length(length);
    }
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn byte(&mut self) -> Result<u8, DecodeError> {
        self.0.split_off_first().copied().ok_or(DecodeError::Malformed)
    }

    #[inline]
    pub fn number(&mut self) -> Result<u64, DecodeError> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(DecodeError::Malformed)
    }

    #[inline]
    pub fn small_number(&mut self) -> Result<u32, DecodeError> {
        self.number()?.try_into().map_err(|_| DecodeError::Malformed)
    }

    #[inline]
    pub fn time(&mut self) -> Result<Timestamp, DecodeError> {
        self.eight_bytes().map(|nanos| Timestamp(nanos as i64))
    }

    #[inline]
    pub fn eight_bytes(&mut self) -> Result<u64, DecodeError> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(DecodeError::Malformed)?;
        self.0 = rest;
        Ok(u64::from_le_bytes(*bytes))
    }

    pub fn duration(&mut self) -> Result<Duration, DecodeError> {
        self.number().map(Duration::from_nanos)
    }

    #[inline]
    pub fn text(&mut self) -> Result<&'a str, DecodeError> {
        str::from_utf8(self.bytes()?).map_err(|_| DecodeError::Malformed)
    }

    #[inline]
    pub fn id(&mut self) -> Result<Id, DecodeError> {
        let text = self.text()?;
        u16::try_from(text.len()).map(|_| Id::unchecked(text)).map_err(|_| DecodeError::Malformed)
    }

    /// The next optional field, or `None` at the end of the record.
    #[inline]
    pub fn field(&mut self) -> Result<Option<(u8, Reader<'a>)>, DecodeError> {
        let Some(&tag) = self.0.split_off_first() else { return Ok(None) };
        Ok(Some((tag, Reader(self.bytes()?))))
    }

    #[inline]
    fn bytes(&mut self) -> Result<&'a [u8], DecodeError> {
        let length = self.small_number()? as usize;
        self.0.split_off(..length).ok_or(DecodeError::Malformed)
    }
}
