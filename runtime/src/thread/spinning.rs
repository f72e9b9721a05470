//! A thread's own part in [`crate::node::Spinning`]: judging its samples, and giving way.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use dex_dsm::{GuestAddr, host_clock};

use super::Thread;
use crate::arch::{Attention, Code, Register, RegisterMask, SpinPoint, TRAP_FLAG, Verdict};
use crate::durations::{LONGEST_LISTEN, LONGEST_LISTEN_BESIDE_OTHERS, LONGEST_LOOK};
use crate::node::{Spinning, Trapped, Turn, Watch};

/// Code is read this far on either side of a sample.
const CODE_REACH: u64 = 1024;
/// Samples that a new one is compared with. A short loop has few places where they land.
const REMEMBERED_SAMPLES: usize = 4;
/// Two samples are alike for a better reason if the thread has not run in between.
const SHORTEST_RUN_NANOS: i64 = 30_000;
/// A loop that counts has counted at least this far between two samples, if the thread has stayed in it.
const FEWEST_ROUNDS: u64 = 1000;
/// The x87 and SSE registers, in an XSAVE area.
const VECTOR_BYTES: usize = 416;
/// After this many failed looks in a row, a loop that counts them is left to run out.
const MOST_COUNTED_LOOKS: u32 = 128;
/// After this many traps with nobody to give way to, a breakpoint only slows its loop.
const MOST_UNWANTED_TURNS: u32 = 256;

/// A look that found nothing: a trap at a spin point, or a `sched_yield`.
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

impl Look {
    /// How far the `counters` have moved in all; `None` if another register has changed.
    fn step_to(&self, registers: &[u64; 16], counters: RegisterMask) -> Option<u64> {
        (0..16).try_fold(0_u64, |sum, number| {
            let step = registers[number].wrapping_sub(self.registers[number]);
            (step == 0 || counters >> number & 1 == 1).then(|| sum.wrapping_add(step))
        })
    }
}

#[derive(Clone, Copy)]
struct Sample {
    registers: [u64; 16],
    /// A hash.
    vectors: u64,
    /// Since the sample before.
    has_run: bool,
    /// One of the latest samples was at the same instruction, with all the same registers.
    is_repeat: bool,
}

impl Sample {
    /// Whether the thread has only gone round the loop of `point`, which changes the registers `written`.
    fn stayed(&self, earlier: &Self, point: &SpinPoint, written: RegisterMask) -> bool {
        let is_as_expected = |number: usize| match self.registers[number].abs_diff(earlier.registers[number]) {
            distance if point.counters >> number & 1 == 1 => distance >= FEWEST_ROUNDS,
            distance => distance == 0 || written >> number & 1 == 1,
        };
        self.has_run && self.vectors == earlier.vectors && (0..16).all(is_as_expected)
    }
}

#[derive(Default)]
pub(super) struct SpinHistory {
    /// Hashes of the registers at the latest samples, the newest first.
    samples: [u64; REMEMBERED_SAMPLES],
    cpu_at_last_sample: i64,
    awaits_follow_up: bool,
    /// The loop that the last sample may have found the thread polling in.
    suspect: Option<(SpinPoint, Sample)>,
    last_look: Option<Look>,
    /// In a row, in one wait that counts them.
    failed_looks: u32,
    unwanted_turns: u32,
}

impl Thread<'_> {
    /// `None` where spinners are left alone. A vfork child is not among the node's threads.
    pub(super) fn spinning(&self) -> Option<&'static Spinning> {
        self.node.spinning.as_ref().filter(|_| !self.is_vfork_child())
    }

    pub(super) fn on_sample(&mut self) {
        let Some(spinning) = self.spinning() else { return };
        let rip = GuestAddr(self.cpu.frame()[Register::Rip]);
        let (start, bytes) = self.code_around(rip);
        let code = Code { start: start.0, bytes: &bytes };
        let sample = self.take_sample();
        let (is_follow_up, suspect) = (std::mem::take(&mut self.spin.awaits_follow_up), self.spin.suspect.take());
        let point = match code.judge(rip.0) {
            Verdict::Spinning(point) => point,
            Verdict::MaybePolling { point, .. } if spinning.points.is_confirmed(&point) => Some(point),
            Verdict::MaybePolling { point, written } => {
                if !suspect.is_some_and(|(other, earlier)| other == point && sample.stayed(&earlier, &point, written)) {
                    if !is_follow_up {
                        self.spin.suspect = Some((point, sample));
                        self.ask_for_follow_up(spinning);
                    }
                    return;
                }
                spinning.points.confirm(&point);
                Some(point)
            }
            Verdict::Working if sample.has_run && sample.is_repeat => None,
            Verdict::Working if is_follow_up => return,
            Verdict::Working => return self.cpu.block.meter.note_sample(false),
        };
        // Samples out of turn would skew the share.
        if !is_follow_up {
            self.cpu.block.meter.note_sample(true);
        }
        match point {
            Some(point) if spinning.points.is_backing_off(&point) => {}
            Some(point) if self.should_listen(spinning) && spinning.points.arm(point, &code) => {}
            _ if !spinning.queue.is_crowded() => spinning.sampler.hurry(),
            Some(point) if spinning.points.arm(point, &code) => {}
            _ => {
                spinning.sampler.hurry();
                self.give_way(spinning, Watch::default());
                self.ask_for_follow_up(spinning);
            }
        }
    }

    fn code_around(&self, rip: GuestAddr) -> (GuestAddr, Vec<u8>) {
        let read_from =
            |start: GuestAddr| (start, self.node.memory.breakpoints.read_code(start, rip.0 - start.0 + CODE_REACH));
        match read_from(GuestAddr(rip.0.saturating_sub(CODE_REACH))) {
            (_, bytes) if bytes.is_empty() => read_from(rip.page().addr()),
            found => found,
        }
    }

    fn ask_for_follow_up(&mut self, spinning: &Spinning) {
        self.spin.awaits_follow_up = true;
        spinning.sampler.follow_up(self.state.tid);
    }

    fn take_sample(&mut self) -> Sample {
        let cpu = host_clock(libc::CLOCK_THREAD_CPUTIME_ID).unwrap_or(0);
        let has_run = cpu - std::mem::replace(&mut self.spin.cpu_at_last_sample, cpu) > SHORTEST_RUN_NANOS;
        let (registers, mut hasher) = (self.cpu.frame().general_registers(), DefaultHasher::new());
        self.cpu.extended().get(..VECTOR_BYTES).hash(&mut hasher);
        let vectors = hasher.finish();
        (registers, self.cpu.frame()[Register::Rip]).hash(&mut hasher);
        let is_repeat = self.spin.samples.contains(&hasher.finish());
        self.spin.samples.rotate_right(1);
        self.spin.samples[0] = hasher.finish();
        Sample { registers, vectors, has_run, is_repeat }
    }

    /// Deals with an `int3`, unless it is the program's own.
    pub(super) fn on_breakpoint(&mut self) -> bool {
        let Some(Spinning { points, queue, .. }) = &self.node.spinning else { return false };
        let frame = self.cpu.frame_mut();
        let (addr, flags) = (GuestAddr(frame[Register::Rip].wrapping_sub(1)), frame[Register::Flags]);
        let point = match points.identify(addr) {
            Trapped::ByTheProgram => return false,
            Trapped::AtSpinPoint(point) if flags & TRAP_FLAG == 0 && !points.has_expired(&point) => point,
            // A program that steps itself expects a trap after the real instruction.
            Trapped::AtSpinPoint(_) | Trapped::TooLate => {
                self.node.memory.breakpoints.clear_breakpoints(addr.page());
                frame[Register::Rip] = addr.0;
                return true;
            }
        };
        frame[Register::Rip] = point.next(flags);
        if frame[Register::Rip] != point.spins_on_at {
            self.spin.last_look = None;
            return true;
        }
        self.on_failed_look(Some(&point));
        let is_unwanted = self.spin.unwanted_turns > MOST_UNWANTED_TURNS && !queue.shares_cores;
        if is_unwanted || point.counters != 0 && self.spin.failed_looks > MOST_COUNTED_LOOKS {
            points.disarm(&point, !is_unwanted);
            (self.spin.failed_looks, self.spin.unwanted_turns) = (0, 0);
        }
        true
    }

    /// `sched_yield`. The second in a row shows that the thread is waiting.
    pub fn yield_core(&mut self) {
        self.on_failed_look(None);
    }

    /// Without a `point`, the code alone does not show that the thread spins, and any register may be a count.
    fn on_failed_look(&mut self, point: Option<&SpinPoint>) {
        let (counters, is_spin) = (point.map_or(RegisterMask::MAX, |point| point.counters), point.is_some());
        let Some(spinning) = self.spinning() else { return std::thread::yield_now() };
        let (frame, now) = (self.cpu.frame(), Instant::now());
        let (rip, registers) = (frame[Register::Rip], frame.general_registers());
        let last = self.spin.last_look.take();
        let step = last.filter(|last| last.rip == rip).and_then(|last| last.step_to(&registers, counters));
        // Counters that are as they were have been set afresh, for another wait.
        let is_repeat = step.is_some_and(|step| step != 0 || counters == 0 || !is_spin)
            && last.is_some_and(|last| now - last.resumed < LONGEST_LOOK);
        // This does not go by the clock, since a count must run out however slow traps are.
        let counts_on = last.is_some_and(|last| last.step != 0 && Some(last.step) == step);
        match last {
            Some(last) if is_repeat => self.cpu.block.meter.spun(now - last.resumed),
            // It has worked since, so it may have been ready for all of its wait.
            Some(last) => self.cpu.block.meter.queued(last.waited),
            None => {}
        }
        self.spin.failed_looks = if counts_on { self.spin.failed_looks.saturating_add(1) } else { 0 };
        let mut watch = Watch::default();
        let waited = if (is_spin || is_repeat) && self.should_listen(spinning) {
            self.listen();
            Duration::ZERO
        } else {
            // The core may be wanted by another node, or by whatever the program yields it to.
            if is_repeat && spinning.queue.shares_cores || !is_repeat && !is_spin {
                std::thread::yield_now();
            }
            if let Some(point) = point {
                watch = Watch::of(&point.loads, &registers, last.filter(|_| step.is_some()).map(|last| last.watch));
            }
            if is_spin || is_repeat {
                self.give_way(spinning, watch);
            }
            now.elapsed()
        };
        let (step, resumed) = (step.unwrap_or(0), Instant::now());
        self.spin.last_look = Some(Look { rip, registers, step, waited, resumed, watch });
    }

    /// A spinner that has a core to itself, and probably waits for another node, is that node's quickest way in.
    fn should_listen(&self, spinning: &Spinning) -> bool {
        self.node.memory.pager.is_contended() && !spinning.queue.is_crowded()
    }

    fn listen(&mut self) {
        let longest = if self.node.cores.count == 1 { LONGEST_LISTEN } else { LONGEST_LISTEN_BESIDE_OTHERS };
        let started = Instant::now();
        self.node.memory.faults.listen(&mut self.faulter, longest);
        let (meter, time) = (&self.cpu.block.meter, started.elapsed());
        meter.was_in_kernel(time);
        meter.spun(time);
        self.spin.unwanted_turns = 0;
    }

    fn give_way(&mut self, spinning: &Spinning, watch: Watch) {
        self.node.memory.faults.pause(&mut self.faulter);
        let block = &self.cpu.block;
        let turn = spinning.queue.give_way(block, watch, || {
            if !block.wants(Attention::Signal) && !block.wants(Attention::Orders) {
                self.node.endpoint.wait_idly(&block.event, None);
            }
        });
        self.spin.unwanted_turns = if turn == Turn::Unwanted { self.spin.unwanted_turns.saturating_add(1) } else { 0 };
    }
}
