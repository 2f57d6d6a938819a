//! One action on all the jobs that a filter matches.

use super::{
    filter::{Filter, flag},
    listing::{Listing, unknown_option},
};
use crate::domain::{Id, Invalid, Timestamp};

/// A bulk command and its progress. The scheduler does one slice, and hands the command back as `Busy`.
#[derive(Clone, Debug, PartialEq)]
pub struct Bulk {
    pub action: BulkAction,
    pub listing: Listing,
    pub is_dry_run: bool,
    /// The jobs taken so far.
    pub count: u64,
    /// How many batches had failed when its first slice began.
    pub(in crate::application) failed_batches: Option<u64>,
}

words! {
    pub enum BulkAction {
        Retry = "retry",
        Cancel = "cancel",
        Remove = "remove",
    }
}

impl Bulk {
    /// What it takes, beside its prefix.
    pub const OPTIONS: [&str; Filter::NAMES.len() + 2] = {
        let mut all = [""; Filter::NAMES.len() + 2];
        let (filters, own) = all.split_at_mut(Filter::NAMES.len());
        filters.copy_from_slice(&Filter::NAMES);
        own.copy_from_slice(&["limit", "dry_run"]);
        all
    };

    pub fn new(action: BulkAction, prefix: Id) -> Self {
        let listing = Listing { prefix, ..Listing::default() };
        Self { action, listing, is_dry_run: false, count: 0, failed_batches: None }
    }

    /// Sets one of `OPTIONS` from a client's text.
    pub fn set(&mut self, name: &str, value: &str, now: Timestamp) -> Result<(), Invalid> {
        match name {
            "dry_run" => self.is_dry_run = flag(value).map_err(|invalid| invalid.about(name))?,
            _ if name == "limit" || Filter::NAMES.contains(&name) => self.listing.set(name, value, now)?,
            _ => return Err(unknown_option(name, &Self::OPTIONS)),
        }
        Ok(())
    }
}
