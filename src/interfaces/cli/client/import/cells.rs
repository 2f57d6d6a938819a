//! Splitting a table's row into cells, as RFC 4180 has it.
//!
//! The `csv` crate reads any quote somehow, and does not say which cells were quoted. An import must refuse instead of guessing.

use super::lines::ROW_BYTES;

pub const AS_CSV: &str =
    r"export it as CSV with a header, as psql's `\copy ... csv header` and `sqlite3 -csv -header` do";

#[derive(Clone, Copy)]
pub struct Dialect {
    pub separator: char,
    /// Spaces after a separator are no part of the next cell.
    pub is_spaced: bool,
}

pub struct Cell {
    pub text: String,
    pub is_quoted: bool,
}

impl Dialect {
    /// Database tools write these files without any quoting, and spreadsheets with it.
    pub fn may_lack_quoting(self) -> bool {
        matches!(self.separator, '\t' | '|')
    }

    /// `next_line` is asked only while a quoted cell is open, and gives the line break and the line after it.
    pub fn split(
        self,
        mut line: String,
        mut next_line: impl FnMut() -> Option<(&'static str, String)>,
    ) -> Result<Vec<Cell>, String> {
        let (mut cells, mut at) = (Vec::new(), 0);
        loop {
            let rest = if self.is_spaced { line[at..].trim_start_matches(' ') } else { &line[at..] };
            let (is_quoted, mut text) = (rest.starts_with('"'), String::new());
            at = line.len() - rest.len() + usize::from(is_quoted);
            let mut is_open = is_quoted;
            while is_open {
                let Some(quote) = line[at..].find('"').map(|found| at + found) else {
                    let more = if text.len() <= ROW_BYTES { next_line() } else { None };
                    let (line_break, next) = more.ok_or_else(|| stray_quote("a quote is not closed"))?;
                    text.extend([&line[at..], line_break]);
                    line = next;
                    at = 0;
                    continue;
                };
                text += &line[at..quote];
                at = quote + 1;
                is_open = line[at..].starts_with('"');
                if is_open {
                    text.push('"');
                    at += 1;
                }
            }
            let end = line[at..].find(self.separator).map_or(line.len(), |found| at + found);
            if !is_quoted {
                text += &line[at..end];
            } else if !line[at..end].trim().is_empty() {
                return Err(stray_quote("a cell goes on after its closing quote"));
            }
            cells.push(Cell { text, is_quoted });
            if end == line.len() {
                return Ok(cells);
            }
            at = end + 1;
        }
    }
}

pub fn stray_quote(cause: &str) -> String {
    format!(
        "{cause}; if the quotes belong to the text, double them and put the whole cell in quotes, or {AS_CSV}"
    )
}
