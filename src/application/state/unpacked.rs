//! A job that has been fetched from the schedule.

use std::borrow::Cow;

use crate::domain::{Detail, Id, Job, JobView, Status, Timestamp};

/// Unpacking copies the detail, so whatever is asked of every job in a walk is in `lookups.rs` instead.
pub struct Unpacked<'a> {
    pub id: &'a str,
    pub time: Timestamp,
    pub status: Status,
    pub(super) detail: Option<Cow<'a, Detail>>,
}

impl Unpacked<'_> {
    pub fn view(&self) -> JobView<'_> {
        JobView { id: self.id, time: self.time, status: self.status, detail: self.detail.as_deref() }
    }

    pub fn into_job(self) -> Job {
        let detail = self.detail.map(|detail| Box::new(detail.into_owned()));
        Job { id: Id::unchecked(self.id), time: self.time, status: self.status, detail }
    }
}
