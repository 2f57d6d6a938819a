//! A rule in a request and in a reply.

use serde::{Serialize, Serializer, ser::SerializeMap};
use serde_json::{Value, json};

use super::{
    fields::Fields,
    options::{read_option, rule_members},
};
use crate::{
    application::{KeyCounts, RuleView, WorkerView},
    domain::{Arguments, Id, Invalid, NewRule, RULE_OPTIONS, Rule, RuleOption, RuleOptions, Target},
};

/// Secrets are masked.
pub struct RuleJson<'a>(pub &'a RuleView);

/// Secrets are masked.
pub struct RunnerJson<'a>(pub &'a Target);

pub fn read_rule(text: &str, id: Id) -> Result<NewRule, Invalid> {
    let mut fields = Fields::parse(text)?;
    let pattern = fields.required_text("pattern");
    let target = read_target(&mut fields);
    let mut options = RuleOptions::default();
    for RuleOption { info, .. } in RULE_OPTIONS {
        read_option(&mut fields, info)?.iter().try_for_each(|value| options.set(info.name, value))?;
    }
    let paused = fields.get("paused", "true or false")?;
    fields.ignore(&["id", "pending", "running", "claimers", "workers", "limit", "limited_by", "keys"]);
    // A misspelt field explains a missing one, so it is named first.
    fields.finish()?;
    let rule = Rule { id, pattern: Id::parse_pattern(&pattern?)?, target: target?, options };
    Ok(NewRule { paused, ..rule.into() })
}

/// The runner is an object, or a name with the line protocol's arguments beside it.
fn read_target(fields: &mut Fields<'_>) -> Result<Target, Invalid> {
    let (runner, args) = (fields.raw("runner"), fields.texts("args"));
    let runner = runner.ok_or_else(|| invalid!("the field runner is missing"))?;
    if let Ok(kind) = serde_json::from_str::<String>(runner) {
        return Target::from_arguments(&kind, args?);
    }
    if args?.count() > 0 {
        return Err(invalid!("args goes with a runner's name; a runner object has its own fields"));
    }
    read_runner_object(runner).map_err(|invalid| invalid.about("runner"))
}

fn read_runner_object(text: &str) -> Result<Target, Invalid> {
    let mut fields = Fields::parse(text)?;
    let kind = fields.required_text("type")?.to_ascii_lowercase();
    let names: &[_] = match kind.as_str() {
        "shell" => &["command"],
        "direct" => &["executable"],
        "awf" => &["workflow"],
        "http" => &["method", "url"],
        "amqp" => &["dsn", "exchange", "routing_key"],
        "redis" => &["url", "command", "key"],
        "worker" => &[],
        unknown => return Target::from_arguments(unknown, Arguments::default()),
    };
    let fixed: Vec<_> = names.iter().map(|name| fields.required_text(name)).collect();
    let (list, flag) = match kind.as_str() {
        "direct" => (fields.texts("args")?, None),
        "awf" => (fields.texts("inputs")?, Some("--input")),
        _ => Default::default(),
    };
    fields.finish()?;
    let mut words = fixed.into_iter().collect::<Result<Arguments, _>>()?;
    list.iter().for_each(|word| flag.into_iter().chain([word]).for_each(|word| words.push(word)));
    Target::from_arguments(&kind, words)
}

impl Serialize for RuleJson<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let RuleView { rule, paused, state, keys, workers } = self.0;
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("id", &*rule.id)?;
        map.serialize_entry("pattern", &*rule.pattern)?;
        map.serialize_entry("runner", &RunnerJson(&rule.target))?;
        for (name, value) in rule_members(&rule.options) {
            map.serialize_entry(name, &value)?;
        }
        map.serialize_entry("paused", paused)?;
        map.serialize_entry("pending", &state.pending)?;
        map.serialize_entry("running", &state.running)?;
        if let Some(limit) = state.limit {
            map.serialize_entry("limit", &limit.attempts)?;
            map.serialize_entry("limited_by", limit.cause.name())?;
        }
        if let Some(keys) = keys {
            let json = |it: &KeyCounts| json!({"key": it.key, "pending": it.pending, "running": it.running});
            map.serialize_entry("keys", &keys.iter().map(json).collect::<Vec<_>>())?;
        }
        if rule.target.is_worker() {
            map.serialize_entry("claimers", &state.claimers)?;
            let json = |it: &WorkerView| json!({"name": *it.name, "running": it.running, "last_seen_at": it.last_seen_at.to_string()});
            map.serialize_entry("workers", &workers.iter().map(json).collect::<Vec<_>>())?;
        }
        map.end()
    }
}

impl Serialize for RunnerJson<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(runner_members(&self.0.masked()))
    }
}

pub(super) fn runner_members(target: &Target) -> Vec<(&'static str, Value)> {
    let (texts, list): (&[(_, &String)], _) = match target {
        Target::Worker | Target::Closure => (&[], None),
        Target::Shell { command } => (&[("command", command)], None),
        Target::Direct { executable, args } => (&[("executable", executable)], Some(("args", args))),
        Target::Awf { workflow, inputs } => (&[("workflow", workflow)], Some(("inputs", inputs))),
        Target::Http { method, url } => (&[("method", method), ("url", url)], None),
        Target::Amqp { dsn, exchange, routing_key } => {
            (&[("dsn", dsn), ("exchange", exchange), ("routing_key", routing_key)], None)
        }
        Target::Redis { url, command, key } => (&[("url", url), ("command", command), ("key", key)], None),
    };
    let texts = texts.iter().map(|(name, text)| (*name, json!(text)));
    let list = list.map(|(name, list)| (name, list.iter().collect()));
    [("type", json!(target.kind()))].into_iter().chain(texts).chain(list).collect()
}
