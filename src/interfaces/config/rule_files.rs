//! Rules from the `*.toml` files of a folder. They have the fields of an HTTP rule, and go through its reader.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use serde_json::{Map, Value};
use toml::de::{DeTable, DeValue};

use super::{
    problem::{Fault, Problem, Problems},
    reader,
};
use crate::{
    domain::{Id, Invalid, Rule, excerpt},
    interfaces::json,
};

/// A later rule replaces an earlier one of the same id.
pub fn load_rules(folder: &Path) -> Result<Vec<Rule>, Problems> {
    let paths = files(folder).map_err(|error| {
        let fault =
            Fault::invalid(format!("cannot read the folder of rules: {error}; check dir under [rules]"));
        Problems(vec![Problem { origin: folder.display().to_string(), line: None, key: None, fault }])
    })?;
    let (mut rules, mut problems) = (BTreeMap::new(), Vec::new());
    for path in paths {
        match reader::read_file(&path, |file| file.each_table("rule", rule)) {
            Ok(found) => rules.extend(found.into_iter().map(|rule| (rule.id.clone(), rule))),
            Err(found) => problems.extend(found.0),
        }
    }
    if problems.is_empty() { Ok(rules.into_values().collect()) } else { Err(Problems(problems)) }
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

fn rule(table: &DeTable<'_>) -> Result<Rule, Fault> {
    let fields = object(table);
    let id = fields
        .get("id")
        .and_then(Value::as_str)
        .ok_or_else(|| Fault::invalid("write id = \"<the rule's id>\""))?;
    let read = || {
        if fields.contains_key("paused") {
            return Err(Invalid::value("paused cannot be set in a file; pause the rule with a command"));
        }
        let rule = json::read_rule(&json::to_text(&fields), Id::parse(id)?)?;
        rule.check().map(|()| rule)
    };
    read().map_err(|invalid| Fault::invalid(invalid.about(excerpt(id)).to_string()))
}

fn object(table: &DeTable<'_>) -> Map<String, Value> {
    table.iter().map(|(key, item)| (key.get_ref().to_string(), value(item.get_ref()))).collect()
}

fn value(toml: &DeValue<'_>) -> Value {
    match toml {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix()).map_or(false.into(), Value::from)
        }
        DeValue::Array(items) => items.iter().map(|item| value(item.get_ref())).collect(),
        DeValue::Table(table) => object(table).into(),
        // No field takes these, so any value that is refused by the field's name will do.
        DeValue::Boolean(_) | DeValue::Float(_) | DeValue::Datetime(_) => false.into(),
    }
}
