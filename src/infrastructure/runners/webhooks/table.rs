//! The connections by number, what each is doing, and when that times out.

use std::{collections::BTreeSet, rc::Rc, time::Duration};

use super::{
    dial::Dial,
    exchange::{Delivery, Exchange},
    request::Template,
};
use crate::infrastructure::stream::Stream;

// The two sets of alarms.
const ATTEMPTS: usize = 0;
const SPARE: usize = 1;

/// It is moved at each step, so its large parts are boxed.
pub enum State {
    LookingUp(Box<Delivery>),
    Dialing(Box<Delivery>, Box<Dial>, Stream),
    Busy(Box<Delivery>, Box<Exchange>, Stream),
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
    /// By the monotonic clock: when to look at those with an attempt, and at those without. A deadline mostly moves to a
    /// later time, twice for each request, so an alarm stays where it is until it comes up.
    alarms: [BTreeSet<(Duration, usize)>; 2],
    attempts: usize,
}

#[derive(Default)]
struct Slot {
    state: Option<State>,
    /// With which of the two sets of alarms watches it.
    deadline: Option<(usize, Duration)>,
    /// Its entry in each set. That which watches its deadline has one, at that time or earlier.
    alarms: [Option<Duration>; 2],
}

impl Table {
    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    pub fn has_attempts(&self) -> bool {
        self.attempts > 0
    }

    pub fn with_attempts(&self) -> Vec<usize> {
        let numbers = self.alarms[ATTEMPTS].iter().map(|(_, number)| *number);
        numbers.filter(|number| self.slots[*number].deadline_in(ATTEMPTS).is_some()).collect()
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
        let set = if state.delivery().is_some() { ATTEMPTS } else { SPARE };
        self.slots[number].state = Some(state);
        if let Some(at) = deadline {
            self.set_deadline(number, Some((set, at)));
            if self.slots[number].alarms[set].is_none_or(|alarm| at < alarm) {
                self.set_alarm(set, number, Some(at));
            }
        }
    }

    pub fn free(&mut self, number: usize) {
        self.set_deadline(number, None);
        [ATTEMPTS, SPARE].into_iter().for_each(|set| self.set_alarm(set, number, None));
        self.free.push(number);
    }

    /// No deadline is earlier.
    pub fn next_alarm(&self) -> Option<Duration> {
        self.alarms.iter().filter_map(|alarms| Some(alarms.first()?.0)).min()
    }

    /// A connection whose deadline is no later than `time`.
    pub fn expired(&mut self, time: Duration) -> Option<usize> {
        self.first_due(ATTEMPTS, time).or_else(|| self.first_due(SPARE, time))
    }

    /// Of the connections without an attempt, the one that would be closed first.
    pub fn least_needed(&mut self) -> Option<usize> {
        self.first_due(SPARE, Duration::MAX)
    }

    /// Moves on the alarms that it finds to be too early.
    fn first_due(&mut self, set: usize, time: Duration) -> Option<usize> {
        loop {
            let (alarm, number) = *self.alarms[set].first().filter(|(alarm, _)| *alarm <= time)?;
            match self.slots[number].deadline_in(set) {
                Some(deadline) if deadline == alarm => return Some(number),
                deadline => self.set_alarm(set, number, deadline),
            }
        }
    }

    fn set_deadline(&mut self, number: usize, new: Option<(usize, Duration)>) {
        let slot = &mut self.slots[number];
        self.attempts -= usize::from(slot.deadline_in(ATTEMPTS).is_some());
        slot.deadline = new;
        self.attempts += usize::from(slot.deadline_in(ATTEMPTS).is_some());
    }

    fn set_alarm(&mut self, set: usize, number: usize, new: Option<Duration>) {
        if let Some(old) = std::mem::replace(&mut self.slots[number].alarms[set], new) {
            self.alarms[set].remove(&(old, number));
        }
        self.alarms[set].extend(new.map(|at| (at, number)));
    }
}

impl Slot {
    fn deadline_in(&self, set: usize) -> Option<Duration> {
        self.deadline.filter(|(own, _)| *own == set).map(|(_, at)| at)
    }
}

impl State {
    pub fn delivery(&self) -> Option<&Delivery> {
        match self {
            Self::LookingUp(delivery) | Self::Dialing(delivery, ..) | Self::Busy(delivery, ..) => {
                Some(delivery)
            }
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

#[cfg(test)]
mod tests {
    use std::{collections::BTreeMap, net::TcpListener};

    use super::{super::super::tests::attempt, *};

    #[test]
    fn deadlines_that_move_either_way_come_up_in_order() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let socket = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let attempt = attempt("http", &["GET", "http://host/"]);
        let template = Rc::new(Template::of(&attempt.rule).unwrap());
        let state = |set| match set {
            ATTEMPTS => State::LookingUp(Box::new(Delivery::new(
                attempt.clone(),
                template.clone(),
                Duration::ZERO,
                Duration::ZERO,
            ))),
            _ => State::Idle(
                template.clone(),
                Stream::new(mio::net::TcpStream::from_std(socket.try_clone().unwrap()), None),
            ),
        };
        let (mut table, mut model, mut rng) =
            (Table::default(), BTreeMap::new(), fastrand::Rng::with_seed(1));
        for _ in 0..20_000 {
            let number = if model.len() < rng.usize(1..8) {
                table.allocate()
            } else {
                *rng.choice(model.keys()).unwrap()
            };
            let (set, at, now) =
                (rng.usize(..2), Duration::from_secs(rng.u64(..50)), Duration::from_secs(rng.u64(..10)));
            table.put(number, state(set), Some(at));
            model.insert(number, (set, at));
            let of =
                |set| model.iter().filter(move |(_, own)| own.0 == set).map(|(number, own)| (own.1, *number));
            assert!(table.next_alarm().unwrap() <= model.values().map(|own| own.1).min().unwrap());
            assert_eq!(
                BTreeSet::from_iter(table.with_attempts()),
                of(ATTEMPTS).map(|(_, number)| number).collect()
            );
            assert_eq!(table.has_attempts(), of(ATTEMPTS).next().is_some());
            if rng.u8(..10) == 0 {
                assert_eq!(table.least_needed(), of(SPARE).min().map(|(_, number)| number));
            }
            while let Some(number) = table.expired(now) {
                assert!(table.take(number).is_some() && model.remove(&number).unwrap().1 <= now);
                table.free(number);
            }
            assert!(model.values().all(|own| own.1 > now) && table.next_alarm().is_none_or(|at| at > now));
            assert_eq!(table.next_alarm().is_none(), model.is_empty());
        }
    }
}
