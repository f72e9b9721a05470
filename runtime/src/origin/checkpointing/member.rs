//! What each process of a job with `--checkpoint` keeps for that, and what it tells the job's register.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;

use parking_lot::Mutex;

use super::{Board, CutShell};
use crate::arch::Attention;
use crate::host::SigInfo;
use crate::origin::{Note, Process, Reply, Request, Standing, UndoLink};

/// Files here differ between hosts, and are no input of the user's.
const SYSTEM_FOLDERS: [&str; 9] = ["/proc", "/sys", "/dev", "/etc", "/run", "/usr", "/lib", "/var/lib", "/var/cache"];
/// Resuming looks at every one.
pub const MOST_INPUTS: usize = 10_000;

#[derive(Default)]
pub struct Membership {
    pub cut: CutShell,
    /// Those that the register has been told of.
    inputs: Mutex<HashSet<PathBuf>>,
    /// What Linux will add to System V semaphores when the process ends, by set and number.
    adjustments: Mutex<BTreeMap<(i32, u16), i64>>,
}

impl Membership {
    /// The process has added `amount` to a System V semaphore, with `SEM_UNDO`.
    pub fn note_undoable(&self, semaphore: (i32, u16), amount: i16) {
        let mut adjustments = self.adjustments.lock();
        let total = adjustments.remove(&semaphore).unwrap_or(0) - i64::from(amount);
        adjustments.extend((total != 0).then_some((semaphore, total)));
    }

    /// The sets of those whose changes do not add up to zero.
    pub fn adjusted_semaphore_sets(&self) -> Vec<i32> {
        self.adjustments.lock().keys().map(|(set, _)| *set).collect()
    }
}

impl Process {
    fn link_to_job(&self) -> Option<&'static UndoLink> {
        self.undo.filter(|undo| undo.is_part_of_the_job())
    }

    /// While the process is part of a job with checkpoints.
    pub fn board(&self) -> Option<&'static Board> {
        self.link_to_job().map(|undo| undo.board)
    }

    pub fn note(&self, note: Note) {
        self.link_to_job().inspect(|undo| undo.tell(&Request::Note(note)));
    }

    /// `pid` is real.
    pub fn enrol(&self, pid: i32, standing: Standing) {
        let Some(undo) = self.link_to_job() else { return };
        undo.tell(&Request::Note(Note::process(pid, standing)));
        if standing == Standing::Native {
            undo.board.meters.iter().for_each(|meter| meter.note_native_user());
        }
    }

    /// A resumption checks that the files which the job has read are the same.
    pub fn note_input(&self, path: PathBuf) {
        let is_the_systems = SYSTEM_FOLDERS.iter().any(|folder| path.starts_with(folder))
            || path.parent().is_some_and(|parent| parent.ends_with("__pycache__"));
        let Some(mut told) = self.membership.as_ref().filter(|_| !is_the_systems).map(|it| it.inputs.lock()) else {
            return;
        };
        if told.len() >= MOST_INPUTS {
            told.clear();
        }
        if told.insert(path.clone()) {
            self.note(Note::Input(path.into_os_string().into_encoded_bytes()));
        }
    }

    /// Whether a process has sent it that is no part of the job.
    pub fn is_from_outside(&self, info: &SigInfo) -> bool {
        let is_member =
            |pid| self.link_to_job().is_some_and(|undo| matches!(undo.ask(&Request::IsMember(pid)), Reply::Is(true)));
        info.sender().is_some_and(|pid| pid != std::process::id() as i32 && !is_member(pid))
    }

    /// The process is getting this signal. A job that is told to end takes no more checkpoints, and keeps its last.
    pub fn note_signal(&self, info: &SigInfo) {
        let Some(board) = self.board().filter(|board| board.is_request_to_end(info.signal)) else { return };
        let is_an_order = match self.role.is_child() {
            true => self.is_from_outside(info),
            false => info.sender() != Some(std::process::id() as i32),
        };
        if is_an_order {
            board.note_outside_signal(info.signal);
        }
    }

    /// Says whether the signal asks for a checkpoint, and so is dexrun's. A batch system may send it to all processes,
    /// and only the program acts on it.
    pub fn intercept_signal(&self, info: &SigInfo, is_vfork_child: bool) -> bool {
        let Some((board, sequel)) = self.board().and_then(|board| Some((board, board.meaning_of(info)?))) else {
            return false;
        };
        if self.role.is_child() || is_vfork_child {
            return self.is_from_outside(info);
        }
        board.request(sequel);
        self.relay.note_taken(info);
        true
    }

    /// Gets all threads out of their calls. It takes none of the records' locks, which a halted thread may hold.
    pub fn interrupt_calls(&self) {
        self.threads.all().iter().for_each(|thread| thread.block.demand(Attention::Signal, true));
    }
}
