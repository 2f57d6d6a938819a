//! The auth file.

use std::{collections::HashMap, path::Path};

use toml::de::DeValue;

use super::{
    problem::{Fault, Name, Problems},
    reader::{self, Table},
    value::{boolean, choice, text, texts},
};
use crate::{
    domain::{Id, Reach, Scope, Target, excerpt, limits},
    interfaces::tokens::Token,
};

/// For a token of one namespace that lists no `runners`. The others start processes, which can read the daemon's files.
const NAMESPACE_RUNNERS: [&str; 4] = ["http", "amqp", "redis", "worker"];

/// No token of the file may share its secret with `controller.token`, which may do everything.
pub fn load_tokens(path: &Path, controller_token: Option<&str>) -> Result<Vec<Token>, Problems> {
    reader::read_file(path, |file| {
        let mut owners = HashMap::new();
        owners.extend(controller_token.map(|secret| (secret.to_owned(), "controller.token".to_owned())));
        file.section("token", |tokens| tokens.each_section(|name, table| token(name, table, &mut owners)))
    })
}

/// `owners` has the name of the token that each secret so far belongs to.
fn token(name: &str, table: &mut Table<'_>, owners: &mut HashMap<String, String>) -> Token {
    let secret = table.required("secret", secret, missing_secret());
    if let Some(owner) = secret.as_ref().and_then(|secret| owners.insert(secret.clone(), name.to_owned())) {
        let message = format!("the token {} has the same secret; give each its own", excerpt(&owner));
        table.refuse("secret", Fault { name: Name::DuplicateSecret, message });
    }
    let namespace = table.required("namespace", namespace, empty_namespace()).unwrap_or_default();
    let is_confined = !namespace.is_empty();
    let usual_reach = if is_confined { Reach::Public } else { Reach::Any };
    let scope = Scope {
        namespace,
        runners: table.get("runners", runners).or_else(|| is_confined.then(|| NAMESPACE_RUNNERS.to_vec())),
        reach: table
            .get("reach", choice(&[("public", Reach::Public), ("any", Reach::Any)]))
            .unwrap_or(usual_reach),
        read_only: table.get("read_only", boolean).unwrap_or(false),
    };
    Token::new(&secret.unwrap_or_default(), scope)
}

/// Neither protocol can carry spaces around a secret, so they are no part of it.
pub fn secret(value: &DeValue<'_>) -> Result<String, Fault> {
    match text(value)?.trim() {
        "" => Err(missing_secret()),
        secret if secret.len() > limits::ID_BYTES || secret.chars().any(char::is_control) => {
            Err(Fault::invalid("write at most 1024 bytes, without control characters"))
        }
        secret => Ok(secret.to_owned()),
    }
}

fn namespace(value: &DeValue<'_>) -> Result<Id, Fault> {
    let text = text(value)?;
    match text.trim() {
        "" => Err(empty_namespace()),
        "*" => Ok(Id::default()),
        prefix if prefix.ends_with('*') => Err(Fault::invalid("a namespace is a plain prefix; remove the *")),
        prefix if prefix != text => Err(Fault::invalid("has a space at its start or end; remove it")),
        prefix if prefix.ends_with(char::is_alphanumeric) => Err(Fault::invalid(
            "ends in a letter or digit, so it would hold the ids of longer names too, as tenant1 would those of \
             tenant10; end it with the separator that follows it in your ids, as in \"tenant1.\"",
        )),
        prefix => Id::parse(prefix).map_err(|why| Fault::invalid(why.to_string())),
    }
}

fn runners(value: &DeValue<'_>) -> Result<Vec<&'static str>, Fault> {
    let known = |name: &String| Target::KINDS.into_iter().find(|kind| kind.eq_ignore_ascii_case(name.trim()));
    let runners: Option<_> = texts(value)?.iter().map(known).collect();
    runners.ok_or_else(|| Fault::invalid(format!("list only runners from {}", Target::KINDS.join(", "))))
}

fn missing_secret() -> Fault {
    Fault {
        name: Name::MissingSecret,
        message: "write a long random text, as from `openssl rand -hex 32`".into(),
    }
}

fn empty_namespace() -> Fault {
    Fault {
        name: Name::EmptyNamespace,
        message: "write the prefix of the ids that it may use, or \"*\" for all".into(),
    }
}
