//! Keeping the history and searching it. Nothing that the scheduler does depends on it.

use super::log_store::Space;
use crate::domain::{Entry, HistoryEvent, Id, Timestamp};

/// The place of an entry. Later entries have greater ones.
pub type Cursor = i64;

pub trait History: Send {
    /// One that is off takes no entry and no task.
    fn is_on(&self) -> bool {
        true
    }
    /// This node has begun to lead. If the last one did not stop cleanly, the time since is noted as a gap.
    fn begin(&mut self);
    /// Whether there is room for an entry. If not, the moment is noted as a part of a gap.
    fn has_room(&mut self, importance: Importance, now: Timestamp) -> bool;
    fn record(&mut self, entry: Entry);
    /// Whether work that makes entries by the thousand should pause. `CaughtUp` follows then.
    fn is_behind(&mut self) -> bool;
    /// The history gives way before the logfile's disk would refuse a job.
    fn note_space(&mut self, space: Space);
    /// Answered by one `Answer` with that ticket. The task sees all that was recorded before it.
    fn ask(&mut self, ticket: u64, task: HistoryTask);
    fn poll(&mut self) -> Option<HistoryNews>;
}

/// Which entries are left out first when the history cannot keep up.
#[derive(Clone, Copy)]
pub enum Importance {
    /// The success of a job that runs once, which that job still shows itself.
    Low,
    /// A job was set again, as some programs do at a great rate.
    Middle,
    High,
}

#[derive(Clone, Debug, PartialEq)]
pub enum HistoryTask {
    Search(HistoryQuery),
    /// Erases the entries whose id starts with that of this one, which is then added with their `count`.
    Forget(Entry),
}

pub enum HistoryNews {
    Answer(u64, Result<HistoryAnswer, String>),
    CaughtUp,
}

pub enum HistoryAnswer {
    Page(HistoryPage),
    Forgotten(u64),
}

/// A gap passes every filter but `events` and those of time.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HistoryQuery {
    pub id: Option<Id>,
    pub prefix: Id,
    /// What the pattern of a changed rule must start with.
    pub namespace: Id,
    pub rule: Option<Id>,
    /// Empty for all.
    pub events: Vec<HistoryEvent>,
    pub failed: Option<bool>,
    pub by: Option<Id>,
    pub since: Option<Timestamp>,
    pub before: Option<Timestamp>,
    pub limit: Option<usize>,
    /// At most one of these two is set. With `newer` the oldest entries come first.
    pub older: Option<Cursor>,
    pub newer: Option<Cursor>,
}

#[derive(Debug, Default, PartialEq)]
pub struct HistoryPage {
    pub entries: Vec<(Cursor, Entry)>,
    /// Where the next page of older entries begins. `None` if there is none.
    pub older: Option<Cursor>,
    /// Where to go on following from.
    pub newer: Cursor,
    /// How far back successful attempts reach, and how far all other entries do.
    pub successes_since: Timestamp,
    pub others_since: Timestamp,
}
