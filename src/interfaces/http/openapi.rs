//! The OpenAPI document, and the names that it gives a meaning.

use std::{collections::HashSet, sync::LazyLock};

use serde_json::Value;

pub static DOCUMENT: LazyLock<String> =
    LazyLock::new(|| include_str!("openapi.json").replace("{version}", env!("CARGO_PKG_VERSION")));

static NAMES: LazyLock<HashSet<String>> = LazyLock::new(|| {
    let document: Value = serde_json::from_str(&DOCUMENT).expect("a test reads it too");
    // These are the line protocol's and the imports' own.
    let mut names = HashSet::from(["write_id", "json", "payload_json"].map(plain));
    let mut unvisited = vec![&document];
    while let Some(value) = unvisited.pop() {
        let parameter = value["name"].as_str().filter(|_| value["in"].is_string());
        let fields = value["properties"].as_object().into_iter().flat_map(|fields| fields.keys());
        names.extend(fields.map(String::as_str).chain(parameter).map(plain));
        unvisited.extend(value.as_array().into_iter().flatten());
        unvisited.extend(value.as_object().into_iter().flat_map(|object| object.values()));
    }
    names
});

/// Whether any parameter or field has this name, also if it is spelled as in `dryRun` or `dry-run`.
pub fn has_name(name: &str) -> bool {
    NAMES.contains(&plain(name))
}

fn plain(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
