//! The connections by number, what each is doing, and when that times out.

use std::{collections::BTreeSet, rc::Rc, time::Duration};

use super::{
    dial::Dial,
    exchange::{Attempt, Exchange},
    request::Template,
};
use crate::infrastructure::stream::Stream;

/// It is moved at each step, so its large parts are boxed.
pub enum State {
    LookingUp(Box<Attempt>),
    Dialing(Box<Attempt>, Box<Dial>, Stream),
    Busy(Box<Attempt>, Box<Exchange>, Stream),
    /// The attempt has its outcome. The rest of the response is read so that the connection can be used again, or
    /// else so that the receiver is the one to close it.
    Draining(Rc<Template>, Box<Exchange>, Stream),
    Idle(Rc<Template>, Stream),
}

/// A connection is taken out to be worked on, and then put back or freed.
#[derive(Default)]
pub struct Table {
    slots: Vec<Slot>,
    free: Vec<usize>,
    /// By the monotonic clock: for those with an attempt, and for those without.
    deadlines: [BTreeSet<(Duration, usize)>; 2],
}

#[derive(Default)]
struct Slot {
    state: Option<State>,
    deadline: Option<(bool, Duration)>,
}

impl Table {
    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    pub fn has_attempts(&self) -> bool {
        !self.deadlines[0].is_empty()
    }

    pub fn with_attempts(&self) -> Vec<usize> {
        self.deadlines[0].iter().map(|(_, number)| *number).collect()
    }

    pub fn allocate(&mut self) -> usize {
        self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot::default());
            self.slots.len() - 1
        })
    }

    pub fn get(&mut self, number: usize) -> Option<&mut State> {
        self.slots[number].state.as_mut()
    }

    pub fn take(&mut self, number: usize) -> Option<State> {
        self.slots[number].state.take()
    }

    /// Without a `deadline` it keeps the one that it has.
    pub fn put(&mut self, number: usize, state: State, deadline: Option<Duration>) {
        let is_spare = matches!(state, State::Draining(..) | State::Idle(..));
        self.slots[number].state = Some(state);
        if let Some(at) = deadline {
            self.set_deadline(number, Some((is_spare, at)));
        }
    }

    pub fn free(&mut self, number: usize) {
        self.set_deadline(number, None);
        self.free.push(number);
    }

    pub fn next_deadline(&self) -> Option<(Duration, usize)> {
        self.deadlines.iter().filter_map(BTreeSet::first).min().copied()
    }

    /// Of the connections without an attempt, the one that would be closed first.
    pub fn least_needed(&self) -> Option<usize> {
        self.deadlines[1].first().map(|(_, number)| *number)
    }

    fn set_deadline(&mut self, number: usize, new: Option<(bool, Duration)>) {
        let old = std::mem::replace(&mut self.slots[number].deadline, new);
        if old != new {
            old.into_iter()
                .for_each(|(is_spare, at)| _ = self.deadlines[usize::from(is_spare)].remove(&(at, number)));
            new.into_iter()
                .for_each(|(is_spare, at)| _ = self.deadlines[usize::from(is_spare)].insert((at, number)));
        }
    }
}

impl State {
    pub fn attempt(&self) -> Option<&Attempt> {
        match self {
            Self::LookingUp(attempt) | Self::Dialing(attempt, ..) | Self::Busy(attempt, ..) => Some(attempt),
            Self::Draining(..) | Self::Idle(..) => None,
        }
    }

    pub fn stream(&mut self) -> Option<&mut Stream> {
        match self {
            Self::LookingUp(_) => None,
            Self::Dialing(.., stream)
            | Self::Busy(.., stream)
            | Self::Draining(.., stream)
            | Self::Idle(_, stream) => Some(stream),
        }
    }
}
