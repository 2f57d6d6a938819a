//! The tokens of the config and the auth file, and a connection's hold on one of them.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    rc::Rc,
};

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::domain::{Id, Scope, Timestamp};

pub struct Token {
    /// Of the secret. Digests have one length, so comparing them tells nothing of the secret's.
    digest: [u8; 32],
    scope: Rc<Scope>,
    usage: Rc<Usage>,
}

/// How a token is being used. It outlasts a reload if a token still has its name.
#[derive(Default)]
pub struct Usage {
    pub name: Id,
    pub connections: Cell<u64>,
    pub last_at: Cell<Timestamp>,
}

/// The tokens in force. The default has none, and lets every trusted client do everything.
#[derive(Default)]
pub struct Tokens {
    list: RefCell<Option<Vec<Token>>>,
    reloads: Cell<u64>,
    unlimited: Rc<Scope>,
}

/// A secret that was found valid.
pub struct Grant {
    digest: [u8; 32],
    pub scope: Rc<Scope>,
    /// `None` while the daemon has no tokens.
    pub usage: Option<Rc<Usage>>,
    reloads: u64,
}

impl Token {
    pub fn new(name: &str, secret: &str, scope: Scope) -> Self {
        let usage = Rc::new(Usage { name: Id::unchecked(name), ..Usage::default() });
        Self { digest: Sha256::digest(secret).into(), scope: Rc::new(scope), usage }
    }
}

impl Tokens {
    pub fn replace(&self, mut tokens: Vec<Token>) {
        let mut usages: HashMap<_, _> =
            self.usages().into_iter().map(|usage| (usage.name.clone(), usage)).collect();
        for token in &mut tokens {
            usages.remove(&token.usage.name).into_iter().for_each(|usage| token.usage = usage);
        }
        self.list.replace(Some(tokens));
        self.reloads.set(self.reloads.get() + 1);
    }

    pub fn are_required(&self) -> bool {
        self.list.borrow().is_some()
    }

    pub fn usages(&self) -> Vec<Rc<Usage>> {
        self.list.borrow().iter().flatten().map(|token| token.usage.clone()).collect()
    }

    pub fn namespaces(&self) -> Vec<Id> {
        let of = |tokens: &Vec<Token>| tokens.iter().map(|token| token.scope.namespace.clone()).collect();
        self.list.borrow().as_ref().map_or_else(|| vec![Id::default()], of)
    }

    /// What a trusted client gets while there are no tokens.
    pub fn anonymous(&self) -> Option<Grant> {
        let grant = || Grant {
            digest: [0; 32],
            scope: self.unlimited.clone(),
            usage: None,
            reloads: self.reloads.get(),
        };
        (!self.are_required()).then(grant)
    }

    pub fn grant(&self, secret: &[u8]) -> Option<Grant> {
        self.anonymous().or_else(|| self.find(Sha256::digest(secret).into()))
    }

    /// Brings a grant up to date after a reload. Returns false if its token is gone.
    pub fn renew(&self, grant: &mut Grant) -> bool {
        grant.reloads == self.reloads.get() || self.find(grant.digest).map(|new| *grant = new).is_some()
    }

    fn find(&self, digest: [u8; 32]) -> Option<Grant> {
        let list = self.list.borrow();
        // Every token is compared, whichever matches.
        let found = list.iter().flatten().fold(None, |found, token| {
            if bool::from(token.digest.ct_eq(&digest)) { Some(token) } else { found }
        });
        found.map(|token| Grant {
            digest,
            scope: token.scope.clone(),
            usage: Some(token.usage.clone()),
            reloads: self.reloads.get(),
        })
    }
}
