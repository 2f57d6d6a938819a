//! Replies that go through many jobs or rules before they can be sent.

use std::time::Duration;

use serde_json::Value;

use super::response::Response;
use crate::{
    application::{Listing, Scheduler},
    domain::{Scope, Timestamp},
    interfaces::node::Node,
};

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
    /// The daemon's time that it has taken, from which the dashboard works out how often it may ask.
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
            reply["busy_ms"] = (self.busy.as_secs_f64() * 1000.0).into();
            Response::json(&reply)
        })
    }
}
