//! Logfiles of the Zig ztick, which the first start converts.

use fastrand::Rng;

use super::disk;
use crate::{
    application::Record,
    domain::{Id, Job, Rule, Status, Timestamp},
    simulation::{model::State, workload},
};

#[derive(Default)]
pub struct ZigFiles {
    pub files: Vec<(&'static str, Vec<u8>)>,
    /// What they hold, until a start has converted them.
    unconverted: Option<State>,
}

impl ZigFiles {
    pub fn new(rng: &mut Rng, now: Timestamp) -> Self {
        let (mut files, mut state) = (Vec::new(), State::default());
        for name in ["log.compressed", "log.to_compress", "log"] {
            let ids = rng.choose_multiple(workload::JOBS, 2).into_iter().map(Id::unchecked);
            let jobs: Vec<_> = ids.map(|id| Job::planned(id, workload::time(rng, now))).collect();
            let rule = (name == "log").then(|| workload::plain_rule(rng, Id::unchecked(workload::RULES[0])));
            if rng.u8(..4) > 0 {
                files.push((name, encode(&jobs, rule.as_ref())));
                let rule = rule.map(|rule| Record::PutRule(rule.into()));
                jobs.into_iter().map(Record::PutJob).chain(rule).for_each(|record| state.apply(&record));
            }
        }
        Self { files, unconverted: Some(state) }
    }

    /// After each start. Jobs that were due at the conversion may have failed in it.
    pub fn expect_converted(&mut self, mut loaded: State, disk: &disk::State, now: Timestamp) {
        for (name, bytes) in &self.files {
            assert_eq!(disk.contents(&format!("{name}.v0")), Some(&bytes[..]), "the copy of {name}");
        }
        let Some(expected) = self.unconverted.take() else { return };
        for job in loaded.jobs.values_mut().filter(|job| job.status == Status::Failed && job.time <= now) {
            *job = Job::planned(job.id.clone(), job.time);
        }
        assert_eq!(loaded, expected, "the Zig ztick's files are not converted whole");
    }
}

fn encode(jobs: &[Job], shell_rule: Option<&Rule>) -> Vec<u8> {
    let text = |text: &str| [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat();
    let jobs = jobs.iter().map(|job| [&[0], &*text(&job.id), &job.time.0.to_be_bytes(), &[0]].concat());
    let rule = shell_rule.map(|rule| {
        [&[1], &*text(&rule.id), &text(&rule.pattern), &[0], &text(rule.target.arguments().next().unwrap())]
            .concat()
    });
    jobs.chain(rule).flat_map(|entry| [&(entry.len() as u32).to_be_bytes(), &*entry].concat()).collect()
}
