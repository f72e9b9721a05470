//! A thread's own part in [`crate::node::Spinning`]: judging its samples.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use dex_dsm::GuestAddr;

use super::Thread;
use crate::arch::{Code, Register, RegisterMask, SpinPoint, Verdict};
use crate::host::thread_cpu_time;
use crate::node::{Node, Spinning, Watch};

/// Code is read this far on either side of a sample.
const CODE_REACH: u64 = 1024;
/// Samples that a new one is compared with. A short loop has few places where they land.
const REMEMBERED_SAMPLES: usize = 4;
/// Two samples are alike for a better reason if the thread has not run in between.
const SHORTEST_RUN: Duration = Duration::from_micros(30);
/// A loop that counts has counted at least this far between two samples, if the thread has stayed in it.
const FEWEST_ROUNDS: u64 = 1000;
/// The x87 and SSE registers, in an XSAVE area.
const VECTOR_BYTES: usize = 416;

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
            distance if point.polling.counters >> number & 1 == 1 => distance >= FEWEST_ROUNDS,
            distance => distance == 0 || written >> number & 1 == 1,
        };
        self.has_run && self.vectors == earlier.vectors && (0..16).all(is_as_expected)
    }
}

#[derive(Default)]
pub(super) struct SpinHistory {
    /// Hashes of the registers at the latest samples, the newest first.
    samples: [u64; REMEMBERED_SAMPLES],
    cpu_at_last_sample: Duration,
    awaits_follow_up: bool,
    /// The loop that the last sample may have found the thread polling in.
    suspect: Option<(SpinPoint, Sample)>,
}

impl Thread<'_> {
    /// `None` where spinners are left alone. A vfork child is not among the node's threads.
    pub(super) fn spinning(&self) -> Option<&'static Spinning> {
        self.node.spinning.as_ref().filter(|_| !self.is_vfork_child())
    }

    pub(super) fn on_sample(&mut self) {
        if let Some(spinning) = self.spinning() {
            let rip = self.cpu.frame()[Register::Rip];
            with_code_around(self.node, rip, |code| self.judge_sample(spinning, &code, rip));
        }
    }

    fn judge_sample(&mut self, spinning: &Spinning, code: &Code<'_>, rip: u64) {
        let sample = self.take_sample();
        let (is_follow_up, suspect) = (std::mem::take(&mut self.spin.awaits_follow_up), self.spin.suspect.take());
        let point = match code.judge(rip) {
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
            Some(point) if self.should_listen(spinning) && spinning.points.arm(point, code) => {}
            _ if !spinning.queue.is_crowded() => spinning.sampler.hurry(),
            Some(point) if spinning.points.arm(point, code) => {}
            _ => {
                spinning.sampler.hurry();
                self.looks.note_success();
                self.give_way(spinning, Watch::default());
                self.ask_for_follow_up(spinning);
            }
        }
    }

    fn ask_for_follow_up(&mut self, spinning: &Spinning) {
        self.spin.awaits_follow_up = true;
        spinning.sampler.follow_up(self.state.tid);
    }

    fn take_sample(&mut self) -> Sample {
        let cpu = thread_cpu_time();
        let has_run = cpu > std::mem::replace(&mut self.spin.cpu_at_last_sample, cpu) + SHORTEST_RUN;
        let (registers, mut hasher) = (self.cpu.frame().general_registers(), DefaultHasher::new());
        self.cpu.extended().get(..VECTOR_BYTES).hash(&mut hasher);
        let vectors = hasher.finish();
        (registers, self.cpu.frame()[Register::Rip]).hash(&mut hasher);
        let is_repeat = self.spin.samples.contains(&hasher.finish());
        self.spin.samples.rotate_right(1);
        self.spin.samples[0] = hasher.finish();
        Sample { registers, vectors, has_run, is_repeat }
    }
}

pub(super) fn with_code_around<T>(node: &Node, addr: u64, look: impl FnOnce(Code<'_>) -> T) -> T {
    let read_from =
        |start: u64| (start, node.memory.breakpoints.read_code(GuestAddr(start), addr - start + CODE_REACH));
    let (start, bytes) = match read_from(addr.saturating_sub(CODE_REACH)) {
        (_, bytes) if bytes.is_empty() => read_from(GuestAddr(addr).page().addr().0),
        found => found,
    };
    look(Code { start, bytes: &bytes })
}
