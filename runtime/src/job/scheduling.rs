//! How the runtime's threads share this machine's cores.

use std::cell::Cell;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use dex_comm::{Cores, NodeId, Options};
use dex_dsm::TIME_BASE;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::Settings;

const CALLING_THREAD: Pid = Pid::from_raw(0);
/// The shortest that Linux accepts. A thread with a shorter slice preempts a computing one when it wakes.
const URGENT_SLICE: Duration = Duration::from_micros(100);
/// On a shared core a thread sleeps through each fault, and must not then wait out the slice of whatever runs there.
const SHARED_CORE_SLICE: Duration = Duration::from_micros(200);
/// Longer than nearly any fault takes. A thread that sleeps instead may wait milliseconds to get its core back.
const WAITER_SPIN: Duration = Duration::from_micros(200);
/// One round trip, in case the other node happens to be running.
const WAITER_SPIN_ON_A_SHARED_CORE: Duration = Duration::from_micros(10);
/// Faults come in bursts, and the scheduler will not let the service thread preempt twice in quick succession.
const SERVICE_SPIN: Duration = Duration::from_micros(30);
/// A system call that has lasted longer is taken to be blocked, and not to be using its core.
const LONGEST_BUSY_CALL: Duration = Duration::from_millis(2);

static USABLE: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let set = sched_getaffinity(CALLING_THREAD).unwrap_or_default();
    let cpus: Vec<_> = (0..CpuSet::count()).filter(|cpu| set.is_set(*cpu) == Ok(true)).collect();
    if cpus.is_empty() { (0..CpuSet::count()).collect() } else { cpus }
});

static SHARES_CORES: AtomicBool = AtomicBool::new(false);
/// When the latest system call of the program's began, or zero if it has ended.
static CALL_BEGAN: AtomicI64 = AtomicI64::new(0);
/// This node's cores, and its host threads that want one.
static CORES: AtomicUsize = AtomicUsize::new(0);
static AWAKE: AtomicUsize = AtomicUsize::new(0);

thread_local!(static IS_COUNTED: Cell<bool> = const { Cell::new(false) });

/// Runs the life of a thread that carries or serves the program's.
pub fn counted_as_awake(life: impl FnOnce()) {
    IS_COUNTED.set(true);
    note_waiting(false);
    life();
    note_waiting(true);
    IS_COUNTED.set(false);
}

/// The calling thread starts or stops waiting.
fn note_waiting(starts: bool) {
    if IS_COUNTED.get() {
        AWAKE.fetch_add(if starts { usize::MAX } else { 1 }, Relaxed);
    }
}

/// Makes a system call of the program's, which may compute or block.
pub fn counted_as_calling<T>(call: impl FnOnce() -> T) -> T {
    let began = TIME_BASE.stamp().0;
    CALL_BEGAN.store(began, Relaxed);
    note_waiting(true);
    let result = call();
    note_waiting(false);
    let _ = CALL_BEGAN.compare_exchange(began, 0, Relaxed, Relaxed);
    result
}

fn spare_cores() -> usize {
    let began = CALL_BEGAN.load(Relaxed);
    let is_calling = began != 0 && TIME_BASE.stamp().0 - began < LONGEST_BUSY_CALL.as_nanos() as i64;
    CORES.load(Relaxed).saturating_sub(AWAKE.load(Relaxed) + usize::from(is_calling))
}

/// The cores that dexrun was started with.
pub fn usable_cpus() -> &'static [usize] {
    &USABLE
}

/// A machine's nodes take its cores in turn. Threads that the caller starts later inherit them.
pub(super) fn pin(settings: &Settings, node: NodeId) {
    let turn = NodeId::new(settings.neighbours(node).filter(|other| *other < node).count());
    restrict_to(settings.topology.cpus_of(turn).map(|cpu| usable_cpus()[cpu % usable_cpus().len()]));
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

pub(super) fn shares_cores(settings: &Settings, node: NodeId) -> bool {
    settings.neighbours(node).count() * settings.topology.cpus_per_node > usable_cpus().len()
}

/// Spinning without yielding pays only if whoever must answer has another core to run on.
pub(super) fn tune_polling(settings: &Settings, node: NodeId, options: &mut Options) {
    let topology = settings.topology;
    let shares_cores = shares_cores(settings, node);
    (options.waiter_spin, options.service_spin) = match topology.nodes {
        1 => (Duration::ZERO, Duration::ZERO),
        _ if shares_cores => (WAITER_SPIN_ON_A_SHARED_CORE, Duration::ZERO),
        _ => (WAITER_SPIN, SERVICE_SPIN),
    };
    CORES.store(topology.cpus_per_node.min(usable_cpus().len()), Relaxed);
    SHARES_CORES.store(shares_cores, Relaxed);
    options.cores =
        (topology.nodes > 1).then_some(Cores { spare: spare_cores, note_waiting, are_shared: shares_cores });
}

/// For a thread whose work is short, and holds up other nodes.
pub fn schedule_as_urgent() {
    set_slice(URGENT_SLICE);
    // SAFETY: the call takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1u64) };
}

/// For a host thread, which is urgent while it serves a thread on another node and not while it runs one.
pub fn set_urgent(is_urgent: bool) {
    let usual = if SHARES_CORES.load(Relaxed) { SHARED_CORE_SLICE } else { Duration::ZERO };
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
