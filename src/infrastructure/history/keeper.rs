//! The history's work, a step at a time: storing entries, answering tasks, and keeping within its age and size.

use std::{collections::VecDeque, time::Duration};

use super::{
    search::Search,
    sql::{Fault, Place},
    tables::{Tables, serial_at},
};
use crate::{
    application::ports::{Cursor, HistoryAnswer, HistoryTask},
    domain::{Entry, Timestamp},
};

/// Entries outlive `retain` by up to this part of it, or by `LONGEST_DELAY`, so that many are pruned together.
const DELAY_PARTS: u32 = 16;
const LONGEST_DELAY: Duration = Duration::from_secs(3600);
/// With less room than this on the disk, the history gives up its files.
const LEAST_ROOM_BYTES: i64 = 1 << 20;
const NO_ROOM: &str = "the disk has no room for it";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HistorySettings {
    pub retain: Duration,
    pub max_bytes: i64,
}

impl Default for HistorySettings {
    fn default() -> Self {
        Self { retain: Duration::from_secs(30 * 86_400), max_bytes: 1024 << 20 }
    }
}

pub struct Keeper {
    place: Box<dyn Place>,
    settings: HistorySettings,
    /// `None` until it is needed, and after a fault.
    tables: Option<Tables>,
    /// Tells this process from those before it and beside it. It is never 0.
    writer: i64,
    leads: bool,
    /// The tables name this process as their writer.
    is_marked: bool,
    /// The last serial that this process has given, or where its serials begin.
    floor: Cursor,
    /// The number of the entries that are being stored.
    batch: i64,
    tasks: VecDeque<(u64, Task)>,
    /// When the oldest entry is to be pruned, if there is any.
    pub next_pruning: Option<Timestamp>,
    has_pruned: bool,
}

enum Task {
    Search(Search),
    /// With the last segment that it has been through.
    Forget(Entry, i64),
}

impl Keeper {
    pub fn new(place: Box<dyn Place>, settings: HistorySettings) -> Self {
        Self {
            place,
            settings,
            tables: None,
            writer: fastrand::i64(1..),
            leads: false,
            is_marked: false,
            floor: 0,
            batch: fastrand::i64(1..),
            tasks: VecDeque::new(),
            next_pruning: None,
            has_pruned: false,
        }
    }

    /// This node has begun to lead, perhaps after its database has moved to another server.
    pub fn begin(&mut self, now: Timestamp) {
        self.let_go();
        self.floor = self.floor.max(serial_at(now));
        self.leads = true;
        self.is_marked = false;
    }

    /// At a clean stop, once every entry is stored.
    pub fn end(&mut self, now: Timestamp) {
        let writer = self.writer;
        if std::mem::take(&mut self.leads) {
            _ = self.with_tables(now, |tables| tables.clear_writer(writer));
        }
    }

    /// Whether it has a connection to a server, which others may need.
    pub fn has_connection(&self) -> bool {
        self.tables.is_some() && self.place.is_shared()
    }

    pub fn let_go(&mut self) {
        self.tables.take_if(|_| self.place.is_shared());
    }

    pub fn close(&mut self) {
        self.tables = None;
    }

    /// After an error, the same entries are to be given again.
    pub fn append(&mut self, entries: &[Entry], now: Timestamp) -> Result<(), String> {
        let (batch, mut floor) = (self.batch, self.floor);
        self.with_tables(now, |tables| tables.append(entries, &mut floor, batch))?;
        self.floor = floor;
        self.batch = fastrand::i64(1..);
        Ok(())
    }

    pub fn ask(&mut self, ticket: u64, task: HistoryTask) {
        let task = match task {
            HistoryTask::Search(query) => Task::Search(Search::new(query)),
            HistoryTask::Forget(entry) => Task::Forget(Entry { count: Some(0), ..entry }, -1),
        };
        self.tasks.push_back((ticket, task));
    }

    pub fn has_tasks(&self) -> bool {
        !self.tasks.is_empty()
    }

    /// Takes one step of the task whose turn it is. Returns its ticket and answer if that was its last.
    pub fn continue_task(&mut self, now: Timestamp) -> Option<(u64, Result<HistoryAnswer, String>)> {
        let (ticket, mut task) = self.tasks.pop_front()?;
        let (batch, mut floor) = (fastrand::i64(1..), self.floor);
        if matches!(task, Task::Forget(..)) {
            self.place.delete_damaged();
        }
        let answer = self.with_tables(now, |tables| match &mut task {
            Task::Search(search) => Ok(search.step(tables)?.map(HistoryAnswer::Page)),
            Task::Forget(entry, after) => {
                if let Some(count) = tables.erase(&entry.id, after)? {
                    entry.count = entry.count.map(|earlier| earlier + count);
                    return Ok(None);
                }
                tables.append(std::slice::from_ref(entry), &mut floor, batch)?;
                tables.0.shrink().map(|()| entry.count.map(HistoryAnswer::Forgotten))
            }
        });
        self.floor = floor;
        let answer = answer.transpose();
        self.tasks.extend(answer.is_none().then_some((ticket, task)));
        answer.map(|answer| (ticket, answer))
    }

    /// Takes one step towards the limits of age and size. Returns whether another is needed.
    pub fn prune(&mut self, now: Timestamp) -> Result<bool, String> {
        let HistorySettings { retain, max_bytes } = self.settings;
        let (room_bytes, is_due) = (self.place.room_bytes(), self.next_pruning.is_some_and(|at| at <= now));
        let has_pruned = self.has_pruned;
        let (goes_on, oldest) = self.with_tables(now, |tables| {
            let used_bytes = tables.state()?.bytes;
            let excess = used_bytes - max_bytes.min(room_bytes);
            // A little more goes, so that the next entries fit.
            let goes_on = excess > 0 && tables.prune_for_room(excess + used_bytes / 32)?
                || is_due && tables.prune_before(now.minus(retain))?;
            // Room that is free within the file is soon used again, unless the disk needs it or much has expired.
            if has_pruned && !goes_on && is_due
                || room_bytes < max_bytes && tables.0.free_bytes()? > room_bytes - used_bytes
            {
                tables.0.shrink()?;
            }
            Ok((goes_on, tables.oldest()?))
        })?;
        self.has_pruned = goes_on;
        if !(goes_on && is_due) {
            let delay = (retain / DELAY_PARTS).min(LONGEST_DELAY);
            // Entries from before a step of the clock may be out of order.
            let earliest = if is_due { now.plus(delay) } else { Timestamp(i64::MIN) };
            self.next_pruning = oldest.map(|at| at.plus(retain).plus(delay).max(earliest));
        }
        Ok(goes_on)
    }

    /// After a fault the tables are opened anew and the work is tried once more, since an idle connection may have been cut.
    fn with_tables<T>(
        &mut self,
        now: Timestamp,
        mut work: impl FnMut(&mut Tables) -> Result<T, Fault>,
    ) -> Result<T, String> {
        let mut try_once = |keeper: &mut Self| {
            let result = keeper.open(now).and_then(&mut work);
            result.inspect_err(|fault| keeper.close_after(fault))
        };
        try_once(self).or_else(|_| try_once(self)).map_err(|fault| fault.to_string())
    }

    fn open(&mut self, now: Timestamp) -> Result<&mut Tables, Fault> {
        if self.place.room_bytes() < LEAST_ROOM_BYTES {
            self.tables = None;
            self.place.delete();
            return Err(Fault::Other(NO_ROOM.into()));
        }
        if self.tables.take_if(|_| self.place.is_gone()).is_some() {
            self.place.delete();
        }
        let mut tables = match self.tables.take() {
            Some(tables) => tables,
            None => {
                // Another node may have marked shared tables since, and then this one no longer leads.
                self.is_marked &= self.place.is_shared();
                Tables::prepare(self.place.open()?, now)?
            }
        };
        if self.leads && !self.is_marked {
            let state = tables.state()?;
            let has_crashed = ![0, self.writer].contains(&state.writer);
            let gap = has_crashed
                .then(|| Entry::gap(state.written_at, now, "the last daemon crashed, or lost its lead"));
            tables.append(gap.as_slice(), &mut self.floor, fastrand::i64(1..))?;
            tables.set_writer(self.writer, now)?;
            self.is_marked = true;
        }
        Ok(self.tables.insert(tables))
    }

    fn close_after(&mut self, fault: &Fault) {
        self.tables = None;
        if let Fault::Damaged(cause) = fault
            && let Some(path) = self.place.set_aside()
        {
            log::error!(
                "the history is damaged ({cause}), and begins anew; its file is now {}",
                path.display()
            );
        }
    }
}
