//! Three nodes on one database: who moves next, what goes wrong, and that two never act at once.

mod clock;
mod database;
mod declared;
mod ledger;
mod node;
mod puller;

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    ops::Range,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use fastrand::Rng;

use self::{
    database::{Database, Tables, Way, Weather},
    ledger::Ledger,
    node::Node,
    puller::{PULLED, Puller},
};
use super::Tally;
use crate::{
    application::{
        Admission, Arrival, Bounds, Caller, ClientId, Command, Record, Settings,
        ports::{Finished, Outcome},
    },
    domain::{Id, Rule, Scope, Target},
    infrastructure::postgres::group::Terms,
};

pub const USUAL_SEEDS: Range<u64> = 0..200;
pub const EXPECTED: &[&str] = &[
    "acknowledged",
    "unavailable",
    "standby",
    "outcome_unknown",
    "batch fenced out",
    "batch in doubt",
    "batch refused",
    "load from a stale copy",
    "new leader",
    "run",
    "cancelled",
    "written after a call",
    "claimed",
    "reported",
    "reported to another node",
    "run withdrawn",
    "freeze",
    "crash",
    "shutdown",
];

const STEPS: u32 = 2000;
/// The longest step is the lease divided by this, so a lease lasts about twice as many.
const STEPS_PER_LEASE: u32 = 30;

pub fn run(seed: u64) -> Tally {
    let mut world = World::new(Rng::with_seed(seed));
    for _ in 0..STEPS {
        match world.rng.u8(..100) {
            0..2 => world.go_wrong(),
            2..14 => world.ask_someone(),
            14..20 => world.ledger.transact(&mut world.database.borrow_mut().tables, &mut world.rng),
            _ => {}
        }
        world.step();
    }
    world.expect_writes(Weather::Slow);
    world.expect_writes(Weather::Fine);
    world.expect_all_done();
    std::mem::take(&mut world.database.borrow_mut().tally)
}

struct World {
    rng: Rng,
    database: Rc<RefCell<Database>>,
    machines: Vec<Machine>,
    ledger: Ledger,
    puller: Puller,
    /// The address of the last node that led.
    leader: String,
    /// Since the last refusal.
    acknowledged: u32,
}

struct Machine {
    node: Node,
    /// In the database's time: the end of a freeze, and of bad weather.
    thaws_at: Duration,
    clears_at: Duration,
    /// Each with its arrival, once the node has received it.
    unsent: VecDeque<(Command, Option<Arrival>)>,
    unanswered: VecDeque<Command>,
    /// What the scheduler has handed back of the first one that is unsent.
    held: Option<Command>,
}

impl World {
    fn new(mut rng: Rng) -> Self {
        let rule = |pattern: &str, delivery| {
            let target = Target::from_arguments("direct", ["true"].into_iter().collect()).unwrap();
            let mut rule = Rule::new(Id::unchecked(pattern), Id::unchecked(pattern), target);
            rule.options.set("delivery", delivery).unwrap();
            if pattern == "due." {
                rule.options.set("on_success", super::workload::FOLLOW_UP).unwrap();
            }
            Record::PutRule(Arc::new(rule))
        };
        let pulled = Rule::new(Id::unchecked(PULLED), Id::unchecked(PULLED), Target::Worker);
        let records = vec![
            rule("due.", "at_least_once"),
            rule("once.", "at_most_once"),
            rule(declared::DECLARED, "at_least_once"),
            Record::PutRule(Arc::new(pulled)),
        ];
        let tables = Tables { stale_copy: (Default::default(), records.len()), records, ..Tables::default() };
        let database =
            Rc::new(RefCell::new(Database::new(tables, Duration::from_secs(rng.u64(1..6)), rng.fork())));
        let (machines, ledger, puller, leader, acknowledged) = Default::default();
        let mut world = Self { rng, database, machines, ledger, puller, leader, acknowledged };
        world.machines = (0..3).map(|_| world.boot()).collect();
        world
    }

    fn boot(&mut self) -> Machine {
        let (database, rng) = (self.database.borrow(), &mut self.rng);
        let (weather, clock) = (Rc::new(Cell::new(Weather::Fine)), database.time.node_clock(rng));
        let seed = rng.u64(..);
        let terms = Terms { address: format!("node {seed}"), lease: database.lease, seed };
        let settings = Settings {
            bounds: Bounds::at_most(rng.usize(1..20)),
            token_key: seed.into(),
            rule_wait: Duration::from_secs(1),
            ..Settings::default()
        };
        let node = Node::start(Way { database: Rc::clone(&self.database), weather, clock }, terms, settings);
        let (thaws_at, clears_at, unsent, unanswered, held) = Default::default();
        Machine { node, thaws_at, clears_at, unsent, unanswered, held }
    }

    /// The leader, more often than not.
    fn pick(&mut self) -> usize {
        let leader = self.machines.iter().position(|machine| machine.node.address == self.leader);
        leader.filter(|_| self.rng.u8(..3) > 0).unwrap_or_else(|| self.rng.usize(..3))
    }

    fn go_wrong(&mut self) {
        use Weather::{BlackHole, Cut, Doubtful, Misrouted, Refusing, Slow};
        let index = self.pick();
        let until =
            self.database.borrow().time.now() + self.database.borrow().lease.mul_f64(2.5 * self.rng.f64());
        match self.rng.usize(..12) {
            kind @ 0..7 => {
                self.machines[index]
                    .node
                    .way
                    .weather
                    .set([Slow, Cut, BlackHole, Doubtful, Doubtful, Refusing, Misrouted][kind]);
                self.machines[index].clears_at = until;
            }
            7 | 8 => {
                self.machines[index].thaws_at = until;
                self.count("freeze");
            }
            9 => {
                self.machines[index] = self.boot();
                self.count("crash");
            }
            10 => {
                self.machines[index].node.shut_down();
                self.count("shutdown");
            }
            _ => {
                let tables = &mut self.database.borrow_mut().tables;
                tables.stale_copy = (tables.fence, tables.records.len());
            }
        }
    }

    fn ask_someone(&mut self) {
        let index = self.pick();
        let command = match self.rng.u8(..9) {
            0..3 => self.puller.next_command(&mut self.rng),
            3 => self.ledger.command_after_call(&mut self.database.borrow_mut().tables, &mut self.rng),
            _ => self.ledger.next_command(&mut self.rng),
        };
        self.machines[index].unsent.push_back((command, None));
    }

    fn step(&mut self) {
        let now = {
            let database = &mut *self.database.borrow_mut();
            database.time.pass((database.lease / STEPS_PER_LEASE).mul_f64(self.rng.f64()));
            database.commit_what_is_due();
            self.ledger.follow(&database.tables);
            database.time.now()
        };
        for index in 0..self.machines.len() {
            let machine = &mut self.machines[index];
            if machine.clears_at <= now {
                machine.node.way.weather.set(Weather::Fine);
            }
            if machine.node.has_ended() {
                self.machines[index] = self.boot();
            } else if machine.thaws_at <= now {
                // Its threads take their steps in any order, and one may be left out.
                for _ in 0..5 {
                    match self.rng.u8(..5) {
                        0 | 1 => self.machines[index].node.poll_member(),
                        2 | 3 => self.turn(index),
                        _ => self.begin_a_run(index),
                    }
                }
            }
            self.check_leadership(index);
        }
    }

    /// As the reactor does it.
    fn turn(&mut self, index: usize) {
        let Machine {
            node: Node { scheduler: Some(scheduler), address, .. }, unsent, unanswered, held, ..
        } = &mut self.machines[index]
        else {
            return;
        };
        scheduler.turn();
        let mut replies: Vec<_> = std::iter::from_fn(|| scheduler.next_reply())
            .map(|(_, reply)| (unanswered.pop_front().expect("a reply to no request"), reply))
            .collect();
        unsent.iter_mut().for_each(|(_, arrival)| _ = arrival.get_or_insert(scheduler.arrival()));
        while let Some((command, Some(arrival))) = unsent.front() {
            let caller = Caller {
                arrival: *arrival,
                client: ClientId(0),
                behind: matches!(command, Command::Claim(_)) && !unanswered.is_empty(),
                scope: &Scope::default(),
            };
            match scheduler.request(caller, held.take().unwrap_or_else(|| command.clone())) {
                Admission::Now(reply) => {
                    replies.extend(unsent.pop_front().map(|(command, _)| (command, reply)))
                }
                Admission::Later => unanswered.extend(unsent.pop_front().map(|(command, _)| command)),
                Admission::Busy(rest) => {
                    *held = Some(rest);
                    break;
                }
            }
        }
        scheduler.flush();
        let address = address.clone();
        for (command, reply) in replies {
            if matches!(command, Command::Claim(_) | Command::UpdateClaims(_)) {
                let name = self.puller.answered(&command, &reply, &address, &self.ledger);
                self.count(name);
                continue;
            }
            self.acknowledged = if reply.is_success() { self.acknowledged + 1 } else { 0 };
            let name = self.ledger.answered(command, &reply);
            self.count(name);
        }
    }

    fn begin_a_run(&mut self, index: usize) {
        let node = &self.machines[index].node;
        let Some(attempt) = node.runs.lock().waiting.pop_front() else { return };
        let outcome = if attempt.may_begin() {
            self.expect_lease(node, "a run begins");
            self.ledger.began(&attempt.job, attempt.execution);
            Outcome::default()
        } else {
            Outcome::withdrawn()
        };
        self.count(if outcome.is_withdrawn() { "run withdrawn" } else { "run" });
        node.runs.lock().finished.push_back(Finished { attempt, outcome });
    }

    /// A frozen node counts too, since it may thaw at any moment.
    fn check_leadership(&mut self, index: usize) {
        let node = &self.machines[index].node;
        let Some(scheduler) = node.scheduler.as_ref().filter(|_| node.leads()) else { return };
        self.expect_lease(node, "a node leads");
        if self.leader != node.address {
            self.count("new leader");
        }
        if self.leader != node.address || self.rng.u8(..30) == 0 {
            self.ledger.check_leader(scheduler);
        }
        self.leader.clone_from(&node.address);
    }

    /// Only one node can meet this at a time.
    fn expect_lease(&self, node: &Node, what: &str) {
        let Database { tables, time, .. } = &*self.database.borrow();
        assert!(tables.address == node.address && time.now() < tables.expires_at, "{what} without the lease");
    }

    /// In this weather, and with no other faults, a leader soon takes one write after another, and its lease never lapses.
    fn expect_writes(&mut self, weather: Weather) {
        self.acknowledged = 0;
        for _ in 0..120 * STEPS_PER_LEASE {
            for machine in &mut self.machines {
                machine.node.way.weather.set(weather);
                machine.clears_at = Duration::MAX;
            }
            let leader = self.machines.iter_mut().find(|machine| machine.node.address == self.leader);
            if let Some(machine) =
                leader.filter(|machine| machine.unsent.is_empty() && machine.unanswered.is_empty())
            {
                machine.unsent.push_back((self.ledger.next_command(&mut self.rng), None));
            }
            self.step();
            if !self.machines.iter().any(|machine| machine.node.leads()) {
                self.acknowledged = 0;
            } else if self.acknowledged >= 5 {
                return;
            }
        }
        panic!("writes do not succeed while the database is {weather:?}");
    }

    fn expect_all_done(&mut self) {
        let mut calm_steps = 0;
        for _ in 0..200 * STEPS_PER_LEASE {
            let leader = self.machines.iter_mut().find(|machine| {
                machine.node.leads() && machine.unsent.is_empty() && machine.unanswered.is_empty()
            });
            if let Some(machine) = leader.filter(|_| !self.ledger.is_all_done(&self.database.borrow().tables))
            {
                machine.unsent.push_back((self.puller.next_command(&mut self.rng), None));
            }
            self.step();
            let is_answered = |machine: &Machine| machine.unanswered.is_empty() && machine.unsent.is_empty();
            let is_done = self.ledger.is_all_done(&self.database.borrow().tables)
                && self.machines.iter().all(is_answered);
            calm_steps = if is_done { calm_steps + 1 } else { 0 };
            let leader = self.machines.iter().find(|machine| machine.node.leads());
            if let Some(leader) =
                leader.filter(|_| calm_steps > STEPS_PER_LEASE && self.database.borrow().is_at_rest())
            {
                self.puller.check_end(&self.ledger);
                return self.ledger.check_end(leader.node.scheduler.as_ref().unwrap());
            }
        }
        panic!("the group never finishes its work");
    }

    fn count(&self, event: &'static str) {
        self.database.borrow_mut().tally.count(event);
    }
}
