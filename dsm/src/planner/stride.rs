//! Following an instruction that steps through memory some pages at a time, as down a column of a matrix.

use crate::address::{GuestAddr, PAGE_BYTES, PageNumber};
use crate::tuning::{MOST_PREDICTED_PAGES, STRIDING_INSTRUCTIONS};

/// Shorter steps soon show that a chunk is in use, and then the rest of it is fetched anyway.
const SHORTEST_STRIDE: u64 = 8 * PAGE_BYTES as u64;

#[derive(Debug)]
struct Walk {
    instruction: GuestAddr,
    last: GuestAddr,
    stride: i64,
    /// The steps after `last` that were fetched with it.
    depth: i64,
}

/// The instructions of one thread that faulted last, the most recent last.
#[derive(Debug, Default)]
pub(crate) struct Strides(Vec<Walk>);

impl Strides {
    /// The pages of the instruction's next steps. Their number doubles for as long as its faults stay in step.
    pub(crate) fn predict(&mut self, instruction: GuestAddr, addr: GuestAddr) -> Vec<PageNumber> {
        let known = self.0.iter().rposition(|walk| walk.instruction == instruction).map(|index| self.0.remove(index));
        let (stride, depth) = known.map_or((0, 0), |Walk { last, stride, depth, .. }| {
            let distance = addr.0.wrapping_sub(last.0) as i64;
            let is_in_step = stride.unsigned_abs() >= SHORTEST_STRIDE && distance % stride == 0;
            match is_in_step.then(|| distance / stride) {
                // A page of the batch was still on its way.
                Some(steps) if (1..=depth).contains(&steps) => (stride, depth),
                Some(steps) if steps == depth + 1 => (stride, (2 * depth).clamp(2, MOST_PREDICTED_PAGES as i64)),
                _ => (distance, 0),
            }
        });
        if self.0.len() == STRIDING_INSTRUCTIONS {
            self.0.remove(0);
        }
        self.0.push(Walk { instruction, last: addr, stride, depth });
        (1..=depth).map_while(|step| Some(GuestAddr(addr.0.checked_add_signed(step * stride)?).page())).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    /// The faults and the pages fetched for a sequence of instructions and their addresses.
    fn cost(accesses: impl Iterator<Item = (u64, u64)>) -> (usize, usize) {
        let (mut strides, mut here, mut faults) = (Strides::default(), HashSet::new(), 0);
        for (instruction, addr) in accesses.map(|(instruction, addr)| (GuestAddr(instruction), GuestAddr(addr))) {
            if here.insert(addr.page()) {
                faults += 1;
                here.extend(strides.predict(instruction, addr));
            }
        }
        (faults, here.len())
    }

    #[test]
    fn columns_are_followed_apart_and_in_either_direction() {
        let (faults, pages) = cost((0..3000).flat_map(|row| [(1, row * 40_000), (2, (1 << 30) - row * 100_000)]));
        assert!(faults < 220 && pages <= 6000 + 2 * MOST_PREDICTED_PAGES, "{faults} faults, {pages} pages");
    }

    #[test]
    fn scattered_accesses_fetch_nothing_extra() {
        assert_eq!(cost((0..500).map(|index| (1, index * index * 40_000))), (500, 500));
    }
}
