//! What the program has done to files, pipes and sockets that the kernel does not remember for it.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use dex_checkpoint::format::Fingerprint;
use dex_checkpoint::{Change, Entry, Folder, Journal};
use parking_lot::Mutex;

use super::Home;
use crate::host::warn_once;

/// Files here differ between hosts, and are no input of the user's.
const SYSTEM_FOLDERS: [&str; 9] = ["/proc", "/sys", "/dev", "/etc", "/run", "/usr", "/lib", "/var/lib", "/var/cache"];
/// Resuming looks at every one.
const MOST_INPUTS: usize = 10_000;

#[derive(Default)]
struct State {
    /// The number of the last checkpoint.
    checkpoint: u64,
    /// Since the last checkpoint.
    journaled: HashSet<(PathBuf, u64)>,
    /// Each with what it was like at the first checkpoint after it was opened.
    inputs: BTreeMap<PathBuf, Option<Fingerprint>>,
    outputs: HashSet<PathBuf>,
    /// The inodes of their ends.
    socket_pairs: Vec<[u64; 2]>,
    has_semaphores: bool,
}

pub struct FileHistory {
    folder: &'static Folder,
    home: Home,
    state: Mutex<State>,
}

impl FileHistory {
    pub(super) fn new(folder: &'static Folder, home: Home) -> Self {
        Self { folder, home, state: Mutex::default() }
    }

    pub fn note_checkpoint(&self, number: u64) {
        let mut state = self.state.lock();
        state.checkpoint = number;
        state.journaled.clear();
    }

    /// Only the first change to a file matters, since undoing it undoes the rest.
    pub fn note_change(&self, path: PathBuf, inode: u64, change: Change) {
        let mut state = self.state.lock();
        let entry = Entry { checkpoint: state.checkpoint, path: self.home.shorten(&path), inode, change };
        state.inputs.remove(&path);
        if state.outputs.len() < MOST_INPUTS {
            state.outputs.insert(path.clone());
        }
        if state.journaled.insert((path, inode))
            && let Err(error) = Journal(&self.folder.journal).append(&entry)
        {
            warn_once(format!("cannot write the checkpoint's journal ({error}), so resuming may repeat some output"));
        }
    }

    /// Since the last checkpoint.
    pub fn changed_files(&self) -> Vec<PathBuf> {
        self.state.lock().journaled.iter().filter(|(_, inode)| *inode != 0).map(|(path, _)| path.clone()).collect()
    }

    pub fn note_input(&self, path: PathBuf, fingerprint: Option<Fingerprint>) {
        let is_the_systems = SYSTEM_FOLDERS.iter().any(|folder| path.starts_with(folder))
            || path.parent().is_some_and(|parent| parent.ends_with("__pycache__"));
        let mut state = self.state.lock();
        if !is_the_systems && state.inputs.len() < MOST_INPUTS && !state.outputs.contains(&path) {
            state.inputs.entry(path).or_insert(fingerprint);
        }
    }

    /// The files that the program has only ever read. Those that cannot be `examined` are forgotten.
    pub fn inputs(&self, examine: impl Fn(&Path) -> Option<Fingerprint>) -> Vec<(PathBuf, Fingerprint)> {
        let mut state = self.state.lock();
        state.inputs.retain(|path, known| {
            *known = known.or_else(|| examine(path));
            known.is_some()
        });
        state.inputs.iter().filter_map(|(path, known)| Some((path.clone(), (*known)?))).collect()
    }

    pub fn note_socket_pair(&self, ends: [u64; 2]) {
        self.state.lock().socket_pairs.push(ends);
    }

    /// It forgets those of which no end `is_open`.
    pub fn socket_pairs(&self, is_open: impl Fn(&u64) -> bool) -> Vec<[u64; 2]> {
        let mut state = self.state.lock();
        state.socket_pairs.retain(|ends| ends.iter().any(&is_open));
        state.socket_pairs.clone()
    }

    /// Before Linux 6.5, nothing shows whether an eventfd is one.
    pub fn note_semaphore(&self) {
        self.state.lock().has_semaphores = true;
    }

    pub fn has_semaphores(&self) -> bool {
        self.state.lock().has_semaphores
    }
}
