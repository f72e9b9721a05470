//! The origin's descriptors are the program's. This is the one place that knows which of them are special.
//!
//! The runtime keeps its own few at the very top, out of sight. For the rest the kernel's table is the record, since
//! `dup`, `SCM_RIGHTS` and child processes would all have to be followed to keep a copy of it true.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::OnceLock;

use dex_dsm::{FileIdentity, Inode, Memory};
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::{FileStat, fstat};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use crate::host::{EBADF, SysResult, fail, list_descriptors, require};

/// The table is an array that every fork copies, so ours go no higher than this unless the program's may.
const USUAL_TOP: u64 = 1 << 16;
/// Standard input, output and error, and one for the dynamic loader.
const LEFT_FOR_THE_PROGRAM: RawFd = 4;

#[derive(Clone, Copy)]
pub struct DescriptorTable {
    /// From the start, and once a process that was alone has joined the other nodes. Each is in ascending order.
    runtime: &'static (Vec<RawFd>, OnceLock<Vec<RawFd>>),
    memory: &'static Memory,
    gate: &'static CallGate,
}

/// Keeps the program's calls out while the runtime opens descriptors, which for a moment have the lowest free numbers.
#[derive(Default)]
pub struct CallGate {
    turnstile: Mutex<()>,
    calls: RwLock<()>,
}

impl CallGate {
    pub fn enter(&self) -> RwLockReadGuard<'_, ()> {
        let _turn = self.turnstile.lock();
        self.calls.read()
    }

    /// `interrupt` gets the calls that are under way to return.
    pub fn close(&self, interrupt: impl FnOnce()) -> impl Sized {
        let turn = self.turnstile.lock();
        interrupt();
        (self.calls.write(), turn)
    }
}

impl DescriptorTable {
    pub fn gate(&self) -> &'static CallGate {
        self.gate
    }

    /// In ascending order.
    pub fn of_runtime(&self) -> &[RawFd] {
        self.runtime.1.get().unwrap_or(&self.runtime.0)
    }

    /// Hides what has been opened in another window too.
    pub fn extend(&self, window: &DescriptorWindow) {
        let mut all = [&self.runtime.0[..], &window.opened()].concat();
        all.sort_unstable();
        self.runtime.1.get_or_init(|| all);
    }

    pub fn is_runtime(&self, descriptor: RawFd) -> bool {
        self.of_runtime().first().is_some_and(|lowest| descriptor >= *lowest) && self.of_runtime().contains(&descriptor)
    }

    /// For a child that goes on natively. It allocates nothing.
    pub fn close_those_of_runtime(&self) {
        for descriptor in self.of_runtime() {
            // SAFETY: the child never uses or drops them.
            unsafe { libc::close(*descriptor) };
        }
    }

    /// It may have one too many, which is not open.
    pub fn of_program(&self) -> Vec<RawFd> {
        let listed = list_descriptors("/proc/thread-self/fd").unwrap_or_default().into_iter();
        listed.filter(|number| !self.is_runtime(*number)).collect()
    }

    /// One more than the program's highest descriptor.
    pub fn end(&self) -> RawFd {
        self.of_program().into_iter().max().map_or(RawFd::MAX, |highest| highest + 1)
    }

    pub fn status(&self, descriptor: RawFd) -> SysResult<FileStat> {
        require(descriptor >= 0 && !self.is_runtime(descriptor), EBADF)?;
        // SAFETY: if another thread closes it, the call only fails.
        Ok(fstat(unsafe { BorrowedFd::borrow_raw(descriptor) })?)
    }

    pub fn identify(&self, descriptor: RawFd) -> SysResult<FileIdentity> {
        let status = self.status(descriptor)?;
        let path = std::fs::read_link(format!("/proc/thread-self/fd/{descriptor}")).unwrap_or_default();
        Ok(FileIdentity { device: status.st_dev, inode: status.st_ino, path })
    }

    /// The file behind `descriptor`, if the program has mapped it.
    pub fn mapped_file(&self, descriptor: RawFd) -> Option<Inode> {
        self.status(descriptor)
            .ok()
            .map(|status| (status.st_dev, status.st_ino))
            .filter(|file| self.memory.mappings.maps_file(*file))
    }

    /// The program has just made this memory file.
    pub fn note_own_file(&self, descriptor: RawFd) {
        if let Ok(status) = self.status(descriptor) {
            self.memory.mappings.note_own_file((status.st_dev, status.st_ino));
        }
    }

    /// The kernel is about to read this file, so it must have the program's stores to it, now and from now on.
    pub fn reveal_stores_to(&self, descriptor: RawFd) -> SysResult<()> {
        let file = self.memory.mappings.has_writable_files().then(|| self.mapped_file(descriptor)).flatten();
        Ok(file.map_or(Ok(()), |file| self.memory.mappings.change().anchor_writable(file))?)
    }

    /// Another process may use this file, so it and the program's shared mappings must show the same from now on.
    pub fn anchor_mappings_of(&self, descriptor: RawFd) -> SysResult<()> {
        if let Ok(status) = self.status(descriptor) {
            self.memory.mappings.disown_file(Some((status.st_dev, status.st_ino)));
        }
        Ok(self.mapped_file(descriptor).map_or(Ok(()), |file| self.memory.mappings.change().anchor_file(file))?)
    }

    /// The kernel's path for a descriptor in /proc, /sys or a cgroup, where some files are emulated.
    pub fn emulable_path(&self, descriptor: RawFd) -> Option<String> {
        (descriptor >= 0).then_some(())?;
        // SAFETY: all zeros are a valid `statfs`, and the call writes only that.
        let kind = unsafe {
            let mut status: libc::statfs = std::mem::zeroed();
            (libc::fstatfs(descriptor, &mut status) == 0).then_some(status.f_type)?
        };
        [libc::PROC_SUPER_MAGIC, libc::SYSFS_MAGIC, libc::CGROUP2_SUPER_MAGIC, libc::CGROUP_SUPER_MAGIC]
            .contains(&kind)
            .then_some(())?;
        self.identify(descriptor).ok()?.path.into_os_string().into_string().ok()
    }
}

/// The place of the runtime's descriptors while they are being opened.
pub struct DescriptorWindow {
    pub lowest: RawFd,
    /// The program's. A child's window knows only those that lie in it.
    pub inherited: Vec<RawFd>,
}

impl DescriptorWindow {
    pub fn with_room_for(needed: RawFd) -> Self {
        Self::among_free(inherited_descriptors(), needed).unwrap_or_else(|| fail_for_room(needed))
    }

    /// The same for a child, which starts no process that must close the program's descriptors.
    pub fn for_child(needed: RawFd) -> Self {
        Self::probe(needed, |number| !is_close_on_exec(*number))
    }

    /// For a child whose program has been running, and so has descriptors that are closed on exec. Those that are the
    /// runtime's `own` are about to be lifted, so their numbers count as free.
    pub fn beside_all(needed: RawFd, own: &[RawFd]) -> Self {
        Self::probe(needed, |number| is_open(*number) && !own.contains(number))
    }

    /// Listing the descriptors instead would walk the whole table.
    fn probe(needed: RawFd, is_programs: impl Fn(&RawFd) -> bool) -> Self {
        let lowest = lowest_with_room(needed, &is_programs).unwrap_or_else(|| fail_for_room(needed));
        Self { lowest, inherited: numbers_from(lowest).filter(is_programs).collect() }
    }

    /// For a process whose program is running. `None` if that has left no room.
    pub fn beside_all_if_free(needed: RawFd) -> Option<Self> {
        list_descriptors("/proc/self/fd").ok()?;
        Self::among_free(open_descriptors(), needed)
    }

    /// `inherited` is in ascending order.
    fn among_free(inherited: Vec<RawFd>, needed: RawFd) -> Option<Self> {
        let lowest = lowest_with_room(needed, |number| inherited.binary_search(number).is_ok())?;
        Some(Self { lowest, inherited })
    }

    pub fn lift(&self, descriptor: impl Into<OwnedFd>) -> io::Result<File> {
        let descriptor = descriptor.into();
        if descriptor.as_raw_fd() >= self.lowest {
            return Ok(descriptor.into());
        }
        let lifted = fcntl(descriptor, FcntlArg::F_DUPFD_CLOEXEC(self.lowest))?;
        // SAFETY: the descriptor is new.
        Ok(unsafe { File::from_raw_fd(lifted) })
    }

    /// From now on, everything that has been opened in the window is hidden from the program.
    pub fn close(self, memory: &'static Memory) -> DescriptorTable {
        DescriptorTable {
            runtime: Box::leak(Box::new((self.opened(), OnceLock::new()))),
            memory,
            gate: Box::leak(Box::default()),
        }
    }

    fn opened(&self) -> Vec<RawFd> {
        let is_ours =
            |number: &RawFd| !self.inherited.contains(number) && is_open(*number) && is_close_on_exec(*number);
        numbers_from(self.lowest).filter(is_ours).collect()
    }
}

fn hard_limit() -> u64 {
    getrlimit(Resource::RLIMIT_NOFILE).expect("Linux has this limit").1
}

fn top() -> RawFd {
    hard_limit().min(USUAL_TOP) as RawFd
}

fn lowest_with_room(needed: RawFd, is_taken: impl Fn(&RawFd) -> bool) -> Option<RawFd> {
    (LEFT_FOR_THE_PROGRAM..top()).rev().filter(|number| !is_taken(number)).nth(needed as usize - 1)
}

/// All that a descriptor can have got which was lifted to `lowest`.
fn numbers_from(lowest: RawFd) -> impl Iterator<Item = RawFd> {
    let top = top();
    (lowest..).take_while(move |number| *number < top || is_open(*number))
}

fn fail_for_room(needed: RawFd) -> ! {
    let hard = hard_limit();
    fail(format_args!(
        "{needed} file descriptors are needed beside the program's, and the limit is {hard}; raise `ulimit -n`"
    ))
}

fn is_open(descriptor: RawFd) -> bool {
    // SAFETY: the call only reads a flag.
    unsafe { libc::fcntl(descriptor, libc::F_GETFD) >= 0 }
}

pub fn inherited_descriptors() -> Vec<RawFd> {
    open_descriptors().into_iter().filter(|descriptor| !is_close_on_exec(*descriptor)).collect()
}

/// Nothing that came through an exec can be.
fn is_close_on_exec(descriptor: RawFd) -> bool {
    // SAFETY: the call only reads a flag.
    unsafe { libc::fcntl(descriptor, libc::F_GETFD) != 0 }
}

fn open_descriptors() -> Vec<RawFd> {
    let mut numbers = list_descriptors("/proc/self/fd").unwrap_or_else(|error| {
        fail(format_args!("cannot list /proc/self/fd ({error}); mount /proc, or raise `ulimit -n`"))
    });
    numbers.retain(|number| is_open(*number));
    numbers.sort_unstable();
    numbers
}
