//! One line of a crontab, as crontab(5) describes it.

pub enum Line<'a> {
    Blank,
    Comment,
    Variable(&'a str, &'a str),
    Entry(Entry<'a>),
}

pub struct Entry<'a> {
    /// With one space between its fields.
    pub schedule: String,
    pub user: Option<&'a str>,
    pub command: String,
    /// What follows a `%`.
    pub input: Option<String>,
}

pub fn read(line: &str, has_user: bool) -> Result<Line<'_>, String> {
    let mut rest = line.trim();
    let fields = match rest.chars().next() {
        None => return Ok(Line::Blank),
        Some('#') => return Ok(Line::Comment),
        Some('@') => 1,
        Some('*' | '0'..='9') => 5,
        Some(_) => {
            return variable(rest).ok_or_else(|| format!("expected NAME=value, or {}", shape(has_user)));
        }
    };
    let mut word = || {
        let word;
        (word, rest) = rest
            .split_once(char::is_whitespace)
            .map(|(word, rest)| (word, rest.trim_start()))
            .ok_or_else(|| format!("expected {}", shape(has_user)))?;
        Ok::<_, String>(word)
    };
    let schedule = (0..fields).map(|_| word()).collect::<Result<Vec<_>, _>>()?.join(" ");
    let user = has_user.then(word).transpose()?;
    let (command, input) = split_at_percent(rest);
    if command.trim().is_empty() {
        return Err("the command is missing before the %".into());
    }
    if command.starts_with("* ") || command.starts_with("? ") {
        return Err(format!("it has more than five fields of time; expected {}", shape(has_user)));
    }
    let input = Some(standard_input(input)).filter(|input| !input.is_empty());
    let input = input.map(|input| if input.ends_with('\n') { input } else { input + "\n" });
    Ok(Line::Entry(Entry { schedule, user, command, input }))
}

fn shape(has_user: bool) -> &'static str {
    if has_user {
        "five fields of time, a user and a command"
    } else {
        "five fields of time and a command, as in: 0 9 * * * ./report"
    }
}

/// Quotes keep a name's or a value's outer spaces. Nothing in a value is expanded.
pub fn variable(line: &str) -> Option<Line<'_>> {
    let (name, value) = line.split_once('=')?;
    let name = unquoted(name.trim());
    (!name.is_empty() && !name.contains(char::is_whitespace))
        .then(|| Line::Variable(name, unquoted(value.trim())))
}

fn unquoted(text: &str) -> &str {
    ['"', '\''].into_iter().find_map(|quote| text.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(text)
}

/// The command, in which `\%` is a `%` and `\\` is a `\`, and what follows its first other `%`.
fn split_at_percent(text: &str) -> (String, &str) {
    let (mut command, mut chars) = (String::new(), text.chars());
    while let Some(c) = chars.next().filter(|c| *c != '%') {
        let is_escape = c == '\\' && chars.as_str().starts_with(['%', '\\']);
        command.extend(if is_escape { chars.next() } else { Some(c) });
    }
    (command, chars.as_str())
}

/// Here `%` is a line break, and only `\%` is an escape.
fn standard_input(text: &str) -> String {
    text.split("\\%").map(|part| part.replace('%', "\n")).collect::<Vec<_>>().join("%")
}
