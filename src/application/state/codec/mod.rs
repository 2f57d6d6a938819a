//! Records as bytes. docs/logfile.md describes the layout. It is in this layer because the budgets go by its sizes.
//!
//! A record is its kind, its fixed fields, and then optional fields, each with a tag and a length.

mod primitives;
mod reading;
mod sizes;
mod tags;
mod writing;

pub use self::{
    primitives::DecodeError,
    reading::decode_record,
    sizes::{RECORD_HEAD_BYTES, StoredSize, plain_job_bytes},
    writing::encode_record,
};
