//! The line protocol. docs/protocol.md is its reference.

mod advance;
mod owed;
mod parse;
mod render;
mod session;
mod waits;
mod words;

use std::{rc::Rc, time::Duration};

pub use session::Session;
pub use words::write_text;

use super::node::Node;
use crate::{
    application::Refusal,
    infrastructure::reactor::{Peer, Protocol, Service},
};

pub struct LineService(pub Rc<Node>);

impl Service for LineService {
    fn accept(&self, peer: Peer, now: Duration) -> Box<dyn Protocol> {
        Box::new(Session::new(self.0.clone(), Some(peer), now))
    }

    fn turn_away(&self, refusal: &Refusal) -> Vec<u8> {
        let mut output = Vec::new();
        render::refusal(&mut output, session::NO_TAG, refusal);
        output
    }
}
