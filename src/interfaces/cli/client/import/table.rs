//! A table's rows as JSON. Where tools write the same bytes for different rows, the row is refused.

use super::{
    cells::{AS_CSV, Cell, Dialect, stray_quote},
    lines::{Lines, Stop, Take},
};
use crate::{
    domain::{JOB_OPTIONS, JobOption, OptionKind, Timestamp, excerpt},
    interfaces::json,
};

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// How far down the header may be.
const TITLE_LINES: usize = 100;
/// Beside `JOB_OPTIONS`: what a header may say, and the field that it stands for.
const COLUMNS: [(&str, &str); 10] = [
    ("id", "id"),
    ("time", "time"),
    ("at", "time"),
    ("execution", "time"),
    ("execution_at", "execution_at"),
    ("payload", "payload"),
    ("payload_json", "payload_json"),
    ("timezone", "tz"),
    ("status", "status"),
    ("paused", "paused"),
];

struct Header {
    dialect: Dialect,
    /// `None` for a column without a name.
    fields: Vec<Option<&'static str>>,
    /// The file's writer quotes cells that do not need it.
    is_quoted: bool,
    /// Within a cell, the file's own line ending stands for a line feed, and any other for itself.
    ending: &'static str,
}

pub fn read(lines: &mut Lines<'_>, take: Take<'_>) -> Result<(), Stop> {
    let header = Header::find(lines)?;
    while let Some(line) = lines.next()? {
        if is_ruler(&line) {
            return Err((lines.number, format!("the table is laid out for the screen; {AS_CSV}")));
        }
        if is_row_count(&line) {
            continue;
        }
        let (first, mut stop, mut swallowed) = (lines.number, None, None);
        let cells = header.dialect.split(line, || {
            let line_break = if lines.ending == header.ending { "\n" } else { lines.ending };
            let line = lines.next().map_err(|why| stop = Some(why)).ok().flatten();
            if line.as_ref().is_some_and(|line| header.could_be_row(line)) {
                swallowed.get_or_insert(lines.number);
            }
            line.map(|line| (line_break, line))
        });
        match (stop, cells, swallowed) {
            (Some(stop), ..) => return Err(stop),
            (_, Err(why), _) => take(first, Err(why)),
            (_, _, Some(line)) => take(
                first,
                Err(stray_quote(&format!("a quoted cell takes in line {line}, which looks like a row"))),
            ),
            (_, Ok(cells), _) if cells.iter().all(|cell| cell.text.trim().is_empty()) => {}
            (_, Ok(cells), _) if lines.ending.is_empty() && (2..header.fields.len()).contains(&cells.len()) => {
                take(first, Err("the file ends in the middle of this row; if nothing is missing, end it with a line break".into()))
            }
            (_, Ok(cells), _) => take(first, header.object(&cells).as_deref().map_err(Clone::clone)),
        }
    }
    Ok(())
}

impl Header {
    /// Whatever stands above the first line that has a column `id` and another is a title.
    fn find(lines: &mut Lines<'_>) -> Result<Self, Stop> {
        let mut titles = Vec::new();
        while lines.number < TITLE_LINES
            && let Some(line) = lines.next()?
        {
            for separator in SEPARATORS {
                let is_spaced = line.split(separator).skip(1).all(|cell| cell.starts_with(' '));
                let dialect = Dialect { separator, is_spaced };
                let cells = dialect.split(line.clone(), || None).unwrap_or_default();
                if cells.len() > 1 && cells.iter().any(|cell| column_name(&cell.text) == "id") {
                    let fields = fields_of(&cells).map_err(|why| (lines.number, why))?;
                    let is_quoted = cells.iter().any(|cell| cell.is_quoted);
                    let header = Self { dialect, fields, is_quoted, ending: lines.ending };
                    return match titles
                        .iter()
                        .find(|(_, title): &&(_, String)| header.has_id_and_time(&title.replace('"', "")))
                    {
                        Some((number, _)) => Err((
                            *number,
                            format!(
                                "this looks like a row, and the header is on line {}; move the header above it",
                                lines.number
                            ),
                        )),
                        None => Ok(header),
                    };
                }
            }
            titles.push((lines.number, line.chars().take(4096).collect()));
        }
        Err((
            1,
            format!(
                "expected JSON, or a table with a header row such as id,time,payload; add that row, or {AS_CSV}"
            ),
        ))
    }

    /// For a line inside a quoted cell.
    fn could_be_row(&self, line: &str) -> bool {
        let is_full = self.cells_of(line).count() == self.fields.len();
        self.has_id_and_time(line) || self.dialect.may_lack_quoting() && is_full && self.has_id(line)
    }

    fn has_id_and_time(&self, line: &str) -> bool {
        // A number alone is too common in a payload.
        let is_time = |cell: &str| cell != "0" && Timestamp::parse(cell, Timestamp(0)).is_ok();
        self.has_id(line)
            && self
                .cells_of(line)
                .any(|(field, cell)| matches!(field, Some("time" | "execution_at")) && is_time(cell))
    }

    fn has_id(&self, line: &str) -> bool {
        self.cells_of(line).any(|(field, cell)| field == Some("id") && !cell.is_empty())
    }

    /// As if the line had no quotes.
    fn cells_of<'a>(&self, line: &'a str) -> impl Iterator<Item = (Option<&'static str>, &'a str)> {
        self.fields.iter().copied().zip(line.split(self.dialect.separator).map(str::trim))
    }

    /// An empty cell counts as absent, unless it is a payload in quotes that its writer need not have put.
    fn object(&self, cells: &[Cell]) -> Result<String, String> {
        if let [only] = cells {
            let text = excerpt(&only.text);
            return Err(format!("{text} is alone on its line; if it belongs to the row above, {AS_CSV}"));
        }
        let mut members = Vec::new();
        let is_given = |(index, Cell { text, is_quoted }): &(usize, &Cell)| {
            let is_meant = *is_quoted && !(self.is_quoted && text.is_empty());
            !text.trim().is_empty() || is_meant && self.fields.get(*index) == Some(&Some("payload"))
        };
        for (index, cell) in cells.iter().enumerate().filter(is_given) {
            self.check_has_one_reading(cell)?;
            let (text, word) = (&*cell.text, cell.text.trim());
            let (field, value) = match self.fields.get(index) {
                // pandas and R count the rows there.
                Some(None) if index == 0 && word.bytes().all(|byte| byte.is_ascii_digit()) => continue,
                Some(None) => {
                    return Err(format!(
                        "{} is in column {}, which has no name; name it, or take it out",
                        excerpt(text),
                        index + 1
                    ));
                }
                None => {
                    return Err(format!(
                        "{} is in no column of the header; put a cell that holds the separator in quotes",
                        excerpt(text)
                    ));
                }
                Some(Some("payload")) => ("payload", json::to_text(&text)),
                Some(Some("payload_json")) => {
                    ("payload", json::read_payload(text).map_err(|why| why.to_string())?.json().into())
                }
                Some(Some("paused")) => ("paused", flag(word)?.to_string()),
                Some(Some(field)) if is_number(field) && word.parse::<i64>().is_ok() => (*field, word.into()),
                Some(Some(field)) => (*field, json::to_text(&word)),
            };
            members.push(format!(r#""{field}":{value}"#));
        }
        Ok(format!("{{{}}}", members.join(",")))
    }

    fn check_has_one_reading(&self, Cell { text, is_quoted }: &Cell) -> Result<(), String> {
        let needs_quotes = || {
            text.contains(['"', '\n', ',', ';', self.dialect.separator])
                || text.trim() != text
                || text.is_empty()
        };
        let has_escape = || {
            text.ends_with('\\')
                || [r"\n", r"\r", r"\t", r"\\", r"\0", r"\b", r"\f", r"\v"].iter().any(|it| text.contains(it))
        };
        let doubt = match is_quoted {
            false if text == "NULL" => {
                return Err("NULL may stand for no value; leave the cell empty, or put it in quotes".into());
            }
            false if text == r"\N" => "may stand for no value; leave the cell empty, or put it in quotes",
            false if self.dialect.separator == '\t' && has_escape() => {
                "may hold an escape of psql or MySQL; put the cell in quotes if it does not"
            }
            true if self.dialect.may_lack_quoting() && !self.is_quoted && !needs_quotes() => {
                "is in quotes that may belong to the text; take them off if they do not"
            }
            _ => return Ok(()),
        };
        Err(format!("{} {doubt}, or {AS_CSV}", excerpt(text)))
    }
}

fn fields_of(header: &[Cell]) -> Result<Vec<Option<&'static str>>, String> {
    let known =
        || COLUMNS.into_iter().chain(JOB_OPTIONS.iter().map(|option| (option.info.name, option.info.name)));
    let mut fields = Vec::new();
    for (cell, name) in header.iter().map(|cell| (&cell.text, column_name(&cell.text))) {
        let field = known().find(|(known, _)| *known == name).map(|(_, field)| field);
        // That is what pandas calls a column without a name.
        if field.is_none() && !name.is_empty() && !name.starts_with("unnamed:") {
            return Err(format!(
                "unknown column {}; use id, time, payload, payload_json, status, paused, {}",
                excerpt(cell),
                JobOption::all_names()
            ));
        }
        if field.is_some() && fields.contains(&field) {
            return Err(format!("the column {} is there twice", excerpt(cell)));
        }
        fields.push(field);
    }
    Ok(fields)
}

fn column_name(cell: &str) -> String {
    cell.trim().trim_matches('"').to_lowercase().replace([' ', '-'], "_")
}

/// psql writes `t` and `f`, other databases 1 and 0, and pandas 1.0 in a column that has gaps.
fn flag(word: &str) -> Result<bool, String> {
    match &*word.to_lowercase() {
        "true" | "t" | "1" | "1.0" => Ok(true),
        "false" | "f" | "0" | "0.0" => Ok(false),
        _ => Err("paused: write true or false".into()),
    }
}

fn is_number(field: &str) -> bool {
    JobOption::named(field).is_some_and(|option| option.info.kind == OptionKind::Number)
}

/// As under the header of a table that is padded and wrapped.
fn is_ruler(line: &str) -> bool {
    line.contains("--") && line.chars().all(|c| "-+|: ".contains(c))
}

/// As psql prints it under a table.
fn is_row_count(line: &str) -> bool {
    let words = line.trim().strip_prefix('(').and_then(|line| line.strip_suffix(')')?.split_once(' '));
    words.is_some_and(|(count, noun)| count.parse::<u64>().is_ok() && noun.chars().all(char::is_alphabetic))
}
