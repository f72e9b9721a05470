//! What the origin keeps for the program as a whole.

use std::ffi::{CStr, CString};
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use dex_comm::{Builder, Mode};
use dex_dsm::{GuestAddr, PageNumber};
use dex_lifecycle::{Ending, Role};
use dex_migrate::Tid;
use parking_lot::Mutex;
use rangemap::RangeSet;

use super::checkpointing::CutShell;
use super::known_files::Closings;
use super::relay::SignalRelay;
use super::visits::VisitAlarms;
use crate::arch::HostBlock;
use crate::host::{Disposition, GuardedBuffer, SigInfo, SysResult};
use crate::node::{Call, Late, Migration, Node, ThreadGone};
use crate::origin::{
    Actions, Binding, CpuTimers, DescriptorTable, Image, Inherited, Leaving, Membership, MemoryLimits, MemoryState,
    Offsets, PosixTimers, ProcessState, ProcessTable, Program, Record, ReservedSignals, Spans, StoppedThread,
    ThreadTable, UndoLink,
};

/// What the program can do to the job that runs it.
pub trait JobControl: Sync {
    /// Ends the job as the program has ended.
    fn end(&self, ending: Ending) -> !;
    /// Ends the job by a signal that this thread has taken.
    fn die(&self, info: SigInfo, tid: Tid) -> !;
    /// `execve`, past its point of no return: ends the nodes, and starts over with another program.
    fn exec(&self, program: Program, inherited: Inherited) -> !;
    /// `execve` in a child, of a program that dexrun cannot run: ends its nodes, and calls `exec`.
    fn exec_natively(&self, exec: &mut dyn FnMut()) -> !;
    /// `execve` in a vfork child that stays under dexrun.
    fn exec_in_child(&self, program: Program, inherited: Inherited) -> !;
    /// `fork` of a child that stays under dexrun, and starts with this thread. It is to store its id at `own_id_at`.
    fn fork(&self, thread: StoppedThread, own_id_at: Option<GuestAddr>) -> SysResult;
    /// For a child that is to go on natively, and whose threads have stopped: brings its pages here, and ends its nodes.
    fn give_up_nodes(&self);
    /// Ends the job after a checkpoint, from which it is to be resumed later.
    fn suspend(&self) -> !;
    /// Ends the nodes, and starts over from the last checkpoint.
    fn roll_back(&self) -> !;
    /// A vfork child has exec'd or ended. If it has failed, in the memory that it shared, this process now does.
    fn check_vfork_child(&self);
    /// The CPU time that the other nodes spent on earlier programs of the job.
    fn earlier_remote_cpu(&self) -> Duration;
}

/// What a process has of the rest of its job.
#[derive(Clone, Copy)]
pub struct JobHandles {
    pub undo: Option<&'static UndoLink>,
    /// With `--children spread`.
    pub process_table: Option<&'static ProcessTable>,
    pub role: Role,
    /// The runtime's descriptor for the program's file.
    pub executable: Option<RawFd>,
}

/// [`ProcessState`] and [`MemoryState`] describe the fields that they share with it.
pub struct Process {
    pub started: Instant,
    /// With `--children spread`.
    pub process_table: Option<&'static ProcessTable>,
    pub role: Role,
    /// In a child.
    pub leaving: Option<Leaving>,
    /// See [`JobHandles::executable`].
    pub executable: Option<RawFd>,
    pub node: &'static Node,
    pub job: &'static dyn JobControl,
    pub threads: ThreadTable,
    pub descriptors: DescriptorTable,
    pub offsets: Offsets,
    pub closings: Closings,
    pub actions: Actions,
    pub reserved_signals: ReservedSignals,
    pub relay: SignalRelay,
    /// Held by the shadow that is stopping the process.
    pub(super) stopping: Mutex<()>,
    pub cpu_timers: CpuTimers,
    pub posix_timers: PosixTimers,
    pub unclocked_cpu: Mutex<Duration>,
    pub(super) children_cpu_offset: Mutex<[i64; 2]>,
    pub children_peak: AtomicU64,
    pub moved_pages: Mutex<RangeSet<PageNumber>>,
    /// With `--checkpoint`.
    pub membership: Option<Membership>,
    pub undo: Option<&'static UndoLink>,
    pub(super) cpu_limit_watcher: Once,
    pub(super) visit_alarms: VisitAlarms,
    /// All but the time for which the threads were gathered, which the placer knows.
    pub(super) spans: Mutex<Spans>,
    pub limits: MemoryLimits,
    /// Those that are not in use. They are never unmapped, since some drivers write to an argument after its call.
    pub ioctl_buffers: Mutex<Vec<GuardedBuffer>>,
    pub opened_sysfs_folders: Mutex<Vec<Vec<String>>>,
    pub image: Image,
    /// The end of the heap that `brk` moves.
    pub program_break: Mutex<GuestAddr>,
}

impl Process {
    /// The `limits` and `actions` have been made of the same `state`. Its timers start with [`Self::start_cpu_timers`].
    pub fn new(
        node: &'static Node,
        job: &'static dyn JobControl,
        descriptors: DescriptorTable,
        (mut limits, actions): (MemoryLimits, Actions),
        state: ProcessState,
        MemoryState { image, program_break, locks_new_mappings, moved_pages }: MemoryState,
        JobHandles { undo, process_table, role, executable }: JobHandles,
    ) -> Self {
        limits.exempt_reservations_of(&image.preload);
        limits.set_locks_new_mappings(locks_new_mappings);
        limits.set_by_program.store(state.limits_set, Relaxed);
        let reserved_signals = ReservedSignals::default();
        state.pending_signals.into_iter().for_each(|info| _ = reserved_signals.push(None, info));
        if actions.get(libc::SIGSEGV).disposition(libc::SIGSEGV) == Disposition::Handle {
            node.memory.mappings.stop_recycling();
        }
        Self {
            started: Instant::now(),
            process_table,
            role,
            leaving: role.is_child().then(Leaving::default),
            executable,
            membership: undo.map(|_| Membership::default()),
            undo,
            posix_timers: PosixTimers::default(),
            unclocked_cpu: Mutex::new(state.unclocked_cpu),
            children_cpu_offset: Mutex::new(state.children_cpu_offset),
            children_peak: state.children_peak.into(),
            moved_pages: Mutex::new(moved_pages),
            node,
            job,
            threads: ThreadTable::new(node),
            descriptors,
            offsets: Offsets::new(node),
            closings: Closings::default(),
            actions,
            reserved_signals,
            relay: SignalRelay::default(),
            stopping: Mutex::default(),
            cpu_timers: CpuTimers::default(),
            cpu_limit_watcher: Once::new(),
            visit_alarms: VisitAlarms::default(),
            spans: Mutex::default(),
            limits,
            ioctl_buffers: Mutex::default(),
            opened_sysfs_folders: Mutex::new(state.opened_sysfs_folders),
            program_break: Mutex::new(program_break),
            image,
        }
    }

    pub fn state(&self) -> ProcessState {
        let cpu_timers = self.cpu_timer_settings();
        ProcessState {
            actions: self.actions.table(),
            pending_signals: self.reserved_signals.queued_for(None),
            mapping_limits: *self.limits.mapping.lock(),
            limits_set: self.limits.set_by_program.load(Relaxed),
            unclocked_cpu: *self.unclocked_cpu.lock(),
            children_cpu_offset: *self.children_cpu_offset.lock(),
            children_peak: self.children_peak.load(Relaxed),
            cpu_timers,
            opened_sysfs_folders: self.opened_sysfs_folders.lock().clone(),
        }
    }

    /// The caller has the `program_break` locked, and so keeps it true to the memory.
    pub fn memory_state(&self, program_break: GuestAddr) -> MemoryState {
        MemoryState {
            image: self.image.clone(),
            program_break,
            locks_new_mappings: self.limits.locks_new_mappings(),
            moved_pages: self.moved_pages.lock().clone(),
        }
    }

    pub fn register_handlers(builder: &mut Builder, process: Late<Self>) {
        builder.serve::<Call>(Mode::Inline, move |_, incoming, responder| {
            process.node.memory.pager.observe(incoming.message.sent);
            process.threads.deliver_call(incoming.message, responder);
        });
        builder.on::<Migration>(Mode::Inline, move |_, incoming| {
            process.node.memory.pager.observe(incoming.message.sent);
            process.threads.route(incoming.message);
        });
        builder.on::<ThreadGone>(Mode::Inline, move |_, incoming| process.note_gone(incoming.message.0));
    }

    /// Places a new thread, whose shadow has this block. Its id is `wanted`, if that is given.
    pub fn add_thread(&self, block: Arc<HostBlock>, binding: Binding, wanted: Option<Tid>) -> Arc<Record> {
        let tid = wanted.unwrap_or_else(|| Tid(self.guest_id(block.host_tid.load(Relaxed))));
        let record = self.threads.add(block, binding, tid);
        self.cuts().for_each(|cut| cut.note_birth(tid));
        record
    }

    pub fn note_gone(&self, tid: Tid) {
        self.cuts().for_each(|cut| cut.note_exit(tid));
    }

    pub(super) fn cuts(&self) -> impl Iterator<Item = &CutShell> {
        self.membership.iter().map(|it| &it.cut).chain(self.leaving.iter().map(|it| &it.cut))
    }

    /// Whether some thread runs the program's code, or has of late on another node.
    pub fn is_busy(&self) -> bool {
        self.node.has_awake_peers() || self.threads.all().iter().any(|thread| thread.block.meter.is_running())
    }

    /// Whether its children run under dexrun: to spread over the nodes, or only so that the undo log has their changes.
    pub fn keeps_children(&self) -> bool {
        self.process_table.is_some() || self.undo.is_some_and(UndoLink::is_part_of_the_job)
    }

    /// Whether it is a child that stays on the origin, and sees that machine as a native one would.
    pub fn is_confined(&self) -> bool {
        self.role == Role::ConfinedChild
    }

    /// The program's file as the kernel names it now.
    pub fn executable_path(&self) -> PathBuf {
        let shown =
            self.executable.and_then(|number| std::fs::read_link(format!("/proc/thread-self/fd/{number}")).ok());
        // A resumed process has a copy of a deleted one, which never had that name.
        shown.filter(|_| !is_shown_as_deleted(&self.image.executable)).unwrap_or_else(|| self.image.executable.clone())
    }

    /// The program is getting this signal, and is to see it as this gives it.
    pub fn hand_over_signal(&self, info: SigInfo) -> SigInfo {
        self.relay.note_taken(&info);
        self.note_signal(&info);
        self.guest_info(info)
    }

    /// Of the current program.
    pub fn spans(&self) -> Spans {
        let gathered = self.threads.placer.lock().gathered_time().as_secs_f64();
        Spans { gathered, ..*self.spans.lock() }
    }

    /// The program's file for /proc/self/exe, and any other path as the kernel knows it.
    pub fn redirect(&self, path: CString) -> CString {
        let path = self.real_proc_path(path);
        match (is_own_executable(&path), self.executable) {
            (true, Some(number)) => CString::new(format!("/proc/thread-self/fd/{number}")).unwrap_or(path),
            (true, None) => CString::new(self.image.executable.as_os_str().as_bytes()).unwrap_or(path),
            (false, _) => path,
        }
    }
}

/// What follows the program's own folder in a path under /proc, and the thread if the path names one. Its ids are real.
pub fn own_proc_entry(path: &str) -> Option<(Option<i32>, &str)> {
    let (folder, rest) = path.strip_prefix("/proc/")?.split_once('/')?;
    if !["self", "thread-self"].contains(&folder) && folder.parse() != Ok(std::process::id()) {
        return None;
    }
    let in_task = rest.strip_prefix("task/").and_then(|rest| rest.split_once('/'));
    Some(in_task.map_or((None, rest), |(tid, rest)| (tid.parse().ok(), rest)))
}

pub fn is_own_executable(path: &CStr) -> bool {
    path.to_bytes().ends_with(b"/exe")
        && path.to_str().ok().and_then(own_proc_entry).is_some_and(|(_, entry)| entry == "exe")
}

pub fn is_shown_as_deleted(path: &Path) -> bool {
    path.as_os_str().as_bytes().ends_with(b" (deleted)")
}
