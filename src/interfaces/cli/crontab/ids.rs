//! The id of a crontab's line. Ids show in logs and in `/metrics`, so one has no argument and no variable's value.

use std::{iter::Peekable, str::Chars};

use sha2::{Digest, Sha256};

use super::lines::Entry;

/// Of the part of an id that names the program.
const NAME_BYTES: usize = 24;
/// Commands that only prepare for the one that the line is about.
const PREPARATIONS: [&str; 7] = ["cd", "test", "[", "if", "export", ".", "source"];
/// Words of the shell that come before a command.
const OPENERS: [&str; 3] = ["then", "{", "!"];

/// The program's name and a hash, as in `backup.5c1e07af`. It comes from the line alone, so no other line changes it.
///
/// Only half of the hash depends on the command. That tells a crontab's lines apart, yet one in 65,536 wrong guesses at a
/// password in the command matches too.
pub fn of(Entry { schedule, command, input, .. }: &Entry<'_>) -> String {
    let hash = |text: &str| {
        let digest = Sha256::digest(text);
        u16::from_be_bytes([digest[0], digest[1]])
    };
    let action = format!("{command}\n{}", input.as_deref().unwrap_or_default());
    format!("{}.{:04x}{:04x}", name(command), hash(schedule), hash(&action))
}

fn name(command: &str) -> String {
    // With a space in it, it may be a whole command in quotes.
    let program =
        program(command).filter(|program| !program.contains(char::is_whitespace)).unwrap_or_default();
    let file = program.rsplit('/').next().unwrap_or_default();
    let parts: Vec<_> =
        file.split(|c: char| !c.is_ascii_alphanumeric()).filter(|part| !part.is_empty()).collect();
    let mut name = parts.join("-").to_lowercase();
    name.truncate(NAME_BYTES);
    if name.is_empty() { "job".into() } else { name.trim_end_matches('-').into() }
}

/// The first program that is no preparation. `None` if only a real shell could tell it from an argument.
fn program(command: &str) -> Option<String> {
    let mut rest = command.chars().peekable();
    let mut is_in_preparation = false;
    loop {
        match next_token(&mut rest)? {
            Token::Separator => is_in_preparation = false,
            // Between these brackets, `&&` separates no commands.
            Token::Word(word) if word == "[[" => return None,
            _ if is_in_preparation => {}
            Token::Redirection => return None,
            Token::Word(word) if word.contains('=') || OPENERS.contains(&&*word) => {}
            Token::Word(word) if PREPARATIONS.contains(&&*word) => is_in_preparation = true,
            Token::Word(word) => return Some(word),
        }
    }
}

enum Token {
    /// Without its quotes.
    Word(String),
    /// A new command may follow it.
    Separator,
    Redirection,
}

/// `None` at the end of the command, and at syntax that can nest.
fn next_token(rest: &mut Peekable<Chars<'_>>) -> Option<Token> {
    while rest.next_if(|c| matches!(c, ' ' | '\t')).is_some() {}
    match rest.peek()? {
        '#' => None,
        '&' | ';' | '|' | '(' | ')' => rest.next().map(|_| Token::Separator),
        '<' | '>' => {
            while rest.next_if(|c| "<>&|".contains(*c)).is_some() {}
            // `<(` starts a nested command.
            (rest.peek() != Some(&'(')).then_some(Token::Redirection)
        }
        _ => next_word(rest).map(Token::Word),
    }
}

fn next_word(rest: &mut Peekable<Chars<'_>>) -> Option<String> {
    let mut word = String::new();
    let mut quote = None;
    while let Some(c) = rest.next_if(|c| quote.is_some() || !" \t&;|)<>".contains(*c)) {
        match (quote, c) {
            (Some(open), _) if c == open => quote = None,
            (Some('\''), _) => word.push(c),
            (None, '\'' | '"') => quote = Some(c),
            (_, '\\') => word.push(rest.next()?),
            (_, '`') | (None, '(') => return None,
            (_, '$') if matches!(rest.peek(), Some('(' | '[' | '\'')) => return None,
            (_, '$') if rest.next_if_eq(&'{').is_some() => {
                while let Some(c) = rest.next_if(|c| c.is_ascii_alphanumeric() || *c == '_') {
                    word.push(c);
                }
                rest.next_if_eq(&'}')?;
            }
            _ => word.push(c),
        }
    }
    quote.is_none().then_some(word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_is_that_of_the_program() {
        for (command, expected) in [
            ("/usr/local/bin/Back_up.sh --all >/dev/null 2>&1", "back-up-sh"),
            ("cd /srv 2>&1 && ./report weekly", "report"),
            ("test -x /usr/sbin/anacron || ( cd / && run-parts /etc/cron.daily )", "run-parts"),
            ("if [ -e x ]; then ${HOME}/bin/tidy; fi", "tidy"),
            (". ~/.profile; \"$HOME\"/sync|logger", "sync"),
            ("a-program-whose-name-is-far-too-long", "a-program-whose-name-is"),
            ("./é", "job"),
        ] {
            assert_eq!(name(command), expected, "{command}");
        }
    }

    #[test]
    fn no_argument_or_value_is_taken_for_the_program() {
        for command in [
            "run -p secret",
            "A=secret run",
            "A='a secret' B=\"b;secret\" C=c\\ secret run",
            "A=\"a\\\" secret\" run",
            "export A=a|secret=1 run",
            "test 'a && secret' = b && run",
            "cd a >&secret; run",
        ] {
            assert_eq!(name(command), "run", "{command}");
        }
        for command in [
            "A=$(echo secret) run",
            "A=`echo secret` run",
            "A=\"$(echo \"a secret\")\" run",
            "A=${B:-a secret} run",
            "A=$'a\\' secret' run",
            "A=(a secret) run",
            "A='a secret",
            "A=a #secret",
            "<<<secret run",
            "cd a &>secret",
            "if [[ a && secret ]]; then run; fi",
            "'run -p a/secret'",
        ] {
            assert_eq!(name(command), "job", "{command}");
        }
    }
}
