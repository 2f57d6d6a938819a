//! The `[telemetry]` section.

use std::time::Duration;

use toml::de::DeValue;

use super::{
    problem::Fault,
    reader::Table,
    value::{boolean, choice, integer, text},
};
use crate::infrastructure::telemetry::{Encoding, Endpoint, ExportSettings};

/// `None` while export is off.
pub fn read(table: &mut Table<'_>) -> Option<ExportSettings> {
    let enabled = table.get("enabled", boolean).unwrap_or(false);
    if enabled && !table.has("endpoint") {
        let remedy = "is required while enabled is true; write the collector's base URL, \
                      as in \"http://127.0.0.1:4318\"";
        table.refuse("endpoint", Fault::invalid(remedy));
    }
    // While export is off, the endpoint may be a placeholder.
    let endpoint = table.get("endpoint", |value| {
        let url = text(value)?;
        enabled.then(|| Endpoint::parse(&url)).transpose().map_err(Fault::invalid)
    });
    let encodings = [("protobuf", Encoding::Protobuf), ("json", Encoding::Json)];
    let service_name = table.get("service_name", service_name).unwrap_or_else(|| "ztick".into());
    let interval_ms = table.get("flush_interval_ms", integer(1..=u32::MAX)).unwrap_or(5000);
    let encoding = table.get("encoding", choice(&encodings)).unwrap_or(Encoding::Protobuf);
    let flush_interval = Duration::from_millis(interval_ms.into());
    Some(ExportSettings { endpoint: endpoint.flatten()?, service_name, flush_interval, encoding })
}

fn service_name(value: &DeValue<'_>) -> Result<String, Fault> {
    let name = text(value)?;
    if name.trim().is_empty() {
        return Err(Fault::invalid("cannot be empty; write a name, or remove the key"));
    }
    Ok(name)
}
