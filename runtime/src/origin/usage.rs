//! What a process, or a whole job, has made of its nodes so far. The verdict on idle nodes is drawn from it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bincode::{Decode, Encode};
use dex_comm::MAX_NODES;
use serde::Serialize;

/// Seconds for which the threads were in some state.
#[derive(Clone, Copy, Debug, Default, Encode, Decode, Serialize)]
pub struct Spans {
    /// Several were busy, and were kept on one node because they share.
    #[serde(rename = "gathered_seconds")]
    pub gathered: f64,
    /// Their affinity kept them apart, though one node would have done more.
    #[serde(skip)]
    pub pinned: f64,
    /// Summed over the threads: anchored memory held them at the origin.
    #[serde(skip)]
    pub anchored: f64,
    /// Summed over the threads: they computed, or waited for a core to do so.
    #[serde(skip)]
    pub runnable: f64,
}

impl Spans {
    fn parts(self) -> [f64; 4] {
        [self.gathered, self.pinned, self.anchored, self.runnable]
    }

    fn of([gathered, pinned, anchored, runnable]: [f64; 4]) -> Self {
        Self { gathered, pinned, anchored, runnable }
    }
}

impl std::ops::AddAssign for Spans {
    fn add_assign(&mut self, more: Self) {
        *self = Self::of(std::array::from_fn(|part| self.parts()[part] + more.parts()[part]));
    }
}

#[derive(Clone, Debug, Default)]
pub struct Usage {
    /// In seconds.
    pub cpu_of_nodes: Vec<f64>,
    pub spans: Spans,
}

impl Usage {
    pub fn since(&self, earlier: &Self) -> Self {
        let before = earlier.cpu_of_nodes.iter().chain(std::iter::repeat(&0.0));
        let cpu_of_nodes = self.cpu_of_nodes.iter().zip(before).map(|(now, before)| (now - before).max(0.0)).collect();
        let spans = std::array::from_fn(|part| (self.spans.parts()[part] - earlier.spans.parts()[part]).max(0.0));
        Self { cpu_of_nodes, spans: Spans::of(spans) }
    }
}

/// A [`Usage`] that processes add to, in microseconds.
#[repr(C)]
pub struct SharedUsage {
    cpu_of_nodes: [AtomicU64; MAX_NODES],
    spans: [AtomicU64; 4],
}

impl SharedUsage {
    pub fn add(&self, more: &Usage) {
        let (cpu, spans) = (self.cpu_of_nodes.iter().zip(more.cpu_of_nodes.clone()), self.spans.iter());
        for (sum, seconds) in cpu.chain(spans.zip(more.spans.parts())) {
            sum.fetch_add((seconds * 1e6) as u64, Relaxed);
        }
    }

    pub fn read(&self, nodes: usize) -> Usage {
        let seconds = |sum: &AtomicU64| sum.load(Relaxed) as f64 / 1e6;
        let cpu_of_nodes = self.cpu_of_nodes[..nodes].iter().map(seconds).collect();
        Usage { cpu_of_nodes, spans: Spans::of(self.spans.each_ref().map(seconds)) }
    }
}
