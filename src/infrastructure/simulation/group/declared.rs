//! A job that every node's files declare, with `missed=all`: whoever leads, each occurrence runs, and in order.

use std::time::Duration;

use super::clock::START;
use crate::{
    application::{Declared, Files},
    domain::{Id, Job, Missed, Recurrence, Rhythm, Timestamp},
};

pub const DECLARED: &str = "declared.";
const PERIOD: Duration = Duration::from_secs(3);
const ADDED_AFTER: Duration = Duration::from_secs(15);
const OCCURRENCES: u32 = 20;

#[derive(Default)]
pub struct Occurrences {
    /// How many have begun.
    begun: u32,
}

/// At `ADDED_AFTER` they gain a job that never runs. No node is told to reload.
pub fn files(age: Duration) -> Files {
    let until = Some(START.plus(PERIOD * (OCCURRENCES - 1)));
    let recurrence = Recurrence {
        until,
        missed: Missed::All,
        ..Recurrence::new(START, Rhythm::every("3s", None).unwrap())
    };
    let never = Recurrence::new(Timestamp(2 * START.0), recurrence.rhythm.clone());
    let jobs = [(DECLARED, recurrence)].into_iter().chain((age >= ADDED_AFTER).then_some(("added", never)));
    let declared = |(id, recurrence)| {
        Declared::new(Job::with_options(Id::unchecked(id), START, None, Some(recurrence)).into())
    };
    Files::new([], jobs.filter_map(declared))
}

impl Occurrences {
    /// `stored` is the occurrence that the tables have the job at.
    pub fn began(&mut self, occurrence: Timestamp, stored: Timestamp) {
        assert_eq!(occurrence, stored, "an occurrence runs that is not the stored one");
        assert!(occurrence <= START.plus(PERIOD * self.begun), "an occurrence is skipped");
        self.begun += u32::from(occurrence == START.plus(PERIOD * self.begun));
    }

    pub fn check_end(&self) {
        assert_eq!(self.begun, OCCURRENCES, "occurrences that have run");
    }
}
