//! Lines that cron takes, and that are unlikely to do what their writer meant.

use std::env;

use super::lines::Entry;
use crate::domain::{Cron, excerpt};

/// The shell has these itself, and they may be followed by a word that is no option.
const OF_THE_SHELL: &str = ". case cd command echo eval exec exit export for if printf set sleep source test time trap true umask unset until while";
/// Programs that crontabs give their input with a `%`.
const READERS: [&str; 7] = ["cat", "mail", "mailx", "sendmail", "tee", "wall", "write"];

/// The likely mistake in an entry, and its remedy. `path` is the `PATH` that its command has.
pub fn about(entry: &Entry<'_>, path: &str) -> Option<String> {
    let mut words = entry.command.split_whitespace();
    let word = words.next()?;
    let has_program_behind = words.next().is_some_and(|next| !next.starts_with('-'));
    let is_program = || env::split_paths(path).any(|folder| folder.join(word).is_file());
    let is_name = word.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c))
        && !OF_THE_SHELL.split(' ').any(|own| own == word);
    let with_seconds = Cron { expression: format!("{} {word}", entry.schedule).into(), zone: None };
    if has_program_behind
        && (word.bytes().all(|byte| byte.is_ascii_digit()) || with_seconds.check().is_ok())
        && !is_program()
    {
        Some(format!(
            "its command starts with {}, which seems to be a sixth field of time; a crontab has five, without seconds or a year",
            excerpt(word)
        ))
    } else if has_program_behind && entry.user.is_none() && is_name && !is_program() {
        Some(format!(
            "its command starts with {}, which is no program on its PATH here; if that is the user, add --system",
            excerpt(word)
        ))
    } else if entry.input.is_some() && is_cut_short(&entry.command) {
        Some(r"a % ends its command early, as it does in cron; unless the rest is meant as its input, write \% for each %".into())
    } else {
        None
    }
}

fn is_cut_short(command: &str) -> bool {
    let open_quote = command.chars().fold(None, |open, c| match open {
        None => Some(c).filter(|c| "\"'`".contains(*c)),
        Some(quote) => open.filter(|_| quote != c),
    });
    let last = command.rsplit(['|', ';', '&', '(']).next().and_then(|last| last.split_whitespace().next());
    open_quote.is_some()
        || !last.and_then(|program| program.rsplit('/').next()).is_some_and(|name| READERS.contains(&name))
}
