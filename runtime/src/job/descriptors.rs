//! The origin's descriptor table is the program's. The runtime keeps its own few at the very top, out of sight.

use std::fs::File;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::sync::OnceLock;

use dex_comm::Transport;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{Resource, getrlimit};

use super::{Cluster, Settings, fail};

/// The table is an array that every fork copies, so ours go no higher than this unless the program's may.
const USUAL_TOP: u64 = 1 << 16;
/// Standard input, output and error, and one for the dynamic loader.
const LEFT_FOR_THE_PROGRAM: RawFd = 4;

static RUNTIME_DESCRIPTORS: OnceLock<Vec<RawFd>> = OnceLock::new();

/// In ascending order.
pub fn runtime_descriptors() -> &'static [RawFd] {
    RUNTIME_DESCRIPTORS.get().map_or(&[], Vec::as_slice)
}

pub fn is_runtime_descriptor(descriptor: RawFd) -> bool {
    runtime_descriptors().first().is_some_and(|lowest| descriptor >= *lowest)
        && runtime_descriptors().binary_search(&descriptor).is_ok()
}

/// A file that the runtime opens takes the program's lowest free number, and closing it again could close what the
/// program has just put there. malloc opens one to count CPUs and one before it first shrinks a heap, unless told this.
pub(super) fn keep_malloc_from_opening_files() {
    const MOST_ARENAS: i32 = 32;
    const SMALLEST_MAPPED_BLOCK: i32 = 4 << 20;
    // SAFETY: these only set parameters.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, MOST_ARENAS);
        libc::mallopt(libc::M_TRIM_THRESHOLD, i32::MAX);
        libc::mallopt(libc::M_MMAP_THRESHOLD, SMALLEST_MAPPED_BLOCK);
    }
}

/// The place of the runtime's descriptors while they are being opened.
pub(super) struct Window {
    pub lowest: RawFd,
    /// The program's.
    pub inherited: Vec<RawFd>,
}

impl Window {
    pub(super) fn choose(settings: &Settings) -> Self {
        let peers = settings.topology.nodes as RawFd - 1;
        let may_use_rdma = settings.cluster.as_ref().is_some_and(Cluster::transport_is_open);
        let needed = match if may_use_rdma { Transport::Rdma } else { settings.transport } {
            Transport::Shm => 8 + 2 * peers,
            Transport::Tcp => 9 + 3 * peers,
            Transport::Rdma => 14 + 3 * peers,
        };
        let needed = needed + settings.tracing.descriptors();
        let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).expect("Linux has this limit");
        let inherited: Vec<_> =
            open_descriptors().into_iter().filter(|descriptor| !is_close_on_exec(*descriptor)).collect();
        let mut free =
            (LEFT_FOR_THE_PROGRAM..hard.min(USUAL_TOP) as RawFd).rev().filter(|number| !inherited.contains(number));
        let lowest = free.nth(needed as usize - 1).unwrap_or_else(|| {
            fail(format_args!(
                "{needed} file descriptors are needed beside the program's, and the limit is {hard}; raise `ulimit -n`"
            ))
        });
        Self { lowest, inherited }
    }

    pub(super) fn lift(&self, descriptor: impl Into<OwnedFd>) -> io::Result<File> {
        let lifted = fcntl(descriptor.into(), FcntlArg::F_DUPFD_CLOEXEC(self.lowest))?;
        // SAFETY: the descriptor is new.
        Ok(unsafe { File::from_raw_fd(lifted) })
    }

    /// From now on, everything that has been opened in the window is hidden from the program.
    pub(super) fn close(self) {
        let ours = open_descriptors().into_iter().filter(|number| *number >= self.lowest && is_close_on_exec(*number));
        RUNTIME_DESCRIPTORS.get_or_init(|| ours.collect());
    }
}

/// Nothing that came through an exec can be.
fn is_close_on_exec(descriptor: RawFd) -> bool {
    // SAFETY: the call only reads a flag.
    unsafe { libc::fcntl(descriptor, libc::F_GETFD) != 0 }
}

fn open_descriptors() -> Vec<RawFd> {
    let listing = std::fs::read_dir("/proc/self/fd").unwrap_or_else(|error| {
        fail(format_args!("cannot list /proc/self/fd ({error}); mount /proc, or raise `ulimit -n`"))
    });
    let mut numbers: Vec<RawFd> = listing.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect();
    // SAFETY: the call only reads a flag. It fails for the listing's own descriptor, which is closed by now.
    numbers.retain(|number| unsafe { libc::fcntl(*number, libc::F_GETFD) } >= 0);
    numbers.sort_unstable();
    numbers
}
