//! A system call that a node answers itself, and a futex hand-over between two threads on one core, beside the native ones.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use anyhow::Result;
use dex_comm::Transport;

use crate::guest::{Comparison, Timings, microseconds, on_nodes};

#[derive(clap::Args)]
pub struct Args {
    /// Batches of 1,000 to time
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    iterations: u32,
}

const BATCH: u32 = 1000;

pub fn run(args: &Args) -> Result<Comparison> {
    let mut timings = on_nodes("-n 2", Transport::Shm, || measure(args.iterations, ""))?;
    timings.0.extend(measure(args.iterations, "native_")?.0);
    let ratio = |name: &str| timings.median(name) / timings.median(&format!("native_{name}"));
    let ratios = [("getpid / native", ratio("getpid")), ("hand_over / native", ratio("hand_over"))].into();
    Ok(Comparison { timings, ratios })
}

fn measure(batches: u32, prefix: &str) -> Result<Timings> {
    let mut core = nix::sched::CpuSet::new();
    core.set(nix::sched::sched_getcpu()?)?;
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &core)?;
    let time_each = |count: u32, step: &dyn Fn()| {
        Vec::from_iter((0..batches).map(|_| microseconds(|| (0..count).for_each(|_| step())) / f64::from(BATCH)))
    };
    let (mut timings, turn) = (Timings::default(), AtomicU32::new(0));
    timings.add(&format!("{prefix}getpid"), time_each(BATCH, &|| _ = std::hint::black_box(std::process::id())));
    let hand_overs = std::thread::scope(|scope| {
        scope.spawn(|| (0..batches * BATCH / 2).for_each(|_| take_turn(&turn, 1)));
        time_each(BATCH / 2, &|| take_turn(&turn, 0))
    });
    timings.add(&format!("{prefix}hand_over"), hand_overs);
    Ok(timings)
}

fn take_turn(turn: &AtomicU32, own: u32) {
    // SAFETY: the word outlives the call, which has no timeout.
    let futex = |operation: i32, value: u32| unsafe {
        libc::syscall(libc::SYS_futex, turn.as_ptr(), operation | libc::FUTEX_PRIVATE_FLAG, value, 0)
    };
    while turn.load(SeqCst) != own {
        futex(libc::FUTEX_WAIT, 1 - own);
    }
    turn.store(1 - own, SeqCst);
    futex(libc::FUTEX_WAKE, 1);
}
