//! The embedded scheduler's thread. Its clients are other threads instead of sockets.

use std::{
    collections::{HashMap, VecDeque},
    io,
    sync::mpsc::{Receiver, Sender},
};

use crate::{
    application::{Admission, Caller, ClientId, Command, Reply, Scheduler},
    domain::Scope,
    infrastructure::reactor::{SHUTDOWN_GRACE, Sleeper},
};

/// Each caller waits for its reply, so there are never more of these than threads.
pub enum Call {
    Ask(Command, Sender<Reply>),
    Stop,
}

pub fn run(mut scheduler: Scheduler, mut sleeper: Sleeper, inbox: &Receiver<Call>) -> io::Result<()> {
    let (mut waiting, mut admitted) = (VecDeque::new(), HashMap::<ClientId, Sender<Reply>>::new());
    let (mut calls, mut give_up_at, scope) = (0, None, Scope::default());
    loop {
        scheduler.turn();
        while let Some((client, reply)) = scheduler.next_reply() {
            // A caller that has gone needs no reply.
            let _ = admitted.remove(&client).map(|caller| caller.send(reply));
        }
        for call in inbox.try_iter() {
            match call {
                Call::Ask(command, caller) => waiting.push_back((command, caller)),
                Call::Stop => {
                    scheduler.drain();
                    give_up_at.get_or_insert(scheduler.monotonic() + SHUTDOWN_GRACE);
                }
            }
        }
        for (command, caller) in std::mem::take(&mut waiting) {
            calls += 1;
            match scheduler.request(Caller { client: ClientId(calls), behind: false, scope: &scope }, command)
            {
                Admission::Now(reply) => drop(caller.send(reply)),
                Admission::Later => drop(admitted.insert(ClientId(calls), caller)),
                Admission::Busy(command) => waiting.push_back((command, caller)),
            }
        }
        scheduler.flush();
        if give_up_at.is_some_and(|at| scheduler.is_settled() || at <= scheduler.monotonic()) {
            return Ok(());
        }
        let mut deadline = scheduler.deadline();
        deadline.or_monotonic(give_up_at);
        sleeper.sleep(deadline, |_| {})?;
    }
}
