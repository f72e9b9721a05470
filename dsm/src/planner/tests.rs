//! Threads on two nodes, whose requests are granted at once.

use std::collections::HashMap;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::address::{Chunk, PAGE_BYTES};
use crate::coherence::Copies;
use crate::space::Protection;
use crate::tuning::MOST_REQUESTS;

const BASE: u64 = 1 << 32;
const PAGE: u64 = PAGE_BYTES as u64;

#[derive(Default)]
struct Node {
    copies: HashMap<Chunk, Copies>,
    history: History,
}

impl Surroundings for Node {
    fn with_chunk<T>(&mut self, chunk: Chunk, look: impl FnOnce(Knowledge<'_>) -> T) -> T {
        let copies = self.copies.get(&chunk).copied().unwrap_or_default();
        look(Knowledge { copies, left_behind: PageMask::NONE, history: &mut self.history })
    }
}

#[derive(Default)]
struct Job {
    nodes: [Node; 2],
    planners: [Planner; 2],
    faults: u64,
    /// Pages that a node got, or got the right to write.
    pages: u64,
}

impl Job {
    /// Node 0 has written the first `pages`.
    fn new(pages: u64) -> Self {
        let (mut job, first) = (Self::default(), GuestAddr(BASE).page());
        Pages::split(first..first + pages).for_each(|pages| job.grant(0, pages, Access::Write));
        Self { pages: 0, ..job }
    }

    fn grant(&mut self, taker: usize, Pages { chunk, mask }: Pages, access: Access) {
        let own = self.nodes[taker].copies.entry(chunk).or_default();
        let mask = mask - own.allowing(access);
        assert!((mask - chunk.mask_of(&GuestAddr(BASE).pages(BASE))).is_empty(), "it has left the mapping");
        own.present = own.present | mask;
        own.writable = own.writable | if access == Access::Write { mask } else { PageMask::NONE };
        self.pages += mask.count() as u64;
        let Node { copies, history } = &mut self.nodes[1 - taker];
        let other = copies.entry(chunk).or_default();
        if other.writable.meets(mask) {
            history.note_downgrade(Pages { chunk, mask: mask & other.writable });
        }
        other.writable = other.writable - mask;
        if access == Access::Write && other.present.meets(mask) {
            history.note_loss(Pages { chunk, mask: mask & other.present });
            other.present = other.present - mask;
        }
    }

    fn touch(&mut self, node: usize, instruction: u64, offset: u64, access: Access) {
        let addr = GuestAddr(BASE + offset);
        let copies = self.nodes[node].copies.get(&addr.page().chunk());
        if copies.is_some_and(|copies| copies.allowing(access).meets(addr.page().mask())) {
            return;
        }
        self.faults += 1;
        let miss = Miss {
            addr,
            touch: if access == Access::Write { Touch::Write } else { Touch::Read },
            instruction: Some(GuestAddr(instruction)),
            region: Region::anonymous(Protection::READ_WRITE),
            extent: GuestAddr(BASE).pages(BASE),
        };
        let circumstances = Circumstances { may_guess: true, has_room: true, has_peers: true, may_go_far: true };
        let Plan { demand, guesses, .. } = self.planners[node].plan(&miss, circumstances, &mut self.nodes[node]);
        assert!(demand.along.meets(addr.page().mask()) && guesses.len() <= 2 * (MOST_REQUESTS + 8));
        self.grant(node, Pages { chunk: demand.need.chunk(), mask: demand.along }, demand.access);
        guesses.iter().for_each(|guess| self.grant(node, guess.pages, guess.access));
    }

    /// Each page of some bytes, from the first of them that it has.
    fn sweep(&mut self, node: usize, instruction: u64, bytes: std::ops::Range<u64>, accesses: &[Access]) {
        let later = (bytes.start / PAGE + 1..bytes.end.div_ceil(PAGE)).map(|page| page * PAGE);
        for offset in [bytes.start].into_iter().chain(later) {
            for (index, access) in accesses.iter().enumerate() {
                self.touch(node, instruction + index as u64, offset, *access);
            }
        }
    }

    fn meet(&mut self) {
        self.planners.iter_mut().for_each(Planner::note_pause);
    }

    /// `needed` pages had to be granted. A quarter more may be.
    #[track_caller]
    fn assert_cost(&self, most_faults: u64, needed: u64) {
        let Self { faults, pages, .. } = *self;
        assert!(faults <= most_faults && pages <= needed + needed / 4, "{faults} faults, {pages} pages for {needed}");
    }
}

const READ: &[Access] = &[Access::Read];
const WRITE: &[Access] = &[Access::Write];
const UPDATE: &[Access] = &[Access::Read, Access::Write];

#[test]
fn interleaved_scans_in_either_direction_are_followed_apart() {
    let mut job = Job::new(300_000);
    for page in 0..6400 {
        [page, 100_000 + page, 250_000 - page].into_iter().for_each(|page| job.touch(1, 1, page * PAGE, Access::Read));
    }
    job.assert_cost(100, 3 * 6400);
}

#[test]
fn scattered_accesses_fetch_nothing_extra() {
    let mut job = Job::new(1 << 20);
    (0..500).for_each(|index| job.touch(1, 1, index * index * 7919 % 1_000_003 * PAGE + index * 8, Access::Read));
    assert_eq!((job.faults, job.pages), (500, 500));
}

#[test]
fn an_array_that_is_updated_in_turns_comes_with_the_right_to_write() {
    let mut job = Job::new(20_000);
    for turn in 1..=6 {
        job.sweep(turn % 2, 1, 0..20_000 * PAGE, UPDATE);
        job.meet();
    }
    job.assert_cost(300, 6 * 20_000);
}

#[test]
fn a_ring_of_buffers_costs_a_fault_for_each_and_is_not_fetched_too_early() {
    for lead in [1, 7] {
        let (mut job, buffer) = (Job::new(0), |turn: u64| turn % 8 * 200 * PAGE..(turn % 8 + 1) * 200 * PAGE);
        for turn in 0..400 {
            job.sweep(0, 1, buffer(turn + lead), WRITE);
            job.sweep(1, 2, buffer(turn), READ);
            job.meet();
        }
        job.assert_cost(1200, 2 * 400 * 200);
    }
}

#[test]
fn a_part_of_an_array_is_soon_fetched_to_its_end_and_no_further() {
    let mut job = Job::new(4000);
    for round in 0..30 {
        if round == 20 {
            (job.faults, job.pages) = (0, 0);
        }
        job.sweep(1, 1, 0..1000 * PAGE, READ);
        job.meet();
        job.sweep(0, 2, 0..4000 * PAGE, WRITE);
        job.meet();
    }
    assert!(job.pages <= 10 * 2 * 1010, "{} pages", job.pages);
    job.assert_cost(100, 10 * 2 * 1000);
}

#[test]
fn columns_are_followed_apart_and_in_either_direction() {
    let mut job = Job::new(1 << 20);
    for row in 0..3000 {
        job.touch(1, 1, row * 40_000, Access::Write);
        job.touch(1, 2, (1 << 31) - row * 100_000, Access::Write);
    }
    job.assert_cost(100, 6000);
}

#[test]
fn rows_and_then_columns_come_in_batches() {
    for (row_bytes, block) in [(48_800, 400), (65_536, 512), (40_960, 2048), (100_000, 1000), (36_000, 600)] {
        transpose(1500, row_bytes, block);
    }
}

fn transpose(rows: u64, row_bytes: u64, block: usize) {
    let mut job = Job::new(rows * row_bytes / PAGE + 1);
    for _ in 0..4 {
        for (row, node) in (0..rows / 2).flat_map(|row| [(row, 0), (rows / 2 + row, 1)]) {
            job.sweep(node, 1, row * row_bytes..(row + 1) * row_bytes, UPDATE);
        }
        job.meet();
        for (column, row) in
            (0..row_bytes / 2).step_by(block).flat_map(|column| (0..rows).map(move |row| (column, row)))
        {
            for node in 0..2 {
                let start = row * row_bytes + node as u64 * row_bytes / 2 + column;
                job.sweep(node, 3, start..start + block as u64, UPDATE);
            }
        }
        job.meet();
    }
    // In each row, both threads use the two pages where their halves meet.
    job.assert_cost(2000, 4 * rows * (row_bytes / PAGE + 4));
}

#[test]
fn the_tiles_of_a_strip_come_together() {
    let (rows, row_bytes, tile) = (100, 50_000, 2000);
    let mut job = Job::new(0);
    for strip in (0..60).map(|strip| strip % 10 * rows * row_bytes) {
        job.sweep(0, 1, strip..strip + rows * row_bytes, WRITE);
        job.meet();
        for (column, row) in (0..row_bytes).step_by(tile).flat_map(|column| (0..rows).map(move |row| (column, row))) {
            let start = strip + row * row_bytes + column;
            job.sweep(1, 2, start..start + tile as u64, READ);
        }
    }
    job.assert_cost(60 * 14, 2 * 60 * rows * row_bytes / PAGE);
}

#[test]
fn a_table_that_is_only_read_is_copied_whole() {
    let mut job = Job::new(1 << 15);
    let scrambled = std::iter::successors(Some(1u64), |it| Some(it.wrapping_mul(6_364_136_223_846_793_005) + 1));
    scrambled.take(200_000).for_each(|random| job.touch(1, 1, random >> 37, Access::Read));
    job.assert_cost(400, 1 << 15);
}

/// As a product of matrices does to its result.
#[test]
fn an_unrolled_loop_over_half_of_each_row_gets_the_pages_between_the_halves_in_batches() {
    for (row_bytes, block, tile) in [(24_000, 1500, 300), (30_720, 1536, 192), (72_000, 3000, 500)] {
        multiply(1600, row_bytes, block, tile);
    }
}

fn multiply(rows: u64, row_bytes: u64, block: usize, tile: usize) {
    let passes = 5;
    let mut job = Job::new(0);
    for block_start in (0..passes).flat_map(|_| (0..row_bytes / 2).step_by(block)) {
        for (top, column) in (0..rows).step_by(8).flat_map(|top| (0..block).step_by(tile).map(move |it| (top, it))) {
            for (node, (index, access), row) in (0..2).flat_map(|node| {
                UPDATE.iter().enumerate().flat_map(move |access| (0..8).map(move |row| (node, access, row)))
            }) {
                let start = (top + row) * row_bytes + node as u64 * row_bytes / 2 + block_start + column as u64;
                job.sweep(node, 1 + 8 * index as u64 + row, start..start + tile as u64, &[*access]);
            }
        }
        job.meet();
    }
    job.assert_cost(1000, rows * row_bytes / PAGE + passes * rows * 4);
}

/// One thread's accesses to twelve rows of the result, in the order of a kernel that goes along them side by side.
fn tile_of_a_product(top: u64, row_bytes: u64, columns: std::ops::Range<u64>) -> Vec<(u64, u64)> {
    let mut touches = Vec::new();
    for row in 0..12 {
        let start = 16 + (top + row) * row_bytes;
        let pages = (start + columns.start) / PAGE + 1..(start + columns.end).div_ceil(PAGE);
        let offsets = pages.map(|page| page * PAGE).chain([start + columns.start]);
        touches.extend(offsets.map(|offset| (offset - start, row, offset)));
    }
    touches.sort_unstable();
    touches.into_iter().map(|(_, row, offset)| (row, offset)).collect()
}

/// As OpenBLAS does: the threads clear their halves, and then each begins every pass with another half of the rows.
#[test]
fn a_walk_that_runs_into_the_other_threads_half_takes_only_the_page_between() {
    for (rows, row_bytes, blocks) in
        [(3000, 24_000, 3), (3012, 24_096, 3), (1200, 72_000, 9), (2400, 19_200, 2), (1800, 40_000, 5)]
    {
        let (mut job, passes, half) = (Job::new(0), 8, row_bytes / 2);
        for (row, node) in (0..rows).flat_map(|row| [(row, 0), (row, 1)]) {
            let start = 16 + row * row_bytes + node * half;
            job.sweep(node as usize, 100, start..start + half, WRITE);
        }
        (job.faults, job.pages) = (0, 0);
        for block in (0..passes).flat_map(|_| 0..blocks) {
            for (top, node) in (0..rows).step_by(12).flat_map(|top| [(top, 0), (top, 1)]) {
                if block == 0 && top % (rows / 48 * 12) == 0 {
                    job.meet();
                }
                let columns = node * half + block * half / blocks..node * half + (block + 1) * half / blocks;
                for (row, offset) in tile_of_a_product((top + node * rows / 2) % rows, row_bytes, columns) {
                    job.touch(node as usize, 1 + row, offset, Access::Read);
                    job.touch(node as usize, 21 + row, offset, Access::Write);
                }
            }
        }
        job.assert_cost(1200, passes * rows * 4);
    }
}

#[test]
fn any_mixture_of_walks_keeps_to_its_mapping() {
    for seed in 0..40 {
        let (mut job, mut random) = (Job::new(2000), SmallRng::seed_from_u64(seed));
        for _ in 0..200 {
            let start = [0, BASE - 2000 * PAGE][random.random_range(0..2)] + random.random_range(0..2000 * PAGE);
            let (longest, jitter) = (1i64 << random.random_range(12..30), 1 << random.random_range(0..13));
            let (stride, node) = (random.random_range(-longest..longest), random.random_range(0..2));
            let (instruction, accesses) = (random.random_range(1..4), [READ, WRITE, UPDATE][random.random_range(0..3)]);
            for row in 0..random.random_range(1..30) {
                let offset = start.saturating_add_signed(row * stride - random.random_range(0..jitter)).min(BASE - 8);
                job.sweep(node, instruction, offset..offset + 8, accesses);
            }
            if random.random_bool(0.3) {
                job.meet();
            }
        }
    }
}
