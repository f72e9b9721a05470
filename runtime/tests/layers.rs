//! Each folder of the runtime imports only those below it.

use std::fs;
use std::path::{Path, PathBuf};

/// The lowest first.
const LAYERS: [&str; 12] = [
    "durations",
    "host",
    "arch",
    "node",
    "tracing",
    "origin",
    "thread",
    "syscall",
    "inspect",
    "cluster",
    "checkpoint",
    "job",
];

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] });
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

/// The paths in `source` that name the crate's root, and lead anywhere but to its own layer or one below.
/// `depth` is the number of `super`s that reach the root from it.
fn upward_paths(source: &str, layer: usize, depth: usize) -> Vec<String> {
    let code: String = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let roots = ["crate::".to_owned(), "super::".repeat(depth)];
    let rests = roots.iter().flat_map(|root| code.match_indices(root).map(|(at, root)| &code[at + root.len()..]));
    let names = rests.map(|rest| rest.split(|letter: char| !letter.is_alphanumeric() && letter != '_').next().unwrap());
    names.filter(|name| !LAYERS[..=layer].contains(name)).map(|name| format!("crate::{name}")).collect()
}

#[test]
fn no_folder_imports_one_above_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut faults = Vec::new();
    for path in sources(&root).iter().filter(|path| path.parent() != Some(&root)) {
        let parts: Vec<_> = path.strip_prefix(&root).unwrap().iter().map(|part| part.to_str().unwrap()).collect();
        let layer = LAYERS.iter().position(|layer| *layer == parts[0]).expect("every folder must be in LAYERS");
        let depth = parts.len() - usize::from(path.ends_with("mod.rs"));
        let source = fs::read_to_string(path).unwrap();
        // In a test module `super` is the file itself.
        let source = source.replace("use super::*;", "");
        faults.extend(upward_paths(&source, layer, depth).iter().map(|to| format!("{}: {to}", parts.join("/"))));
    }
    assert!(faults.is_empty(), "these import upward, or hide where from:\n{}", faults.join("\n"));
}

#[test]
fn a_planted_upward_import_is_found() {
    let node = 3;
    assert!(upward_paths("use crate::host::fail;\nuse super::Node;\n/// [`crate::job`]", node, 2).is_empty());
    assert_eq!(upward_paths("use crate::job::Job;", node, 2), ["crate::job"]);
    assert_eq!(upward_paths("fn f() { super::super::thread::run() }", node, 2), ["crate::thread"]);
    assert_eq!(upward_paths("use crate::{host, origin};", node, 2), ["crate::"]);
}
