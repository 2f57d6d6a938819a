//! Records as bytes, in the format of logfile version 1. `infrastructure/logfile/format.rs` describes the file around
//! them. This module is in this layer because the budgets go by its sizes.
//!
//! Here `num` is LEB128, `text` is a `num` length and UTF-8, `time` is i64 nanoseconds since 1970, and a duration is a
//! `num` of nanoseconds. A record is a kind byte, its fixed part, and any number of fields: a tag byte, a `num`
//! length, and that many bytes. Kinds and tags are only ever added, and an unknown one stops start-up rather than be
//! dropped.
//!
//! | Kind | Record | Fixed part |
//! |---|---|---|
//! | 1 | Job, replacing any of that id | `text` id, `time`, status byte (0 planned, 1 triggered, 2 executed, 3 failed) |
//! | 2 | Progress of a job, which keeps its options and history | As kind 1 |
//! | 3, 5 | Job removed, rule removed | `text` id |
//! | 4 | Rule | `text` id, `text` pattern, `text` runner, `num` count, that many `text` arguments |
//! | 6 | Pause of a rule, which outlasts setting it again and ends with its removal | `text` id, byte 1 (paused) or 0 (resumed) |
//! | 7 | Last start of a rule with a `rate` of `1/s` or slower. Like a pause, it lasts until the rule is removed | `text` id, `time` |
//!
//! | Tag | Field of a job | Content |
//! |---|---|---|
//! | 1 | When it finished. An unfinished job has it if its last run was cancelled or ended without an attempt | `time` |
//! | 2 | Error | `text` |
//! | 3 | An attempt; repeats | `num` serial, `num` number, `text` rule, `time` start, duration, `text` output, byte 0 or byte 1 and `text` error |
//! | 4 | A pending retry, with 0 failed attempts after a client's `RETRY` or once a recurring job's occurrence has begun | `num` failed attempts, `time` |
//! | 5 | Payload | `text` of JSON |
//! | 6, 7 | `every`, `cron` | `time` of the first occurrence, `text` interval or expression, `text` zone, byte 0 or byte 1 and `time` until |
//! | 8 | A worker's claim | The token as two `num`s, high half first, `text` rule, `text` worker, `time` start, duration of the lease, byte 1 if at most once. Then, unless the field ends, a `text` with the rule's options for retries, timeout and follow-ups, as lines of `name=value` |
//! | 9 | More about the recurrence before it | Duration of `jitter`, `missed` byte (0 latest, 1 all, 2 skip), byte 1 if it is from a file |
//! | 10 | The job is paused | Nothing |
//! | 11 | The payload of a run that began before the job got another | `text` of JSON, empty for none |
//! | 12 | The hash of the write id and request that set the job | u64 |
//! | 13 | Any further option; repeats | `text` name and `text` value, as in the line protocol. The values of `needs` or `needs_batch` share one text, with a line feed between them. `deadline_ns` is the deadline of `max_delay`, and `links_trace` says that attempts only link to the `traceparent` |
//! | 14 | A worker's result | `text` of JSON |
//! | 15 | The retry before it is a snooze | Nothing |
//! | 16 | When its needs let it go | `time` |
//!
//! A rule has one field, tag 1, for each option: `text` name and `text` value, as in the line protocol.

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
