//! The clients that wait for the end of a job's run.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use foldhash::HashMap;

use crate::{
    application::api::{ClientId, Refusal, Reply, WaitId, WaitRequest},
    domain::Id,
};

/// Of all clients together.
const MOST_WAITS: usize = 100_000;
/// A wait's entries here and in its connection, beside its ids.
const WAIT_BYTES: usize = 512;

#[derive(Default)]
pub struct Waits {
    /// By client, so that those of a client that has gone are found at once.
    all: BTreeMap<Name, Wait>,
    by_job: HashMap<Id, BTreeSet<Name>>,
    /// By the monotonic clock.
    deadlines: BTreeSet<(Duration, Name)>,
    bytes: usize,
    last: WaitId,
    /// The `Reply::WaitEnded` that have not been taken.
    pub ended: VecDeque<(ClientId, Reply)>,
}

/// The number of a wait's client, and its own.
type Name = (u64, WaitId);

struct Wait {
    job: Id,
    namespace: Id,
    until: Duration,
}

impl Waits {
    /// All waits may take an eighth of `budget_bytes`, which is the memory budget.
    pub fn begin(
        &mut self,
        client: ClientId,
        WaitRequest { id, wait }: WaitRequest,
        namespace: Id,
        now: Duration,
        budget_bytes: u64,
    ) -> Result<WaitId, Refusal> {
        if self.all.len() >= MOST_WAITS || self.bytes as u64 > budget_bytes / 8 {
            return Err(refusal!(
                Unavailable,
                "{} waits are open, which is the limit; try again",
                self.all.len()
            ));
        }
        self.last += 1;
        let (name, wait) = ((client.0, self.last), Wait { job: id, namespace, until: now + wait });
        self.by_job.entry(wait.job.clone()).or_default().insert(name);
        self.deadlines.insert((wait.until, name));
        self.bytes += wait.bytes();
        self.all.insert(name, wait);
        Ok(self.last)
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn has_any_for(&self, job: &str) -> bool {
        !self.is_empty() && self.by_job.contains_key(job)
    }

    /// The namespaces of those who wait for the job.
    pub fn namespaces_of(&self, job: &str) -> BTreeSet<Id> {
        self.by_job.get(job).into_iter().flatten().map(|name| self.all[name].namespace.clone()).collect()
    }

    /// Ends the waits for the job. `reply` is given each one's namespace.
    pub fn end_for(&mut self, job: &str, reply: impl Fn(&Id) -> Reply) {
        for name in self.by_job.remove(job).into_iter().flatten() {
            let wait = self.remove(name);
            self.end(name, Some(reply(&wait.namespace)));
        }
    }

    /// Ends one wait whose time is up, if there is any.
    pub fn end_an_expired(&mut self, now: Duration) -> bool {
        let Some(&(_, name)) = self.deadlines.first().filter(|(until, _)| *until <= now) else {
            return false;
        };
        self.remove(name);
        self.end(name, None);
        true
    }

    pub fn refuse_all(&mut self, refusal: &Refusal) {
        while let Some((&name, _)) = self.all.first_key_value() {
            self.remove(name);
            self.end(name, Some(Reply::Refused(refusal.clone())));
        }
    }

    pub fn forget(&mut self, ClientId(client): ClientId) {
        while let Some((&name, _)) = self.all.range((client, 0)..=(client, WaitId::MAX)).next() {
            self.remove(name);
        }
    }

    /// By the monotonic clock.
    pub fn deadline(&self) -> Option<Duration> {
        self.deadlines.first().map(|(until, _)| *until)
    }

    fn end(&mut self, (client, id): Name, reply: Option<Reply>) {
        self.ended.push_back((ClientId(client), Reply::WaitEnded(id, reply.map(Box::new))));
    }

    fn remove(&mut self, name: Name) -> Wait {
        let wait = self.all.remove(&name).expect("it is open");
        if self.by_job.get_mut(&wait.job).is_some_and(|names| names.remove(&name) && names.is_empty()) {
            self.by_job.remove(&wait.job);
        }
        self.deadlines.remove(&(wait.until, name));
        self.bytes -= wait.bytes();
        wait
    }
}

impl Wait {
    fn bytes(&self) -> usize {
        WAIT_BYTES + 3 * self.job.len() + self.namespace.len()
    }
}
