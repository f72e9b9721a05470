//! A spinner's **looks** at what it waits for, as far as they have failed: traps at a spin point, and calls of `sched_yield`.

use std::time::{Duration, Instant};

use super::Watch;
use crate::arch::{Polling, Register, RegisterMask, SignalContext};
use crate::durations::LONGEST_LOOK;
use crate::host::Meter;

/// After this many failed looks in a row, a loop that counts them is left to run out.
const MOST_COUNTED_LOOKS: u32 = 128;

#[derive(Clone, Copy)]
struct Look {
    rip: u64,
    registers: [u64; 16],
    /// How far the counters had moved since the look before; zero unless only they had changed.
    step: u64,
    /// For how long the thread then gave way, and until when.
    waited: Duration,
    resumed: Instant,
    watch: Watch,
}

#[derive(Clone, Copy, Default)]
pub struct Looks {
    last: Option<Look>,
    /// In a row, in one wait that counts them.
    counted: u32,
    /// The return address of the thread's last `sched_yield`, and the loop around that.
    pub yielding_loop: (u64, Option<Polling>),
}

/// What a failed look shows.
#[derive(Clone, Copy)]
pub struct Failure {
    /// The one before was in the same wait.
    pub is_repeat: bool,
    /// `None` unless the thread is known to wait.
    pub watch: Option<Watch>,
}

impl Look {
    /// How far the `counters` have moved in all; `None` if another register has changed.
    fn step_to(&self, registers: &[u64; 16], counters: RegisterMask) -> Option<u64> {
        (0..16).try_fold(0_u64, |sum, number| {
            let step = registers[number].wrapping_sub(self.registers[number]);
            (step == 0 || counters >> number & 1 == 1).then(|| sum.wrapping_add(step))
        })
    }
}

impl Looks {
    pub fn note_success(&mut self) {
        self.last = None;
    }

    /// Whether the thread has not moved on since its last look failed.
    pub fn is_at_failure(&self, frame: &SignalContext) -> bool {
        self.last.as_ref().is_some_and(|last| last.rip == frame[Register::Rip])
    }

    /// Without `polling`, the code alone does not show that the thread spins, and any register may be a count.
    pub fn note_failure(&mut self, frame: &SignalContext, polling: Option<&Polling>, meter: &Meter) -> Failure {
        let (counters, is_spin) = (polling.map_or(RegisterMask::MAX, |polling| polling.counters), polling.is_some());
        let (rip, registers, now) = (frame[Register::Rip], frame.general_registers(), Instant::now());
        let last = self.last.take();
        let step = last.filter(|last| last.rip == rip).and_then(|last| last.step_to(&registers, counters));
        // Counters that are as they were have been set afresh, for another wait.
        let is_repeat = step.is_some_and(|step| step != 0 || counters == 0 || !is_spin)
            && last.is_some_and(|last| now - last.resumed < LONGEST_LOOK);
        // This does not go by the clock, since a count must run out however slow traps are.
        let counts_on = last.is_some_and(|last| last.step != 0 && Some(last.step) == step);
        match last {
            Some(last) if is_repeat => meter.spun(now - last.resumed),
            // It has worked since, so it may have been ready for all of its wait.
            Some(last) => meter.queued(last.waited),
            None => {}
        }
        if is_spin && !is_repeat {
            meter.note_meeting();
        }
        self.counted = if counts_on { self.counted.saturating_add(1) } else { 0 };
        let before = last.filter(|_| step.is_some()).map(|last| last.watch);
        let watch = polling.map_or_else(Watch::default, |polling| Watch::of(&polling.loads, &registers, before));
        self.last = Some(Look { rip, registers, step: step.unwrap_or(0), waited: Duration::ZERO, resumed: now, watch });
        Failure { is_repeat, watch: (is_spin || is_repeat).then_some(watch) }
    }

    /// The thread goes on after a failed look. If it `has_given_way`, it may have wanted a core meanwhile.
    pub fn note_resumed(&mut self, has_given_way: bool) {
        if let Some(last) = &mut self.last {
            let failed = std::mem::replace(&mut last.resumed, Instant::now());
            last.waited = if has_given_way { last.resumed - failed } else { Duration::ZERO };
        }
    }

    /// Whether the loop may be waiting for its count to run out, which it would do far sooner without traps.
    pub fn take_long_count(&mut self, polling: &Polling) -> bool {
        polling.counters != 0 && self.counted > MOST_COUNTED_LOOKS && std::mem::take(&mut self.counted) > 0
    }
}
