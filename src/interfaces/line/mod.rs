//! The line protocol. docs/protocol.md is its reference.

mod owed;
mod parse;
mod render;
mod session;
mod words;

use std::{net::SocketAddr, time::Duration};

pub use session::Session;

use crate::{
    application::Refusal,
    infrastructure::reactor::{Protocol, Service},
};

pub struct LineService;

impl Service for LineService {
    fn accept(&self, peer: SocketAddr, _now: Duration) -> Box<dyn Protocol> {
        Box::new(Session::new(Some(peer)))
    }

    fn turn_away(&self, refusal: &Refusal) -> Vec<u8> {
        let mut output = Vec::new();
        render::refusal(&mut output, session::NO_TAG, refusal);
        output
    }
}
