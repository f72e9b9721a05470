//! The job's time in columns, for the pictures.

use std::collections::BTreeMap;

use super::time::{Span, Split};

pub const COLUMNS: usize = 160;
pub const MOST_ROWS: usize = 128;

#[derive(Clone, Copy)]
pub struct Scale {
    pub column_ns: u64,
}

impl Scale {
    pub fn new(end_ns: u64) -> Self {
        Self { column_ns: end_ns / COLUMNS as u64 + 1 }
    }

    /// Each column that the interval touches, with how much of it falls there.
    pub fn spread(self, start_ns: u64, end_ns: u64) -> impl Iterator<Item = (usize, u64)> {
        (start_ns / self.column_ns..=end_ns / self.column_ns).map(move |column| {
            let left_ns = column * self.column_ns;
            (column as usize, end_ns.min(left_ns.saturating_add(self.column_ns)) - start_ns.max(left_ns))
        })
    }
}

/// What each thread did on each node.
pub struct Timeline {
    pub scale: Scale,
    pub rows: BTreeMap<(u8, i32), Vec<Split>>,
    pub has_all_threads: bool,
}

impl Timeline {
    pub fn new(scale: Scale) -> Self {
        Self { scale, rows: BTreeMap::new(), has_all_threads: true }
    }

    pub fn add(&mut self, span: &Span) {
        let key = (span.node, span.tid);
        if self.rows.len() == MOST_ROWS && !self.rows.contains_key(&key) {
            self.has_all_threads = false;
            return;
        }
        let row = self.rows.entry(key).or_insert_with(|| vec![Split::default(); COLUMNS]);
        let density = span.own_ns as f64 / (span.end_ns - span.start_ns).max(1) as f64;
        for (column, part_ns) in self.scale.spread(span.start_ns, span.end_ns) {
            row[column].add(span.activity, (part_ns as f64 * density) as u64);
        }
    }
}
