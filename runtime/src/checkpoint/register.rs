//! What the recorder knows of the job besides its changes to files: its processes, its inputs and its socket pairs.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::host::ListedProcess;
use crate::origin::{MOST_INPUTS, Note, Standing, Topic};

/// Well within a datagram.
const BYTES_PER_PART: usize = 64 << 10;
const BYTES_PER_NOTE: usize = 32;
/// Forgetting looks at every entry, so it waits until there are twice as many as it left, and this many more.
const FEWEST_TO_FORGET: usize = 1024;
const MOST_GONE: usize = 4096;

/// The latest time at which the id was noted with each standing. Notes from two processes may come in any order.
#[derive(Clone, Copy, Default)]
struct Entry {
    noted: Duration,
    under_dexrun: Duration,
    native: Duration,
}

#[derive(Default)]
pub(super) struct Register {
    processes: HashMap<i32, Entry>,
    processes_left: usize,
    /// The last that were forgotten. A signal of theirs may still be pending.
    gone: VecDeque<i32>,
    inputs: BTreeSet<Vec<u8>>,
    inputs_since_forgetting: usize,
    socket_pairs: Vec<[u64; 2]>,
    /// What is left of a list.
    unsent: Vec<Note>,
}

impl Register {
    pub fn add(&mut self, note: Note) {
        match note {
            Note::Process(pid, time, standing) => {
                let entry = self.processes.entry(pid).or_default();
                entry.noted = entry.noted.max(time);
                match standing {
                    Standing::Born => {}
                    Standing::UnderDexrun => entry.under_dexrun = entry.under_dexrun.max(time),
                    Standing::Native => entry.native = entry.native.max(time),
                }
            }
            Note::Input(path) => {
                self.inputs_since_forgetting += 1;
                if self.inputs.len() >= MOST_INPUTS && self.inputs_since_forgetting >= MOST_INPUTS {
                    self.forget_missing_inputs();
                }
                self.inputs.extend((self.inputs.len() < MOST_INPUTS).then_some(path));
            }
            Note::SocketPair(ends) => self.socket_pairs.push(ends),
        }
    }

    fn forget_missing_inputs(&mut self) {
        self.inputs.retain(|path| Path::new(OsStr::from_bytes(path)).is_file());
        self.inputs_since_forgetting = 0;
    }

    pub fn is_crowded(&self) -> bool {
        self.processes.len() >= 2 * self.processes_left + FEWEST_TO_FORGET
    }

    /// Forgets the processes that have been waited for, whose ids others may have by now.
    pub fn forget_the_gone(&mut self) {
        let is_there = |pid: i32, entry: &mut Entry| match ListedProcess::read(pid) {
            Some(process) => {
                entry.native = if entry.native < process.started { Duration::ZERO } else { entry.native };
                process.started <= entry.noted
            }
            // /proc may hide a program that is set-user-ID.
            None => entry.native > entry.under_dexrun && kill(Pid::from_raw(pid), None) == Err(Errno::EPERM),
        };
        self.gone.extend(self.processes.extract_if(|pid, entry| !is_there(*pid, entry)).map(|(pid, _)| pid));
        self.gone.drain(..self.gone.len().saturating_sub(MOST_GONE));
        self.processes_left = self.processes.len();
    }

    /// Also for one that has just gone, as `kill` has when its signal is taken.
    pub fn has(&self, pid: i32) -> bool {
        match (ListedProcess::read(pid), self.processes.get(&pid)) {
            (Some(process), entry) => entry.is_some_and(|entry| process.started <= entry.noted),
            (None, entry) => entry.is_some() || self.gone.contains(&pid),
        }
    }

    pub fn remove(&mut self, pid: i32) {
        self.processes.remove(&pid);
    }

    pub fn begin_list(&mut self, topic: Topic) {
        let describe = |(pid, entry): (&i32, &Entry)| {
            Note::Process(
                *pid,
                entry.noted,
                if entry.native > entry.under_dexrun { Standing::Native } else { Standing::Born },
            )
        };
        self.unsent = match topic {
            Topic::Processes => self.processes.iter().map(describe).collect(),
            Topic::Inputs => {
                self.forget_missing_inputs();
                self.inputs.iter().rev().cloned().map(Note::Input).collect()
            }
            Topic::SocketPairs => self.socket_pairs.drain(..).map(Note::SocketPair).collect(),
        };
    }

    pub fn next_part(&mut self) -> Vec<Note> {
        let (mut part, mut bytes) = (Vec::new(), 0);
        while let Some(note) = self.unsent.pop_if(|_| bytes < BYTES_PER_PART) {
            bytes += BYTES_PER_NOTE + if let Note::Input(path) = &note { path.len() } else { 0 };
            part.push(note);
        }
        part
    }
}
