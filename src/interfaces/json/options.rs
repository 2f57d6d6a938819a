//! The options of jobs and rules in JSON, each by its `OptionKind`.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Value, json};

use super::fields::Fields;
use crate::domain::{Invalid, JobOption, JobOptions, JobView, OptionInfo, OptionKind, RuleOptions};

#[derive(Deserialize)]
#[serde(untagged)]
enum Texts {
    One(String),
    Several(Vec<String>),
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Numbers {
    Text(String),
    One(f64),
    Several(Vec<f64>),
}

/// The values that the object gives the option, as the texts that a line would have.
pub fn read_option(fields: &mut Fields<'_>, option: &OptionInfo) -> Result<Vec<String>, Invalid> {
    let name = option.field();
    Ok(match option.kind {
        OptionKind::Text | OptionKind::Choice(_) => Vec::from_iter(fields.text(name)?),
        OptionKind::Time => Vec::from_iter(time_text(name, fields.raw(name))?),
        OptionKind::Number => {
            Vec::from_iter(fields.get::<f64>(name, "a whole number")?.map(|it| it.to_string()))
        }
        OptionKind::Numbers => {
            fields.check_size(name, 8 << 10)?;
            match fields.get(name, "an array of statuses, such as [400, 404]")? {
                Some(Numbers::Text(list)) => vec![list],
                Some(Numbers::One(number)) => vec![number.to_string()],
                Some(Numbers::Several(list)) if !list.is_empty() => {
                    vec![list.iter().map(f64::to_string).collect::<Vec<_>>().join(",")]
                }
                Some(Numbers::Several(_)) | None => Vec::new(),
            }
        }
        OptionKind::Texts | OptionKind::Ids(_) => {
            match fields.get(name, "a string, or an array of strings")? {
                Some(Texts::One(text)) => vec![text],
                Some(Texts::Several(texts)) => texts,
                None => Vec::new(),
            }
        }
        OptionKind::Pairs { separator, most_bytes, .. } => {
            // JSON may spell each byte with six.
            fields.check_size(name, 8 * most_bytes)?;
            let pairs: BTreeMap<String, String> =
                fields.get(name, "an object of strings")?.unwrap_or_default();
            if pairs.keys().any(|key| key.contains(separator.trim())) {
                return Err(invalid!("{name}: a name cannot contain {}", separator.trim()));
            }
            pairs.iter().map(|(key, value)| format!("{key}{separator}{value}")).collect()
        }
    })
}

pub fn job_members(job: JobView<'_>) -> Vec<(&'static str, Value)> {
    members(job.options().filter_map(|(name, text)| Some((&JobOption::named(name)?.info, text))))
}

/// As `job_members`, without a recurrence.
pub fn option_members(options: &JobOptions) -> Vec<(&'static str, Value)> {
    members(options.as_given().filter_map(|(name, text)| Some((&JobOption::named(name)?.info, text.into()))))
}

/// Secrets are masked.
pub fn rule_members(options: &RuleOptions) -> Vec<(&'static str, Value)> {
    members(options.masked())
}

/// The reverse of `read_option`. The values of an option that repeats must follow each other.
pub fn members(given: impl IntoIterator<Item = (&'static OptionInfo, String)>) -> Vec<(&'static str, Value)> {
    let (mut members, number) = (Vec::new(), |text: &str| json!(text.trim().parse::<i64>().ok()));
    for (option, text) in given {
        let earlier = members.pop_if(|(field, _)| *field == option.field()).map(|(_, value)| value);
        let value = match (option.kind, earlier) {
            (OptionKind::Text | OptionKind::Choice(_) | OptionKind::Time, _) | (OptionKind::Texts, None) => {
                json!(text)
            }
            (OptionKind::Number, _) => number(&text),
            (OptionKind::Numbers, _) => text.split(',').map(number).collect(),
            (OptionKind::Ids(_), None) => json!([text]),
            (OptionKind::Texts | OptionKind::Ids(_), Some(Value::Array(mut texts))) => {
                texts.push(json!(text));
                Value::Array(texts)
            }
            (OptionKind::Texts | OptionKind::Ids(_), Some(first)) => json!([first, text]),
            (OptionKind::Pairs { separator, .. }, mut pairs) => {
                let (key, value) = text.split_once(separator.trim()).unwrap_or_default();
                pairs.get_or_insert_default()[key] =
                    json!(value.strip_prefix(&separator[1..]).unwrap_or(value));
                pairs.unwrap_or_default()
            }
        };
        members.push((option.field(), value));
    }
    members
}

pub fn time_text(name: &str, json: Option<&str>) -> Result<Option<String>, Invalid> {
    let Some(json) = json.filter(|json| *json != "null") else { return Ok(None) };
    if json.parse::<i128>().is_ok() {
        return Ok(Some(json.into()));
    }
    match (serde_json::from_str::<String>(json), json.parse::<f64>()) {
        (Ok(text), _) => Ok(Some(text)),
        (_, Ok(number)) if number.fract() == 0.0 => Ok(Some((number as i128).to_string())),
        _ => Err(invalid!("{name} must be a time in a string, or whole nanoseconds")),
    }
}
