//! The embedded scheduler's thread. Its clients are other threads instead of sockets.

use std::{
    collections::{HashMap, VecDeque},
    io,
    sync::mpsc::{Receiver, Sender},
};

use crate::{
    application::{Admission, Caller, ClientId, Command, Listing, Reply, Scheduler},
    domain::{Job, Scope},
    infrastructure::reactor::Sleeper,
};

/// Each caller waits for its reply, so there are never more of these than threads.
pub enum Call {
    Ask(Command, Sender<Reply>),
    /// The next slice of a listing. It is handed back unless it has ended.
    List(Box<Listing>, Sender<(Vec<Job>, Option<Box<Listing>>)>),
    Stop,
}

pub fn run(mut scheduler: Scheduler, mut sleeper: Sleeper, inbox: &Receiver<Call>) -> io::Result<()> {
    let (mut waiting, mut admitted) = (VecDeque::new(), HashMap::<ClientId, Sender<Reply>>::new());
    let (mut calls, scope) = (0, Scope::default());
    loop {
        scheduler.turn();
        while let Some((client, reply)) = scheduler.next_reply() {
            // A caller that has gone needs no reply.
            let _ = admitted.remove(&client).map(|caller| caller.send(reply));
        }
        // Only those that are there now, since a caller may send its next at once.
        for call in inbox.try_iter().collect::<Vec<_>>() {
            match call {
                Call::Ask(command, caller) => waiting.push_back((command, caller)),
                Call::List(mut listing, caller) => {
                    let mut jobs = Vec::new();
                    let has_ended = scheduler.reads().list_jobs(&mut listing, |job| {
                        jobs.push(job.to_job());
                        true
                    });
                    let _ = caller.send((jobs, (!has_ended).then_some(listing)));
                }
                Call::Stop => scheduler.drain(),
            }
        }
        for (command, caller) in std::mem::take(&mut waiting) {
            calls += 1;
            let (client, arrival) = (ClientId(calls), scheduler.arrival());
            match scheduler.request(
                Caller { client, author: &Default::default(), behind: false, scope: &scope, arrival },
                command,
            ) {
                Admission::Now(reply) => drop(caller.send(reply)),
                Admission::Later => drop(admitted.insert(client, caller)),
                Admission::Busy(command) => waiting.push_back((command, caller)),
            }
        }
        scheduler.flush();
        if scheduler.is_past_attempts() && scheduler.is_settled() || scheduler.is_out_of_time() {
            return Ok(());
        }
        sleeper.sleep(scheduler.deadline(), |_| {})?;
    }
}
