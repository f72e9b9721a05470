//! Interval timers and POSIX timers. Each keeps the time that it had left, unless it is set for a time of day.

use std::time::Duration;

use dex_checkpoint::format::{self, Expiry, Nanos};
use dex_dsm::host_clock;
use nix::errno::Errno;

use super::{Result, checkpoint_error};
use crate::host::SigSet;
use crate::origin::Process;

const INTERVAL_SIGNALS: [i32; 3] = [libc::SIGALRM, libc::SIGVTALRM, libc::SIGPROF];
const NANOS: u64 = 1_000_000_000;

/// From an `itimerspec`, or with a `unit` of 1000 from an `itimerval`.
pub(super) fn from_kernel(times: [[u64; 2]; 2], unit: u64) -> Expiry {
    let [interval, left] = times.map(|[seconds, rest]| seconds.saturating_mul(NANOS).saturating_add(rest * unit));
    Expiry { left, interval }
}

pub(super) fn for_kernel(expiry: Expiry, unit: u64) -> [[u64; 2]; 2] {
    [expiry.interval, expiry.left]
        .map(|nanos| nanos.div_ceil(unit))
        .map(|units| [units / (NANOS / unit), units % (NANOS / unit)])
}

/// Makes a call that takes a timer and writes its times.
pub(super) fn read(call: i64, timer: i32, unit: u64) -> Result<Expiry> {
    let mut times = [[0u64; 2]; 2];
    // SAFETY: each of these calls writes four words.
    Errno::result(unsafe { libc::syscall(call, timer, &raw mut times) })?;
    Ok(from_kernel(times, unit))
}

/// Its index, if the runtime keeps this interval timer and the kernel does not.
fn emulated(process: &Process, which: usize) -> Option<usize> {
    which.checked_sub(1).filter(|_| process.node.topology.nodes > 1)
}

pub(super) struct Timers {
    pub interval: [Expiry; 3],
    pub posix: Vec<format::Timer>,
}

impl Timers {
    pub fn read(process: &'static Process) -> Result<Self> {
        let interval = |which: usize| match emulated(process, which) {
            Some(index) => {
                let [interval, left] = process.exchange_cpu_timer(index, None).map(|time| time.as_nanos() as u64);
                Ok(Expiry { left, interval })
            }
            None => read(libc::SYS_getitimer, which as i32, 1000),
        };
        let mut posix = Vec::new();
        for (id, timer) in process.posix_timers.all() {
            let expiry = read(libc::SYS_timer_gettime, timer.real_id, 1)?;
            posix.push(format::Timer { id, clock: timer.clock, event: timer.event, expiry });
        }
        Ok(Self { interval: [interval(0)?, interval(1)?, interval(2)?], posix })
    }

    /// The times of day that some are set for, by their ids.
    pub fn deadlines(&self, process: &Process) -> Vec<(i32, Nanos)> {
        let is_absolute = |timer: &&format::Timer| process.posix_timers.get(timer.id).is_ok_and(|it| it.is_absolute);
        let armed = self.posix.iter().filter(|timer| timer.clock == libc::CLOCK_REALTIME && timer.expiry.left > 0);
        let now = host_clock(libc::CLOCK_REALTIME).unwrap_or(0) as u64;
        armed.filter(is_absolute).map(|timer| (timer.id, now.saturating_add(timer.expiry.left))).collect()
    }

    /// These were read before the `pending` signals, and the `later` ones after. A timer that has expired in between
    /// must either have its signal among them, or expire again.
    pub fn settle(&mut self, later: Self, pending: SigSet) {
        let intervals = self.interval.iter_mut().zip(later.interval).zip(INTERVAL_SIGNALS);
        let posix = self
            .posix
            .iter_mut()
            .zip(later.posix)
            .map(|(it, later)| ((&mut it.expiry, later.expiry), later.event[1] as i32));
        for ((expiry, later), signal) in intervals.chain(posix) {
            if pending.contains(signal) {
                *expiry = later;
            }
        }
    }
}

/// Once all threads have their shadows.
pub(super) fn restore(process: &'static Process, saved: &format::Process, deadlines: &[(i32, Nanos)]) -> Result<()> {
    let mut interval_timers = saved.interval_timers;
    // While its signal is pending, a periodic `ITIMER_REAL` has no time left. One that is disarmed has no interval either.
    let real = &mut interval_timers[libc::ITIMER_REAL as usize];
    if real.left == 0 {
        real.left = real.interval;
    }
    for (which, expiry) in interval_timers.into_iter().enumerate().filter(|(_, expiry)| expiry.left > 0) {
        if let Some(index) = emulated(process, which) {
            process.exchange_cpu_timer(index, Some([expiry.interval, expiry.left].map(Duration::from_nanos)));
        } else {
            set_interval_timer(which, expiry)?;
        }
    }
    for timer in &saved.timers {
        let made = process.create_timer(timer.clock, Some(timer.event), Some(timer.id));
        match made.and_then(|id| process.posix_timers.get(id)) {
            Ok(made) => {
                let deadline = deadlines.binary_search_by_key(&timer.id, |(id, _)| *id).ok().map(|at| deadlines[at].1);
                let flags = deadline.map_or(0, |_| libc::TIMER_ABSTIME);
                let times = for_kernel(Expiry { left: deadline.unwrap_or(timer.expiry.left), ..timer.expiry }, 1);
                process.posix_timers.note_setting(timer.id, deadline.is_some());
                // SAFETY: the call reads four words.
                unsafe { libc::syscall(libc::SYS_timer_settime, made.real_id, flags, &times, 0usize) };
            }
            Err(failure) => {
                // One whose thread or clock has gone could never expire.
                let silent = [0, (libc::SIGEV_NONE as u64) << 32, 0, 0, 0, 0, 0, 0];
                let made = process.create_timer(libc::CLOCK_MONOTONIC, Some(silent), Some(timer.id));
                made.map_err(|_| {
                    checkpoint_error!("cannot make the program's timers ({failure:?}); raise `ulimit -i`")
                })?;
            }
        }
    }
    Ok(())
}

/// They outlast an exec.
pub(super) fn clear_interval_timers() -> Result<()> {
    (0..INTERVAL_SIGNALS.len()).try_for_each(|which| set_interval_timer(which, Expiry::default()))
}

fn set_interval_timer(which: usize, expiry: Expiry) -> Result<()> {
    // SAFETY: the call reads four words.
    Ok(Errno::result(unsafe { libc::syscall(libc::SYS_setitimer, which, &for_kernel(expiry, 1000), 0usize) })
        .map(drop)?)
}
