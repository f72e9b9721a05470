//! The one description of a process that exec, fork and resuming hand on: all that the runtime keeps for it, where natively
//! the kernel would. Each of the three names every field, so a new one cannot be forgotten.

use std::ffi::CString;
use std::time::Duration;

use bincode::{Decode, Encode};
use dex_dsm::{GuestAddr, PageNumber};
use rangemap::RangeSet;

use crate::host::{MappingLimits, SigAction, SigInfo, SigSet};
use crate::origin::{ActionTable, Binding, Image};

/// The part that has nothing to do with the program's memory.
#[derive(Encode, Decode)]
pub struct ProcessState {
    pub actions: ActionTable,
    /// Those for the whole process that the kernel cannot keep.
    pub pending_signals: Vec<SigInfo>,
    pub mapping_limits: MappingLimits,
    /// A bit for each resource whose limit the program has set.
    pub limits_set: u32,
    /// CPU time that the program has used, and that no node's clock shows.
    pub unclocked_cpu: Duration,
    /// Nanoseconds of user and system time to add to what the kernel says of the children.
    pub children_cpu_offset: [i64; 2],
    /// The most bytes that a child has had over all nodes, of those that have left the origin.
    pub children_peak: u64,
    /// The interval and the time left of `ITIMER_VIRTUAL` and `ITIMER_PROF`.
    pub cpu_timers: [[Duration; 2]; 2],
    /// The parts of each path, by the number that an open folder has in its offset.
    pub opened_sysfs_folders: Vec<Vec<String>>,
}

/// The part that goes with the memory, and that an exec replaces.
pub struct MemoryState {
    pub image: Image,
    pub program_break: GuestAddr,
    /// `MCL_FUTURE`.
    pub locks_new_mappings: bool,
    /// Pages that the program has moved against their range's policy.
    pub moved_pages: RangeSet<PageNumber>,
}

/// What a new process or program starts with, besides its memory.
#[derive(Encode, Decode)]
pub struct Inherited {
    pub state: ProcessState,
    /// These are for a new program and its one thread.
    pub environment: Vec<CString>,
    pub mask: SigSet,
    pub binding: Binding,
}

impl ProcessState {
    pub fn new(ignored: SigSet, mapping_limits: MappingLimits) -> Self {
        let action = |index| if ignored.contains(index as i32 + 1) { SigAction::IGNORE } else { SigAction::default() };
        Self {
            actions: std::array::from_fn(action),
            pending_signals: Vec::new(),
            mapping_limits,
            limits_set: 0,
            unclocked_cpu: Duration::ZERO,
            children_cpu_offset: [0; 2],
            children_peak: 0,
            cpu_timers: Default::default(),
            opened_sysfs_folders: Vec::new(),
        }
    }

    #[must_use]
    pub fn after_exec(self) -> Self {
        let is_ignored = |action: SigAction| action.handler == SigAction::IGNORE.handler;
        Self {
            actions: self
                .actions
                .map(|action| if is_ignored(action) { SigAction::IGNORE } else { SigAction::default() }),
            pending_signals: self.pending_signals,
            mapping_limits: self.mapping_limits,
            limits_set: self.limits_set,
            unclocked_cpu: self.unclocked_cpu,
            children_cpu_offset: self.children_cpu_offset,
            children_peak: self.children_peak,
            cpu_timers: self.cpu_timers,
            opened_sysfs_folders: self.opened_sysfs_folders,
        }
    }

    #[must_use]
    pub fn after_fork(self) -> Self {
        Self {
            actions: self.actions,
            pending_signals: Vec::new(),
            mapping_limits: self.mapping_limits,
            limits_set: self.limits_set,
            unclocked_cpu: Duration::ZERO,
            children_cpu_offset: [0; 2],
            children_peak: 0,
            cpu_timers: Default::default(),
            opened_sysfs_folders: self.opened_sysfs_folders,
        }
    }
}

impl MemoryState {
    /// Of a program that has just been loaded.
    pub fn new(image: Image) -> Self {
        Self { program_break: image.heap_start, image, locks_new_mappings: false, moved_pages: RangeSet::new() }
    }

    #[must_use]
    pub fn after_fork(self) -> Self {
        Self {
            image: self.image,
            program_break: self.program_break,
            locks_new_mappings: false,
            moved_pages: RangeSet::new(),
        }
    }
}

impl Inherited {
    /// For a process whose threads and environment come in another way.
    pub fn of_state(state: ProcessState, binding: Binding) -> Self {
        Self { state, environment: Vec::new(), mask: SigSet(0), binding }
    }
}
