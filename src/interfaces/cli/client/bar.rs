//! A progress bar: one line on a terminal's standard error, which is erased at the end.

use std::io::{self, IsTerminal, Write};

const WIDTH: usize = 30;

#[derive(Default)]
pub struct Bar {
    is_drawn: bool,
}

impl Bar {
    /// Takes how much is done, and of how much. With `None` there is no bar.
    pub fn draw(&mut self, progress: Option<(f64, f64)>) {
        let progress = progress.filter(|(_, total)| *total > 0.0 && io::stderr().is_terminal());
        let text = progress.map(|(done, total)| {
            let filled = "#".repeat(((done / total).clamp(0.0, 1.0) * WIDTH as f64) as usize);
            format!("[{filled:-<WIDTH$}] {done}/{total}")
        });
        if std::mem::replace(&mut self.is_drawn, text.is_some()) || self.is_drawn {
            _ = write!(io::stderr(), "\r\x1b[K{}", text.unwrap_or_default());
        }
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.draw(None);
    }
}
