//! Asking the thread's shadow, from wherever the thread is.

use std::time::Instant;

use dex_dsm::{ORIGIN, TIME_BASE};

use super::Thread;
use crate::arch::{Attention, Syscall};
use crate::host::{EFAULT, SysResult, Wait};
use crate::node::{Answer, Ask, Call, InlineBuffers};

impl Thread<'_> {
    /// Runs a system call at the origin.
    pub fn call_origin(&mut self, call: Syscall) -> SysResult {
        self.ask_for_call(call, Ask::Syscall(call, self.headway())).result
    }

    /// Asks what `call` needs of the origin.
    pub fn ask_for_call(&mut self, call: Syscall, ask: Ask) -> Answer {
        let start = super::stopwatch(dex_trace::Category::Calls);
        let answer = self.ask(ask);
        start.inspect(|start| self.record_call(call.number, *start));
        answer
    }

    /// Before the thread stops, ends or leaves. So no offset is away during a checkpoint, or on a node without threads.
    pub(super) fn return_offsets(&mut self) {
        if std::mem::take(&mut self.may_have_offsets) {
            self.ask(Ask::ReclaimOffsets);
        }
    }

    pub fn ask(&mut self, ask: Ask) -> Answer {
        // A call keeps the real signal mask true, or else leaves the thread's attention wanted.
        if !matches!(ask, Ask::Syscall(..) | Ask::ReadAhead(..)) {
            self.cpu.leave_gate();
        }
        if matches!(ask, Ask::Exit(_) | Ask::Stop(_)) {
            self.return_offsets();
        }
        let spinning = self.spinning();
        let started = spinning.inspect(|spinning| spinning.queue.pause_running()).map(|_| Instant::now());
        let answer = match &mut self.shadow {
            Some(shadow) => super::shadow_loop::serve(shadow, self.calls, ask),
            None => self.ask_from_afar(ask),
        };
        spinning.inspect(|spinning| spinning.queue.start_running());
        match started {
            Some(started) if self.shadow.is_some() => self.cpu.block.meter.called_at_origin(started.elapsed()),
            Some(started) => self.cpu.block.meter.waited(Wait::Calling, started.elapsed()),
            None => {}
        }
        self.state.placement = answer.placement;
        answer
    }

    fn ask_from_afar(&mut self, ask: Ask) -> Answer {
        let inputs = match ask {
            Ask::Syscall(call, _) => (self.calls.gather_inputs)(&mut self.memory, call),
            _ => InlineBuffers::default(),
        };
        let call = Call { tid: self.state.tid, sent: TIME_BASE.stamp(), ask, inputs };
        let mut reply = self.without_memory(|| self.node.request(ORIGIN, &call));
        self.node.memory.pager.observe(reply.sent);
        for (addr, bytes) in &reply.outputs.0 {
            // The origin checked the mapping, so this fails only if another thread has changed it since.
            if self.memory.write(*addr, bytes).is_err() {
                reply.answer.result = Err(EFAULT);
            }
        }
        if reply.answer.signal_waiting {
            self.cpu.block.note(Attention::Signal);
        }
        reply.answer
    }
}
