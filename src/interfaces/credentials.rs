//! The tokens and certificates that the config names. They are read at start-up and on SIGHUP.

use std::rc::Rc;

use super::{
    config::{Config, Controller, load_identity, load_tokens},
    tokens::{Token, Tokens},
};
use crate::{
    domain::{ByNamespace, Quota, Scope},
    infrastructure::tls::{Identity, KeyPair},
};

#[derive(Default)]
pub struct Credentials {
    pub tokens: Rc<Tokens>,
    pub quotas: ByNamespace<Quota>,
    pub line_identity: Option<Rc<Identity>>,
    pub http_identity: Option<Rc<Identity>>,
}

impl Credentials {
    /// Reads every file. A bad one leaves what it had given before in force, and does not hold up
    /// the others. Returns the problems.
    pub fn read(&mut self, config: &Config) -> Vec<String> {
        let tokens = self.read_tokens(&config.controller);
        let line = renew(&mut self.line_identity, config.controller.tls.as_ref());
        let http = renew(&mut self.http_identity, config.http.tls.as_ref());
        [tokens, line, http].into_iter().filter_map(Result::err).collect()
    }

    fn read_tokens(&mut self, Controller { token, auth_file, .. }: &Controller) -> Result<(), String> {
        let mut tokens: Vec<_> =
            token.iter().map(|secret| Token::new("controller.token", secret, Scope::default())).collect();
        if let Some(path) = auth_file {
            let (listed, quotas) =
                load_tokens(path, token.as_deref()).map_err(|problems| problems.to_string())?;
            tokens.extend(listed);
            self.quotas = quotas;
            if tokens.is_empty() {
                log::warn!("{} has no [token.<name>], so every client is refused", path.display());
            }
        }
        if token.is_some() || auth_file.is_some() {
            self.tokens.replace(tokens);
        }
        Ok(())
    }
}

fn renew(identity: &mut Option<Rc<Identity>>, pair: Option<&KeyPair>) -> Result<(), String> {
    match (&identity, pair.map(load_identity).transpose()?) {
        (Some(old), Some(new)) => old.replace(new),
        (_, new) => *identity = new.map(Rc::new),
    }
    Ok(())
}
