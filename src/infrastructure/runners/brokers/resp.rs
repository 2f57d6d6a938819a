//! Redis's wire format, as far as the redis runner needs it. No I/O.

use std::io;

use crate::infrastructure::runners::address::lasting;

pub fn encode(out: &mut Vec<u8>, words: &[&[u8]]) {
    let head = |out: &mut Vec<u8>, kind: u8, count: usize| {
        out.push(kind);
        out.extend_from_slice(itoa::Buffer::new().format(count).as_bytes());
        out.extend_from_slice(b"\r\n");
    };
    head(out, b'*', words.len());
    for word in words {
        head(out, b'$', word.len());
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}

/// The length of the first reply in `input`, or `None` if it is not whole yet.
pub fn reply_bytes(input: &[u8]) -> io::Result<Option<usize>> {
    let (mut end, mut missing) = (0, 1);
    while missing > 0 {
        let rest = input.get(end..).unwrap_or_default();
        let Some(line) = memchr::memchr(b'\n', rest).map(|at| &rest[..=at]) else { return Ok(None) };
        // -1 stands for no value.
        let count = || str::from_utf8(&line[1..]).ok()?.trim_end().parse::<u16>().ok().map(usize::from);
        match line[0] {
            b'+' | b'-' | b':' => {}
            b'*' => missing += count().unwrap_or(0),
            b'$' => end += count().map_or(0, |bytes| bytes + 2),
            _ => return Err(foreign()),
        }
        end += line.len();
        missing -= 1;
    }
    Ok(Some(end).filter(|end| *end <= input.len()))
}

/// For a command that is answered with one line: the text of an error, or `None` for a success.
pub fn error_in(reply: &[u8]) -> io::Result<Option<String>> {
    match reply.trim_ascii_end() {
        [b'+' | b':', ..] => Ok(None),
        [b'-', error @ ..] => Ok(Some(String::from_utf8_lossy(error).into_owned())),
        _ => Err(foreign()),
    }
}

pub fn foreign() -> io::Error {
    lasting("the reply is not one of Redis; check the port and the scheme")
}
