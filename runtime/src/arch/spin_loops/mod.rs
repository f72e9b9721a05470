//! Telling from its code that a thread is in a spin loop, and finding where in the loop to stop it.
//!
//! A spin loop either has a `pause`, or **polls**: it stores nothing, reads the same addresses each time round,
//! computes nothing but a count, and can leave by a branch that depends only on what it read.

mod data_flow;
mod liveness;
mod point;

use std::collections::{HashSet, VecDeque};

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic};

use data_flow::DataFlow;
pub use data_flow::{Load, MOST_WATCHED_LOADS, Polling, RegisterMask};
pub use point::SpinPoint;

const PAUSE: [u8; 2] = [0xf3, 0x90];
/// In instructions.
const LONGEST_LOOP: usize = 32;
/// Instructions that a search for short loops may decode. It runs on every sample.
const SEARCH_BUDGET: usize = 96;
/// The same for following a long loop round to its `pause`.
const PAUSE_SEARCH_BUDGET: usize = 1024;

/// Some of the program's code, and its address.
pub struct Code<'a> {
    pub start: u64,
    pub bytes: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Working,
    /// One way round its loop only polls. Code that works can have such a way too, so it must be seen to stay there.
    MaybePolling {
        point: SpinPoint,
        written: RegisterMask,
    },
    /// With the place to stop it, if there is a safe one.
    Spinning(Option<SpinPoint>),
}

impl Code<'_> {
    pub fn from(&self, addr: u64) -> &[u8] {
        addr.checked_sub(self.start).and_then(|offset| self.bytes.get(offset as usize..)).unwrap_or_default()
    }

    pub(super) fn decode(&self, addr: u64) -> Option<Instruction> {
        Some(Decoder::with_ip(64, self.from(addr), addr, DecoderOptions::NONE).decode()).filter(|it| !it.is_invalid())
    }

    /// Whether any of these bytes, taken as the start of an instruction, would branch to `target`.
    pub(super) fn may_branch_to(&self, target: u64) -> bool {
        let starts = self.start..self.start + self.bytes.len() as u64;
        starts.filter_map(|addr| self.decode(addr)).any(|instruction| instruction.near_branch_target() == target)
    }

    /// Judges a thread that was interrupted at `rip`.
    pub fn judge(&self, rip: u64) -> Verdict {
        let (mut loops, mut budget) = (Vec::new(), SEARCH_BUDGET);
        self.find_loops(rip, None, &mut Vec::new(), &mut budget, &mut loops);
        if let Some(verdict) = loops.iter().find_map(|body| judge_loop(body)) {
            return verdict;
        }
        if loops.iter().flatten().any(is_pause) {
            // It only delays, so stopping at each round would multiply the delay.
            return Verdict::Spinning(None);
        }
        // A `pause` is slow, so most samples of a loop that has one land just after it.
        match [rip.wrapping_sub(2), rip].into_iter().find(|addr| self.from(*addr).starts_with(&PAUSE)) {
            Some(pause) => Verdict::Spinning(self.follow_to(rip, pause).filter(is_pause).map(at_pause)),
            None => Verdict::Working,
        }
    }

    /// Whether the code from `rip` on goes straight to a `ret`, unless it has failed, and leaves the stack alone until then.
    pub fn returns_from(&self, rip: u64) -> bool {
        let is_passed = |it: &Instruction| {
            matches!(it.mnemonic(), Mnemonic::Cmp | Mnemonic::Test)
                || it.flow_control() == FlowControl::ConditionalBranch
        };
        let mut onwards = std::iter::successors(self.decode(rip), |it| self.decode(it.next_ip()));
        onwards.find(|it| !is_passed(it)).is_some_and(|it| it.mnemonic() == Mnemonic::Ret)
    }

    /// The loop around a call of `sched_yield` that returns to `addr`, if it does nothing but poll known words.
    pub fn yielding_loop(&self, addr: u64) -> Option<Polling> {
        let (mut loops, mut budget) = (Vec::new(), SEARCH_BUDGET);
        self.find_loops(addr, Some(addr), &mut Vec::new(), &mut budget, &mut loops);
        let flows = loops.iter().filter(|body| body.last().is_some_and(is_call)).map(|body| DataFlow::of(body));
        let is_watchable = |flow: &DataFlow| flow.polling_exit.is_some() && flow.polling.loads[0].is_some();
        // A loop that counts its yields may end by itself, and there is no breakpoint to lift so that it does.
        let polling = flows.filter(is_watchable).map(|flow| flow.polling).find(|polling| polling.counters == 0)?;
        Some(Polling { loads: polling.loads.map(|load| load.map(Load::seen_from_callee)), ..polling })
    }

    /// Adds to `loops` each way from `addr` back to the start of `path` that makes no call, but one that returns to `after_call`.
    fn find_loops(
        &self,
        addr: u64,
        after_call: Option<u64>,
        path: &mut Vec<Instruction>,
        budget: &mut usize,
        loops: &mut Vec<Vec<Instruction>>,
    ) {
        match path.iter().position(|instruction| instruction.ip() == addr) {
            Some(0) => return loops.push(path.clone()),
            None if *budget > 0 && path.len() < LONGEST_LOOP => *budget -= 1,
            _ => return,
        }
        if let Some(instruction) = self.decode(addr).filter(|it| !is_call(it) || Some(it.next_ip()) == after_call) {
            path.push(instruction);
            successors(&instruction).for_each(|next| self.find_loops(next, after_call, path, budget, loops));
            path.pop();
        }
    }

    /// The instruction at `goal`, if control can flow there from `rip`. That shows that one starts there.
    fn follow_to(&self, rip: u64, goal: u64) -> Option<Instruction> {
        let (mut seen, mut queue) = (HashSet::from([rip]), VecDeque::from([rip]));
        while let Some(addr) = queue.pop_front().filter(|_| seen.len() < PAUSE_SEARCH_BUDGET) {
            let Some(instruction) = self.decode(addr) else { continue };
            if addr == goal {
                return Some(instruction);
            }
            queue.extend(successors(&instruction).filter(|next| seen.insert(*next)));
        }
        None
    }
}

/// Where control can go next, taking calls to return. The lower address comes first, since loops close backwards.
fn successors(instruction: &Instruction) -> impl Iterator<Item = u64> + use<> {
    let (next, target) = (instruction.next_ip(), instruction.near_branch_target());
    let both = match instruction.flow_control() {
        FlowControl::Next | FlowControl::IndirectCall => [Some(next), None],
        FlowControl::Call if instruction.is_call_near() => [Some(next), None],
        FlowControl::UnconditionalBranch => [Some(target), None],
        FlowControl::ConditionalBranch => [Some(next.min(target)), Some(next.max(target))],
        _ => [None, None],
    };
    both.into_iter().flatten()
}

fn is_call(instruction: &Instruction) -> bool {
    instruction.is_call_near() || instruction.is_call_near_indirect()
}

fn is_pause(instruction: &Instruction) -> bool {
    instruction.mnemonic() == Mnemonic::Pause
}

fn at_pause(instruction: Instruction) -> SpinPoint {
    SpinPoint { instruction, spins_on_at: instruction.next_ip(), polling: Polling::default() }
}

fn judge_loop(body: &[Instruction]) -> Option<Verdict> {
    let flow = DataFlow::of(body);
    let after = |index: usize| body[(index + 1) % body.len()].ip();
    let at_exit = flow.polling_exit.map(|index| SpinPoint {
        instruction: body[index],
        spins_on_at: after(index),
        polling: flow.polling,
    });
    let pauses: Vec<_> = body.iter().copied().filter(is_pause).collect();
    let has_inner_loop = body.iter().enumerate().any(|(index, instruction)| {
        successors(instruction).any(|next| next != after(index) && body.iter().any(|other| other.ip() == next))
    });
    match pauses[..] {
        [] => at_exit.filter(|_| flow.is_idle).map(|point| Verdict::MaybePolling { point, written: flow.written }),
        // Stopping at the branch would also cost a trap when the wait is over.
        [pause] if !has_inner_loop && flow.reads_memory => {
            Some(Verdict::Spinning(Some(SpinPoint { polling: flow.polling, ..at_pause(pause) })))
        }
        _ => at_exit.map(|point| Verdict::Spinning(Some(point))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = 0x1000;

    /// The verdicts on a sample at each of these offsets, which must agree, with the spin point as an offset.
    fn judge(code: &str, offsets: &[u64]) -> Option<Option<u64>> {
        let bytes = hex::decode(code.replace(' ', "")).unwrap();
        let verdict = |offset: &u64| match (Code { start: START, bytes: &bytes }).judge(START + offset) {
            Verdict::Working => None,
            Verdict::MaybePolling { point, .. } => Some(Some(point.instruction.ip() - START)),
            Verdict::Spinning(point) => Some(point.map(|point| point.instruction.ip() - START)),
        };
        assert!(offsets.iter().all(|offset| verdict(offset) == verdict(&offsets[0])));
        verdict(&offsets[0])
    }

    #[test]
    fn a_counted_pause_loop_is_stopped_at_its_pause() {
        // pause; inc rax; cmp rax, rsi; je out; cmp [rdi], edx; je top; out: ret
        assert_eq!(judge("f390 48ffc0 4839f0 7404 3917 74f2 c3", &[0, 2, 5, 8, 10, 12]), Some(Some(0)));
    }

    #[test]
    fn the_words_of_a_loop_are_known_if_their_addresses_are_fixed() {
        let words = |code: &str| {
            let bytes = hex::decode(code.replace(' ', "")).unwrap();
            let (Verdict::MaybePolling { point, .. } | Verdict::Spinning(Some(point))) =
                (Code { start: START, bytes: &bytes }).judge(START)
            else {
                panic!("{code} does not spin");
            };
            let registers = std::array::from_fn(|number| 0x100 * number as u64);
            Vec::from_iter(point.polling.loads.iter().flatten().map(|load| (load.addr(&registers).0, load.len)))
        };
        // pause; cmp [rdi + 4 * rsi + 8], edx; je top; ret
        assert_eq!(words("f390 3954b708 74f8 c3"), [(0x700 + 4 * 0x600 + 8, 4)]);
        // cmp byte [rip + 0x20], 0; je top; ret
        assert_eq!(words("803d2000000000 74f7 c3"), [(START + 0x27, 1)]);
        // mov rax, [rbp - 8]; mov eax, [rax]; test eax, eax; je top; ret
        assert_eq!(words("488b45f8 8b00 85c0 74f6 c3"), []);
    }

    #[test]
    fn a_polling_loop_is_stopped_at_its_branch() {
        // lock or qword [rsp], 0; mov eax, [rdi]; test eax, eax; je top; ret
        assert_eq!(judge("f048830c2400 8b07 85c0 74f4 c3", &[0, 6, 8, 10]), Some(Some(10)));
        // mov rax, [rbp - 8]; mov eax, [rax]; test eax, eax; je top; ret
        assert_eq!(judge("488b45f8 8b00 85c0 74f6 c3", &[0, 4, 6, 8]), Some(Some(8)));
        // mov eax, 1; xchg [rdi], eax; test eax, eax; jne top; ret
        assert_eq!(judge("b801000000 8707 85c0 75f5 c3", &[0, 5, 7, 9]), Some(Some(9)));
    }

    #[test]
    fn a_loop_that_backs_off_is_stopped_outside_its_delay() {
        // mov ecx, 64; delay: pause; dec ecx; jne delay; cmp dword [rdi], 0; je top; ret
        assert_eq!(judge("b940000000 f390 ffc9 75fa 833f00 74f0 c3", &[0, 7, 11]), Some(Some(14)));
        // pause; dec ecx; jne top; ret
        assert_eq!(judge("f390 ffc9 75fa c3", &[0, 2, 4]), Some(None));
    }

    #[test]
    fn a_loop_that_yields_is_watched_if_the_call_keeps_its_addresses() {
        let watched = |code: &str| {
            let bytes = hex::decode(code.replace(' ', "")).unwrap();
            let polling = Code { start: START, bytes: &bytes }.yielding_loop(START + 5)?;
            Some(polling.loads[0]?.addr(&std::array::from_fn(|number| 0x100 * number as u64)).0)
        };
        // call yield; cmp [rbx], ebp; jne top; ret
        assert_eq!(watched("e800100000 392b 75f7 c3"), Some(0x300));
        // The same for [rsp + 4], which the call has moved.
        assert_eq!(watched("e800100000 396c2404 75f5 c3"), Some(0x40c));
        // The same for [rdi].
        assert_eq!(watched("e800100000 392f 75f7 c3"), None);
        // call yield; dec r12d; je out; cmp [rbx], ebp; jne top; out: ret
        assert_eq!(watched("e800100000 41ffcc 7404 392b 75f2 c3"), None);
        // call yield; call other; cmp [rbx], ebp; jne top; ret
        assert_eq!(watched("e800100000 e800200000 392b 75f2 c3"), None);
    }

    #[test]
    fn a_pause_in_a_loop_with_calls_is_found() {
        // pause; call next; test eax, eax; je top; ret
        assert_eq!(judge("f390 e800000000 85c0 74f5 c3", &[0, 2]), Some(Some(0)));
    }

    #[test]
    fn the_bytes_of_a_pause_inside_another_instruction_are_never_patched() {
        // mov eax, 0x90f30000; call next; jmp top
        assert_eq!(judge("b80000f390 e800000000 ebf4", &[5]), Some(None));
    }

    #[test]
    fn loops_that_get_somewhere_are_working() {
        // A scan: inc rdi; cmp byte [rdi], 0; jne top; ret
        assert_eq!(judge("48ffc7 803f00 75f8 c3", &[0, 3, 6]), None);
        // A list: mov rdi, [rdi]; test rdi, rdi; jne top; ret
        assert_eq!(judge("488b3f 4885ff 75f8 c3", &[0, 3, 6]), None);
        // The same through another register: mov rax, rdi; mov rdi, [rax]; test rdi, rdi; jne top; ret
        assert_eq!(judge("4889f8 488b38 4885ff 75f5 c3", &[0, 3, 6, 9]), None);
        // A count to a limit in memory: inc eax; cmp eax, [rdi]; jl top; ret
        assert_eq!(judge("ffc0 3b07 7cfa c3", &[0, 2, 4]), None);
        // Work until told to stop: imul rax, rsi; cmp dword [rdi], 0; je top; ret
        assert_eq!(judge("480fafc6 833f00 74f7 c3", &[0, 4, 7]), None);
        // The same with a store: inc dword [rsi]; cmp dword [rdi], 0; je top; ret
        assert_eq!(judge("ff06 833f00 74f9 c3", &[0, 2, 5]), None);
    }
}
