//! What a route makes of a request.

use super::{response::Response, walk::Walk};
use crate::{application::Command, domain::Id, interfaces::json};

pub enum Action {
    Respond(Response),
    Ask(Command, Then),
    /// To be read in slices and then set.
    ReadJobs(Box<json::JobsReader>),
}

/// What is made of a command's reply.
#[derive(Default)]
pub enum Then {
    #[default]
    Send,
    /// This response is sent for `Done`.
    Respond(Response),
    /// After `Done`, or once a wait's time is up, the job with this id is shown as it then is.
    Show(Id),
    /// The listing is walked through for the dashboard.
    Walk(Box<dyn Walk>),
    /// The job or the rule is described for the dashboard.
    Describe,
    /// The statistics are sent as metrics.
    Measure,
}
