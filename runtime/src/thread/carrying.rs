//! Running parked threads' code on this host thread, whose own thread is parked too. That saves two calls and a context switch
//! for each hand-over.
//!
//! A passenger gets only what is the same on any host thread of the node: its code, our breakpoints, and a few calls.
//! Anything else ends the ride, and so do the sampler and whatever wants either thread's attention.

use std::sync::Arc;

use super::Thread;
use super::giving_way::yielding_loop;
use crate::arch::{Attention, HostBlock, Register, SYSCALL_INSTRUCTION_BYTES, Trap};
use crate::node::{Passage, Rider, Seat, Spinning, Watch};

/// What a passenger does after a trap.
enum Course {
    GoesOn,
    Waits(Watch),
    NeedsOwnHost,
}

impl Thread<'_> {
    /// Leaves a passenger's registers in the frame.
    pub(super) fn carry(&mut self, spinning: &Spinning, first: Arc<Seat>) {
        let (own_tid, mut next) = (self.state.tid, Some(first));
        self.stopwatch.lap();
        while let Some(seat) = next {
            let mut rider = seat.rider.lock().take().expect("a parked thread's rider is in its seat");
            // For the trace.
            self.state.tid = rider.tid;
            let watch = self.ride(spinning, &seat.thread, &mut rider);
            *seat.rider.lock() = Some(rider);
            self.cpu.block.pass_cpu_time(&seat.thread, self.stopwatch.lap());
            next = spinning.queue.end_ride(&seat, watch);
        }
        self.state.tid = own_tid;
        self.cpu.block.take(Attention::Sample);
    }

    /// Gives what the passenger waits for, unless it needs its own host thread.
    fn ride(&mut self, spinning: &Spinning, passenger: &HostBlock, rider: &mut Rider) -> Option<Watch> {
        self.cpu.switch_to(&rider.context);
        self.tell_vdso(rider.cpu);
        rider.looks.note_resumed(true);
        let watch = loop {
            spinning.points.avoid_jump(&rider.looks, self.cpu.frame_mut());
            passenger.meter.start_running();
            let trap = self.cpu.run(self.real_mask());
            passenger.meter.stop_running();
            let course = match trap {
                Trap::Attention => {
                    self.cpu.block.take(Attention::Sample).then(|| passenger.note(Attention::Sample));
                    // A stub may have found this host thread's gate open.
                    self.leave_stub(&trap, false);
                    Course::NeedsOwnHost
                }
                Trap::Gate => {
                    self.note_avoidable_trap();
                    self.call_for(passenger, rider)
                }
                Trap::Signal(info) if super::system_call::is_64_bit_call(&info) => {
                    self.note_trapped_call();
                    self.call_for(passenger, rider)
                }
                Trap::Signal(info) => {
                    let is_int3 = info.is_from_int3() && self.leave_stub(&trap, false);
                    let course = is_int3.then(|| self.pass_breakpoint(spinning, passenger, rider)).flatten();
                    rider.trap = course.is_none().then_some(info);
                    course.unwrap_or(Course::NeedsOwnHost)
                }
            };
            match course {
                Course::GoesOn => {}
                Course::Waits(watch) => break Some(watch),
                Course::NeedsOwnHost => break None,
            }
        };
        rider.context = self.cpu.save();
        watch
    }

    /// `None` for the program's own.
    fn pass_breakpoint(&mut self, spinning: &Spinning, passenger: &HostBlock, rider: &mut Rider) -> Option<Course> {
        let passage = spinning.points.pass(self.cpu.frame_mut(), &mut rider.looks)?;
        self.note_avoidable_trap();
        let Passage::SpinsOn(point) = passage else { return Some(Course::GoesOn) };
        rider.looks.note_failure(self.cpu.frame(), Some(&point.polling), &passenger.meter).watch.map(Course::Waits)
    }

    fn call_for(&mut self, passenger: &HostBlock, rider: &mut Rider) -> Course {
        let call = self.cpu.frame().syscall();
        let Some(result) = (self.calls.run_for_another)(self, call) else {
            self.cpu.frame_mut()[Register::Rip] -= SYSCALL_INSTRUCTION_BYTES;
            return Course::NeedsOwnHost;
        };
        self.node.memory.pager.note_acquire();
        self.cpu.frame_mut()[Register::Rax] = result;
        if !std::mem::take(&mut self.has_yielded) {
            return Course::GoesOn;
        }
        let polling = yielding_loop(self.node, self.cpu.frame(), &mut rider.looks);
        let failure = rider.looks.note_failure(self.cpu.frame(), polling.as_ref(), &passenger.meter);
        failure.watch.map_or(Course::GoesOn, Course::Waits)
    }
}
