//! Telling that a write of the dashboard has come before. A browser sends a request again by itself if the connection
//! closes without a reply, and the page would take the second reply, perhaps a refusal, for that of the first.

use std::{cell::RefCell, collections::VecDeque};

use crate::{
    application::{Code, Refusal},
    domain::WriteId,
    interfaces::http::{request::Request, response::Failure},
};

/// The parameter in which the page gives each write a word of its own.
const ONCE: &str = "ui_once";
const REMEMBERED: usize = 256;

#[derive(Default)]
pub struct RecentWrites(RefCell<VecDeque<WriteId>>);

impl RecentWrites {
    pub(in crate::interfaces::http) fn check_is_new(&self, request: &Request<'_>) -> Result<(), Failure> {
        let Some(word) = request.parameter(ONCE)? else { return Ok(()) };
        let (write, mut recent) = (WriteId::of(&[word.as_bytes()]), self.0.borrow_mut());
        if recent.contains(&write) {
            return Err(Refusal::new(Code::OutcomeUnknown, "its reply was lost").into());
        }
        recent.truncate(REMEMBERED - 1);
        recent.push_front(write);
        Ok(())
    }
}
