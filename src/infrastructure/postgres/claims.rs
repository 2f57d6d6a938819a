//! The table `claims`, which holds the log of `group/claim_log.rs`.

use std::ops::Range;

use tokio_postgres::types::Type;

use super::{
    connection::{Connection, Parameter},
    failure::Failure,
    group::{ClaimEntry, ClaimLogChange},
};
use crate::application::{Record, decode_record, encode_record};

/// The arguments of `log_claims`.
#[derive(Default)]
pub struct ClaimRows {
    serial: Option<i64>,
    records: Vec<Vec<u8>>,
    dropped: Range<i64>,
}

/// The oldest entry first.
pub async fn read(connection: &Connection) -> Result<Vec<ClaimEntry>, Failure> {
    let rows = connection.query("SELECT serial, records FROM claims ORDER BY serial", &[]).await?;
    let entries = rows.iter().map(|row| {
        let serial = row.get(0);
        let decode =
            |records: Vec<&[u8]>| records.into_iter().map(|bytes| decode_record(bytes).ok()).collect();
        let unread =
            || Failure::Setup(format!("the row {serial} of the table claims cannot be read; delete it"));
        Ok(ClaimEntry { serial, records: row.try_get(1).ok().and_then(decode).ok_or_else(unread)? })
    });
    entries.collect()
}

impl ClaimRows {
    pub fn of(ClaimLogChange { added, dropped }: ClaimLogChange) -> Self {
        let encode = |record: &Record| {
            let mut bytes = Vec::with_capacity(128);
            encode_record(record, &mut bytes);
            bytes
        };
        let records = added.iter().flat_map(|entry| &entry.records).map(encode).collect();
        Self { serial: added.map(|entry| entry.serial), records, dropped }
    }

    /// `None` if there is nothing to do.
    pub fn arguments(&self) -> Option<[Parameter<'_>; 4]> {
        (self.serial.is_some() || !self.dropped.is_empty()).then_some([
            (&self.serial, Type::INT8),
            (&self.records, Type::BYTEA_ARRAY),
            (&self.dropped.start, Type::INT8),
            (&self.dropped.end, Type::INT8),
        ])
    }
}
