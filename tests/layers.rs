//! Imports point downward only, and the two inner layers do no I/O.

use std::{fs, path::Path};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// From the bottom up. A layer may name itself and those before it.
const LAYERS: [&str; 4] = ["domain", "application", "infrastructure", "interfaces"];
const PURE_LAYERS: [&str; 2] = ["domain", "application"];
/// A glob would bring in all the others.
const IMPURE_STD: [&str; 6] = ["fs", "net", "os", "process", "thread", "*"];
const IMPURE_CRATES: [&str; 5] = ["libc", "mio", "rustix", "serde", "serde_json"];

#[test]
fn the_sources_keep_to_their_layers() {
    let mut found = Vec::new();
    for layer in LAYERS {
        let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(layer);
        assert!(check_dir(&dir, layer, &mut found) > 0, "no sources in {}", dir.display());
    }
    assert!(found.is_empty(), "imports that break the layering:\n{}", found.join("\n"));
}

#[test]
fn the_check_finds_each_kind_of_breach() {
    let cases = [
        ("domain::job", "use crate::application::Record;", "crate::application::Record"),
        ("domain::job", "use super::super::application;", "crate::application"),
        ("domain", "use super::interfaces::X;", "crate::interfaces::X"),
        ("domain::job", "mod a { use super::super::super::interfaces; }", "crate::interfaces"),
        ("application::a", "use crate::{domain::Id, infrastructure::{b::C}};", "crate::infrastructure::b::C"),
        ("application::a", "use super::{super::{interfaces as up}};", "crate::interfaces"),
        ("application::a", "use crate::*;", "crate::*"),
        ("infrastructure::a", "fn f() { g(crate::interfaces::run()) }", "crate::interfaces::run"),
        ("infrastructure::a", "use crate::testing::Harness;", "crate::testing::Harness"),
        ("domain::job", "use std::{fmt, fs::File};", "std::fs::File"),
        ("domain::job", "fn f(a: ::std::net::TcpStream) {}", "std::net::TcpStream"),
        ("application::a", "fn f() { std::process::abort() }", "std::process::abort"),
        ("application::a", "use std::thread;", "std::thread"),
        ("application::a", "use mio::Poll;", "mio::Poll"),
        ("domain::job", "#[derive(serde::Serialize)] struct A;", "serde::Serialize"),
    ];
    for (module, source, breach) in cases {
        assert_eq!(breaches(module, source), [breach], "{module}: {source}");
    }
}

#[test]
fn the_check_allows_what_points_downward() {
    let cases = [
        ("application::a::b", "use super::super::Record; use crate::{application::X, domain::{self, Id}};"),
        ("domain", "pub(crate) mod tests { use super::*; pub(super) fn f() {} }"),
        ("domain::job", "/// See crate::interfaces.\nconst A: &str = \"std::fs\"; // mio::Poll"),
        ("infrastructure::a", "use std::fs; use mio::Poll; use crate::application::Record;"),
    ];
    for (module, source) in cases {
        assert_eq!(breaches(module, source), [""; 0], "{module}: {source}");
    }
}

/// Returns how many files it read.
fn check_dir(dir: &Path, module: &str, found: &mut Vec<String>) -> usize {
    let mut files = 0;
    for path in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
        let module = match path.file_stem().unwrap().to_str().unwrap() {
            "mod" => module.to_owned(),
            name => format!("{module}::{name}"),
        };
        if path.is_dir() {
            files += check_dir(&path, &module, found);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let breaches = breaches(&module, &fs::read_to_string(&path).unwrap());
            found.extend(breaches.iter().map(|breach| format!("{}: {breach}", path.display())));
            files += 1;
        }
    }
    files
}

/// The paths in `source` that `module` may not name.
fn breaches(module: &str, source: &str) -> Vec<String> {
    let module: Vec<_> = ["crate"].into_iter().chain(module.split("::")).map(str::to_owned).collect();
    let mut paths = Vec::new();
    collect_paths(source.parse().expect("Rust source"), &module, &[], &mut paths);
    paths.iter().filter(|path| is_forbidden(&module[1], path)).map(|path| path.join("::")).collect()
}

fn is_forbidden(layer: &str, path: &[String]) -> bool {
    // What is in no layer, such as an export of the crate's root, counts as the top one.
    let height = |name: &str| LAYERS.iter().position(|&layer| layer == name).unwrap_or(LAYERS.len() - 1);
    let pure = PURE_LAYERS.contains(&layer);
    match path {
        [root, name, ..] if root == "crate" => height(name) > height(layer),
        [root, name, ..] if root == "std" => pure && IMPURE_STD.contains(&name.as_str()),
        [root, ..] => pure && IMPURE_CRATES.contains(&root.as_str()),
        [] => false,
    }
}

/// Gathers every path, made absolute. `prefix` is what stands before the braces of a grouped import.
fn collect_paths(stream: TokenStream, module: &[String], prefix: &[String], paths: &mut Vec<Vec<String>>) {
    use TokenTree::{Group, Ident};

    let tokens: Vec<_> = stream.into_iter().collect();
    let mut rest = &tokens[..];
    while !rest.is_empty() {
        rest = match rest {
            [Ident(keyword), Ident(name), Group(body), rest @ ..] if keyword == "mod" => {
                collect_paths(body.stream(), &[module, &[name.to_string()]].concat(), &[], paths);
                rest
            }
            [Ident(keyword), Ident(_), rest @ ..] if keyword == "as" && !prefix.is_empty() => rest,
            [Group(group), rest @ ..] => {
                collect_paths(group.stream(), module, prefix, paths);
                rest
            }
            [first, ..] if is_segment(first) => read_path(rest, module, prefix, paths),
            _ => &rest[1..],
        };
    }
}

/// Reads the path that `tokens` starts with, and returns what follows it.
fn read_path<'a>(
    mut tokens: &'a [TokenTree],
    module: &[String],
    prefix: &[String],
    paths: &mut Vec<Vec<String>>,
) -> &'a [TokenTree] {
    let mut path = prefix.to_vec();
    loop {
        let segment = tokens[0].to_string();
        if path.is_empty() && (segment == "self" || segment == "super") {
            path = module.to_vec();
        }
        match segment.as_str() {
            "self" => {}
            "super" => drop(path.pop()),
            _ => path.push(segment.clone()),
        }
        // In `use ::std::fs` the keyword is no part of the path.
        let continues = |a, b| segment != "use" && is_punct(a, ':') && is_punct(b, ':');
        match &tokens[1..] {
            [a, b, next, ..] if continues(a, b) && is_segment(next) => tokens = &tokens[3..],
            [a, b, TokenTree::Group(group), rest @ ..]
                if continues(a, b) && group.delimiter() == Delimiter::Brace =>
            {
                collect_paths(group.stream(), module, &path, paths);
                return rest;
            }
            rest => {
                paths.push(path);
                return rest;
            }
        }
    }
}

fn is_segment(token: &TokenTree) -> bool {
    matches!(token, TokenTree::Ident(_)) || is_punct(token, '*')
}

fn is_punct(token: &TokenTree, symbol: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == symbol)
}
