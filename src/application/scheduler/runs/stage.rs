//! The stages of an open run, and the ways between them.
//!
//! | From | To | When |
//! |---|---|---|
//! | | `Running` | It is admitted |
//! | | `Admitted` | The same, and its start must be stored first |
//! | | `Running` | Its claim is loaded from storage |
//! | | `Ended` | It fails without an attempt |
//! | `Admitted` | `Announcing` | Its start joins a batch |
//! | `Announcing` | `Admitted` | That batch is refused, and the run is made at most once |
//! | `Announcing` | `Running` | That batch is answered otherwise |
//! | `Announcing`, `Running` | `Ended` | It is withdrawn, and is claimed or made at most once, so its stored start must be undone |
//! | `Admitted`, `Announcing`, `Running` | | It is withdrawn, and there is nothing to undo |
//! | `Running` | `Ended` | The attempt ends |
//! | `Running` | `Orphaned` | The schedule is loaded anew. A claim closes instead, and is loaded too |
//! | `Ended` | `Storing` | Its outcome joins a batch |
//! | `Storing` | `Ended` | That batch is refused |
//! | `Storing` | | That batch is stored |
//! | Any other | | Its job is gone, and no attempt is under way any more |
//!
//! A cancel changes the job at once, and not the stage. The run is marked with a `Stop`, and its outcome then only amends
//! what the cancel has stored.

use std::{sync::Arc, time::Duration};

use crate::{
    application::{ports::Attempt, state::Progress},
    domain::{Id, Payload, Rule, RunId, Timestamp},
};

#[derive(Debug)]
pub enum Stage {
    Admitted(Box<Attempt>),
    Announcing(Box<Attempt>),
    Running(Begun),
    /// The attempt is from before the schedule was loaded anew, so its outcome does not count. The job with its id waits for it.
    Orphaned(Begun),
    Ended(Box<Progress>),
    Storing,
}

/// What is kept of an attempt while the runner has it.
#[derive(Clone, Debug)]
pub struct Begun {
    pub execution: Timestamp,
    pub payload: Option<Payload>,
    pub number: u32,
    pub started_at: Timestamp,
    /// By the monotonic clock.
    pub started: Duration,
}

/// Why a run is being ended early.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    /// A cancel of this time is stored for its job.
    Cancelled(Timestamp),
    /// The run is cancelled, and has no job any more.
    Dropped,
    /// The shutdown's grace is over.
    Interrupted,
}

impl Begun {
    pub fn of(attempt: &Attempt) -> Self {
        let Attempt { execution, number, started_at, started, .. } = *attempt;
        Self { execution, payload: attempt.payload.clone(), number, started_at, started }
    }

    pub fn run_id(&self, job: &str) -> RunId {
        RunId::derive(job, self.execution, self.payload.as_ref().map(Payload::json))
    }

    /// The attempt, as far as it can be told from what is kept.
    pub fn attempt(&self, job: &Id, rule: &Arc<Rule>) -> Attempt {
        let Self { execution, payload, number, started_at, started } = self.clone();
        Attempt {
            job: job.clone(),
            execution,
            payload,
            rule: rule.clone(),
            number,
            due: None,
            started_at,
            started,
            trace: None,
            origin: None,
            lease: None,
        }
    }
}

impl Stage {
    pub fn payload(&self) -> Option<&Payload> {
        match self {
            Self::Admitted(attempt) | Self::Announcing(attempt) => attempt.payload.as_ref(),
            _ => self.begun()?.payload.as_ref(),
        }
    }

    pub fn begun(&self) -> Option<&Begun> {
        if let Self::Running(begun) | Self::Orphaned(begun) = self { Some(begun) } else { None }
    }

    /// Whether the table above allows this step. A run may close from any stage.
    pub fn may_follow(&self, before: Option<&Self>) -> bool {
        use Stage::*;
        matches!(
            (before, self),
            (None, Running(_) | Admitted(_) | Ended(_))
                | (Some(Admitted(_)), Announcing(_))
                | (Some(Announcing(_)), Admitted(_) | Running(_) | Ended(_))
                | (Some(Running(_)), Ended(_) | Orphaned(_))
                | (Some(Ended(_)), Storing)
                | (Some(Storing), Ended(_))
        )
    }

    /// Whether it holds a place among its rule's attempts.
    pub fn is_attempt(&self) -> bool {
        !matches!(self, Self::Ended(_) | Self::Storing)
    }

    /// Whether it has something to store that is in no batch yet.
    pub fn awaits_batch(&self) -> bool {
        matches!(self, Self::Admitted(_) | Self::Ended(_))
    }
}
