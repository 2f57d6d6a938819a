//! The event loop: sockets, timers and signals on the one thread that owns the scheduler.

mod clients;
mod connection;
mod handover;
mod listener;
mod protocol;
mod sleeper;

use std::{collections::VecDeque, io};

pub use listener::Listener;
use mio::{Interest, Token};
pub use protocol::{Context, Io, Need, OUTPUT_BUFFER_BYTES, Peer, Protocol, REQUEST_BYTES, Service};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook_mio::v1_0::Signals;
pub use sleeper::Sleeper;

use self::clients::Clients;
use super::{clock::SandboxClock, mailbox::Wake};
use crate::application::{Deadline, Scheduler, ports::Event};

const SIGNALS: usize = sleeper::OWN_TOKENS - 1;
/// Tokens from here on are listeners; lower ones are connections.
const LISTENERS: usize = 1 << 31;

pub struct Reactor {
    sleeper: Sleeper,
    signals: Signals,
    caught: VecDeque<Signal>,
    listeners: Vec<Listener>,
    clients: Clients,
    sandbox_clock: Option<SandboxClock>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Signal {
    Stop,
    Reload,
}

impl Reactor {
    /// Signals are caught from here on. The connections' buffers are scaled to the memory budget.
    pub fn new(budget_bytes: u64, sandbox_clock: Option<SandboxClock>) -> io::Result<Self> {
        let sleeper = Sleeper::new()?;
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
        sleeper.registry().register(&mut signals, Token(SIGNALS), Interest::READABLE)?;
        Ok(Self {
            sleeper,
            signals,
            caught: VecDeque::new(),
            listeners: Vec::new(),
            clients: Clients::new(budget_bytes),
            sandbox_clock,
        })
    }

    pub fn wake(&self) -> Wake {
        self.sleeper.wake()
    }

    pub fn listen(&mut self, mut listener: Listener) -> io::Result<()> {
        listener.register(self.sleeper.registry(), Token(LISTENERS + self.listeners.len()))?;
        self.listeners.push(listener);
        Ok(())
    }

    /// Has every protocol look again at what a reload may have changed.
    pub fn revisit_connections(&mut self) {
        self.clients.visit_all();
    }

    /// Serves until a signal comes, or with `None` until the caller `has_news` of its own.
    pub fn run(
        &mut self,
        scheduler: &mut Scheduler,
        mut has_news: impl FnMut(&Scheduler) -> bool,
    ) -> io::Result<Option<Signal>> {
        loop {
            self.turn(scheduler);
            if !self.caught.is_empty() || has_news(scheduler) {
                return Ok(self.caught.pop_front());
            }
            self.sleep(scheduler)?;
        }
    }

    /// Serves until the attempts have ended, and then lets each connection finish.
    pub fn shut_down(&mut self, scheduler: &mut Scheduler) -> io::Result<()> {
        scheduler.drain();
        loop {
            if std::mem::take(&mut self.caught).contains(&Signal::Stop) {
                scheduler.hurry();
            }
            self.turn(scheduler);
            if scheduler.is_past_attempts() && !self.listeners.is_empty() {
                self.listeners.clear();
                self.clients.stop();
            }
            let is_done = self.listeners.is_empty() && scheduler.is_settled() && self.clients.served() == 0;
            if is_done || scheduler.is_out_of_time() {
                scheduler.report_rules();
                return Ok(());
            }
            self.sleep(scheduler)?;
        }
    }

    fn turn(&mut self, scheduler: &mut Scheduler) {
        // In a sandbox, an `ADVANCE` may be waiting for the scheduler to come to rest.
        if scheduler.turn() || self.sandbox_clock.is_some() {
            self.clients.retry_stalled();
        }
        while let Some((client, reply)) = scheduler.next_reply() {
            self.clients.reply(client, reply, scheduler);
        }
        self.clients.serve(scheduler);
        scheduler.flush();
        for listener in &mut self.listeners {
            listener.accept(self.sleeper.registry(), &mut self.clients, scheduler.monotonic());
        }
        scheduler.report(Event::Connections(self.clients.served()));
    }

    fn sleep(&mut self, scheduler: &Scheduler) -> io::Result<()> {
        let mut deadline = scheduler.deadline();
        deadline.at_once |= self.clients.any_ready();
        deadline = deadline.or(Deadline::monotonic(self.clients.next_timeout()));
        for listener in &self.listeners {
            deadline.at_once |= listener.can_accept(&self.clients);
            deadline = deadline.or(Deadline::monotonic(listener.paused_until));
        }
        let deadline = self.sandbox_clock.as_ref().map_or(deadline, |clock| clock.for_timers(deadline));
        self.sleeper.sleep(deadline, |event| match event.token().0 {
            SIGNALS => {
                let signals = self.signals.pending();
                self.caught.extend(
                    signals.map(|signal| if signal == SIGHUP { Signal::Reload } else { Signal::Stop }),
                );
            }
            token @ LISTENERS.. => self.listeners[token - LISTENERS].is_ready = true,
            _ => self.clients.note(event),
        })
    }
}
