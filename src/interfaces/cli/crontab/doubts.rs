//! Lines that cron takes, and that are unlikely to do what their writer meant.

use std::env;

use super::{account, lines::Entry};
use crate::domain::{Cron, excerpt};

/// The likely mistake in an entry, and its remedy. `path` is the `PATH` that its command has.
pub fn about(entry: &Entry<'_>, path: &str) -> Option<String> {
    let mut words = entry.command.split_whitespace();
    let word = words.next()?;
    let has_program_behind = words.next().is_some_and(|next| !next.starts_with('-'));
    let is_program = || env::split_paths(path).any(|folder| folder.join(word).is_file());
    let with_seconds = Cron { expression: format!("{} {word}", entry.schedule).into(), zone: None };
    if has_program_behind
        && (word.bytes().all(|byte| byte.is_ascii_digit()) || with_seconds.check().is_ok())
        && !is_program()
    {
        Some(format!(
            "its command starts with {}, which seems to be a sixth field of time; a crontab has five, without seconds or a year",
            excerpt(word)
        ))
    } else if has_program_behind && entry.user.is_none() && account::exists(word) && !is_program() {
        Some(format!("its command starts with {}; if that is the user, add --system", excerpt(word)))
    } else if entry.input.is_some() && is_cut_short(&entry.command) {
        Some(r"a % ends its command early, as it does in cron; write \% for each % that belongs to the command".into())
    } else {
        None
    }
}

fn is_cut_short(command: &str) -> bool {
    let count = |c: char| command.matches(c).count();
    let open_quote = command.chars().fold(None, |open, c| match open {
        None => Some(c).filter(|c| "\"'`".contains(*c)),
        Some(quote) => open.filter(|_| quote != c),
    });
    command.ends_with('+')
        || count('(') > count(')')
        || count('{') > count('}')
        || open_quote.is_some()
        || command.rsplit(' ').next().is_some_and(|word| word.contains("://"))
}
