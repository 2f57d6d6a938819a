//! Reads a text file as people save it: UTF-8, or UTF-16 with a byte-order mark, and with any line ending.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

/// A config, auth or rule file or a crontab, which is read whole. A wrong path may name an endless one.
const TEXT_FILE_BYTES: usize = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("cannot read the file: {0}; check its path and permissions")]
    Unreadable(#[from] io::Error),
    #[error("the file is larger than {} bytes; check that it is the right one", TEXT_FILE_BYTES)]
    TooLarge,
    #[error("line {line} {}", Self::NOT_TEXT)]
    Encoding { line: usize },
}

impl TextError {
    pub const NOT_TEXT: &str = "is neither UTF-8 nor UTF-16 with a byte-order mark; save the file as UTF-8";
}

pub fn read(path: &Path) -> Result<String, TextError> {
    read_from(File::open(path)?)
}

pub fn read_from(file: impl Read) -> Result<String, TextError> {
    let mut bytes = Vec::new();
    file.take(TEXT_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > TEXT_FILE_BYTES {
        return Err(TextError::TooLarge);
    }
    decode(&bytes)
}

/// The text has no BOM, and `\n` as its only line ending.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    // No text holds a NUL: this is UTF-16 without its mark, UTF-32, or a binary file.
    match text.find(|c| c == '\0' || is_malformed && c == char::REPLACEMENT_CHARACTER) {
        Some(fault) => Err(TextError::Encoding { line: text[..fault].matches('\n').count() + 1 }),
        None => Ok(text),
    }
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
                    let marked = format!("\u{feff}{text}");
                    let little = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
                    let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
                    for bytes in [text.into_bytes(), little, big] {
                        assert_eq!(decode(&bytes).unwrap(), clean, "{bytes:?}");
                    }
                }
            }
        }
    }

    #[test]
    fn other_encodings_are_refused_with_their_line() {
        let cases: [(&[u8], usize); 6] = [
            (b"a\0=\x001\0", 1),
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
