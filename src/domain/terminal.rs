//! Text that is safe to show: it cannot steer a terminal, start a line, or make what follows it read backwards.

use std::{borrow::Cow, fmt::Write};

pub fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// With escapes such as `\n` and `\u{202e}`.
pub fn text(text: &str) -> Cow<'_, str> {
    escaped(text, is_unsafe, |out, c| out.extend(c.escape_default()))
}

/// The same JSON. It has escaped the lowest characters itself, and can hold the others only inside a string.
pub fn json(json: &str) -> Cow<'_, str> {
    escaped(json, |c| c > ' ' && is_unsafe(c), |out, c| _ = write!(out, "\\u{:04x}", u32::from(c)))
}

fn escaped(text: &str, is_escaped: fn(char) -> bool, escape: fn(&mut String, char)) -> Cow<'_, str> {
    if !text.contains(is_escaped) {
        return text.into();
    }
    let mut out = String::with_capacity(text.len() + 8);
    text.chars().for_each(|c| if is_escaped(c) { escape(&mut out, c) } else { out.push(c) });
    out.into()
}
