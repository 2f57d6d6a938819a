//! A job that every node's files declare, with `missed=all`: whoever leads, each occurrence runs, and in order.

use std::time::Duration;

use super::clock::START;
use crate::{
    application::{Declared, Files},
    domain::{Id, Job, Missed, Recurrence, Rhythm, Timestamp},
};

pub const DECLARED: &str = "declared.";
const PERIOD: Duration = Duration::from_secs(3);
const OCCURRENCES: u32 = 20;

#[derive(Default)]
pub struct Occurrences {
    /// How many have begun.
    begun: u32,
}

pub fn files() -> Files {
    let until = Some(START.plus(PERIOD * (OCCURRENCES - 1)));
    let recurrence = Recurrence {
        until,
        missed: Missed::All,
        ..Recurrence::new(START, Rhythm::every("3s", None).unwrap())
    };
    Files::new(
        [],
        Declared::new(Job::with_options(Id::unchecked(DECLARED), START, None, Some(recurrence)).into()),
    )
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
