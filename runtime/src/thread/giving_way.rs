//! What a spinner does after a failed look: it listens to the other nodes, or gives its core to another thread.

use std::sync::Arc;
use std::time::Instant;

use dex_dsm::GuestAddr;

use super::Thread;
use super::sampling::with_code_around;
use crate::arch::{Attention, Polling, Register, SignalContext};
use crate::durations::{LONGEST_LISTEN, LONGEST_LISTEN_BESIDE_OTHERS};
use crate::node::{Looks, Node, Passage, Rider, Seat, Spinning, Turn, Watch, peek};

/// After this many traps with nobody to give way to, a breakpoint only slows its loop.
const MOST_UNWANTED_TURNS: u32 = 256;

impl Thread<'_> {
    /// Deals with an `int3`, unless it is the program's own.
    pub(super) fn on_breakpoint(&mut self) -> bool {
        let Some(Spinning { points, queue, .. }) = &self.node.spinning else { return false };
        let Some(passage) = points.pass(self.cpu.frame_mut(), &mut self.looks) else { return false };
        self.note_avoidable_trap();
        if let Passage::SpinsOn(point) = passage {
            if self.unwanted_turns > MOST_UNWANTED_TURNS && !queue.shares_cores {
                points.disarm(&point, false);
                self.unwanted_turns = 0;
            }
            self.on_failed_look(Some(&point.polling));
        }
        true
    }

    /// For a `sched_yield` that has returned. The loop around it, or a second in a row, shows that the thread is waiting.
    pub(super) fn yield_core(&mut self) {
        let polling = self.spinning().and_then(|_| yielding_loop(self.node, self.cpu.frame(), &mut self.looks));
        self.on_failed_look(polling.as_ref());
    }

    fn on_failed_look(&mut self, polling: Option<&Polling>) {
        let Some(spinning) = self.spinning() else { return std::thread::yield_now() };
        let failure = self.looks.note_failure(self.cpu.frame(), polling, &self.cpu.block.meter);
        if failure.watch.is_some() && self.should_listen(spinning) {
            self.listen();
            return self.looks.note_resumed(false);
        }
        // The core may be wanted by another node, or by whatever the program yields it to.
        if failure.is_repeat && spinning.queue.shares_cores || failure.watch.is_none() {
            std::thread::yield_now();
        }
        match failure.watch {
            Some(watch) => self.give_way(spinning, watch),
            None => self.looks.note_resumed(true),
        }
    }

    /// A spinner that has a core to itself, and probably waits for another node, is that node's quickest way in.
    pub(super) fn should_listen(&self, spinning: &Spinning) -> bool {
        self.node.memory.pager.is_contended() && !spinning.queue.is_crowded()
    }

    fn listen(&mut self) {
        let longest = if self.node.cores.count == 1 { LONGEST_LISTEN } else { LONGEST_LISTEN_BESIDE_OTHERS };
        let started = Instant::now();
        self.node.memory.faults.listen(&mut self.faulter, longest);
        let (meter, time) = (&self.cpu.block.meter, started.elapsed());
        meter.was_in_kernel(time);
        meter.spun(time);
        self.unwanted_turns = 0;
    }

    /// Other host threads may run this one's code meanwhile, so it can be anywhere afterwards.
    pub(super) fn give_way(&mut self, spinning: &Spinning, watch: Watch) {
        self.node.memory.faults.pause(&mut self.faulter);
        let (queue, block) = (&spinning.queue, Arc::clone(&self.cpu.block));
        let new_seat = || Arc::new(Seat { thread: Arc::clone(&block), rider: None.into() });
        let seat = Arc::clone(self.seat.get_or_insert_with(new_seat));
        let turn = queue.give_way(&seat, watch, || {
            block.set_parked(true);
            let (tid, cpu) = (self.state.tid, self.state.placement.cpu);
            Rider { tid, cpu, context: self.cpu.save(), looks: self.looks, trap: None }
        });
        let Turn::GivenAway(passenger) = turn else {
            // A thread that has just been woken, or was preempted in a call, is not counted.
            std::thread::yield_now();
            self.unwanted_turns = self.unwanted_turns.saturating_add(1);
            return self.looks.note_resumed(true);
        };
        if let Some(passenger) = passenger {
            self.carry(spinning, passenger);
        }
        // A signal or an order to move ends the wait too.
        let mut must_sleep =
            queue.is_waiting(&seat) && !block.wants(Attention::Signal) && !block.wants(Attention::Orders);
        let rider = loop {
            if std::mem::replace(&mut must_sleep, true) {
                self.node.endpoint.wait_idly(&block.event, None);
            }
            if let Some(rider) = queue.reclaim(&seat) {
                break rider;
            }
        };
        self.cpu.switch_to(&rider.context);
        self.cpu.note_trap(rider.trap);
        block.set_parked(false);
        (self.looks, self.trap_of_ride, self.unwanted_turns) = (rider.looks, rider.trap, 0);
        self.looks.note_resumed(true);
    }
}

/// The loop around the `sched_yield` that the thread with this frame and these `looks` has just made.
pub(super) fn yielding_loop(node: &Node, frame: &SignalContext, looks: &mut Looks) -> Option<Polling> {
    let caller = peek(GuestAddr(frame[Register::Rsp]), 8)?;
    if caller != looks.yielding_loop.0 {
        let rip = frame[Register::Rip];
        let is_called = with_code_around(node, rip, |code| code.returns_from(rip));
        let polling = is_called.then(|| with_code_around(node, caller, |code| code.yielding_loop(caller)));
        looks.yielding_loop = (caller, polling.flatten());
    }
    looks.yielding_loop.1
}
