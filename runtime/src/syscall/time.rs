//! Clocks and sleeps. Wall clocks are the job's time base; CPU clocks are summed over the nodes.

use std::time::{Duration, Instant};

use dex_dsm::{GuestAddr, TIME_BASE};
use dex_migrate::Tid;

use crate::arch::{Syscall, interruptible_syscall};
use crate::durations::LONGEST_WALL_CLOCK_NAP;
use crate::host::{CpuUsage, EINVAL, Restart, SysError, SysResult, require};
use crate::origin::Shadow;
use crate::thread::{Thread, stopwatch};

/// Seconds and nanoseconds.
pub type Timespec = [i64; 2];

pub fn duration([seconds, nanos]: Timespec) -> SysResult<Duration> {
    require(seconds >= 0 && (0..1_000_000_000).contains(&nanos), EINVAL)?;
    Ok(Duration::new(seconds as u64, nanos as u32))
}

pub fn timespec(time: Duration) -> Timespec {
    [time.as_secs() as i64, time.subsec_nanos().into()]
}

pub fn timeval(time: Duration) -> [i64; 2] {
    [time.as_secs() as i64, time.subsec_micros().into()]
}

pub fn wall_clock(clock: i32) -> Option<Duration> {
    let is_cpu_clock = clock < 0 || [libc::CLOCK_PROCESS_CPUTIME_ID, libc::CLOCK_THREAD_CPUTIME_ID].contains(&clock);
    (!is_cpu_clock).then(|| TIME_BASE.now(clock))?.map(|nanos| Duration::from_nanos(nanos.max(0) as u64))
}

/// A moment on one of the job's clocks, as the origin's kernel knows it. Zero and bad times stay as they are.
pub fn on_host_clock(clock: i32, moment: Timespec) -> Timespec {
    let shift = |moment: Duration| (moment.as_nanos() as i128 - i128::from(TIME_BASE.offset(clock))).max(1);
    let nanos = duration(moment).ok().filter(|moment| !moment.is_zero()).map(shift);
    nanos.map_or(moment, |nanos| [(nanos / 1_000_000_000).min(i64::MAX.into()) as i64, (nanos % 1_000_000_000) as i64])
}

/// A moment on one of the job's clocks.
#[derive(Clone, Copy, Debug)]
pub struct Deadline {
    clock: i32,
    at: Duration,
}

impl Deadline {
    pub fn at(clock: i32, at: Duration) -> Self {
        Self { clock, at }
    }

    /// From the start of the call that `thread` is making.
    pub fn after(thread: &Thread<'_>, delay: Duration) -> Self {
        Self::at(libc::CLOCK_MONOTONIC, Duration::from_nanos(thread.call.started.0.max(0) as u64).saturating_add(delay))
    }

    pub fn later_by(self, delay: Duration) -> Self {
        Self { at: self.at.saturating_add(delay), ..self }
    }

    pub fn remaining(self) -> Duration {
        self.at.saturating_sub(wall_clock(self.clock).unwrap_or(Duration::MAX))
    }

    /// When to look at the clock again; `None` once the moment has come.
    pub fn next_look(self) -> Option<Instant> {
        Some(self.remaining())
            .filter(|left| !left.is_zero())
            .map(|left| Instant::now() + left.min(LONGEST_WALL_CLOCK_NAP))
    }
}

pub fn clock_gettime_here(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    let now = match call.int(0) {
        libc::CLOCK_THREAD_CPUTIME_ID => Some(thread.cpu.block.cpu_time()),
        clock => wall_clock(clock),
    };
    match now {
        Some(now) => thread.memory.put(call.addr(1), &timespec(now)).map(|()| 0),
        None => thread.call_origin(call),
    }
}

/// The CPU clocks of the program and its threads. A negative id holds a process or thread id, inverted, above three
/// bits of which the highest means a thread.
pub fn clock_gettime(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let (clock, id) = (call.int(0), !(call.int(0) >> 3));
    let is_cpu_clock = clock < 0 && clock & 3 != 3;
    let time = match clock {
        _ if shadow.vfork_child.is_some() => None,
        libc::CLOCK_PROCESS_CPUTIME_ID => Some(shadow.process.cpu_usage().total),
        _ if is_cpu_clock && clock & 4 != 0 => {
            Some(shadow.process.threads.get(if id == 0 { shadow.tid() } else { Tid(id) }).ok_or(EINVAL)?.cpu_time())
        }
        _ => (is_cpu_clock && [0, shadow.node.pid].contains(&id)).then(|| shadow.process.cpu_usage().total),
    };
    match time {
        Some(time) => shadow.memory.put(call.addr(1), &timespec(time)).map(|()| 0),
        None => shadow.forward_as_listed(call),
    }
}

pub fn getrusage(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let mut usage = [0i64; 18];
    // SAFETY: the buffer is a `struct rusage`.
    unsafe { shadow.syscall(call.number, call.with(1, &raw mut usage as u64).args) }?;
    let times = match call.int(0) {
        libc::RUSAGE_SELF if shadow.vfork_child.is_none() => Some(shadow.process.cpu_usage().split()),
        libc::RUSAGE_THREAD if shadow.vfork_child.is_none() => Some([shadow.record.cpu_time(), Duration::ZERO]),
        _ => None,
    };
    let is_of_children = call.int(0) == libc::RUSAGE_CHILDREN && shadow.vfork_child.is_none();
    if let Some(times) = times.or(is_of_children.then(|| shadow.process.cpu_of_children())) {
        usage[..4].copy_from_slice(times.map(timeval).as_flattened());
    }
    if times.is_some() {
        usage[4] = (shadow.process.limits.resident().peak / 1024) as i64;
    } else if is_of_children {
        usage[4] =
            usage[4].max((shadow.process.children_peak.load(std::sync::atomic::Ordering::Relaxed) / 1024) as i64);
    }
    shadow.memory.put(call.addr(1), &usage).map(|()| 0)
}

pub fn times(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let mut ticks = [0u64; 4];
    // SAFETY: the buffer is a `struct tms`.
    let now = unsafe { shadow.syscall(call.number, call.with(0, &raw mut ticks as u64).args) }?;
    let [user, system] = shadow.process.cpu_of_children();
    ticks[..2].copy_from_slice(&shadow.process.cpu_usage().in_ticks());
    ticks[2..].copy_from_slice(&CpuUsage { total: user + system, system }.in_ticks());
    shadow.memory.put_optional(call.addr(0), &ticks).map(|()| now)
}

pub fn gettimeofday(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    thread.memory.put_optional(call.addr(0), &timeval(wall_clock(libc::CLOCK_REALTIME).ok_or(EINVAL)?))?;
    if call.addr(1).is_null() { Ok(0) } else { thread.call_origin(call.with(0, 0)) }
}

pub fn time(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    let now = wall_clock(libc::CLOCK_REALTIME_COARSE).ok_or(EINVAL)?.as_secs();
    thread.memory.put_optional(call.addr(0), &now).map(|()| now)
}

pub fn nanosleep(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    let delay = duration(thread.memory.get(call.addr(0))?)?;
    sleep_for(thread, delay, call.addr(0), call.addr(1))
}

pub fn clock_nanosleep(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    let clock = call.int(0);
    if ![libc::CLOCK_REALTIME, libc::CLOCK_MONOTONIC, libc::CLOCK_BOOTTIME, libc::CLOCK_TAI].contains(&clock) {
        return thread.call_origin(call);
    }
    let time = duration(thread.memory.get(call.addr(2))?)?;
    match call.int(1) & libc::TIMER_ABSTIME {
        0 => sleep_for(thread, time, call.addr(2), call.addr(3)),
        _ => sleep(thread, Deadline::at(clock, time), GuestAddr(0)),
    }
}

fn sleep_for(thread: &mut Thread<'_>, delay: Duration, asked: GuestAddr, remaining: GuestAddr) -> SysResult {
    let result = sleep(thread, Deadline::after(thread, delay), remaining);
    // If the call is taken up again, it then reads what is left.
    if remaining == asked {
        thread.call.started = TIME_BASE.stamp();
    }
    result
}

fn sleep(thread: &mut Thread<'_>, deadline: Deadline, remaining: GuestAddr) -> SysResult {
    let start = stopwatch(dex_trace::Category::Calls);
    let result = sleep_until(thread, deadline, remaining);
    start.inspect(|start| thread.record_sleep(*start));
    result
}

fn sleep_until(thread: &mut Thread<'_>, deadline: Deadline, remaining: GuestAddr) -> SysResult {
    while let Some(look) = deadline.next_look() {
        if thread.has_handler_due() {
            thread.memory.put_optional(remaining, &timespec(deadline.remaining()))?;
            return Err(SysError::Interrupted(Restart::Never));
        }
        thread.sleep(Some(look));
    }
    Ok(0)
}

/// `getrandom`. Linux too may stop short of a large request.
pub fn getrandom(thread: &mut Thread<'_>, call: Syscall) -> SysResult {
    const MOST_BYTES: usize = 32 << 20;
    let mut bytes = vec![0u8; (call.args[1] as usize).min(MOST_BYTES)];
    let args = [bytes.as_mut_ptr() as u64, bytes.len() as u64, call.args[2], 0, 0, 0];
    // SAFETY: the block is this thread's, and the kernel writes only the buffer.
    let count = unsafe { interruptible_syscall(&thread.cpu.block, call.number, args) }?;
    thread.memory.write(call.addr(0), &bytes[..count as usize]).map(|()| count)
}
