//! The text of a file to import, line by line and in little memory.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::interfaces::text_file::TextError;

/// Of a line, and of a row of several lines. JSON may spell each byte of the largest payload with six.
pub const ROW_BYTES: usize = 4 << 20;
/// How .xlsx and .ods files begin, and how .xls files do.
const WORKBOOKS: [&[u8]; 2] = [b"PK\x03\x04", b"\xd0\xcf\x11\xe0"];

/// The line at which a file cannot be read any further, and why.
pub type Stop = (usize, String);
/// Takes the number of a row's first line, and its JSON or why it has none.
pub type Take<'a> = &'a mut dyn FnMut(usize, Result<&str, String>);

pub struct Lines<'a> {
    /// In UTF-8, unless the file was neither that nor UTF-16 with a byte-order mark.
    pub bytes: BufReader<Box<dyn Read + 'a>>,
    /// Of the line that was read last.
    pub number: usize,
    /// How that line has ended. Only a file's last line may have none.
    pub ending: &'static str,
}

impl<'a> Lines<'a> {
    pub fn new(file: impl Read + 'a) -> Result<Self, Stop> {
        let mut file = BufReader::new(file);
        let start = file.fill_buf().map_err(|error| unreadable(1, &error))?;
        if WORKBOOKS.iter().any(|mark| start.starts_with(mark)) {
            return Err((1, "this is a spreadsheet's own file; save it as CSV".into()));
        }
        let decoded = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(file);
        Ok(Self { bytes: BufReader::new(Box::new(decoded)), number: 0, ending: "" })
    }

    /// The first that is not white space.
    pub fn first_byte(&mut self) -> Result<Option<u8>, Stop> {
        loop {
            match self.ahead()? {
                [b'\r' | b'\n', ..] => drop(self.next()?),
                [b' ', ..] => self.bytes.consume(1),
                // A tab may separate cells, and so stays.
                ahead => return Ok(ahead.trim_ascii_start().first().or(ahead.first()).copied()),
            }
        }
    }

    /// Without its ending, which may be any of the three.
    pub fn next(&mut self) -> Result<Option<String>, Stop> {
        let (mut line, number) = (Vec::new(), self.number + 1);
        self.ending = loop {
            let ahead = self.ahead()?;
            let text = &ahead[..memchr::memchr2(b'\n', b'\r', ahead).unwrap_or(ahead.len())];
            let (text_bytes, end) = (text.len(), ahead.get(text.len()).copied());
            line.extend_from_slice(text);
            self.bytes.consume(text_bytes + usize::from(end.is_some()));
            match end {
                _ if line.len() > ROW_BYTES => {
                    return Err((
                        number,
                        format!("it is longer than {} MiB, which no job is", ROW_BYTES >> 20),
                    ));
                }
                None if text_bytes > 0 => {}
                None if line.is_empty() => return Ok(None),
                None => break "",
                Some(b'\n') => break "\n",
                Some(_) if !self.ahead()?.starts_with(b"\n") => break "\r",
                Some(_) => {
                    self.bytes.consume(1);
                    break "\r\n";
                }
            }
        };
        self.number = number;
        // No text holds a NUL: this is UTF-16 without its mark, or a binary file.
        let mut line = String::from_utf8(line).ok().filter(|line| !line.contains('\0'));
        // Files that were joined may have a byte-order mark on any line.
        line.iter_mut()
            .for_each(|line| drop(line.drain(..line.len() - line.trim_start_matches('\u{feff}').len())));
        line.map(Some).ok_or_else(|| (number, format!("it {}", TextError::NOT_TEXT)))
    }

    fn ahead(&mut self) -> Result<&[u8], Stop> {
        self.bytes.fill_buf().map_err(|error| unreadable(self.number + 1, &error))
    }
}

fn unreadable(line: usize, error: &io::Error) -> Stop {
    (line, format!("cannot read it: {error}"))
}
