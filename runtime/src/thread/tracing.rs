//! What a thread tells `--trace`. Waits are recorded when they end.

use std::time::Instant;

use dex_dsm::GuestAddr;
use dex_migrate::MigrationReason;
use dex_trace::{Category, Event, Reason, record};

use super::{Departure, Thread};
use crate::arch::Register;
use crate::host::{Failure, SysResult};

/// The start of a wait, if it is to be recorded.
pub fn stopwatch(category: Category) -> Option<Instant> {
    dex_trace::is_on(category).then(Instant::now)
}

fn nanos_since(start: Instant) -> u64 {
    start.elapsed().as_nanos() as u64
}

fn trace_reason(reason: MigrationReason) -> Reason {
    match reason {
        MigrationReason::Placed => Reason::Seat,
        MigrationReason::Policy(_) => Reason::Policy,
        MigrationReason::Program(_) => Reason::Program,
        MigrationReason::Visit(_) => Reason::Visit,
    }
}

impl Thread<'_> {
    fn ip(&self) -> u64 {
        self.cpu.frame()[Register::Rip]
    }

    pub(super) fn record_fault(&self, instruction: GuestAddr, addr: GuestAddr, write: bool, start: Instant) {
        let tid = self.state.tid.0;
        record(Category::Faults, || Event::Fault {
            tid,
            ip: instruction.0,
            addr: addr.0,
            write,
            wait_ns: nanos_since(start),
        });
    }

    pub fn record_futex_wait(&self, addr: GuestAddr, result: SysResult, start: Instant) {
        let result = match result {
            Ok(_) => 0,
            Err(Failure::Errno(errno)) => -errno,
            Err(_) => -libc::EINTR,
        };
        let (tid, wait_ns) = (self.state.tid.0, nanos_since(start));
        record(Category::Futexes, || Event::FutexWait { tid, ip: self.ip(), addr: addr.0, wait_ns, result });
    }

    pub fn record_futex_wake(&self, addr: GuestAddr, woken: u64) {
        record(Category::Futexes, || Event::FutexWake {
            tid: self.state.tid.0,
            ip: self.ip(),
            addr: addr.0,
            woken: woken as u32,
        });
    }

    pub(super) fn record_call(&self, number: i64, start: Instant) {
        record(Category::Calls, || Event::Call {
            tid: self.state.tid.0,
            number: number as u32,
            wait_ns: nanos_since(start),
        });
    }

    pub fn record_sleep(&self, start: Instant) {
        record(Category::Calls, || Event::Sleep { tid: self.state.tid.0, wait_ns: nanos_since(start) });
    }

    pub(super) fn record_arrival(&self, reason: MigrationReason) {
        let tid = self.state.tid.0;
        if self.state.moves == 0 {
            record(Category::Threads, || Event::ThreadStart { tid, stack_pointer: self.cpu.frame()[Register::Rsp] });
        }
        let reason = if self.state.moves == 0 { Reason::Start } else { trace_reason(reason) };
        record(Category::Threads, || Event::ThreadArrive { tid, reason });
    }

    pub(super) fn record_departure(&self, departure: Departure) {
        record(Category::Threads, || {
            let (tid, cpu_ns) = (self.state.tid.0, self.cpu.block.cpu_time().as_nanos() as u64);
            match departure {
                Departure::Migrate(reason) => Event::ThreadLeave { tid, reason: trace_reason(reason), cpu_ns },
                Departure::Exited => Event::ThreadExit { tid, cpu_ns },
            }
        });
    }
}
