//! Reads settings from TOML, and collects every problem with its line.
//!
//! The keys that the caller asks for are the known ones; whatever else a table holds is a problem.
//! A bad value reads as an absent one, so that reading goes on, and the result is then withheld.

use std::{collections::BTreeMap, env, ffi::OsString, path::Path};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{
    fingerprints::Fingerprints,
    problem::{Fault, Name, Problem, Problems},
};
use crate::{
    domain::{excerpt, mask_url},
    interfaces::text_file,
};

/// A name that is less like a known one than this is not taken for a misspelling of it.
const LIKENESS: f64 = 0.7;

/// Of one table, each with the key that it is about, if any.
pub type Faults = Vec<(Option<String>, Fault)>;

pub fn read_file<T>(path: &Path, build: impl FnOnce(&mut Table<'_>) -> T) -> Result<T, Problems> {
    read_text(&path.display().to_string(), &text_of_file(path)?, build)
}

pub fn text_of_file(path: &Path) -> Result<String, Problems> {
    text_file::read(path).map_err(|error| {
        let (origin, fault) = (path.display().to_string(), Fault::invalid(error.to_string()));
        Problems(vec![Problem { origin, line: None, key: None, fault }])
    })
}

pub fn read_text<T>(
    origin: &str,
    text: &str,
    build: impl FnOnce(&mut Table<'_>) -> T,
) -> Result<T, Problems> {
    let mut report = Report {
        origin: origin.to_owned(),
        line_ends: memchr::memchr_iter(b'\n', text.as_bytes()).collect(),
        ..Report::default()
    };
    let (root, errors) = DeTable::parse_recoverable(text);
    for error in errors {
        // Only the message: the error's `Display` quotes the line, which may hold a secret.
        let cause = error.message().replace('\n', " ");
        let line = error.span().map(|span| report.line(span.start));
        let suspect = line.and_then(|line| report.text_of(line, text).chars().find_map(look_alike));
        let fault = Fault::invalid(match suspect {
            Some(what) => format!("not valid TOML: the line has {what}"),
            None => format!("not valid TOML: {cause}; write [section] or key = \"text\""),
        });
        let problem = report.problem(line, None, fault);
        report.syntax.entry(line).or_insert(problem);
    }
    let root = Some(root.get_ref());
    let value = Table {
        entries: root,
        path: String::new(),
        line: None,
        known: Vec::new(),
        overridable: false,
        report: &mut report,
    }
    .read(build);
    report.finish().map(|()| value)
}

/// Names a character that editors and web pages put in place of a plain one, and its remedy.
fn look_alike(c: char) -> Option<String> {
    let (name, remedy) = match c {
        '\u{a0}' | '\u{202f}' => ("a no-break space", "type a plain space"),
        '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {
            ("an invisible character", "type the line again")
        }
        '\u{2018}'..='\u{201f}' => ("a curly quote", "type a straight one"),
        _ if c.is_whitespace() && !c.is_ascii() => ("an unusual space", "type a plain one"),
        _ => return None,
    };
    Some(format!("{name} (U+{:04X}); {remedy}", u32::from(c)))
}

/// A section, or the whole file. One that the file lacks reads as empty.
pub struct Table<'a> {
    entries: Option<&'a DeTable<'a>>,
    path: String,
    line: Option<usize>,
    known: Vec<&'a str>,
    /// `ZTICK_<SECTION>_<KEY>` in the environment takes the place of a key.
    overridable: bool,
    report: &'a mut Report,
}

impl<'a> Table<'a> {
    /// `None` if the key is absent or `convert` refuses its value.
    pub fn get<T>(
        &mut self,
        key: &'static str,
        convert: impl Fn(&DeValue<'_>) -> Result<T, Fault>,
    ) -> Option<T> {
        let value = self.entry(key);
        let result = match self.variable(key) {
            Some((_, text)) => convert_variable(text, convert),
            None => {
                let value = value?.get_ref();
                self.report.fingerprints.add(self.path_of(key), value);
                convert(value)
            }
        };
        result.map_err(|fault| self.refuse(key, fault)).ok()
    }

    /// As `get`, into a setting that holds its default.
    pub fn fill<T>(
        &mut self,
        setting: &mut T,
        key: &'static str,
        convert: impl Fn(&DeValue<'_>) -> Result<T, Fault>,
    ) {
        self.get(key, convert).into_iter().for_each(|value| *setting = value);
    }

    /// Lets the environment override the keys of the sections that are read from here on.
    pub fn allow_overrides(&mut self) {
        self.overridable = true;
    }

    pub fn section<T>(&mut self, name: &'a str, build: impl FnOnce(&mut Table<'_>) -> T) -> T {
        let value = self.entry(name);
        let entries = value.and_then(|value| value.get_ref().as_table());
        let path = self.path_of(name);
        if value.is_some() && entries.is_none() {
            self.refuse(name, Fault::invalid(format!("this is a section; write [{path}] above its keys")));
        }
        let line = self.line_of(name);
        Table { entries, path, line, known: Vec::new(), overridable: self.overridable, report: self.report }
            .read(build)
    }

    /// Like `get`, but an absent key is the problem `missing`.
    pub fn required<T>(
        &mut self,
        key: &'static str,
        convert: impl Fn(&DeValue<'_>) -> Result<T, Fault>,
        missing: Fault,
    ) -> Option<T> {
        if !self.has(key) {
            self.refuse(key, missing);
        }
        self.get(key, convert)
    }

    /// Reads every section in this one, whatever its name.
    pub fn each_section<T>(&mut self, mut build: impl FnMut(&str, &mut Table<'_>) -> T) -> Vec<T> {
        let mut names: Vec<_> = self
            .entries
            .into_iter()
            .flatten()
            .filter(|(_, value)| value.get_ref().is_table())
            .map(|(name, _)| name)
            .collect();
        names.sort_by_key(|name| name.span().start);
        let names = names.into_iter().map(|name| name.get_ref().as_ref());
        names.map(|name| self.section(name, |table| build(name, table))).collect()
    }

    /// Converts each `[[name]]` table.
    pub fn each_table<T>(
        &mut self,
        name: &'static str,
        convert: impl Fn(&DeTable<'_>) -> Result<T, Faults>,
    ) -> Vec<T> {
        let Some(value) = self.entry(name) else { return Vec::new() };
        let misplaced = || Fault::invalid(format!("write [[{name}]] above the keys of each one"));
        let Some(items) = value.get_ref().as_array() else {
            self.refuse(name, misplaced());
            return Vec::new();
        };
        let mut converted = Vec::new();
        for item in items {
            let table = item.get_ref().as_table();
            match table.ok_or_else(|| vec![(None, misplaced())]).and_then(&convert) {
                Ok(value) => converted.push(value),
                Err(faults) => {
                    for (key, fault) in faults {
                        let key = table.zip(key).and_then(|(table, key)| table.get_key_value(&*key));
                        let line =
                            Some(self.report.line(key.map_or(item.span(), |(key, _)| key.span()).start));
                        self.report.problems.push(self.report.problem(line, Some(name.into()), fault));
                    }
                }
            }
        }
        converted
    }

    pub fn has(&self, key: &str) -> bool {
        self.entries.is_some_and(|entries| entries.contains_key(key)) || self.variable(key).is_some()
    }

    /// Records a problem at the key's line, or at the section's if the key is absent.
    pub fn refuse(&mut self, key: &str, fault: Fault) {
        let mut problem =
            self.report.problem(self.line_of(key).or(self.line), Some(self.path_of(key)), fault);
        if let Some((name, _)) = self.variable(key) {
            problem.origin = name;
            problem.line = None;
        }
        self.report.problems.push(problem);
    }

    /// For what is probably a mistake, and need not be.
    pub fn warn(&mut self, warning: String) {
        self.report.warnings.push(warning);
    }

    pub fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(&mut self.report.warnings)
    }

    /// Of the values that have been read from the file so far.
    pub fn take_fingerprints(&mut self) -> Fingerprints {
        std::mem::take(&mut self.report.fingerprints)
    }

    /// An empty variable counts as unset, as compose files and shells often leave one.
    fn variable(&self, key: &str) -> Option<(String, OsString)> {
        let name = self.variable_name(key);
        let value = env::var_os(&name).filter(|value| self.overridable && !value.is_empty())?;
        Some((name, value))
    }

    fn entry(&mut self, key: &'a str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.known.push(key);
        if !self.path.is_empty() {
            self.report.homes.entry(key.to_owned()).or_insert_with(|| self.path.clone());
        }
        // A syntax error is given only a known key: any other word on its line may be a secret.
        let (line, path) = (self.line_of(key)?, self.path_of(key));
        if let Some(problem) = self.report.syntax.get_mut(&Some(line)) {
            problem.key = Some(path);
        }
        self.entries?.get(key)
    }

    fn read<T>(mut self, build: impl FnOnce(&mut Table<'_>) -> T) -> T {
        let built = build(&mut self);
        for (key, value) in self.entries.into_iter().flatten() {
            if !self.known.contains(&key.get_ref().as_ref()) {
                self.note_unknown(key.get_ref(), key.span().start, value.get_ref());
            }
        }
        if self.overridable && !self.path.is_empty() {
            self.note_unknown_variables();
        }
        built
    }

    /// Only a warning, since container platforms make up variables from the names of services.
    fn note_unknown_variables(&mut self) {
        let prefix = self.variable_name("");
        for name in env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
            let Some(key) = name.strip_prefix(&prefix).map(str::to_ascii_lowercase) else { continue };
            if self.known.iter().all(|known| self.variable_name(known) != name) {
                let nearest = self
                    .nearest(&key)
                    .map(|nearest| format!("; the nearest is {}", self.variable_name(nearest)));
                self.warn(format!("{name} is no setting, and is ignored{}", nearest.unwrap_or_default()));
            }
        }
    }

    fn nearest(&self, typed: &str) -> Option<&'a str> {
        let likeness = |known: &str| strsim::jaro_winkler(typed, known);
        self.known
            .iter()
            .copied()
            .filter(|known| likeness(known) >= LIKENESS)
            .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
    }

    fn variable_name(&self, key: &str) -> String {
        format!("ZTICK_{}_{key}", self.path).to_ascii_uppercase()
    }

    fn note_unknown(&mut self, key: &str, offset: usize, value: &DeValue<'_>) {
        let is_section = value.is_table() || value.get(0).is_some_and(|first| first.get_ref().is_table());
        let (name, what) =
            if is_section { (Name::UnknownSection, "section") } else { (Name::UnknownKey, "key") };
        let shown = excerpt(&mask_url(key));
        let shown = shown.trim_matches('\'');
        let message = match self.nearest(&shown.to_lowercase()) {
            Some(nearest) => format!("no such {what}; remove it, or use the nearest known name, '{nearest}'"),
            None if self.known.is_empty() => format!("no such {what}; remove it"),
            None => format!("no such {what}; remove it, or use one of {}", self.known.join(", ")),
        };
        let line = Some(self.report.line(offset));
        let problem = self.report.problem(line, Some(self.path_of(shown)), Fault { name, message });
        self.report.unknown.push((key.to_owned(), problem));
    }

    fn line_of(&self, key: &str) -> Option<usize> {
        let (key, _) = self.entries?.get_key_value(key)?;
        Some(self.report.line(key.span().start))
    }

    fn path_of(&self, key: &str) -> String {
        if self.path.is_empty() { key.to_owned() } else { format!("{}.{key}", self.path) }
    }
}

/// Text needs no quotes in the environment; numbers, booleans and lists are written as in TOML.
fn convert_variable<T>(
    text: OsString,
    convert: impl Fn(&DeValue<'_>) -> Result<T, Fault>,
) -> Result<T, Fault> {
    let text = text.into_string().map_err(|_| Fault::invalid("is not valid UTF-8"))?;
    convert(&DeValue::String(text.as_str().into())).or_else(|as_text| match DeValue::parse(text.trim()) {
        Ok(value) => convert(value.get_ref()),
        Err(_) => Err(as_text),
    })
}

#[derive(Default)]
struct Report {
    origin: String,
    line_ends: Vec<usize>,
    /// The first syntax error of each line. Anything else about that line would only echo it.
    syntax: BTreeMap<Option<usize>, Problem>,
    problems: Vec<Problem>,
    warnings: Vec<String>,
    fingerprints: Fingerprints,
    /// By bare key, since one may turn out to be known in another section.
    unknown: Vec<(String, Problem)>,
    /// The first section that knows each key.
    homes: BTreeMap<String, String>,
}

impl Report {
    /// `line` counts from 1.
    fn text_of<'t>(&self, line: usize, file: &'t str) -> &'t str {
        let start = line.checked_sub(2).map_or(0, |before| self.line_ends[before] + 1);
        &file[start..self.line_ends.get(line - 1).copied().unwrap_or(file.len())]
    }

    fn line(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|end| *end < offset) + 1
    }

    fn problem(&self, line: Option<usize>, key: Option<String>, fault: Fault) -> Problem {
        Problem { origin: self.origin.clone(), line, key, fault }
    }

    fn finish(self) -> Result<(), Problems> {
        let mut problems = self.problems;
        for (key, mut problem) in self.unknown {
            if let Some(home) = self.homes.get(key.as_str()) {
                problem.fault.message += &format!(", or move it under [{home}]");
            }
            problems.push(problem);
        }
        problems.retain(|problem| !self.syntax.contains_key(&problem.line));
        problems.extend(self.syntax.into_values());
        problems.sort_by_key(|problem| problem.line);
        if problems.is_empty() { Ok(()) } else { Err(Problems(problems)) }
    }
}
