//! What is known of each origin: its addresses, which of them answers, and its idle connections.

use std::{collections::VecDeque, io, net::SocketAddr, time::Duration};

use foldhash::HashMap;

use super::request::Origin;
use crate::infrastructure::resolver::LOOKUP_KEPT;

/// Each has a thread. Further names wait their turn.
const LOOKUPS: usize = 256;
/// Origins are forgotten only once there are this many, and then those that are not in use.
const SWEPT_FROM: usize = 1024;

#[derive(Default)]
pub struct Origins {
    known: HashMap<Origin, Known>,
    /// Whose lookup has not begun.
    unasked: VecDeque<Origin>,
    lookups: usize,
    sweep_at: usize,
}

#[derive(Default)]
pub struct Known {
    /// The one to try first is first.
    pub addresses: Vec<SocketAddr>,
    found_at: Option<Duration>,
    /// How long the last connection took to open.
    pub connect_time: Duration,
    /// Its connections without a request, the freshest last.
    pub idle: VecDeque<usize>,
    /// While a lookup is wanted or under way: the connections that wait for it. Any may have timed out since.
    waiting: Option<Vec<usize>>,
}

impl Origins {
    pub fn get(&mut self, origin: &Origin) -> &mut Known {
        if !self.known.contains_key(origin) {
            if self.known.len() >= self.sweep_at.max(SWEPT_FROM) {
                self.known.retain(|_, known| !known.idle.is_empty() || known.waiting.is_some());
                self.sweep_at = 2 * self.known.len();
            }
            self.known.insert(origin.clone(), Known::default());
        }
        self.known.get_mut(origin).expect("it is there")
    }

    /// `get` would look the origin up twice, and every request comes here.
    pub fn idle(&mut self, origin: &Origin) -> Option<&mut VecDeque<usize>> {
        self.known.get_mut(origin).map(|known| &mut known.idle)
    }

    pub fn add_idle(&mut self, origin: &Origin, connection: usize) {
        match self.idle(origin) {
            Some(idle) => idle.push_back(connection),
            None => self.get(origin).idle.push_back(connection),
        }
    }

    /// `None` if the connection has to wait for a lookup.
    pub fn addresses(
        &mut self,
        origin: &Origin,
        connection: usize,
        now: Duration,
    ) -> Option<Vec<SocketAddr>> {
        let known = self.get(origin);
        if known.found_at.is_some_and(|at| now < at + LOOKUP_KEPT) {
            return Some(known.addresses.clone());
        }
        let is_new = known.waiting.is_none();
        known.waiting.get_or_insert_default().push(connection);
        self.unasked.extend(is_new.then(|| origin.clone()));
        None
    }

    /// It must be answered by `end_lookup`.
    pub fn next_lookup(&mut self) -> Option<Origin> {
        let origin = (self.lookups < LOOKUPS).then(|| self.unasked.pop_front())??;
        self.lookups += 1;
        Some(origin)
    }

    pub fn has_lookups(&self) -> bool {
        self.lookups > 0
    }

    /// Returns the connections that were waiting.
    pub fn end_lookup(
        &mut self,
        origin: &Origin,
        found: &io::Result<Vec<SocketAddr>>,
        now: Duration,
    ) -> Vec<usize> {
        self.lookups -= 1;
        let known = self.get(origin);
        if let Ok(found) = found {
            let preferred = known.addresses.first().copied();
            known.addresses = found.clone();
            known.found_at = Some(now);
            preferred.into_iter().for_each(|address| known.prefer(address));
        }
        known.waiting.take().unwrap_or_default()
    }
}

impl Known {
    pub fn prefer(&mut self, address: SocketAddr) {
        if let Some(index) = self.addresses.iter().position(|known| *known == address) {
            self.addresses.rotate_left(index);
        }
    }

    /// It has taken a connection, and then said nothing.
    pub fn avoid(&mut self, address: SocketAddr) {
        if self.addresses.first() == Some(&address) {
            self.addresses.rotate_left(1);
        }
    }
}
