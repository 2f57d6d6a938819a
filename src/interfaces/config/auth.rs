//! The auth file.

use std::{collections::HashMap, path::Path};

use toml::de::DeValue;

use super::{
    problem::{Fault, Name, Problems},
    reader::{self, Table},
    value::{boolean, choice, integer, mebibytes, text, texts},
};
use crate::{
    domain::{ByNamespace, Id, Quota, Reach, Scope, Target, excerpt, limits},
    interfaces::tokens::Token,
};

/// For a token of one namespace that lists no `runners`. The others start processes, which can read the daemon's files.
const NAMESPACE_RUNNERS: [&str; 4] = ["http", "amqp", "redis", "worker"];

/// No token of the file may share its secret with `controller.token`, which may do everything.
pub fn load_tokens(
    path: &Path,
    controller_token: Option<&str>,
) -> Result<(Vec<Token>, ByNamespace<Quota>), Problems> {
    reader::read_file(path, |file| {
        let (mut owners, mut quotas) = (HashMap::new(), ByNamespace::default());
        owners.extend(controller_token.map(|secret| (secret.to_owned(), "controller.token".to_owned())));
        let tokens = file.section("token", |tokens| {
            tokens.each_section(|name, table| token(name, table, &mut owners, &mut quotas))
        });
        (tokens, quotas)
    })
}

/// `owners` has the name of the token that each secret so far belongs to.
fn token(
    name: &str,
    table: &mut Table<'_>,
    owners: &mut HashMap<String, String>,
    quotas: &mut ByNamespace<Quota>,
) -> Token {
    let secret = table.required("secret", secret, missing_secret());
    if let Some(owner) = secret.as_ref().and_then(|secret| owners.insert(secret.clone(), name.to_owned())) {
        let message = format!("the token {} has the same secret; give each its own", excerpt(&owner));
        table.refuse("secret", Fault { name: Name::DuplicateSecret, message });
    }
    let namespace = table.required("namespace", namespace, empty_namespace());
    read_quota(table, namespace.as_ref(), quotas);
    let namespace = namespace.unwrap_or_default();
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
    Token::new(name, &secret.unwrap_or_default(), scope)
}

fn read_quota(table: &mut Table<'_>, namespace: Option<&Id>, quotas: &mut ByNamespace<Quota>) {
    let quota = Quota {
        jobs: table.get("max_jobs", integer(1..=i64::MAX as u64)),
        memory_bytes: table.get("max_memory_mib", mebibytes),
        running: table.get("max_running", integer(1..=u64::from(u32::MAX))),
    };
    let Some(namespace) = namespace.filter(|_| quota != Quota::default()) else { return };
    let inner = quotas.range(namespace.clone()..).next().filter(|(other, _)| other.starts_with(&**namespace));
    if let Some((other, _)) = quotas.of(namespace).or(inner).filter(|(other, _)| *other != namespace) {
        let other = excerpt(if other.is_empty() { "*" } else { other });
        let message = format!(
            "the namespace {other} has a quota too, and one contains the other; give a quota to only one"
        );
        return table.refuse("namespace", Fault::invalid(message));
    }
    let lowest = quotas.entry(namespace.clone()).or_default();
    *lowest = lowest.and(quota);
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
