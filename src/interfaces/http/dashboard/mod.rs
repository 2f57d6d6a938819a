//! The dashboard's files, and the replies that it needs beyond the API. docs/dashboard.md says what it shows.

mod files;
mod jobs;
mod node;
mod plan;
mod repeats;
mod rules;

use std::{ops::Range, time::Duration};

use serde_json::Value;

pub use self::{
    files::{file, page},
    jobs::{job, jobs},
    node::node,
    plan::plan,
    repeats::RecentWrites,
    rules::{rule, rules},
};
use super::response::Response;
use crate::{
    application::{Listing, Scheduler},
    domain::{Invalid, Scope, Timestamp, excerpt},
    interfaces::node::Node,
};

const PAGE_ROWS: usize = 20;
/// An order that is not that of the ids keeps all rows up to its page.
const MOST_RANKED_PAGES: usize = 50;

/// A reply that is worked out from a listing, a slice at a time.
pub trait Walk {
    /// Takes the listing, once the scheduler has narrowed it to the token's scope.
    fn begin(&mut self, listing: Listing, now: Timestamp);
    /// Does one slice. The reply, after the last one.
    fn advance(&mut self, scheduler: &Scheduler, node: &Node, scope: &Scope) -> Option<Value>;
}

/// A `Walk` under way.
pub struct Walking {
    walk: Box<dyn Walk>,
    /// The daemon's time that it has taken, from which the page works out how often it may ask.
    busy: Duration,
}

impl Walking {
    pub fn new(mut walk: Box<dyn Walk>, listing: Listing, now: Timestamp) -> Self {
        walk.begin(listing, now);
        Self { walk, busy: Duration::ZERO }
    }

    pub fn advance(&mut self, scheduler: &Scheduler, node: &Node, scope: &Scope) -> Option<Response> {
        let start = scheduler.monotonic();
        let reply = self.walk.advance(scheduler, node, scope);
        self.busy += scheduler.monotonic().saturating_sub(start);
        reply.map(|mut reply| {
            reply["busy_ms"] = milliseconds(self.busy).into();
            Response::json(&reply)
        })
    }
}

/// The places of the rows on the page with this number, which counts from 1.
fn places(page: Option<&str>, is_ranked: bool) -> Result<Range<usize>, Invalid> {
    let (text, most) =
        (page.unwrap_or("1"), if is_ranked { MOST_RANKED_PAGES } else { u32::MAX as usize / PAGE_ROWS });
    let number = text.parse().ok().filter(|number| (1..=most).contains(number));
    let number: usize =
        number.ok_or_else(|| invalid!("page: {} is not a number from 1 to {most}", excerpt(text)))?;
    Ok((number - 1) * PAGE_ROWS..number * PAGE_ROWS)
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}
