//! One seed's run: who moves next, and what goes wrong. `calm.rs` has what follows once the faults stop.

use std::{cell::RefCell, rc::Rc, time::Duration};

use fastrand::Rng;

use super::{
    checker::Checker,
    client::Client,
    hosts::{Database, Host, LogfileHost, MemberHost},
    node::Node,
    ports::Pressure,
    tally::count,
    workload::{self, Features},
};
use crate::{
    application::{Files, ports::Moment},
    domain::{Job, Rule, Status, Timestamp},
};

const START: Timestamp = Timestamp(1_800_000_000_000_000_000);
/// The clients after so many are workers.
const APPLICATIONS: usize = 3;

pub struct World {
    pub rng: Rng,
    features: Features,
    /// Of a thousand steps, how many bring a fault and how many a command. Some seeds have few, so that runs get far.
    faults: u16,
    commands: u16,
    /// One with a logfile, or three on the database.
    pub nodes: Vec<Node>,
    pub database: Option<Rc<RefCell<Database>>>,
    pub clients: Vec<Client>,
    pub files: Files,
    calls: i64,
}

impl World {
    pub fn new(mut rng: Rng) -> Self {
        let features = Features { workers: rng.bool(), schedules: rng.bool(), flows: rng.u8(..3) == 0 };
        let database = (rng.u8(..4) == 0).then(|| Rc::new(RefCell::new(Database::new(&mut rng))));
        let (settings, quota) = (workload::settings(&mut rng), workload::quota(&mut rng));
        let nodes = (0..if database.is_some() { 3 } else { 1 }).map(|_| {
            let (mut checker, now) = (Checker::default(), Moment { wall: START, monotonic: Duration::ZERO });
            checker.model.settings = settings.clone();
            checker.model.quota = quota;
            checker.model.has_flows = features.flows;
            let (host, rate): (Box<dyn Host>, _) = match &database {
                None => (Box::new(LogfileHost::new(&mut rng, START)), 1.0),
                Some(database) => {
                    checker.inbox = Rc::clone(&database.borrow().tables.inbox);
                    // Up to 15% slow or fast, which is far more than any real clock.
                    (Box::new(MemberHost::new(database)), [0.85, 1.0, 1.15][rng.usize(..3)])
                }
            };
            let mut node = Node::new(host, checker, now, rate);
            node.boot(&mut rng);
            node
        });
        Self {
            nodes: nodes.collect(),
            clients: (0..if features.workers { 7 } else { 3 })
                .map(|number| Client::new(number, &mut rng))
                .collect(),
            files: workload::edited(&Files::default(), features, &mut rng, START),
            faults: [8, 45][rng.usize(..2)],
            commands: [60, 185, 185][rng.usize(..3)],
            rng,
            features,
            database,
            calls: 0,
        }
    }

    pub fn step(&mut self) {
        let (index, Features { workers, schedules, .. }) = (self.pick_node(), self.features);
        // Nothing else goes wrong until a lost logfile is back, since until then a crash would lose everything.
        let faults = if self.nodes[index].host.has_lost_its_log() { 0 } else { self.faults };
        let (node, rng) = (&mut self.nodes[index], &mut self.rng);
        match rng.u16(..1200) {
            roll if roll < faults => self.go_wrong(index),
            roll if (45..45 + self.commands).contains(&roll) => self.let_a_client_think(0..APPLICATIONS),
            230 | 231 if rng.bool() => {
                let backlog = workload::backlog(rng, node.now().wall);
                self.clients.iter_mut().zip(backlog).for_each(|(client, command)| client.ask(command));
            }
            230..650 => _ = self.let_stores_work(),
            650..770 if !node.host.is_frozen() => _ = node.run_an_attempt(false, rng),
            770..774 => self.edit_files(index),
            774..786 if schedules => self.edit_files(index),
            786..790 if schedules && !node.host.is_frozen() => self.declare_for_a_moment(index),
            790..820 => self.call(index),
            1000.. if workers => self.let_a_client_think(APPLICATIONS..self.clients.len()),
            820..1000 => {
                // Often a daemon wakes on time, and sometimes its machine holds it up.
                let time = Duration::from_nanos(rng.u64(..100_000_000));
                let sleep = node.sleep().filter(|sleep| !sleep.is_zero() && rng.bool());
                self.pass(time.min(sleep.unwrap_or(time)));
            }
            _ => {}
        }
        for index in 0..self.nodes.len() {
            let may_turn = self.rng.u8(..4) > 0;
            self.advance(index, may_turn);
        }
    }

    /// Starts the node again if it has ended, and gives it a turn if it wants one. Returns whether it took one.
    pub fn advance(&mut self, index: usize, may_turn: bool) -> bool {
        if self.nodes[index].host.has_ended() {
            self.restart(index);
        }
        let node = &mut self.nodes[index];
        // A frozen node counts too, since it may thaw at any moment.
        assert!(!node.leads() || node.host.has_lease(), "a node leads without the lease");
        if node.host.is_frozen() {
            return false;
        }
        node.open(&self.files);
        let is_asked = self.clients.iter().any(|client| client.node == index && client.is_ready());
        let takes_turn =
            (node.sleep() == Some(Duration::ZERO) || is_asked) && may_turn && node.scheduler.is_some();
        if takes_turn {
            // Never the same time twice, even after the clock went back, so that its start tells an attempt from all others.
            let time = Duration::from_nanos(self.rng.u64(1000..100_000));
            self.pass(time);
            let clients = self.clients.iter_mut().filter(|client| client.node == index).collect();
            self.nodes[index].turn(clients, &self.files, &mut self.rng);
        }
        takes_turn
    }

    pub fn pass(&mut self, time: Duration) {
        self.nodes.iter_mut().for_each(|node| node.pass(time));
        self.database.iter().for_each(|database| database.borrow_mut().pass(time));
    }

    /// Returns whether any has more to do before time need pass.
    pub fn let_stores_work(&mut self) -> bool {
        let awake = self.nodes.iter_mut().filter(|node| !node.host.is_frozen() && !node.host.has_ended());
        awake.fold(false, |has_more, node| node.host.work(&mut self.rng) | has_more)
    }

    pub fn restart(&mut self, index: usize) {
        if self.database.is_none() {
            let time = Duration::from_millis(self.rng.u64(..2000) >> self.rng.u32(..3));
            self.pass(time);
        }
        let node = &mut self.nodes[index];
        count(if node.scheduler.is_some() { "crash" } else { "restart" });
        node.boot(&mut self.rng);
        for client in self.clients.iter_mut().filter(|client| client.node == index) {
            client.hang_up(node, Vec::new());
        }
    }

    /// Moves the client to another node, if it is not there already.
    pub fn connect(&mut self, client: usize, node: usize) {
        let client = &mut self.clients[client];
        if client.node != node {
            client.hang_up(&mut self.nodes[client.node], Vec::new());
            client.node = node;
        }
    }

    pub fn leader(&self) -> Option<usize> {
        self.nodes.iter().position(Node::leads)
    }

    /// The leader, more often than not.
    fn pick_node(&mut self) -> usize {
        let leader = self.leader().filter(|_| self.rng.u8(..4) > 0);
        leader.unwrap_or_else(|| self.rng.usize(..self.nodes.len()))
    }

    fn let_a_client_think(&mut self, among: std::ops::Range<usize>) {
        let (index, other_node) = (self.rng.usize(among), self.pick_node());
        if !self.nodes[self.clients[index].node].leads() && self.rng.bool() {
            self.connect(index, other_node);
        }
        let (client, rng) = (&mut self.clients[index], &mut self.rng);
        let node = &mut self.nodes[client.node];
        match rng.u8(..30) {
            _ if node.host.is_frozen() => {}
            0 if index >= APPLICATIONS => client.hang_up(node, Vec::new()),
            1 if index >= APPLICATIONS => client.stop_waiting(node),
            // Most of the time a client waits for a leader.
            roll if !client.is_idle() || !node.leads() && roll > 5 => {}
            3.. if index >= APPLICATIONS => client.think_as_worker(node, rng),
            _ => client.think(self.features, node, rng),
        }
    }

    /// In a group, only one node is told to reload.
    fn edit_files(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        self.files = workload::edited(&self.files, self.features, &mut self.rng, node.now().wall);
        if !node.host.is_frozen() {
            node.reload(&self.files);
            count("reload");
        }
    }

    /// A file takes over a client's job just as that is due, and gives it up again after one turn.
    fn declare_for_a_moment(&mut self, index: usize) {
        let (model, now) = (&self.nodes[index].checker.model, self.nodes[index].now().wall);
        let is_soon_due = |job: &&Job| {
            job.status == Status::Planned
                && !self.files.jobs.contains_key(&job.id)
                && (now..now.plus(Duration::from_secs(1))).contains(&job.view().due())
        };
        let Some(job) = workload::DECLARED.iter().filter_map(|id| model.shown.get(*id)).find(is_soon_due)
        else {
            return;
        };
        let (wait, declared) = (job.view().due().since(now), workload::declared(&mut self.rng, &job.id, now));
        self.pass(wait);
        let jobs = self.files.jobs.values().cloned().chain(declared).collect::<Vec<_>>();
        let wider = Files::new(self.files.rules.iter().map(|rule| Rule::clone(rule)), jobs);
        let files = std::mem::replace(&mut self.files, wider);
        self.nodes[index].reload(&self.files);
        self.advance(index, true);
        self.files = files;
        self.nodes[index].reload(&self.files);
        count("declared for a moment");
    }

    /// An application commits a call, and may send a command for the same job at once.
    fn call(&mut self, index: usize) {
        let Some(database) = &self.database else { return };
        let (id, job) = workload::call(&mut self.rng, self.nodes[index].now().wall);
        self.calls += 1;
        // Transactions about different jobs commit in any order of their serials.
        let serial = self.calls + 1000 * id.len() as i64;
        database.borrow().tables.inbox.borrow_mut().insert((id.clone(), serial), job);
        if self.rng.u8(..3) == 0 {
            self.clients[0].ask(workload::command_after_call(
                &mut self.rng,
                id,
                self.nodes[index].now().wall,
            ));
        }
    }

    fn go_wrong(&mut self, index: usize) {
        let (node, rng) = (&mut self.nodes[index], &mut self.rng);
        match rng.u8(..53) {
            0..10 => {
                node.step_clock(rng.i64(-1_500_000_000..1_500_000_000));
                count("clock step");
            }
            10..42 => node.host.go_wrong(rng),
            42..45 => self.restart(index),
            45..47 => node.drain(),
            // Only where the model expects finished jobs to make way.
            _ if node.checker.model.settings.max_memory_bytes > 1 << 20 => {}
            roll => {
                let burst = workload::burst(rng, node.now().wall);
                self.clients.iter_mut().zip(burst).for_each(|(client, command)| client.ask(command));
                node.outside.lock().pressure =
                    [Pressure::None, Pressure::High, Pressure::Exhausted][usize::from(roll % 3)];
            }
        }
    }
}
