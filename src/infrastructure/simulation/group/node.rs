//! One life of a daemon in the group: the real scheduler and member, with their threads turned into steps.

use std::{
    collections::VecDeque,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, mpsc},
    task::{Context, Waker},
};

use super::{database::Way, declared};
use crate::{
    application::{
        Schedule, Scheduler, Settings,
        ports::{Attempt, Event, Finished, Outcome, Ports, Runner, Telemetry, Trace},
    },
    domain::{Id, Rule},
    infrastructure::{
        mailbox::Wake,
        postgres::group::{Member, Seat, Terms},
    },
};

type FirstResult = mpsc::Receiver<Result<(), String>>;

pub struct Node {
    pub address: String,
    pub way: Way,
    pub runs: Runs,
    /// From the member's first try for the lease until the shutdown.
    pub scheduler: Option<Scheduler>,
    starting: Option<(Seat, Settings, FirstResult)>,
    /// `None` once it has ended.
    member: Option<Pin<Box<dyn Future<Output = ()>>>>,
}

#[derive(Clone, Default)]
pub struct Runs(Arc<Mutex<Attempts>>);

#[derive(Default)]
pub struct Attempts {
    /// Handed to the runner, which has not looked at them yet.
    pub waiting: VecDeque<Attempt>,
    pub finished: VecDeque<Finished>,
}

impl Node {
    pub fn start(way: Way, terms: Terms, settings: Settings) -> Self {
        let (address, (first_try, first_result)) = (terms.address.clone(), mpsc::channel());
        let (member, seat) =
            Member::new(way.clone(), way.clock.clone(), terms, settings.clone(), Wake::new(|| {}), first_try);
        let (starting, member) = (Some((seat, settings, first_result)), Some(Box::pin(member.run()) as _));
        Self { address, way, runs: Runs::default(), scheduler: None, starting, member }
    }

    /// One step of the member's thread.
    pub fn poll_member(&mut self) {
        self.member
            .take_if(|member| member.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready());
        if let Some((seat, settings, _)) =
            self.starting.take_if(|(.., first_result)| first_result.try_recv().is_ok())
        {
            let ports = Ports {
                clock: Box::new(self.way.clock.clone()),
                persistence: Box::new(seat),
                runner: Box::new(self.runs.clone()),
                telemetry: Box::new(self.runs.clone()),
                memory: None,
            };
            self.scheduler = Some(Scheduler::new(Schedule::default(), ports, settings));
            self.read_files();
        } else if self.scheduler.as_ref().is_some_and(Scheduler::awaits_files) {
            self.read_files();
        }
    }

    pub fn leads(&self) -> bool {
        self.scheduler.as_ref().is_some_and(|scheduler| scheduler.reads().stats().leads)
    }

    /// The member goes on until it has handed the lease over.
    pub fn shut_down(&mut self) {
        (self.scheduler, self.starting, self.runs) = Default::default();
    }

    pub fn has_ended(&self) -> bool {
        self.member.is_none()
    }

    fn read_files(&mut self) {
        let files = declared::files(self.way.database.borrow().time.now());
        self.scheduler.as_mut().expect("it has started").set_files(files);
    }
}

impl Runs {
    pub fn lock(&self) -> MutexGuard<'_, Attempts> {
        self.0.lock().unwrap()
    }
}

impl Runner for Runs {
    fn start(&mut self, attempt: Attempt) {
        self.lock().waiting.push_back(attempt);
    }

    fn stop(&mut self, job: &Id, _: &Rule) -> bool {
        let Attempts { waiting, finished } = &mut *self.lock();
        let attempt =
            waiting.iter().position(|attempt| attempt.job == *job).and_then(|index| waiting.remove(index));
        finished.extend(attempt.map(|attempt| Finished { attempt, outcome: Outcome::failure("stopped") }));
        true
    }

    fn poll(&mut self) -> Option<Finished> {
        self.lock().finished.pop_front()
    }
}

impl Telemetry for Runs {
    fn record(&mut self, _: Event<'_>) {}

    fn new_trace(&mut self) -> Option<Trace> {
        None
    }
}
