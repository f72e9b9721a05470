//! The calls that set timers on CPU time.

use super::time::{duration, timeval, wall_clock};
use crate::arch::Syscall;
use crate::host::{SysResult, warn_once};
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
    let result = shadow.forward_as_listed(call);
    if result.is_ok() && wall_clock(call.int(0)).is_none() && shadow.node.topology.nodes > 1 {
        warn_once("a timer_create timer on CPU time counts only what is spent on node 0".into());
    }
    result
}
