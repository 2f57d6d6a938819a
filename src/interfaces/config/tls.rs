//! The `tls_cert` and `tls_key` of a section, and the files that they name.

use std::path::Path;

use super::{problem::Fault, reader::Table, value::path};
use crate::{
    infrastructure::tls::{Identity, KeyPair},
    interfaces::text_file,
};

pub fn key_pair(table: &mut Table<'_>) -> Option<KeyPair> {
    let (certificate, key) = (table.get("tls_cert", path), table.get("tls_key", path));
    for (given, missing) in [("tls_cert", "tls_key"), ("tls_key", "tls_cert")] {
        if table.has(given) && !table.has(missing) {
            table.refuse(given, Fault::invalid(format!("needs {missing} too; set both or neither")));
        }
    }
    Some(KeyPair { certificate: certificate?, key: key? })
}

pub fn load_identity(pair: &KeyPair) -> Result<Identity, String> {
    let read = |key, path: &Path| {
        text_file::read(path).map_err(|error| format!("{key} {}: {error}", path.display()))
    };
    pair.parse(&read("tls_cert", &pair.certificate)?, &read("tls_key", &pair.key)?)
}
