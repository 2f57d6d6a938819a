//! A bulk command in a request.

use super::fields::Fields;
use crate::{
    application::{Bulk, BulkAction},
    domain::{Id, Invalid, Timestamp},
};

pub fn read_bulk(text: &str, action: BulkAction, now: Timestamp) -> Result<Bulk, Invalid> {
    let mut fields = Fields::parse(text)?;
    let prefix = fields.text("prefix")?;
    let values = Bulk::OPTIONS.map(|name| (name, fields.raw(name)));
    // A misspelt field explains a missing one, so it is named first.
    fields.finish()?;
    let has_batch =
        values.iter().any(|(name, json)| *name == "batch" && json.is_some_and(|json| json != "null"));
    let prefix = prefix
        .or(has_batch.then(String::new))
        .ok_or_else(|| Invalid::value(r#"the field prefix is missing; for all jobs, give "prefix":"""#))?;
    let mut bulk = Bulk::new(action, Id::parse_pattern(&prefix).map_err(|invalid| invalid.about("prefix"))?);
    // `null` is refused like any bad value: a filter that is left out by mistake would widen the command.
    for (name, json) in values.into_iter().filter_map(|(name, json)| Some((name, json?))) {
        let text = serde_json::from_str::<String>(json).ok();
        // Any other JSON would read as an id.
        if text.is_none() && ["batch", "rule"].contains(&name) {
            return Err(invalid!("{name} must be a string"));
        }
        bulk.set(name, text.as_deref().unwrap_or(json), now)?;
    }
    Ok(bulk)
}
