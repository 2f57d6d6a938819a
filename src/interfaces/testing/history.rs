//! The daemon's history, in memory and without its thread.

use std::collections::VecDeque;

use crate::{
    application::ports::{HistoryNews, HistoryTask},
    domain::{Entry, Timestamp},
    infrastructure::history::{HistorySettings, InMemory, Keeper, MEMORY_BYTES},
};

/// Most tests never ask, so entries are stored only when one does. Beyond so many, the older half goes.
const MOST_UNSTORED: usize = 20_000;

/// It outlives a crash whole.
pub struct Kept {
    keeper: Keeper,
    unstored: Vec<Entry>,
    pub answers: VecDeque<HistoryNews>,
}

impl Kept {
    pub fn new() -> Self {
        let settings = HistorySettings { max_bytes: MEMORY_BYTES, ..HistorySettings::default() };
        Self {
            keeper: Keeper::new(Box::new(InMemory), settings),
            unstored: Vec::new(),
            answers: VecDeque::new(),
        }
    }

    pub fn record(&mut self, entry: Entry) {
        if self.unstored.len() == MOST_UNSTORED {
            self.unstored.drain(..MOST_UNSTORED / 2);
        }
        self.unstored.push(entry);
    }

    pub fn ask(&mut self, ticket: u64, task: HistoryTask, now: Timestamp) {
        let Self { keeper, unstored, answers } = self;
        let first_at = unstored.first().map_or(now, |entry| entry.at);
        keeper.append(&std::mem::take(unstored), first_at).expect("memory takes every write");
        while keeper.prune(now) == Ok(true) || keeper.next_pruning.is_some_and(|at| at <= now) {}
        keeper.ask(ticket, task);
        let answer = std::iter::repeat_with(|| keeper.continue_task(now)).flatten().next();
        answers.extend(answer.map(|(ticket, answer)| HistoryNews::Answer(ticket, answer)));
    }
}
