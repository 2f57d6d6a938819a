//! A JSON merge patch (RFC 7396) on a rule, which keeps the secrets that it does not name.

use serde_json::{Map, Value, json};

use super::{fields::Fields, options::members, read_rule, rule::runner_members};
use crate::{
    application::RulePatch,
    domain::{Id, Invalid, NewRule, Rule},
};

pub fn read_rule_patch(text: &str, id: Id) -> Result<RulePatch, Invalid> {
    Fields::parse(text)?;
    Ok(RulePatch { id, text: text.into(), read: patched })
}

fn patched(text: &str, old: &Rule) -> Result<NewRule, Invalid> {
    let mut patch: Value = serde_json::from_str(text).map_err(|error| invalid!("not valid JSON: {error}"))?;
    let (stored, shown) = (as_json(old, false), as_json(old, true));
    spell_headers_as_stored(&mut patch, &stored);
    let mut rule = stored.clone();
    // The fields of one kind of runner mean nothing to another.
    if patch["runner"].get("type").is_some_and(|kind| *kind != stored["runner"]["type"]) {
        rule["runner"] = json!({});
    }
    merge(&mut rule, &patch);
    let mut request = rule.clone();
    // A misspelt field is refused even if it is null.
    for (name, _) in patch.as_object().into_iter().flatten().filter(|(_, value)| value.is_null()) {
        request[name] = Value::Null;
    }
    let new = read_rule(&request.to_string(), old.id.clone())?;
    let is_runner_replaced =
        patch["runner"].is_string() || rule["runner"]["type"] != stored["runner"]["type"];
    let kept = kept_secret(&stored, &shown, &patch, is_runner_replaced);
    match kept.filter(|_| new.rule.target != old.target) {
        None => Ok(new),
        Some(path) => Err(invalid!(
            "a patch that changes the runner must give {path} anew or set it to null, so that no secret goes elsewhere"
        )),
    }
}

/// The rule as a request would give it.
fn as_json(rule: &Rule, is_masked: bool) -> Value {
    let options = if is_masked { members(rule.options.masked()) } else { members(rule.options.unmasked()) };
    let runner = runner_members(&if is_masked { rule.target.masked() } else { rule.target.clone() });
    let fields = [("pattern", json!(*rule.pattern)), ("runner", Value::from_iter(runner))];
    fields.into_iter().chain(options).collect()
}

/// A header's name means the same in any case.
fn spell_headers_as_stored(patch: &mut Value, stored: &Value) {
    let Some(Value::Object(changes)) = patch.get_mut("headers") else { return };
    for name in stored["headers"].as_object().into_iter().flat_map(Map::keys) {
        let given = changes.keys().find(|given| given.eq_ignore_ascii_case(name)).cloned();
        if let Some(given) = given.filter(|_| !changes.contains_key(name)) {
            let change = changes.remove(&given).unwrap_or_default();
            changes.insert(name.clone(), change);
        }
    }
}

fn merge(target: &mut Value, patch: &Value) {
    let Value::Object(changes) = patch else { return target.clone_from(patch) };
    let mut members = target.as_object_mut().map(std::mem::take).unwrap_or_default();
    for (name, change) in changes {
        match change {
            Value::Null => drop(members.remove(name)),
            change => merge(members.entry(name).or_insert(Value::Null), change),
        }
    }
    *target = members.into();
}

/// The path of a value that is masked, and that the patch neither gives nor removes.
fn kept_secret(stored: &Value, shown: &Value, patch: &Value, is_runner_replaced: bool) -> Option<String> {
    let masked = stored.as_object()?.iter().filter(|(name, value)| shown[name] != **value);
    masked.filter(|(name, _)| !(is_runner_replaced && *name == "runner")).find_map(
        |(name, value)| match patch.get(name) {
            None => Some(name.clone()),
            Some(inner @ Value::Object(_)) => {
                kept_secret(value, &shown[name], inner, false).map(|path| format!("{name}.{path}"))
            }
            Some(_) => None,
        },
    )
}
