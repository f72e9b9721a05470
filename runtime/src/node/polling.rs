//! How long the runtime's threads poll for messages, and the count of spare cores that this depends on.
//!
//! The counts are global because [`Cores`] takes plain functions.

use std::cell::Cell;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use dex_comm::{Cores, Options};
use dex_dsm::TIME_BASE;

use crate::durations::{LONGEST_BUSY_CALL, SERVICE_SPIN, WAITER_SPIN, WAITER_SPIN_ON_A_SHARED_CORE, YIELD_AFTER};
use crate::node::NodeCores;

/// When the latest system call of the program's began, or zero if it has ended.
static CALL_BEGAN: AtomicI64 = AtomicI64::new(0);
/// This node's cores, or zero if it is the only node and never polls, and its host threads that want one.
static CORES: AtomicUsize = AtomicUsize::new(0);
static AWAKE: AtomicUsize = AtomicUsize::new(0);

thread_local!(static IS_COUNTED: Cell<bool> = const { Cell::new(false) });

/// Runs the life of a thread that carries or serves the program's.
pub fn counted_as_awake(life: impl FnOnce()) {
    // parking_lot enlarges its table when a thread first waits. Thousands that did so at once would each lock all of it.
    parking_lot::Condvar::new().wait_for(&mut parking_lot::Mutex::new(()).lock(), Duration::ZERO);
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
    if CORES.load(Relaxed) == 0 {
        return call();
    }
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

/// Spinning without yielding pays only if whoever must answer has another core to run on.
pub fn tune_polling(nodes: usize, NodeCores { count, are_shared: shares_cores }: NodeCores, options: &mut Options) {
    (options.waiter_spin, options.service_spin) = match nodes {
        1 => (Duration::ZERO, Duration::ZERO),
        _ if shares_cores => (WAITER_SPIN_ON_A_SHARED_CORE, Duration::ZERO),
        _ => (WAITER_SPIN, SERVICE_SPIN),
    };
    if nodes > 1 {
        CORES.store(count, Relaxed);
        let yield_after = if shares_cores { Duration::ZERO } else { YIELD_AFTER };
        options.cores = Some(Cores { spare: spare_cores, note_waiting, yield_after });
    }
}
