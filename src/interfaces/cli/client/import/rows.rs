//! The rows of a file to import, each as the JSON of a job: from JSON Lines, an array, or CSV.

use csv::{ReaderBuilder, StringRecord};
use serde_json::value::RawValue;

use crate::{
    domain::{JOB_OPTIONS, JobOption, OptionKind, excerpt},
    interfaces::json,
};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// Beside `JOB_OPTIONS`: what a header may say, and the field that it stands for.
const COLUMNS: [(&str, &str); 9] = [
    ("id", "id"),
    ("time", "execution"),
    ("at", "execution"),
    ("execution", "execution"),
    ("execution_at", "execution_at"),
    ("payload", "payload"),
    ("payload_json", "json"),
    ("timezone", "tz"),
    ("status", "status"),
];

/// The number of its first line, and its JSON or why it has none.
pub type Row = (usize, Result<String, String>);

pub fn read(text: &str) -> Vec<Row> {
    match text.trim_start().as_bytes() {
        [] | [b'{', ..] => lines(text),
        [b'[', ..] => array(text),
        _ => table(text).unwrap_or_else(|(line, why)| vec![(line, Err(why))]),
    }
}

/// A row's JSON has the field `execution`, which a table calls `time`.
pub fn in_own_words(text: &str, why: String) -> String {
    if text.trim_start().starts_with(['{', '[']) {
        why
    } else if let Some(rest) = why.strip_prefix("execution:") {
        format!("time:{rest}")
    } else {
        why.replace("the field execution is missing", "the time is missing")
    }
}

fn lines(text: &str) -> Vec<Row> {
    // Files that were joined may have a byte-order mark on any line.
    let lines = (1..).zip(text.split('\n').map(|row| row.trim_start_matches('\u{feff}').trim()));
    lines.filter(|(_, row)| !row.is_empty()).map(|(line, row)| (line, Ok(row.into()))).collect()
}

fn array(text: &str) -> Vec<Row> {
    let items = match serde_json::from_str::<Vec<&RawValue>>(text) {
        Ok(items) => items,
        Err(error) => return vec![(error.line(), Err(format!("not valid JSON: {error}")))],
    };
    let (mut line, mut counted) = (1, 0);
    let row = |item: &RawValue| {
        let start = item.get().as_ptr().addr() - text.as_ptr().addr();
        line += text[std::mem::replace(&mut counted, start)..start].matches('\n').count();
        (line, Ok(item.get().into()))
    };
    items.into_iter().map(row).collect()
}

/// Whatever stands above the first line that has a column `id` and another is a title.
fn table(text: &str) -> Result<Vec<Row>, (usize, String)> {
    let mut start = 0;
    for (above, line) in text.split_inclusive('\n').enumerate() {
        let header = |separator| {
            let (_, _, cells) = records(line, separator).next()?;
            (cells.len() > 1 && cells.iter().any(|cell| column_name(cell) == "id"))
                .then_some((separator, cells))
        };
        if let Some((separator, header)) = SEPARATORS.into_iter().find_map(header) {
            let fields = fields_of(&header).map_err(|why| (above + 1, why))?;
            let (rest, is_spaced) =
                (&text[start + line.len()..], header.iter().skip(1).all(|cell| cell.starts_with(' ')));
            let rest = if is_spaced { without_spaces_after(separator.into(), rest) } else { rest.into() };
            let rows = records(&rest, separator)
                .filter(|(_, _, cells)| cells.iter().any(|cell| !cell.trim().is_empty()));
            return Ok(rows
                .map(|(line, raw, cells)| (above + 1 + line, object(&fields, raw, &cells)))
                .collect());
        }
        start += line.len();
    }
    Err((1, "expected JSON, or CSV with a header row such as id,time,payload".into()))
}

/// For a file whose header has a space after each separator, so that its rows' spaces are no part of their cells either.
fn without_spaces_after(separator: char, text: &str) -> String {
    let (mut is_quoted, mut is_at_start) = (false, false);
    let stays = |c: &char| {
        let is_dropped = is_at_start && *c == ' ';
        is_quoted ^= *c == '"';
        is_at_start = is_dropped || *c == separator && !is_quoted;
        !is_dropped
    };
    text.chars().filter(stays).collect()
}

/// Each with the number of its first line, and its text.
fn records(text: &str, separator: u8) -> impl Iterator<Item = (usize, &str, StringRecord)> {
    let mut reader = ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes());
    let (mut start, mut line) = (0, 1);
    std::iter::from_fn(move || {
        let mut cells = StringRecord::new();
        reader.read_record(&mut cells).expect("a text in memory can be read").then_some(())?;
        let end = reader.position().byte() as usize;
        let raw = &text[std::mem::replace(&mut start, end)..end];
        let first = line + raw.bytes().take_while(|byte| *byte == b'\n').count();
        line += raw.matches('\n').count();
        Some((first, raw, cells))
    })
}

fn column_name(cell: &str) -> String {
    cell.trim().trim_matches('"').to_lowercase().replace([' ', '-'], "_")
}

/// `None` for a column without a name.
fn fields_of(header: &StringRecord) -> Result<Vec<Option<&'static str>>, String> {
    let known =
        || COLUMNS.into_iter().chain(JOB_OPTIONS.iter().map(|option| (option.info.name, option.info.name)));
    let mut fields = Vec::new();
    for (cell, name) in header.iter().map(|cell| (cell, column_name(cell))) {
        let field = known().find(|(known, _)| *known == name).map(|(_, field)| field);
        if field.is_none() && !name.is_empty() {
            return Err(format!(
                "unknown column {}; use id, time, payload, payload_json, status, {}",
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

/// An empty cell counts as absent.
fn object(fields: &[Option<&str>], raw: &str, cells: &StringRecord) -> Result<String, String> {
    if raw.trim_end_matches('\n').trim_start_matches('\n').contains('\n') && raw.matches('"').count() % 2 == 1
        || is_open_at_the_end(raw, cells)
    {
        return Err("a quote is not closed".into());
    }
    let mut members = Vec::new();
    for (index, cell) in cells.iter().enumerate().filter(|(_, cell)| !cell.trim().is_empty()) {
        let unnamed = || {
            format!(
                "{} is in no column of the header; put a cell that holds the separator in quotes",
                excerpt(cell)
            )
        };
        members.push(match fields.get(index).copied().flatten().ok_or_else(unnamed)? {
            "json" => {
                format!(r#""payload":{}"#, json::read_payload(cell).map_err(|why| why.to_string())?.json())
            }
            "payload" => format!(r#""payload":{}"#, json::to_text(&cell)),
            field if is_number(field) && cell.trim().parse::<i64>().is_ok() => format!(r#""{field}":{cell}"#),
            field => format!(r#""{field}":{}"#, json::to_text(&cell.trim())),
        });
    }
    Ok(format!("{{{}}}", members.join(",")))
}

fn is_number(field: &str) -> bool {
    JobOption::named(field).is_some_and(|option| option.info.kind == OptionKind::Number)
}

/// The last cell began with a quote, and the file ends before another.
fn is_open_at_the_end(raw: &str, cells: &StringRecord) -> bool {
    let last = cells.iter().next_back().unwrap_or_default();
    !last.is_empty()
        && raw.matches('"').count() % 2 == 1
        && raw.ends_with(&format!("\"{}", last.replace('"', "\"\"")))
}
