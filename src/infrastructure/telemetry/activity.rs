//! The last quarter of an hour's runs, kept apart for each namespace so that the dashboard shows a token its own.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::domain::{Id, Timestamp};

pub const STEP: Duration = Duration::from_secs(10);
const STEPS: i64 = 90;
/// A random choice of a step's latenesses, from which its median is taken.
const SAMPLES: usize = 63;

#[derive(Default)]
pub struct Activity(Mutex<Watched>);

#[derive(Default)]
struct Watched {
    steps: HashMap<Id, VecDeque<Step>>,
    /// Of the namespaces, so that a run is not held against every one.
    lengths: BTreeSet<usize>,
}

#[derive(Clone, Default)]
pub struct Step {
    /// Since 1970.
    number: i64,
    pub succeeded: u64,
    pub failed: u64,
    pub worst_lateness: Option<Duration>,
    first_attempts: usize,
    latenesses: Vec<Duration>,
}

impl Activity {
    /// What is known of a namespace that stays is kept.
    pub fn watch(&self, namespaces: impl IntoIterator<Item = Id>) {
        let mut watched = self.0.lock();
        let mut old = std::mem::take(&mut *watched).steps;
        for namespace in namespaces {
            watched.lengths.insert(namespace.len());
            let steps = old.remove(&namespace).unwrap_or_default();
            watched.steps.entry(namespace).or_insert(steps);
        }
    }

    pub fn record(&self, job: &str, at: Timestamp, success: bool, lateness: Option<Duration>) {
        let (Watched { steps, lengths }, number) = (&mut *self.0.lock(), step_number(at));
        for prefix in lengths.iter().filter_map(|length| job.get(..*length)) {
            let Some(steps) = steps.get_mut(prefix) else { continue };
            let place = steps.iter().rposition(|step| step.number == number).unwrap_or_else(|| {
                steps.retain(|step| step.number.abs_diff(number) < STEPS as u64);
                steps.push_back(Step { number, ..Step::default() });
                steps.len() - 1
            });
            steps[place].add(success, lateness);
        }
    }

    /// Oldest first, and up to the step that `now` lies in.
    pub fn recent(&self, namespace: &str, now: Timestamp) -> Vec<Step> {
        let (watched, last) = (self.0.lock(), step_number(now));
        let find = |number| watched.steps.get(namespace)?.iter().find(|step| step.number == number).cloned();
        (last + 1 - STEPS..=last).map(|number| find(number).unwrap_or_default()).collect()
    }
}

impl Step {
    fn add(&mut self, success: bool, lateness: Option<Duration>) {
        *(if success { &mut self.succeeded } else { &mut self.failed }) += 1;
        let Some(lateness) = lateness else { return };
        self.worst_lateness = self.worst_lateness.max(Some(lateness));
        self.first_attempts += 1;
        if self.latenesses.len() < SAMPLES {
            self.latenesses.push(lateness);
        } else if let Some(sample) = self.latenesses.get_mut(fastrand::usize(..self.first_attempts)) {
            *sample = lateness;
        }
    }
}

/// Of all the steps' runs, so a busy step weighs more than a quiet one.
pub fn median_lateness(steps: &[Step]) -> Option<Duration> {
    let mut samples: Vec<_> = (steps.iter())
        .flat_map(|step| {
            step.latenesses
                .iter()
                .map(|late| (*late, step.first_attempts as f64 / step.latenesses.len() as f64))
        })
        .collect();
    samples.sort_unstable_by_key(|(late, _)| *late);
    let mut below = steps.iter().map(|step| step.first_attempts).sum::<usize>() as f64 / 2.0;
    samples.into_iter().find_map(|(late, runs)| {
        below -= runs;
        (below < 0.0).then_some(late)
    })
}

fn step_number(time: Timestamp) -> i64 {
    time.0.div_euclid(STEP.as_nanos() as i64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typical_lateness_is_that_of_most_runs_and_not_of_most_steps() {
        let (activity, at) = (Activity::default(), |step: u32| Timestamp(0).plus(STEP * step));
        activity.watch([Id::default()]);
        (0..80).for_each(|step| activity.record("quiet", at(step), true, Some(Duration::from_micros(100))));
        (0..5000).for_each(|_| activity.record("burst", at(80), true, Some(Duration::from_millis(200))));
        assert_eq!(median_lateness(&activity.recent("", at(80))), Some(Duration::from_millis(200)));
    }
}
