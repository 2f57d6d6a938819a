//! One recurring job: how it is declared, and which of its occurrences may run next.

use std::time::Duration;

use fastrand::Rng;

use super::super::Tally;
use crate::{
    application::{
        Command, JobAction,
        ports::{Attempt, Finished},
    },
    domain::{Id, Job, JobInput, Missed, NewJob, Payload, Recurrence, Status, Timestamp},
};

/// With the milliseconds between their occurrences.
const RHYTHMS: [(&str, &str, u64); 3] =
    [("every", "400ms", 400), ("every", "0.7s", 700), ("cron", "* * * * * *", 1000)];
const FRAME: Duration = Duration::from_millis(200);

pub struct Beat {
    pub id: Id,
    missed: Missed,
    has_jitter: bool,
    /// As last declared: a place in `RHYTHMS`, and the payload.
    wanted: Option<(usize, u32)>,
    is_out_of_files: bool,
    /// Storage is known to have that.
    is_stored: bool,
    /// Since that was last known, it has had a new rhythm, or has left the files.
    may_begin_anew: bool,
    may_have_left: bool,
    /// `None` while a request leaves it open.
    is_paused: Option<bool>,
    shown: Option<Job>,
    /// The last attempt since it began anew.
    last: Option<Last>,
}

#[derive(Debug)]
struct Last {
    attempt: Attempt,
    /// When it ended, and whether that was the end of its run.
    end: Option<(Timestamp, bool)>,
    has_crashed: bool,
    /// A client has seen that it keeps to its occurrence.
    is_marked: bool,
}

impl Beat {
    pub fn new(index: usize, rng: &mut Rng) -> Self {
        Self {
            id: Id::unchecked(&format!("job.{index}.{}", rng.u16(..))),
            missed: Missed::ALL[rng.usize(..3)],
            has_jitter: rng.u8(..3) == 0,
            wanted: None,
            is_out_of_files: false,
            is_stored: true,
            may_begin_anew: false,
            may_have_left: false,
            is_paused: Some(false),
            shown: None,
            last: None,
        }
    }

    /// As it was last declared.
    pub fn job(&self, now: Timestamp) -> NewJob {
        let (rhythm, payload) = self.wanted.unwrap();
        let (mut input, (name, text, _)) = (JobInput::default(), RHYTHMS[rhythm]);
        input.set(name, text).unwrap();
        (input.missed, input.jitter) =
            (Some(self.missed.name().into()), self.has_jitter.then(|| "1m".into()));
        let payload = Some(Payload::unchecked(&payload.to_string()));
        input.job(self.id.clone(), now, payload, now).unwrap()
    }

    /// Mostly as it was.
    pub fn edit(&mut self, rng: &mut Rng, now: Timestamp) -> NewJob {
        let (old, mut new) = (self.wanted, self.wanted.unwrap_or((rng.usize(..3), 0)));
        match rng.u8(..30) {
            0 => new.0 = rng.usize(..3),
            1..10 => new.1 += 1,
            _ => {}
        }
        self.may_begin_anew |= old.is_none_or(|old| old.0 != new.0);
        (self.wanted, self.is_stored) = (Some(new), self.is_stored && old == Some(new));
        self.job(now)
    }

    pub fn edit_in_file(&mut self, rng: &mut Rng, now: Timestamp) -> Option<NewJob> {
        let leaves = rng.u8(..if self.is_out_of_files { 2 } else { 20 }) == 0;
        self.is_stored &= leaves == self.is_out_of_files;
        self.is_out_of_files = leaves;
        self.may_have_left |= leaves;
        (!leaves).then(|| self.edit(rng, now))
    }

    pub fn ask_pause(&mut self, is_paused: bool) -> Command {
        self.is_paused.take_if(|known| *known != is_paused);
        if is_paused {
            Command::Job(JobAction::Pause, self.id.clone())
        } else {
            Command::Job(JobAction::Resume, self.id.clone())
        }
    }

    pub fn pause_is_stored(&mut self, is_paused: bool) {
        self.is_paused = Some(is_paused);
    }

    pub fn is_stored(&mut self) {
        self.is_stored = true;
    }

    /// It is declared, and has been for good since it was last seen.
    pub fn is_there(&self) -> bool {
        self.shown.is_some() && !self.may_have_left
    }

    pub fn observe(&mut self, found: Option<&Job>, now: Timestamp, may_trim: bool, tally: &mut Tally) {
        let (id, before) = (&self.id, std::mem::replace(&mut self.shown, found.cloned()));
        if self.is_stored && self.is_out_of_files {
            assert!(found.is_none_or(has_left), "in no file, and not cancelled: {found:?}");
        } else if self.is_stored {
            let terms = |job: &Job| (period(job), job.view().payload().cloned(), has_left(job));
            assert_eq!(
                found.map(terms),
                self.wanted.map(|_| terms(&self.job(now).job)),
                "not as declared: {id} is {found:?}, for {:?}",
                self.wanted
            );
        }
        if let Some(found) = found {
            assert!(
                self.is_paused.is_none_or(|it| it == found.view().is_paused()),
                "a pause is lost or made up: {id}"
            );
        }
        match (before, found) {
            (Some(before), None) => {
                assert!(has_left(&before), "gone without a cause: {id}");
                self.last = None;
                self.is_paused = None;
                tally.count("dropped after leaving the files");
            }
            (Some(before), Some(found)) => {
                assert!(self.may_have_left || !has_left(found), "cancelled without a cause: {id}");
                if has_left(&before) != has_left(found) {
                    tally.count(if has_left(found) { "left the files" } else { "returned to the files" });
                }
                let history = |job: &Job| job.detail.as_ref().unwrap().history.len();
                assert!(history(&before) <= history(found) || may_trim, "history is lost: {id}");
                let rhythm = |job: &Job| (recurrence(job).start, period(job));
                if rhythm(&before) == rhythm(found) {
                    self.follow(&before, found, now, tally);
                } else {
                    assert!(self.may_begin_anew, "its rhythm has begun anew: {id}");
                    self.last = None;
                    tally.count("new rhythm");
                }
            }
            (None, _) => {}
        }
        if self.is_stored {
            self.may_begin_anew &= self.is_out_of_files;
            self.may_have_left = self.is_out_of_files;
        }
    }

    /// Each occurrence that it has left behind was run, or was one to leave out.
    fn follow(&mut self, before: &Job, found: &Job, now: Timestamp, tally: &mut Tally) {
        let (id, mut next) = (&self.id, before.time);
        let is_held = |job: &Job| !job.view().may_catch_up();
        if let Some(last) = &mut self.last {
            let has_ended = last.end.is_some_and(|(_, is_for_good)| is_for_good);
            if last.attempt.execution == next && found.time > next && has_ended {
                next = next.plus(period(found));
            } else if last.attempt.execution == next && is_held(before) && !self.may_begin_anew {
                assert_eq!(found.time, next, "an occurrence that has begun is left behind: {id}");
            }
            last.is_marked |= last.attempt.execution == found.time && is_held(found);
            // What it had caught up with was not stored.
            assert!(
                found.time >= before.time || last.has_crashed || self.may_begin_anew,
                "back in time: {id}"
            );
        }
        if found.time <= next || self.may_begin_anew {
            return;
        }
        let end = self.last.as_ref().and_then(|last| last.end).map(|(at, _)| at);
        let left_out = found.time.minus(period(found));
        assert_ne!(self.missed, Missed::All, "{id} has skipped {next}");
        if self.missed == Missed::Skip && end.is_some_and(|end| due(found, left_out) <= end) {
            tally.count("skipped");
        } else {
            assert!(
                due(found, found.time) <= now,
                "{id} has skipped {left_out}: it is {now}, and {found:?} follows {before:?} and {:?}",
                self.last
            );
            tally.count("collapsed");
        }
    }

    pub fn started(&mut self, attempt: &Attempt, now: Timestamp, tally: &mut Tally) {
        let (id, job) = (&self.id, self.shown.as_ref().expect("a job runs that no client sees"));
        assert_eq!((job.status, job.time), (Status::Triggered, attempt.execution), "{id}");
        assert!(!self.is_out_of_files, "started while in no file: {id}");
        assert!(!job.view().is_paused(), "started while paused: {id}");
        assert!(due(job, attempt.execution) <= now, "started early: {id}");
        let is_behind = due(job, attempt.execution.plus(period(job))) <= now;
        let repeated = self.last.as_ref().filter(|last| last.attempt.execution == attempt.execution);
        match repeated {
            Some(last) if last.has_crashed => tally.count("made again after a crash"),
            Some(last) if last.end.is_some_and(|(_, is_for_good)| !is_for_good) => tally.count("retry"),
            Some(_) => assert!(self.may_begin_anew, "an occurrence is repeated: {id}"),
            None if self.missed == Missed::All => tally.count(if is_behind { "made up" } else { "in time" }),
            None => assert!(
                !is_behind || !job.view().may_catch_up(),
                "started for an occurrence that is not the latest: {id}"
            ),
        }
        if self.missed == Missed::Skip && repeated.is_none() && !self.may_begin_anew {
            let end = self.last.as_ref().filter(|last| !last.has_crashed).and_then(|last| last.end);
            assert!(
                end.is_none_or(|(at, is_for_good)| !is_for_good || at <= due(job, attempt.execution)),
                "started for an occurrence that came during its last run: {id}"
            );
        }
        // Its run id rests on the payload.
        match repeated.filter(|last| last.is_marked && !self.may_begin_anew) {
            Some(last) => {
                assert_eq!(last.attempt.payload, attempt.payload, "a run has changed its payload: {id}")
            }
            None if repeated.is_none() && job.view().may_catch_up() => {
                assert_eq!(
                    job.view().payload(),
                    attempt.payload.as_ref(),
                    "a new run with an old payload: {id}"
                );
            }
            None => {}
        }
        if attempt.payload.as_ref() != job.view().payload() {
            tally.count("run with an earlier payload");
        }
        if due(job, attempt.execution) > attempt.execution {
            tally.count("run with jitter");
        }
        let is_marked = !job.view().may_catch_up();
        self.last = Some(Last { attempt: attempt.clone(), end: None, has_crashed: false, is_marked });
    }

    pub fn ended(&mut self, Finished { attempt, outcome }: &Finished, now: Timestamp) {
        if let Some(last) = self.last.as_mut().filter(|last| last.attempt.started == attempt.started) {
            last.end = Some((now, outcome.is_success() || attempt.number > attempt.rule.options.retries));
        }
    }

    pub fn crashed(&mut self) {
        self.last.iter_mut().for_each(|last| last.has_crashed = true);
    }

    /// While storage has nothing to do.
    pub fn expect_start_stored(&self) {
        let running = self.last.as_ref().filter(|last| last.end.is_none() && !last.has_crashed);
        assert!(
            running.is_none_or(|last| last.is_marked) || self.may_begin_anew,
            "a start is not stored: {}",
            self.id
        );
    }

    /// Even a backoff of an hour has ended with each next occurrence.
    pub fn expect_on_time(&self, now: Timestamp) {
        if let Some(job) = self.shown.as_ref().filter(|job| !job.view().is_paused() && !has_left(job)) {
            assert!(now <= job.view().due().plus(FRAME), "overdue: {job:?}");
            assert!(job.view().due() <= now.plus(2 * period(job)), "silenced: {job:?}");
        }
    }
}

fn has_left(job: &Job) -> bool {
    job.status == Status::Failed && job.view().error().is_some_and(|error| error.contains("in no file"))
}

fn recurrence(job: &Job) -> &Recurrence {
    job.view().recurrence().expect("it has lost its recurrence")
}

fn period(job: &Job) -> Duration {
    let (_, text) = recurrence(job).options().next().unwrap();
    Duration::from_millis(RHYTHMS.into_iter().find(|(_, known, _)| *known == text).unwrap().2)
}

fn due(job: &Job, occurrence: Timestamp) -> Timestamp {
    let due = recurrence(job).due(&job.id, occurrence);
    assert!((occurrence..occurrence.plus(period(job))).contains(&due), "jitter passes the next occurrence");
    due
}
