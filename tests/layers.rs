//! Imports point downward only and never in a circle, and the two inner layers do no I/O.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// From the bottom up. A layer may name itself and those before it.
const LAYERS: [&str; 4] = ["domain", "application", "infrastructure", "interfaces"];
/// The same, for the folders of the application layer. Any may name the files beside them, unless that makes a circle.
const FOLDERS: [&str; 9] = [
    "state",
    "ports",
    "api",
    "scheduler::storage",
    "scheduler::capacity",
    "scheduler::runs",
    "scheduler::dispatch",
    "scheduler::flows",
    "scheduler::requests",
];
const PURE_LAYERS: [&str; 2] = ["domain", "application"];
/// A glob would bring in all the others.
const IMPURE_STD: [&str; 6] = ["fs", "net", "os", "process", "thread", "*"];
const IMPURE_CRATES: [&str; 5] = ["libc", "mio", "rustix", "serde", "serde_json"];

#[test]
fn the_sources_keep_to_their_layers() {
    let found: Vec<_> = sources()
        .iter()
        .flat_map(|(module, source)| {
            breaches(module, source).into_iter().map(move |breach| format!("{module}: {breach}"))
        })
        .collect();
    assert!(found.is_empty(), "imports that break the layering:\n{}", found.join("\n"));
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    assert_eq!(in_circles(&sources()), [""; 0]);
}

#[test]
fn the_check_finds_a_circle_and_leaves_out_the_rest() {
    let sources = [
        ("a::b", "use super::c::X;"),
        ("a::c", "use crate::a::d::e;"),
        ("a::d::e", "fn f() { super::super::b::g() }"),
        ("a::f", "use super::b;"),
    ];
    let sources = sources.map(|(module, source)| (module.to_owned(), source.to_owned()));
    assert_eq!(in_circles(&sources), ["a::b", "a::c", "a::d"]);
    assert_eq!(in_circles(&sources[1..]), [""; 0]);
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
        ("application::state::a", "use crate::application::api::X;", "crate::application::api::X"),
        (
            "application::scheduler::runs",
            "use super::dispatch::X;",
            "crate::application::scheduler::dispatch::X",
        ),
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

/// Each module's path and text.
fn sources() -> Vec<(String, String)> {
    let mut sources = Vec::new();
    for layer in LAYERS {
        let before = sources.len();
        read_dir(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(layer), layer, &mut sources);
        assert!(sources.len() > before, "no sources in {layer}");
    }
    sources
}

fn read_dir(dir: &Path, module: &str, sources: &mut Vec<(String, String)>) {
    for path in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
        let module = match path.file_stem().unwrap().to_str().unwrap() {
            "mod" => module.to_owned(),
            name => format!("{module}::{name}"),
        };
        if path.is_dir() {
            read_dir(&path, &module, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            sources.push((module, fs::read_to_string(&path).unwrap()));
        }
    }
}

/// The modules from which imports among the children of one parent lead back to them.
fn in_circles(sources: &[(String, String)]) -> Vec<String> {
    let mut reach = BTreeMap::<String, BTreeSet<String>>::new();
    for (module, source) in sources {
        let (module, paths) = paths_of(module, source);
        for path in paths.iter().filter(|path| path.first().is_some_and(|root| root == "crate")) {
            if let Some(fork) = module.iter().zip(path).position(|(ours, theirs)| ours != theirs) {
                reach.entry(module[1..=fork].join("::")).or_default().insert(path[1..=fork].join("::"));
            }
        }
    }
    for (through, _) in reach.clone() {
        let further = reach[&through].clone();
        reach
            .values_mut()
            .filter(|known| known.contains(&through))
            .for_each(|known| known.extend(further.clone()));
    }
    reach.into_iter().filter(|(module, known)| known.contains(module)).map(|(module, _)| module).collect()
}

/// The paths in `source` that `module` may not name.
fn breaches(module: &str, source: &str) -> Vec<String> {
    let (module, paths) = paths_of(module, source);
    paths
        .iter()
        .filter(|path| {
            is_forbidden(&module[1], path)
                || folder(&module).zip(folder(path)).is_some_and(|(ours, theirs)| theirs > ours)
        })
        .map(|path| path.join("::"))
        .collect()
}

/// The module's own path, and all that its source names.
fn paths_of(module: &str, source: &str) -> (Vec<String>, Vec<Vec<String>>) {
    let module: Vec<_> = ["crate"].into_iter().chain(module.split("::")).map(str::to_owned).collect();
    let mut paths = Vec::new();
    collect_paths(source.parse().expect("Rust source"), &module, &[], &mut paths);
    (module, paths)
}

/// Its place in `FOLDERS`, if the path leads into one.
fn folder(path: &[String]) -> Option<usize> {
    let path = path.join("::") + "::";
    FOLDERS.iter().position(|folder| path.starts_with(&format!("crate::application::{folder}::")))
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
