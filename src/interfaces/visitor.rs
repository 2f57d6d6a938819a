//! Who is at the other end of a connection: for the history, the log and the metrics of tokens.

use std::{rc::Rc, sync::Arc};

use super::{
    node::Node,
    tokens::{Grant, Usage},
};
use crate::{
    domain::{Author, Id, Timestamp},
    infrastructure::reactor::Peer,
};

/// It counts as a connection of the token that it has last shown, until it is dropped.
pub struct Visitor {
    /// `None` if the client is this process.
    peer: Option<Peer>,
    usage: Option<Rc<Usage>>,
    pub author: Arc<Author>,
}

impl Visitor {
    pub fn new(peer: Option<Peer>, node: &Node) -> Self {
        Self { peer, usage: None, author: author(node.anonymous.name_of(peer), peer) }
    }

    /// When the client shows a token, and at each request that it makes with it.
    pub fn note_use(&mut self, grant: &Grant, now: Timestamp) {
        let Some(usage) = &grant.usage else { return };
        usage.last_at.set(now);
        if self.usage.as_ref().is_none_or(|last| !Rc::ptr_eq(last, usage)) {
            self.leave();
            usage.connections.update(|count| count + 1);
            self.usage = Some(usage.clone());
            self.author = author(&usage.name, self.peer);
            self.peer
                .iter()
                .for_each(|peer| log::info!("client {} has the token {}", peer.address, usage.name));
        }
    }

    fn leave(&mut self) {
        self.usage.take().iter().for_each(|usage| usage.connections.update(|count| count - 1));
    }
}

impl Drop for Visitor {
    fn drop(&mut self) {
        self.leave();
    }
}

fn author(name: &str, peer: Option<Peer>) -> Arc<Author> {
    let address = peer.map(|peer| Id::unchecked(&peer.address.ip().to_canonical().to_string()));
    Arc::new(Author { name: Id::unchecked(name), address })
}
