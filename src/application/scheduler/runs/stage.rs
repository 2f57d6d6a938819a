//! The stages of an open run, and the ways between them.
//!
//! | From | To | When |
//! |---|---|---|
//! | | `Running` | It is admitted |
//! | | `Admitted` | The same, and its start must be stored first |
//! | | `Ended` | It fails without an attempt |
//! | `Admitted` | `Announcing` | Its start joins a batch |
//! | `Announcing` | `Admitted` | That batch is refused, and the run is made at most once |
//! | `Announcing` | `Running` | That batch is answered otherwise |
//! | `Announcing`, `Running` | `Ended` | It is withdrawn, and is made at most once, so its stored start must be undone |
//! | `Admitted`, `Announcing`, `Running` | | It is withdrawn, and there is nothing to undo |
//! | `Running` | `Ended` | The attempt ends |
//! | `Running` | `Orphaned` | The schedule is loaded anew |
//! | `Ended` | `Storing` | Its outcome joins a batch |
//! | `Storing` | `Ended` | That batch is refused |
//! | `Storing` | | That batch is stored |
//! | Any other | | Its job is gone, and no attempt is under way any more |

use crate::application::{Progress, ports::Run};

#[derive(Debug)]
pub enum Stage {
    Admitted(Box<Run>),
    Announcing(Box<Run>),
    Running,
    /// Its outcome does not count. The job that now has its id waits for it.
    Orphaned,
    Ended(Box<Progress>),
    Storing,
}

impl Stage {
    /// The table above. A run may close from any stage.
    pub fn may_follow(&self, before: Option<&Self>) -> bool {
        use Stage::*;
        matches!(
            (before, self),
            (None, Running | Admitted(_) | Ended(_))
                | (Some(Admitted(_)), Announcing(_))
                | (Some(Announcing(_)), Admitted(_) | Running | Ended(_))
                | (Some(Running), Ended(_) | Orphaned)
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
