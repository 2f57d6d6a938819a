//! One machine of a group: the real member, with its thread turned into steps.

use std::{
    cell::{Cell, RefCell},
    pin::Pin,
    rc::Rc,
    sync::mpsc::{Receiver, channel},
    task::{Context, Waker},
    time::Duration,
};

use fastrand::Rng;

use super::{
    Host,
    database::{Connection, Database, Weather},
};
use crate::{
    application::{
        Schedule, Settings,
        ports::{Addresses, Persistence},
    },
    infrastructure::{
        mailbox::Wake,
        postgres::group::{Member, Seat, Terms},
    },
    simulation::{model::State, ports::Outside, tally::count},
};

pub struct MemberHost {
    database: Rc<RefCell<Database>>,
    address: String,
    weather: Rc<Cell<Weather>>,
    /// In the database's time: the end of bad weather, and of a freeze.
    clears_at: Duration,
    thaws_at: Duration,
    /// Until the member's first try for the lease has ended.
    starting: Option<(Seat, Receiver<Result<(), String>>)>,
    /// `None` once it has ended. After a shutdown it goes on until it has handed the lease over.
    member: Option<Pin<Box<dyn Future<Output = ()>>>>,
}

impl MemberHost {
    pub fn new(database: &Rc<RefCell<Database>>) -> Self {
        Self {
            database: Rc::clone(database),
            address: String::new(),
            weather: Rc::default(),
            clears_at: Duration::ZERO,
            thaws_at: Duration::ZERO,
            starting: None,
            member: None,
        }
    }
}

impl Host for MemberHost {
    fn boot(&mut self, outside: &Outside, settings: &Settings, wake: Wake, rng: &mut Rng) {
        let (seed, (first_try, first_result)) = (rng.u64(..), channel());
        self.address = format!("node {seed}");
        let addresses = Addresses { line: self.address.clone(), http: None };
        let terms = Terms { addresses, lease: self.database.borrow().lease, seed };
        let link = Connection {
            database: Rc::clone(&self.database),
            weather: Rc::clone(&self.weather),
            outside: outside.clone(),
        };
        let (member, seat) = Member::new(link, outside.clone(), terms, settings.clone(), wake, first_try);
        self.starting = Some((seat, first_result));
        self.member = Some(Box::pin(member.run()));
    }

    fn take_store(&mut self) -> Option<(Box<dyn Persistence>, Schedule)> {
        let (seat, _) = self.starting.take_if(|(_, first_result)| first_result.try_recv().is_ok())?;
        Some((Box::new(seat), Schedule::default()))
    }

    fn work(&mut self, _: &mut Rng) -> bool {
        if self.clears_at <= self.database.borrow().now {
            self.weather.set(Weather::Fine);
        }
        let mut context = Context::from_waker(Waker::noop());
        self.member.take_if(|member| member.as_mut().poll(&mut context).is_ready());
        false
    }

    fn go_wrong(&mut self, rng: &mut Rng) {
        use Weather::{BlackHole, Cut, Doubtful, Misrouted, Refusing, Slow};
        let database = &mut *self.database.borrow_mut();
        let until = database.now + database.lease.mul_f64(2.5 * rng.f64());
        match rng.usize(..10) {
            kind @ 0..7 => {
                self.weather.set([Slow, Cut, BlackHole, Doubtful, Doubtful, Refusing, Misrouted][kind]);
                self.clears_at = until;
            }
            7 | 8 => {
                self.thaws_at = until;
                count("freeze");
            }
            _ => database.tables.stale_copy = (database.tables.fence, database.tables.state.clone()),
        }
    }

    fn calm_down(&mut self, is_slow: bool) {
        self.weather.set(if is_slow { Weather::Slow } else { Weather::Fine });
        self.clears_at = Duration::MAX;
        self.thaws_at = Duration::ZERO;
    }

    fn has_ended(&self) -> bool {
        self.member.is_none()
    }

    fn is_frozen(&self) -> bool {
        self.database.borrow().now < self.thaws_at
    }

    fn contents(&self) -> Option<State> {
        Some(self.database.borrow().tables.state.clone())
    }

    fn has_lease(&self) -> bool {
        let Database { tables, now, .. } = &*self.database.borrow();
        tables.address == self.address && *now < tables.expires_at
    }
}
