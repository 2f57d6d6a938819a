//! Sleeping until a deadline, a socket or another thread.
//!
//! Deadlines use timerfds, because poll's own timeout rounds up to a millisecond and does not
//! follow the wall clock.

use std::{
    io,
    os::fd::{AsRawFd, OwnedFd},
    time::Duration,
};

use mio::{Events, Interest, Poll, Registry, Token, Waker, event::Event, unix::SourceFd};
use rustix::{
    io::Errno,
    time::{
        Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
        timerfd_settime,
    },
};

use crate::{
    application::Deadline,
    infrastructure::{mailbox::Wake, spin::Spin},
};

/// How long the loop stays awake for a batch under way: enough for a fast disk, and little beside a slow one.
const SPIN_FOR_SYNC: Duration = Duration::from_micros(400);
/// The owner may use every token below this one.
pub const OWN_TOKENS: usize = usize::MAX - 2;
const WAKER: Token = Token(OWN_TOKENS);
const WALL: Token = Token(OWN_TOKENS + 1);
const MONOTONIC: Token = Token(OWN_TOKENS + 2);

pub struct Sleeper {
    poll: Poll,
    events: Events,
    wake: Wake,
    spin: Spin,
    wall: Timer,
    monotonic: Timer,
}

struct Timer {
    fd: OwnedFd,
    flags: TimerfdTimerFlags,
    armed: Option<Duration>,
}

impl Sleeper {
    pub fn new() -> io::Result<Self> {
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), WAKER)?;
        let absolute = TimerfdTimerFlags::ABSTIME;
        Ok(Self {
            events: Events::with_capacity(1024),
            wake: Wake::new(move || waker.wake().expect("an eventfd takes every write")),
            spin: Spin::default(),
            wall: Timer::new(
                &poll,
                WALL,
                TimerfdClockId::Realtime,
                absolute | TimerfdTimerFlags::CANCEL_ON_SET,
            )?,
            monotonic: Timer::new(&poll, MONOTONIC, TimerfdClockId::Monotonic, absolute)?,
            poll,
        })
    }

    pub fn wake(&self) -> Wake {
        self.wake.clone()
    }

    pub fn registry(&self) -> &Registry {
        self.poll.registry()
    }

    /// Gives `handle` the events of the owner's tokens.
    pub fn sleep(&mut self, deadline: Deadline, mut handle: impl FnMut(&Event)) -> io::Result<()> {
        if !deadline.at_once {
            self.wall.set(deadline.wall.map(|time| Duration::from_nanos(time.0.max(0) as u64)))?;
            self.monotonic.set(deadline.monotonic)?;
        }
        let mut poll = |timeout| match self.poll.poll(&mut self.events, timeout) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(true),
            result => result.map(|()| !self.events.is_empty()),
        };
        let look = || poll(Some(Duration::ZERO)).map(|has_news| has_news.then_some(true)).transpose();
        let spins = deadline.awaits_storage && !deadline.at_once;
        let seen = spins.then(|| self.spin.wait(SPIN_FOR_SYNC, look)).flatten();
        seen.unwrap_or_else(|| poll(deadline.at_once.then_some(Duration::ZERO)))?;
        for event in &self.events {
            match event.token() {
                WAKER => self.wake.rearm(),
                WALL => self.wall.rang(),
                MONOTONIC => self.monotonic.rang(),
                _ => handle(event),
            }
        }
        Ok(())
    }
}

impl Timer {
    fn new(poll: &Poll, token: Token, clock: TimerfdClockId, flags: TimerfdTimerFlags) -> io::Result<Self> {
        let fd = timerfd_create(clock, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
        poll.registry().register(&mut SourceFd(&fd.as_raw_fd()), token, Interest::READABLE)?;
        Ok(Self { fd, flags, armed: None })
    }

    fn set(&mut self, at: Option<Duration>) -> io::Result<()> {
        if at == self.armed {
            return Ok(());
        }
        // Zero disarms a timer, so the earliest time that it can be set to is one nanosecond.
        let value = at.map_or(Duration::ZERO, |at| at.max(Duration::from_nanos(1)));
        let it_value = value.try_into().unwrap_or(Timespec { tv_sec: i64::MAX, tv_nsec: 0 });
        match timerfd_settime(
            &self.fd,
            self.flags,
            &Itimerspec { it_interval: Timespec::default(), it_value },
        ) {
            // The clock was set meanwhile. The timer is armed all the same.
            Ok(_) | Err(Errno::CANCELED) => self.armed = at,
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    fn rang(&mut self) {
        // It expired or the clock was set; either way the next turn looks at the time.
        let _ = rustix::io::read(&self.fd, &mut [0; 8]);
        self.armed = None;
    }
}
