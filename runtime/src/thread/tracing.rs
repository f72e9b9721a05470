//! What a thread tells `--trace`. Waits are recorded when they end.

use std::time::Instant;

use dex_dsm::space::Touch;
use dex_dsm::{GUEST_PAGES, GuestAddr};
use dex_migrate::MigrationReason;
use dex_trace::{Category, Event, Reason, is_on, record};

use super::{Departure, Thread};
use crate::arch::Register;
use crate::host::{SysError, SysResult};

/// Enough for the frames of malloc or of a condition variable, and their stale words.
const SEARCHED_STACK_WORDS: u64 = 128;
const MOST_CALLERS: usize = 10;

/// The start of a wait, if it is to be recorded.
pub fn stopwatch(category: Category) -> Option<Instant> {
    is_on(category).then(Instant::now)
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

    /// For the event that follows, unless the last such record still holds.
    fn record_callers(&mut self) {
        let (memory, stack) = (self.node.memory, GuestAddr(self.cpu.frame()[Register::Rsp]));
        let bytes = memory.pager.read_present(stack, 8 * SEARCHED_STACK_WORDS);
        let words: Vec<_> = memory.mappings.with_space(|space| {
            let is_code = |word: u64| {
                GUEST_PAGES.contains(&GuestAddr(word).page())
                    && space.permits_all(&GuestAddr(word).pages(1), Touch::Execute)
            };
            let words = (0..).zip(bytes.chunks_exact(8).map(bytemuck::pod_read_unaligned));
            words.filter(|(_, word)| is_code(*word)).take(MOST_CALLERS).collect()
        });
        if self.recorded_callers.as_ref() != Some(&words) {
            self.recorded_callers = Some(words.clone());
            record(Category::Faults, || Event::Callers { tid: self.state.tid.0, words });
        }
    }

    pub(super) fn record_fault(&mut self, instruction: GuestAddr, addr: GuestAddr, write: bool, start: Instant) {
        if is_on(Category::Faults) {
            let (tid, wait_ns) = (self.state.tid.0, nanos_since(start));
            self.record_callers();
            record(Category::Faults, || Event::Fault { tid, ip: instruction.0, addr: addr.0, write, wait_ns });
        }
    }

    /// Says whether blocks are being recorded.
    pub fn record_allocation(&mut self, block: GuestAddr, len: u64) -> bool {
        if is_on(Category::Faults) && !block.is_null() {
            self.record_callers();
            record(Category::Faults, || Event::Allocation { tid: self.state.tid.0, ip: self.ip(), addr: block.0, len });
        }
        is_on(Category::Faults)
    }

    pub fn record_futex_wait(&mut self, addr: GuestAddr, result: SysResult, start: Instant) {
        let result = match result {
            Ok(_) => 0,
            Err(SysError::Errno(errno)) => -errno,
            Err(_) => -libc::EINTR,
        };
        let (tid, wait_ns) = (self.state.tid.0, nanos_since(start));
        if is_on(Category::Faults) {
            self.record_callers();
        }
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
