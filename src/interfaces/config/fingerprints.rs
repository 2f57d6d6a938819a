//! Tells which keys differ between two readings of a file, without keeping their values.

use std::collections::{BTreeMap, BTreeSet};

use sha2::{Digest, Sha256};
use toml::de::DeValue;

/// A digest of each value that a file gives, by its key, as in `log.level`.
#[derive(Clone, Default, PartialEq)]
pub struct Fingerprints(BTreeMap<String, [u8; 32]>);

impl Fingerprints {
    pub fn add(&mut self, key: String, value: &DeValue<'_>) {
        self.0.insert(key, Sha256::digest(spell(value)).into());
    }

    /// The keys that were added, removed or given another value, in alphabetical order.
    pub fn changed_keys(&self, other: &Self) -> Vec<String> {
        let keys: BTreeSet<_> = self.0.keys().chain(other.0.keys()).collect();
        keys.into_iter().filter(|key| self.0.get(*key) != other.0.get(*key)).cloned().collect()
    }
}

/// The value without its place in the file, its kind of quotes and its spacing.
fn spell(value: &DeValue<'_>) -> String {
    match value {
        DeValue::Array(items) => {
            format!("{:?}", items.iter().map(|item| spell(item.get_ref())).collect::<Vec<_>>())
        }
        DeValue::Table(table) => {
            let entries = table.iter().map(|(key, value)| (key.get_ref(), spell(value.get_ref())));
            format!("{:?}", entries.collect::<BTreeMap<_, _>>())
        }
        scalar => format!("{scalar:?}"),
    }
}
