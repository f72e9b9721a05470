//! Each module of the runtime and of dsm imports only those below it.

use std::fs;
use std::path::{Path, PathBuf};

/// The lowest first.
const RUNTIME: &str = "durations host arch node tracing origin thread syscall inspect cluster checkpoint job";
const DSM: &str = "tuning backoff address error time_base policy coherence space planner tracing link frames map pool pager faults \
                   breakpoints hot_words mapping evictor memory";

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] });
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

/// The first name of the path at the start of `code`, or of each path in a group there.
fn first_names(code: &str) -> Vec<&str> {
    let name =
        |start: usize| code[start..].trim_start().split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap();
    if !code.starts_with('{') {
        return vec![name(0)];
    }
    let (mut names, mut depth) = (Vec::new(), 0);
    for (at, mark) in code.char_indices() {
        depth += i32::from(mark == '{') - i32::from(mark == '}');
        match (depth, mark) {
            (0, _) => break,
            (1, '{' | ',') => names.extend(Some(name(at + 1)).filter(|name| !name.is_empty())),
            _ => {}
        }
    }
    names
}

/// The names that `source` takes from the crate's root, and that are not `allowed`. `depth` is the number of `super`s that
/// reach the root from it.
fn upward_names(source: &str, allowed: &[&str], depth: usize) -> Vec<String> {
    // In a test module `super` is the file itself.
    let is_code = |line: &&str| !line.trim_start().starts_with("//") && line.trim() != "use super::*;";
    let code: String = source.lines().filter(is_code).collect();
    let roots = ["crate::".to_owned(), "super::".repeat(depth)];
    let rests = roots.iter().flat_map(|root| code.match_indices(root).map(|(at, root)| &code[at + root.len()..]));
    rests.flat_map(first_names).filter(|name| !allowed.contains(name)).map(String::from).collect()
}

fn check(folder: &str, layers: &str) {
    let (root, layers) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join(folder), Vec::from_iter(layers.split_whitespace()));
    let mut faults = Vec::new();
    for path in sources(&root).iter().filter(|path| !path.ends_with("lib.rs") && !path.ends_with("main.rs")) {
        let parts: Vec<_> = path.strip_prefix(&root).unwrap().iter().map(|part| part.to_str().unwrap()).collect();
        let layer = layers.iter().position(|layer| *layer == parts[0].trim_end_matches(".rs"));
        let allowed = &layers[..=layer.unwrap_or_else(|| panic!("{} is in no layer", parts[0]))];
        let upward = upward_names(
            &fs::read_to_string(path).unwrap(),
            allowed,
            parts.len() - usize::from(path.ends_with("mod.rs")),
        );
        faults.extend(upward.iter().map(|to| format!("{}: crate::{to}", parts.join("/"))));
    }
    assert!(faults.is_empty(), "these import upward, or hide where from:\n{}", faults.join("\n"));
}

#[test]
fn the_runtime_imports_only_downward() {
    check("../runtime/src", RUNTIME);
}

#[test]
fn dsm_imports_only_downward() {
    check("../dsm/src", DSM);
}

#[test]
fn a_planted_upward_import_is_found() {
    let upward = |source| upward_names(source, &["host", "node"], 2);
    assert!(upward("use crate::host::fail;\nuse super::Node;\n/// [`crate::job`]").is_empty());
    assert_eq!(upward("use crate::job::Job;"), ["job"]);
    assert_eq!(upward("fn f() { super::super::thread::run() }"), ["thread"]);
    assert_eq!(upward("use crate::{host::{a, b}, origin,};"), ["origin"]);
}
