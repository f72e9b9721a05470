//! What the runtime asks of the kernel's scheduler: which cores its threads get, and which of them may preempt.

use std::sync::OnceLock;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::durations::{SHARED_CORE_SLICE, URGENT_SLICE};

const CALLING_THREAD: Pid = Pid::from_raw(0);

static USABLE: OnceLock<Vec<usize>> = OnceLock::new();

/// The cores that dexrun was started with.
pub fn usable_cpus() -> &'static [usize] {
    USABLE.get_or_init(|| {
        let set = sched_getaffinity(CALLING_THREAD).unwrap_or_default();
        let cpus: Vec<_> = (0..CpuSet::count()).filter(|cpu| set.is_set(*cpu) == Ok(true)).collect();
        if cpus.is_empty() { (0..CpuSet::count()).collect() } else { cpus }
    })
}

/// For a new runtime that may still be pinned as its parent's was. Unpinning it would let it start on another node's core, from
/// where it would have to come back.
pub fn inherit_usable_cpus(cpus: Vec<usize>) {
    USABLE.get_or_init(|| cpus);
}

/// Threads that the caller starts later inherit that.
pub fn pin_to_cpus(cpus: &[usize]) {
    restrict_to(cpus.iter().copied());
}

/// For a process that leaves the runtime. It allocates nothing.
pub fn unpin() {
    restrict_to(usable_cpus().iter().copied());
    set_slice(Duration::ZERO);
}

fn restrict_to(cpus: impl Iterator<Item = usize>) {
    let mut set = CpuSet::new();
    cpus.for_each(|cpu| set.set(cpu).expect("the number came from such a set"));
    // A refusal, after a cpuset has shrunk, only costs speed.
    let _ = sched_setaffinity(CALLING_THREAD, &set);
}

/// For a thread whose work is short, and holds up other nodes.
pub fn schedule_as_urgent() {
    set_slice(URGENT_SLICE);
    // SAFETY: the call takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1u64) };
}

/// For a host thread, which is urgent while it serves a thread on another node and not while it runs one.
pub fn set_urgent(is_urgent: bool, shares_cores: bool) {
    let usual = if shares_cores { SHARED_CORE_SLICE } else { Duration::ZERO };
    set_slice(if is_urgent { URGENT_SLICE } else { usual });
}

/// Zero is the system's default. Kernels before 6.12 ignore the slice.
fn set_slice(slice: Duration) {
    let size = size_of::<libc::sched_attr>();
    // SAFETY: all zeros are a valid `sched_attr`, and both calls stay within its size.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) == 0 {
            attributes.sched_runtime = slice.as_nanos() as u64;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}

/// Since Linux 6.17 a process gets a futex table of its own, sized by its CPUs. With thousands of sleeping threads, each
/// on its own word, every wake would search hundreds of them. Older kernels refuse this, and have no such table.
pub fn use_global_futex_table() {
    const PR_FUTEX_HASH: i32 = 78;
    const SET_SLOTS: u64 = 1;
    // SAFETY: the call takes no pointer.
    unsafe { libc::prctl(PR_FUTEX_HASH, SET_SLOTS, 0u64, 0u64, 0u64) };
}
