//! The HTTP API. docs/http.md and `openapi.json` are its reference.

mod action;
mod dashboard;
mod framing;
mod guard;
mod listing;
mod openapi;
mod request;
mod response;
mod routes;
mod session;
mod walk;

use std::{rc::Rc, time::Duration};

use self::{
    guard::Guard,
    response::{Failure, Framing, Response},
    session::Session,
};
use super::node::Node;
use crate::{
    application::Refusal,
    infrastructure::reactor::{Peer, Protocol, Service},
};

pub struct HttpService {
    node: Rc<Node>,
    guard: Rc<Guard>,
}

impl HttpService {
    pub fn new(node: Rc<Node>, allowed_hosts: Vec<String>) -> Self {
        let guard = Guard { node: node.clone(), allowed_hosts, recent_writes: Default::default() };
        Self { guard: Rc::new(guard), node }
    }
}

impl Service for HttpService {
    fn accept(&self, peer: Peer, now: Duration) -> Box<dyn Protocol> {
        Box::new(Session::new(self.node.clone(), self.guard.clone(), peer, now))
    }

    fn turn_away(&self, refusal: &Refusal) -> Vec<u8> {
        let mut output = Vec::new();
        Response::from(Failure::from(refusal.clone())).write(&mut output, Framing::CLOSING);
        output
    }
}
