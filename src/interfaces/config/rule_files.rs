//! Rules and jobs from the `*.toml` files of a folder. They have the fields of HTTP's, and go through their readers.

use std::{
    cell::RefCell,
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
    rc::Rc,
};

use serde_json::{Map, Value, json};
use toml::de::{DeTable, DeValue};
use toml_parser::lexer::TokenKind;

use super::{
    problem::{Fault, Problem, Problems},
    reader::{self, Faults, Table},
};
use crate::{
    application::{Declared, Files, Size},
    domain::{Id, Invalid, Rule, Timestamp, excerpt},
    interfaces::json,
};

const MOST_PROBLEMS: usize = 1000;

type Fields = Map<String, Value>;

/// A file is parsed in pieces of about this size, since its syntax tree takes fifty times as much memory.
const PIECE_BYTES: usize = 32 << 10;

/// A later rule replaces an earlier one of the same id. It stops once they take more memory than `room_bytes`.
pub fn load(folder: &Path, room_bytes: usize, now: Timestamp) -> Result<Files, Problems> {
    let paths = files(folder).map_err(|error| {
        let fault =
            Fault::invalid(format!("cannot read the folder of rules: {error}; check dir under [rules]"));
        Problems(vec![Problem { origin: folder.display().to_string(), line: None, key: None, fault }])
    })?;
    let (mut rules, mut jobs, mut problems) = (Vec::new(), Vec::new(), Vec::new());
    let (declared, mut bytes) = (RefCell::default(), 0);
    for path in paths {
        let origin = path.display().to_string();
        let text = reader::text_of_file(&path).map_err(|found| problems.extend(found.0)).unwrap_or_default();
        for (lines_above, piece) in pieces(&text) {
            match reader::read_text(&origin, piece, |file| read(file, &origin, &declared, now)) {
                Ok(found) => {
                    bytes += found.0.iter().map(|rule| Size::of_rule(rule).memory as usize).sum::<usize>();
                    bytes += found.1.iter().map(Declared::memory_bytes).sum::<usize>();
                    rules.extend(found.0);
                    jobs.extend(found.1);
                }
                Err(found) => problems.extend(
                    found.0.into_iter().take(MOST_PROBLEMS.saturating_sub(problems.len())).map(|problem| {
                        Problem { line: problem.line.map(|line| line + lines_above), ..problem }
                    }),
                ),
            }
            if bytes > room_bytes {
                let fault = Fault::invalid(format!(
                    "the files' rules and jobs need more than the {} MiB that are left of max_memory_mib; raise it, or remove jobs",
                    room_bytes >> 20
                ));
                return Err(Problems(vec![Problem {
                    origin,
                    line: Some(lines_above + 1),
                    key: None,
                    fault,
                }]));
            }
        }
    }
    if problems.is_empty() { Ok(Files::new(rules, jobs)) } else { Err(Problems(problems)) }
}

/// As `load`, of a folder whose one file has this text.
pub fn load_text(text: &str, now: Timestamp) -> Result<Files, Problems> {
    reader::read_text("the file", text, |file| read(file, "the file", &RefCell::default(), now))
        .map(|(rules, jobs)| Files::new(rules, jobs))
}

/// Each with the number of lines above it. A piece ends before a rule or a job, and never within a text of several lines.
fn pieces(text: &str) -> Vec<(usize, &str)> {
    let (mut pieces, mut start, mut line, mut lines_above) = (Vec::new(), 0, 0, 0);
    let mut starts_line = true;
    for token in toml_parser::Source::new(text).lex() {
        let at = token.span().start();
        if starts_line
            && at - start >= PIECE_BYTES
            && ["[[job]]", "[[rule]]"].iter().any(|head| text[at..].starts_with(head))
        {
            pieces.push((lines_above, &text[start..at]));
            start = at;
            lines_above = line;
        }
        line += text[at..token.span().end()].matches('\n').count();
        starts_line =
            token.kind() == TokenKind::Newline || starts_line && token.kind() == TokenKind::Whitespace;
    }
    pieces.push((lines_above, &text[start..]));
    pieces
}

fn files(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut paths =
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    paths.retain(|path| {
        let is_hidden = path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        !is_hidden
            && path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
            && !path.is_dir()
    });
    paths.sort();
    Ok(paths)
}

/// `declared` has the name of the file of each job so far.
fn read(
    file: &mut Table<'_>,
    name: &str,
    declared: &RefCell<HashMap<Id, Rc<str>>>,
    now: Timestamp,
) -> (Vec<Rule>, Vec<Declared>) {
    let sound_rule = json!({"id": "a", "pattern": "a.", "runner": {"type": "shell", "command": "true"}});
    let sound_job = json!({"id": "a", "cron": "@daily"});
    let rules = file.each_table("rule", |table| convert(table, &sound_rule, rule));
    let name = Rc::<str>::from(name);
    let jobs = file.each_table("job", |table| {
        let found = convert(table, &sound_job, |fields, _| job(fields, now))?;
        let Some(other) = declared.borrow_mut().insert(found.as_read().job.id.clone(), name.clone()) else { return Ok(found) };
        let id = excerpt(&found.as_read().job.id);
        let why = format!("{id}: {other} has a job of this id already; rename one, or convert each crontab with its own --prefix");
        Err(vec![(Some("id".into()), Fault::invalid(why))])
    });
    (rules, jobs)
}

/// A reader stops at its first fault. So each field of a bad table is also tried alone, as the only change to a `sound` one.
fn convert<T>(
    table: &DeTable<'_>,
    sound: &Value,
    read: impl Fn(&Fields, bool) -> Result<T, Invalid>,
) -> Result<T, Faults> {
    let (fields, sound) = (object(table), sound.as_object().expect("it is written as one"));
    let first = match read(&fields, true) {
        Ok(found) => return Ok(found),
        Err(first) => first,
    };
    let name = fields.get("id").and_then(Value::as_str).map(excerpt);
    let fault = |invalid: Invalid| {
        Fault::invalid(name.iter().fold(invalid, |invalid, name| invalid.about(name)).to_string())
    };
    let mut faults = Faults::new();
    for (key, value) in fields.clone().into_iter().filter(|(key, _)| key != "args") {
        let mut alone = sound.clone();
        match &*key {
            "runner" => alone.extend(fields.get("args").map(|args| ("args".into(), args.clone()))),
            "every" => drop(alone.remove("cron")),
            _ => {}
        }
        alone.insert(key.clone(), value);
        if let Err(invalid) = read(&alone, false) {
            faults.push((Some(key.clone()), fault(invalid)));
        }
    }
    // A misspelt field explains a missing one.
    Err(if faults.is_empty() { vec![(None, fault(first))] } else { faults })
}

/// Options are held against each other only if it `is_whole`.
fn rule(fields: &Fields, is_whole: bool) -> Result<Rule, Invalid> {
    let rule = json::read_rule(&json::to_text(fields), id_of(fields, "rule")?)?.rule;
    if is_whole { rule.check() } else { rule.target.check() }.map(|()| rule)
}

fn job(fields: &Fields, now: Timestamp) -> Result<Declared, Invalid> {
    let id = id_of(fields, "job")?;
    let one_shot = || invalid!("a job in a file must repeat; give it cron or every");
    if !["cron", "every"].iter().any(|name| fields.contains_key(*name)) {
        return Err(one_shot());
    }
    let until = fields.get("until").and_then(Value::as_str).unwrap_or_default();
    if Timestamp::is_relative(until) {
        return Err(invalid!("until would be counted anew at each reload; give a date"));
    }
    Declared::new(json::read_job(&json::to_text(fields), id, now)?).ok_or_else(one_shot)
}

fn id_of(fields: &Fields, kind: &str) -> Result<Id, Invalid> {
    if fields.contains_key("paused") {
        return Err(invalid!("paused cannot be set in a file; use `ztick {kind} pause`"));
    }
    let id = fields.get("id").and_then(Value::as_str);
    Id::parse(id.ok_or_else(|| invalid!("write id = \"<the {kind}'s id>\""))?)
}

fn object(table: &DeTable<'_>) -> Fields {
    table.iter().map(|(key, item)| (key.get_ref().to_string(), value(item.get_ref()))).collect()
}

/// What JSON cannot hold, such as a date or `inf`, becomes the text that it was written as.
fn value(toml: &DeValue<'_>) -> Value {
    match toml {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
            .map_or_else(|_| number.as_str().into(), Value::from),
        DeValue::Float(number) => {
            let finite = number.as_str().parse().ok().and_then(serde_json::Number::from_f64);
            finite.map_or_else(|| number.as_str().into(), Value::from)
        }
        DeValue::Boolean(flag) => (*flag).into(),
        DeValue::Datetime(time) => time.to_string().into(),
        DeValue::Array(items) => items.iter().map(|item| value(item.get_ref())).collect(),
        DeValue::Table(table) => object(table).into(),
    }
}
