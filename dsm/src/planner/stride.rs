//! Following a thread that steps through memory some pages at a time, as down a column of a matrix.
//!
//! Its steps are the **rows** of a grid. A later pass over the same rows, further to the right, widens the grid, which is
//! how tiles and neighbouring columns look. The next grid of a walk is expected to be as large as the last.

use super::intent::Site;
use super::step::{Epoch, Step, growth};
use crate::address::{GuestAddr, PAGE_BYTES, PageRange};
use crate::coherence::Access;
use crate::tuning::{
    EARLY_WRITES_PER_UPGRADE, MOST_ROWS_SEARCHED, NEAR_ROWS, REMEMBERED_INSTRUCTIONS, WIDENING_OF_WRITES,
};

const PAGE: i64 = PAGE_BYTES as i64;
/// Shorter steps make a stream.
const SHORTEST_STRIDE: i64 = 2 * PAGE;

/// Rows, and bytes of each.
#[derive(Clone, Copy, Debug, Default)]
struct Size {
    rows: i64,
    width: i64,
}

#[derive(Clone, Copy, Debug)]
struct Grid {
    corner: i64,
    stride: i64,
    /// The stride comes from faults at the starts of pages, and is corrected as the walk goes on.
    is_rough: bool,
    epoch: Epoch,
    /// Up to the furthest faults.
    used: Size,
    wanted: Size,
    expected: Size,
}

#[derive(Debug)]
struct Walk {
    /// Of its last fault.
    instruction: GuestAddr,
    last: i64,
    /// From the fault before the last.
    distance: i64,
    /// What that had in common with the distance before.
    common: i64,
    grid: Option<Grid>,
    reads_before_write: u8,
}

/// What is left of a grid to the right of a fault.
#[derive(Clone, Copy, Debug)]
pub(super) struct Columns {
    addr: i64,
    stride: i64,
    width: u64,
    rows_below: i64,
    /// Those that the next pass will begin with.
    rows_above: i64,
}

#[derive(Debug)]
pub(super) struct Strides {
    /// An unrolled loop has an instruction for each of several rows of one grid.
    of_thread: Walk,
    /// A loop may also walk several grids at once. These are the instructions that faulted last, the most recent last.
    of_instructions: Vec<Walk>,
    /// The last of the thread's that was not rough.
    exact_stride: Option<i64>,
}

impl Columns {
    /// The pages of each row, in the order in which they will be needed.
    pub(super) fn rows(self) -> impl Iterator<Item = PageRange> {
        let starts = (0..self.rows_below).chain(-self.rows_above..0).map(move |row| self.addr + row * self.stride);
        starts.filter(|start| *start > 0).map(move |start| GuestAddr(start as u64).pages(self.width))
    }
}

impl Grid {
    fn new(corner: i64, stride: i64, epoch: Epoch, before: Option<Self>) -> Self {
        let alike = before.filter(|before| before.stride.abs_diff(stride) < PAGE as u64);
        // What was expected and not used fades, since nothing else would show that it is fetched in vain.
        let fading = if alike.is_some_and(|before| before.epoch == epoch) { 1 } else { 2 };
        let expected = alike.map_or_else(Size::default, |before| {
            // What lies to the right of the last grid's columns may be another thread's.
            let column = (corner - before.corner + PAGE / 2).rem_euclid(before.stride.abs()) - PAGE / 2;
            let width = before.used.width.max(before.expected.width / 2) - column.max(0);
            Size { rows: before.used.rows.max(before.expected.rows / fading), width: width.max(0) }
        });
        let wanted = Size { rows: expected.rows.max(1), width: expected.width.max(1) };
        let is_rough = stride % PAGE == 0 || alike.is_some_and(|before| before.is_rough && before.stride == stride);
        Self { corner, stride, is_rough, epoch, used: Size::default(), wanted, expected }
    }

    /// The row of an address, and its distance from the row's start. A fault shows only the first byte that was lacking,
    /// so either may be a little off.
    fn locate(&self, addr: i64) -> Option<(i64, i64)> {
        let row = self.row_of(addr)?;
        Some((row, addr - self.corner - row * self.stride)).filter(|(_, column)| *column < self.wanted.width + PAGE)
    }

    fn row_of(&self, addr: i64) -> Option<i64> {
        let row = (addr - self.corner + PAGE / 2).div_euclid(self.stride.abs()) * self.stride.signum();
        (row.abs() <= 2 * self.wanted.rows + NEAR_ROWS as i64).then_some(row)
    }

    /// The same rows, with the column of `addr` for their first and only one.
    fn narrowed_to(self, addr: i64) -> Option<Self> {
        let of_width = |size: Size, width| Size { width, ..size };
        let (used, wanted, expected) = (of_width(self.used, 0), of_width(self.wanted, 1), of_width(self.expected, 0));
        Some(Self { corner: addr - self.row_of(addr)? * self.stride, used, wanted, expected, ..self })
    }

    fn follow(&mut self, addr: i64, (row, column): (i64, i64), epoch: Epoch, writes: bool) -> Columns {
        let is_wider = column >= self.wanted.width && row < self.wanted.rows;
        if self.epoch != epoch && !is_wider {
            *self = Self::new(addr, self.stride, epoch, Some(*self));
            return self.follow(addr, (0, 0), epoch, writes);
        } else if row < 0 {
            self.corner += row * self.stride;
            (self.used.rows, self.wanted.rows) = (self.used.rows - row, self.wanted.rows - row);
            return self.follow(addr, (0, column), epoch, writes);
        } else if is_wider {
            self.used.width = column;
            let ahead = if writes { WIDENING_OF_WRITES } else { growth(column.max(PAGE / 4) as u64, PAGE as u64) };
            self.wanted.width = (column + ahead as i64).min(self.stride.abs());
        } else if self.is_rough && row >= self.wanted.rows && self.used.width == 0 {
            self.stride =
                Some((addr - self.corner) / row).filter(|it| it.abs() >= SHORTEST_STRIDE).unwrap_or(self.stride);
        }
        if row >= self.expected.rows && row > self.used.rows {
            self.wanted.rows = self.wanted.rows.max(row + 1 + growth(row as u64, NEAR_ROWS) as i64);
        }
        (self.epoch, self.used.rows) = (epoch, self.used.rows.max(row));
        Columns {
            addr,
            stride: self.stride,
            width: (self.wanted.width - column.max(0)).max(1) as u64,
            rows_below: (self.wanted.rows - row).max(1),
            rows_above: if row < self.used.rows { row } else { 0 },
        }
    }
}

impl Walk {
    fn new(instruction: GuestAddr) -> Self {
        Self { instruction, last: 0, distance: 0, common: 0, grid: None, reads_before_write: 0 }
    }

    /// Rows that are here already cause no fault, so the stride is what the last distances have in common.
    fn stride_to(&self, addr: i64) -> Option<i64> {
        let distance = addr - self.last;
        let is_step = |stride: &i64| {
            let most_rows = if stride % PAGE == 0 { NEAR_ROWS as i64 } else { MOST_ROWS_SEARCHED as i64 };
            stride.abs() >= SHORTEST_STRIDE && distance % stride == 0 && (1..=most_rows).contains(&(distance / stride))
        };
        let common = self.in_common_with(distance);
        // Faults at the starts of pages have some pages in common by chance.
        let is_telling = distance == self.distance || common % PAGE != 0 && self.distance.signum() == distance.signum();
        let known = self.grid.map(|grid| grid.stride);
        // A part of the known stride would lead into the other threads' columns, and no fault would ever show that.
        let is_repeated = distance == self.distance || common == self.common;
        let is_part = !is_repeated && known.is_some_and(|known| common != 0 && known % common == 0);
        known.filter(is_step).or((is_telling && !is_part).then_some(common).filter(is_step))
    }

    fn in_common_with(&self, distance: i64) -> i64 {
        greatest_common_divisor(distance, self.distance) * distance.signum()
    }

    fn is_on_grid(&self, addr: i64) -> bool {
        self.grid.is_some_and(|grid| grid.locate(addr).is_some())
    }

    /// The grid that a fault off the present one begins, if any.
    fn learn(&mut self, addr: i64, Step { epoch, follows_present, .. }: Step, exact: Option<i64>) -> Option<Grid> {
        let (last, distance) = (self.last, addr - self.last);
        let stride = self.stride_to(addr).map(|stride| refined(stride, exact));
        // Otherwise the row has gone on over the end of its page.
        if !(0..=PAGE).contains(&distance) {
            (self.last, self.distance, self.common) = (addr, distance, self.in_common_with(distance));
        }
        let has_come_over_present = follows_present && addr % PAGE == 0;
        let same_rows = self.grid.filter(|_| has_come_over_present).and_then(|grid| grid.narrowed_to(addr));
        let from =
            |corner| Some(Grid::new(corner, stride?, epoch, self.grid)).filter(|grid| grid.locate(addr).is_some());
        same_rows.or_else(|| from(last)).or_else(|| from(addr))
    }

    fn advance(&mut self, instruction: GuestAddr, addr: i64, step: Step, exact: Option<i64>) -> Option<Columns> {
        // The other node is using the columns to the right, or the width was that of another loop.
        let is_other_loop = std::mem::replace(&mut self.instruction, instruction) != instruction;
        let is_too_wide = |grid: &Grid| step.was_taken_back || is_other_loop && grid.epoch != step.epoch;
        self.grid = self.grid.filter(is_too_wide).and_then(|grid| grid.narrowed_to(addr)).or(self.grid);
        if self.is_on_grid(addr) {
            (self.last, self.distance) = (addr, addr - self.last);
        } else {
            self.grid = Some(self.learn(addr, step, exact)?);
        }
        let grid = self.grid.as_mut()?;
        let writes = step.access == Access::Write || self.reads_before_write > 0;
        let columns = grid.follow(addr, grid.locate(addr)?, step.epoch, writes);
        // Where the walk writes, copies would only have to be asked for again.
        let awaits_write = step.access == Access::Read && self.reads_before_write > 0;
        self.reads_before_write = if step.access == Access::Write {
            EARLY_WRITES_PER_UPGRADE
        } else {
            self.reads_before_write.saturating_sub(1)
        };
        Some(if awaits_write { Columns { rows_below: 0, rows_above: 0, ..columns } } else { columns })
    }
}

/// Faults at the starts of pages give a stride in whole pages. A walk with that would drift through all columns, so it is taken
/// for the `exact` one if it can have come from that.
fn refined(stride: i64, exact: Option<i64>) -> i64 {
    let is_near = |exact: &i64| stride % PAGE == 0 && (stride + PAGE).rem_euclid(exact.abs()) < 2 * PAGE;
    exact.filter(is_near).unwrap_or(stride)
}

fn greatest_common_divisor(one: i64, other: i64) -> i64 {
    if other == 0 { one.abs() } else { greatest_common_divisor(other, one % other) }
}

impl Default for Strides {
    fn default() -> Self {
        Self { of_thread: Walk::new(GuestAddr::default()), of_instructions: Vec::new(), exact_stride: None }
    }
}

impl Strides {
    pub(super) fn is_in_step(&self, instruction: GuestAddr, addr: GuestAddr) -> bool {
        let (own, addr) = (self.of_instructions.iter().find(|walk| walk.instruction == instruction), addr.0 as i64);
        own.into_iter().chain([&self.of_thread]).any(|walk| walk.is_on_grid(addr) || walk.stride_to(addr).is_some())
    }

    /// What the thread will use next, if it is on a grid.
    pub(super) fn predict(&mut self, (instruction, addr): Site, step: Step) -> Option<Columns> {
        let (walks, addr) = (&mut self.of_instructions, addr.0 as i64);
        let known = walks.iter().rposition(|walk| walk.instruction == instruction).map(|at| walks.remove(at));
        let mut own = known.unwrap_or_else(|| Walk::new(instruction));
        let exact = self.exact_stride;
        let shared = (self.of_thread.is_on_grid(addr) || !own.is_on_grid(addr))
            .then(|| self.of_thread.advance(instruction, addr, step, exact));
        let columns = shared.flatten().or_else(|| own.advance(instruction, addr, step, exact));
        let confirmed = self.of_thread.grid.filter(|grid| !grid.is_rough && grid.used.rows >= NEAR_ROWS as i64);
        self.exact_stride = confirmed.map(|grid| grid.stride).or(exact);
        if walks.len() == REMEMBERED_INSTRUCTIONS {
            walks.remove(0);
        }
        walks.push(own);
        columns
    }
}
