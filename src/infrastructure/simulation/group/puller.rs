//! A worker that asks any node, and so reports across failovers.

use std::time::Duration;

use fastrand::Rng;

use super::ledger::Ledger;
use crate::{
    application::{ClaimAction, ClaimRequest, ClaimStatus, Claimed, Command, Reply, Update, Updates},
    domain::{Id, Status, Token},
};

/// The id and the pattern of its rule.
pub const PULLED: &str = "pull.";

#[derive(Default)]
pub struct Puller {
    /// Each with the node that it came from. It keeps them until a report is answered.
    held: Vec<(Claimed, String)>,
    lost: Vec<(Id, Token)>,
}

impl Puller {
    pub fn next_command(&mut self, rng: &mut Rng) -> Command {
        if self.held.is_empty() || rng.u8(..3) == 0 {
            let request = ClaimRequest {
                max: rng.usize(1..20),
                lease: Duration::from_secs(20),
                ..ClaimRequest::new(Id::unchecked(PULLED))
            };
            return Command::Claim(Box::new(request));
        }
        let updates = self
            .held
            .iter()
            .take(rng.usize(1..20))
            .map(|(job, _)| Update::new(Some(job.token), ClaimAction::Done));
        Command::UpdateClaims(Updates::new(updates.collect()))
    }

    /// Returns what to count it as.
    pub fn answered(
        &mut self,
        command: &Command,
        reply: &Reply,
        node: &str,
        ledger: &Ledger,
    ) -> &'static str {
        match (command, reply) {
            (_, Reply::Claimed(jobs)) => {
                for job in jobs {
                    let is_stored = ledger.claims.get(&job.job) == Some(&Some(job.token))
                        || ledger.lapsed.contains(&job.token);
                    assert!(is_stored, "a claim is answered, and not stored: {}", job.job);
                    self.held.push((job.clone(), node.into()));
                }
                if jobs.is_empty() { "nothing to claim" } else { "claimed" }
            }
            (Command::UpdateClaims(updates), Reply::ClaimStatuses(statuses)) => {
                let mut name = "reported";
                for (update, status) in updates.all.iter().zip(statuses) {
                    let Some(index) = self.held.iter().position(|(job, _)| Some(job.token) == update.token)
                    else {
                        continue;
                    };
                    let (Claimed { job, token, .. }, origin) = self.held.remove(index);
                    let is_executed = ledger.stored_status(&job) == Status::Executed;
                    if *status == ClaimStatus::Ok {
                        assert!(is_executed, "a report is answered, and not stored: {job}");
                        name = if origin == node { name } else { "reported to another node" };
                    } else if !is_executed {
                        self.lost.push((job, token));
                    }
                }
                name
            }
            _ => "worker refused",
        }
    }

    /// The token of an unfinished job is lost only if its lease has run out, which is told before it is stored.
    pub fn check_end(&self, ledger: &Ledger) {
        for (job, token) in &self.lost {
            assert!(ledger.lapsed.contains(token), "the claim on {job} was lost without a cause");
        }
    }
}
