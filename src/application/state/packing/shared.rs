//! What many jobs have in common, kept once: the ids of the rules that ran them, the names of their batches, and their intervals and cron expressions.

use std::collections::BTreeMap;

use crate::domain::{Detail, Id, Rhythm};

#[derive(Default)]
pub struct Shared {
    pub(super) rules: Numbered<Id>,
    pub(super) rhythms: Numbered<Rhythm>,
    pub(super) batches: Numbered<Id>,
}

/// Values under small numbers, each for as long as something holds it.
pub(super) struct Numbered<T> {
    /// A tree, since a hash table of millions would stall the loop when it grows.
    numbers: BTreeMap<T, u32>,
    /// By number, with how often each is held. `None` for a number that is free.
    values: Vec<Option<(T, u64)>>,
    free: Vec<u32>,
    memory_bytes: usize,
}

pub(super) trait Value: Clone + Ord {
    fn text_bytes(&self) -> usize;

    /// It lies in a list, and in a tree whose nodes are little more than half full.
    fn memory_bytes(&self) -> usize {
        3 * size_of::<Self>() + 2 * self.text_bytes()
    }
}

impl Shared {
    /// The reverse of what `pack` does to it.
    pub fn release(&mut self, detail: &Detail) {
        detail.recurrence.iter().for_each(|recurrence| self.rhythms.release(&recurrence.rhythm));
        detail.options.batch().iter().for_each(|name| self.batches.release(&Id::unchecked(name)));
        detail.state.claim.iter().for_each(|claim| self.rules.release(&claim.rule));
        detail.history.iter().for_each(|attempt| self.rules.release(&attempt.rule));
    }

    pub fn memory_bytes(&self) -> usize {
        self.rules.memory_bytes + self.rhythms.memory_bytes + self.batches.memory_bytes
    }

    /// What a job with this rhythm would add to that.
    pub fn growth_bytes(&self, rhythm: &Rhythm) -> usize {
        if self.rhythms.numbers.contains_key(rhythm) { 0 } else { rhythm.memory_bytes() }
    }

    /// What it would add if no job had that rhythm yet.
    pub fn bytes_of(rhythm: &Rhythm) -> usize {
        rhythm.memory_bytes()
    }

    pub fn rhythms(&self) -> impl Iterator<Item = &Rhythm> {
        self.rhythms.numbers.keys()
    }
}

impl<T> Default for Numbered<T> {
    fn default() -> Self {
        Self { numbers: BTreeMap::new(), values: Vec::new(), free: Vec::new(), memory_bytes: 0 }
    }
}

impl<T: Value> Numbered<T> {
    pub fn get(&self, number: u32) -> &T {
        &self.values[number as usize].as_ref().expect("a detail holds it").0
    }

    pub fn hold(&mut self, value: &T) -> u32 {
        let number = self.numbers.get(value).copied().unwrap_or_else(|| self.add(value));
        self.values[number as usize].get_or_insert_with(|| (value.clone(), 0)).1 += 1;
        number
    }

    fn add(&mut self, value: &T) -> u32 {
        let number = self.free.pop().unwrap_or_else(|| {
            self.values.push(None);
            self.values.len() as u32 - 1
        });
        self.numbers.insert(value.clone(), number);
        self.memory_bytes += value.memory_bytes();
        number
    }

    fn release(&mut self, value: &T) {
        let number = self.numbers[value];
        let unheld = self.values[number as usize].take_if(|(_, holders)| {
            *holders -= 1;
            *holders == 0
        });
        if unheld.is_some() {
            self.numbers.remove(value);
            self.free.push(number);
            self.memory_bytes -= value.memory_bytes();
        }
        if self.numbers.is_empty() {
            (self.values, self.free) = Default::default();
        }
    }
}

impl Value for Id {
    fn text_bytes(&self) -> usize {
        self.len()
    }
}

impl Value for Rhythm {
    fn text_bytes(&self) -> usize {
        Rhythm::text_bytes(self)
    }
}
