//! Whom a daemon without tokens trusts, and what the others are told.

use std::{
    cell::RefCell,
    collections::HashMap,
    mem::{Discriminant, discriminant},
    net::SocketAddr,
    time::Duration,
};

use crate::{
    application::{Code, Refusal},
    infrastructure::{host, reactor::Peer, socket_owners::Owner},
};

/// Between two warnings with the same cause.
const WARNING_PAUSE: Duration = Duration::from_secs(60);

/// The default trusts only root and the daemon's user, on loopback.
#[derive(Default)]
pub struct Anonymous {
    /// `controller.allow_anonymous`: whoever can connect is trusted.
    pub trusts_all: bool,
    /// The name of the daemon's user, or else its number.
    own_user: String,
    /// By the monotonic clock.
    warned_at: RefCell<HashMap<Discriminant<Distrust>, Duration>>,
}

/// Why a client without a token is not trusted.
#[derive(Clone, Copy)]
pub enum Distrust {
    BeyondLoopback,
    OtherUser(u32),
    UnknownUser,
    Proxied,
    Webhook,
}

impl Anonymous {
    pub fn new(trusts_all: bool) -> Self {
        let own_user = host::own_account()
            .map_or_else(|| rustix::process::geteuid().as_raw().to_string(), |(name, _)| name);
        Self { trusts_all, own_user, ..Self::default() }
    }

    /// What the history calls a client that has no token.
    pub fn name_of(&self, peer: Option<Peer>) -> &str {
        match peer.map(|peer| peer.owner) {
            Some(Owner::Root) => "root",
            Some(Owner::OwnUser) => &self.own_user,
            _ => "anonymous",
        }
    }

    /// `None` if the connection is trusted.
    pub fn distrust(&self, peer: Peer) -> Option<Distrust> {
        match peer.owner {
            _ if self.trusts_all => None,
            _ if !peer.came_to_loopback => Some(Distrust::BeyondLoopback),
            Owner::Root | Owner::OwnUser => None,
            Owner::Other(user) => Some(Distrust::OtherUser(user)),
            Owner::Unknown => Some(Distrust::UnknownUser),
        }
    }

    /// Also logs the refusal, at most once a minute for each cause. `now` is by the monotonic clock.
    pub fn refuse(&self, client: SocketAddr, distrust: Distrust, now: Duration) -> Refusal {
        let message = format!(
            "this daemon has no token, {}; give it one with controller.token or ZTICK_CONTROLLER_TOKEN, and have \
             every client send it",
            distrust.cause()
        );
        let mut warned_at = self.warned_at.borrow_mut();
        if warned_at.get(&discriminant(&distrust)).is_none_or(|last| now - *last >= WARNING_PAUSE) {
            warned_at.insert(discriminant(&distrust), now);
            log::warn!("refused {client} with auth_required: {message}");
        }
        Refusal::new(Code::AuthRequired, message)
    }
}

impl Distrust {
    /// Continues "this daemon has no token, ".
    fn cause(self) -> String {
        match self {
            Self::BeyondLoopback => "so it serves nobody on an address beyond loopback".into(),
            Self::OtherUser(user) => format!("so it serves only root and its own user, and not user {user}"),
            Self::UnknownUser => {
                "so it serves only root and its own user, and it cannot tell who this client is, \
                as when a client closes without waiting for its reply"
                    .into()
            }
            Self::Proxied => {
                "so it serves no request that a proxy may have passed on, which is one in HTTP/1.0 \
                or with Forwarded, Via, X-Real-IP or X-Forwarded-*"
                    .into()
            }
            Self::Webhook => "so it serves no webhook of a ztick".into(),
        }
    }
}
