//! The calls that set timers.

use dex_dsm::TIME_BASE;
use dex_dsm::space::Touch;

use super::shape::Arg::{Int, Out};
use super::shape::Len::Bytes;
use super::time::{duration, on_host_clock, timeval, wall_clock};
use crate::arch::Syscall;
use crate::host::{DescriptorInfo, EFAULT, EINVAL, SysResult, require, warn_once};
use crate::origin::Shadow;

/// `setitimer` and `getitimer`.
pub fn interval_timer(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let index = [libc::ITIMER_VIRTUAL, libc::ITIMER_PROF].iter().position(|which| *which == call.int(0));
    let Some(index) = index.filter(|_| shadow.node.topology.nodes > 1 && shadow.vfork_child.is_none()) else {
        return shadow.forward_as_listed(call);
    };
    let sets = call.number == libc::SYS_setitimer;
    let asked: [[i64; 2]; 2] =
        if sets { shadow.memory.get_optional(call.addr(1))?.unwrap_or_default() } else { Default::default() };
    let [interval, value] = asked.map(|[seconds, micros]| duration([seconds, micros.saturating_mul(1000)]));
    let old = shadow.process.exchange_cpu_timer(index, sets.then_some([interval?, value?]));
    shadow.memory.put_optional(call.addr(if sets { 2 } else { 1 }), &old.map(timeval)).map(|()| 0)
}

pub fn timer_create(shadow: &mut Shadow, call: Syscall) -> SysResult {
    require(shadow.vfork_child.is_none(), EINVAL)?;
    let event = shadow.memory.get_optional(call.addr(1))?;
    require(shadow.memory.accessible(call.addr(2), 4, Touch::Write) == 4, EFAULT)?;
    let id = shadow.process.create_timer(call.int(0), event, None)?;
    if wall_clock(call.int(0)).is_none() && shadow.node.topology.nodes > 1 {
        warn_once("a timer_create timer on CPU time counts only what is spent on node 0".into());
    }
    shadow.memory.put(call.addr(2), &id).map(|()| 0)
}

/// The calls whose first argument is a timer.
pub fn use_timer(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let timer = shadow.process.posix_timers.get(call.int(0))?;
    let real = call.with(0, timer.real_id as u64);
    match call.number {
        libc::SYS_timer_settime => set_time(shadow, real, timer.clock)
            .inspect(|_| shadow.process.posix_timers.note_setting(call.int(0), call.int(1) & libc::TIMER_ABSTIME != 0)),
        libc::SYS_timer_delete => {
            shadow.forward(real, &[]).inspect(|_| shadow.process.posix_timers.remove(call.int(0)))
        }
        _ => shadow.forward_as_listed(real),
    }
}

pub fn timerfd_settime(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let must_know = shadow.node.is_resumed && call.int(1) & libc::TIMER_ABSTIME != 0;
    let clock = must_know.then(|| DescriptorInfo::read(shadow.record.host_tid(), call.int(0)).ok()?.number("clockid"));
    set_time(shadow, call, clock.flatten().unwrap_or(libc::CLOCK_REALTIME))
}

fn set_time(shadow: &mut Shadow, call: Syscall, clock: i32) -> SysResult {
    if call.int(1) & libc::TIMER_ABSTIME == 0 || TIME_BASE.offset(clock) == 0 {
        return shadow.forward_as_listed(call);
    }
    let [interval, due] = shadow.memory.get(call.addr(2))?;
    let real = [interval, on_host_clock(clock, due)];
    shadow.forward(call.with(2, &raw const real as u64), &[Int, Int, Int, Out(Bytes(32))])
}
