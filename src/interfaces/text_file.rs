//! Reads a text file as people save it: UTF-8 or UTF-16, with or without a BOM, any line ending.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

/// A config, auth or rule file, which is read whole. A wrong path may name an endless one.
const TEXT_FILE_BYTES: usize = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("cannot read the file: {0}; check its path and permissions")]
    Unreadable(#[from] io::Error),
    #[error("the file is larger than {} bytes; check that it is the right one", TEXT_FILE_BYTES)]
    TooLarge,
    #[error("line {line} is neither UTF-8 nor UTF-16 text; save the file as UTF-8")]
    Encoding { line: usize },
}

pub fn read(path: &Path) -> Result<String, TextError> {
    let mut bytes = Vec::new();
    File::open(path)?.take(TEXT_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > TEXT_FILE_BYTES {
        return Err(TextError::TooLarge);
    }
    decode(&bytes)
}

/// The text has no BOM, and `\n` as its only line ending.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let (text, complete) = match utf16_order(bytes) {
        Some(order) => utf16_prefix(bytes, order),
        None => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (valid.to_owned(), valid.len() == bytes.len())
        }
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    // No text holds a NUL: this is UTF-32, or a binary file.
    match text.find('\0').or((!complete).then_some(text.len())) {
        Some(fault) => Err(TextError::Encoding { line: text[..fault].matches('\n').count() + 1 }),
        None => Ok(text),
    }
}

type ByteOrder = fn([u8; 2]) -> u16;

/// Without a BOM, UTF-16 shows in the zero byte of each ASCII character.
fn utf16_order(bytes: &[u8]) -> Option<ByteOrder> {
    let (pairs, _) = bytes.as_chunks::<2>();
    let first = *pairs.first()?;
    let is_ascii = |unit: u16| (1..0x80).contains(&unit);
    let orders: [ByteOrder; 2] = [u16::from_le_bytes, u16::from_be_bytes];
    let by_first = orders.into_iter().find(|order| order(first) == 0xfeff || is_ascii(order(first)));
    by_first.or_else(|| {
        let ascii_units = |order: &ByteOrder| pairs.iter().filter(|pair| is_ascii(order(**pair))).count();
        // A stray zero or two is a damaged UTF-8 file instead.
        orders.into_iter().max_by_key(ascii_units).filter(|order| ascii_units(order) > 1 + pairs.len() / 8)
    })
}

/// The text up to the first fault, and whether that is all of it.
fn utf16_prefix(bytes: &[u8], order: ByteOrder) -> (String, bool) {
    let (pairs, odd_byte) = bytes.as_chunks::<2>();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(order)) {
        match decoded {
            Ok(c) => text.push(c),
            Err(_) => return (text, false),
        }
    }
    (text, odd_byte.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        for clean in ["# café 🕒 一\na = 1\n", "日本 = 1\nb = 2\n", "a", ""] {
            for bom in ["", "\u{feff}"] {
                for ending in ["\n", "\r\n", "\r"] {
                    let text = format!("{bom}{}", clean.replace('\n', ending));
                    let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                    let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                    for bytes in [text.into_bytes(), little, big] {
                        assert_eq!(decode(&bytes).unwrap(), clean, "{bytes:?}");
                    }
                }
            }
        }
    }

    #[test]
    fn other_encodings_are_refused_with_their_line() {
        let cases: [(&[u8], usize); 5] = [
            (b"a\r\nb\r# caf\xe9\n", 3),
            (b"\xff\xfea\0\n\0\x00\xd8b\0", 2),
            (b"\xff\xfea\0\n\0b", 2),
            (b"\xff\xfe\0\0a\0\0\0", 1),
            (b"one\ntwo\0\n", 2),
        ];
        for (bytes, line) in cases {
            let message = decode(bytes).unwrap_err().to_string();
            assert!(message.starts_with(&format!("line {line} ")), "{bytes:?}: {message}");
        }
    }

    #[test]
    fn an_endless_file_is_refused() {
        assert!(matches!(read(Path::new("/dev/zero")), Err(TextError::TooLarge)));
    }
}
