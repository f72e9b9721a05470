//! Folders as values. Files are made of words, each of which is written once and says who wrote it.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// In bytes.
pub const WORD: u64 = 16;

#[derive(Default)]
pub struct Words(u64);

impl Words {
    pub fn next(&mut self, author: char, count: u64) -> Vec<u8> {
        self.0 += count;
        (self.0 - count..self.0).flat_map(|number| format!("{author}{number:014}\n").into_bytes()).collect()
    }
}

/// All that is below `top`, in order.
pub fn paths(top: &Path) -> Vec<PathBuf> {
    let mut entries = Vec::from_iter(fs::read_dir(top).into_iter().flatten().map(|entry| entry.unwrap().path()));
    entries.sort();
    let below = |path: &PathBuf| if path.is_symlink() { Vec::new() } else { paths(path) };
    entries.into_iter().flat_map(|path| [vec![path.clone()], below(&path)].concat()).collect()
}

#[derive(PartialEq, Eq)]
pub struct Entry {
    mode: u32,
    contents: Vec<u8>,
    /// The first path that leads to the same file.
    first_link: PathBuf,
}

#[derive(PartialEq, Eq)]
pub struct Tree(BTreeMap<PathBuf, Entry>);

impl Tree {
    pub fn read(top: &Path) -> Self {
        let mut firsts = BTreeMap::new();
        let entry = |path: PathBuf| {
            let (status, name) = (path.symlink_metadata().unwrap(), path.strip_prefix(top).unwrap().to_owned());
            let target = fs::read_link(&path).map(|target| target.into_os_string().into_vec());
            let contents = target.or_else(|_| fs::read(&path)).unwrap_or_default();
            // A symbolic link that is made again is another one, which no program can tell by reading it.
            let first_link = if status.is_file() {
                firsts.entry(status.ino()).or_insert(name.clone()).clone()
            } else {
                name.clone()
            };
            (name, Entry { mode: status.mode(), contents, first_link })
        };
        Self(paths(top).into_iter().map(entry).collect())
    }

    pub fn words(&self) -> HashSet<&[u8]> {
        let all = self.0.values().flat_map(|entry| entry.contents.chunks_exact(WORD as usize));
        all.filter(|word| word[0] != 0).collect()
    }

    /// As if the bystander had never made a file or added to one.
    pub fn without_bystander(mut self) -> Self {
        self.0.retain(|_, entry| !entry.contents.starts_with(b"B"));
        for entry in self.0.values_mut() {
            entry.contents =
                entry.contents.chunks(WORD as usize).filter(|word| word[0] != b'b').flatten().copied().collect();
        }
        self
    }

    pub fn first_difference<'a>(&'a self, other: &'a Self) -> Option<&'a PathBuf> {
        self.0.keys().chain(other.0.keys()).find(|path| self.0.get(*path) != other.0.get(*path))
    }
}
