//! The rows of a file to import, each as the JSON of a job: from JSON Lines, an array, or a table.

use std::{
    cell::Cell,
    fmt,
    io::{self, Read},
};

use serde::{
    Deserializer,
    de::{SeqAccess, Visitor},
};
use serde_json::value::RawValue;

use super::{
    lines::{Lines, Stop, Take},
    table,
};

pub fn read(file: impl Read, take: Take<'_>) -> Result<(), Stop> {
    let mut lines = Lines::new(file)?;
    match lines.first_byte()? {
        None | Some(b'{') => {
            while let Some(line) = lines.next()? {
                if !line.trim().is_empty() {
                    take(lines.number, Ok(line.trim()));
                }
            }
            Ok(())
        }
        Some(b'[') => {
            let line = Cell::new(lines.number + 1);
            let mut json =
                serde_json::Deserializer::from_reader(Counting { bytes: lines.bytes, line: &line });
            let read = json.deserialize_seq(Items { line: &line, take }).and_then(|()| json.end());
            read.map_err(|error| (lines.number + error.line().max(1), format!("not valid JSON: {error}")))
        }
        Some(_) => table::read(&mut lines, take),
    }
}

/// Keeps `line` at the line that has been read up to.
struct Counting<'a, R> {
    bytes: R,
    line: &'a Cell<usize>,
}

/// Hands on the items of an array one at a time.
struct Items<'a, 'b> {
    line: &'a Cell<usize>,
    take: Take<'b>,
}

impl<R: Read> Read for Counting<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.bytes.read(buffer).inspect(|read| self.line.update(|line| line + line_breaks(&buffer[..*read])))
    }
}

impl<'de> Visitor<'de> for Items<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element::<Box<RawValue>>()? {
            (self.take)(self.line.get() - line_breaks(item.get().as_bytes()), Ok(item.get()));
        }
        Ok(())
    }
}

fn line_breaks(bytes: &[u8]) -> usize {
    bytes.iter().filter(|byte| **byte == b'\n').count()
}
