//! What the program has done to files, pipes and sockets that the kernel does not remember for it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

/// Files here differ between hosts, and are no input of the user's.
const SYSTEM_FOLDERS: [&str; 9] = ["/proc", "/sys", "/dev", "/etc", "/run", "/usr", "/lib", "/var/lib", "/var/cache"];
/// Resuming looks at every one.
const MOST_INPUTS: usize = 10_000;

#[derive(Default)]
struct State {
    inputs: BTreeSet<PathBuf>,
    /// The inodes of their ends.
    socket_pairs: Vec<[u64; 2]>,
    has_semaphores: bool,
    /// What Linux will add to System V semaphores when the process ends, by set and number.
    adjustments: BTreeMap<(i32, u16), i64>,
}

#[derive(Default)]
pub struct FileHistory {
    state: Mutex<State>,
}

impl FileHistory {
    pub fn note_input(&self, path: PathBuf) {
        let is_the_systems = SYSTEM_FOLDERS.iter().any(|folder| path.starts_with(folder))
            || path.parent().is_some_and(|parent| parent.ends_with("__pycache__"));
        let mut state = self.state.lock();
        if !is_the_systems && state.inputs.len() < MOST_INPUTS {
            state.inputs.insert(path);
        }
    }

    /// The files that the program has read. Those that cannot be `examined` are forgotten.
    pub fn inputs<T>(&self, examine: impl Fn(&Path) -> Option<T>) -> Vec<(PathBuf, T)> {
        let mut inputs = Vec::new();
        self.state.lock().inputs.retain(|path| examine(path).map(|found| inputs.push((path.clone(), found))).is_some());
        inputs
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

    /// The program has added `amount` to a System V semaphore, with `SEM_UNDO`.
    pub fn note_undoable(&self, semaphore: (i32, u16), amount: i16) {
        let adjustments = &mut self.state.lock().adjustments;
        let total = adjustments.remove(&semaphore).unwrap_or(0) - i64::from(amount);
        adjustments.extend((total != 0).then_some((semaphore, total)));
    }

    /// The sets of those whose changes do not add up to zero.
    pub fn adjusted_semaphore_sets(&self) -> Vec<i32> {
        self.state.lock().adjustments.keys().map(|(set, _)| *set).collect()
    }

    pub fn has_semaphores(&self) -> bool {
        self.state.lock().has_semaphores
    }
}
