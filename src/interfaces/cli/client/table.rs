//! Aligned columns on standard output.

use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use crate::domain::terminal;

/// Rows are printed this many at a time, so that a long listing starts at once. Columns only ever widen.
const ROWS_AT_ONCE: usize = 1000;

#[derive(Default)]
pub struct Table {
    rows: Vec<Vec<String>>,
    widths: Vec<usize>,
}

impl Table {
    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) -> io::Result<()> {
        let cells: Vec<_> = cells.into_iter().map(|cell| terminal::text(&cell).into_owned()).collect();
        self.widths.resize(self.widths.len().max(cells.len()), 0);
        self.widths.iter_mut().zip(&cells).for_each(|(width, cell)| *width = cell.width().max(*width));
        self.rows.push(cells);
        if self.rows.len() == ROWS_AT_ONCE { self.finish() } else { Ok(()) }
    }

    pub fn finish(&mut self) -> io::Result<()> {
        let mut text = String::new();
        for cells in self.rows.drain(..) {
            let padded = cells
                .iter()
                .zip(&self.widths)
                .map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.width()));
            text += padded.collect::<String>().trim_end();
            text.push('\n');
        }
        io::stdout().write_all(text.as_bytes())
    }
}
