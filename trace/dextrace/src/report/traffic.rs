//! Messages by size, by type and by pair of nodes.

use std::collections::BTreeMap;

use dex_trace::Name;
use rustc_hash::FxHashMap;

/// Where each class of sizes starts. The paper calls a message small below 100 bytes; 4096 is a page.
pub const SIZE_CLASSES: [u32; 9] = [0, 32, 64, 100, 256, 1024, 4096, 16384, 65536];
pub const SMALL_BELOW: u32 = 100;
pub const LARGE_FROM: u32 = 4096;
/// The runtime has a few dozen.
const MOST_TYPES: usize = 1024;

#[derive(Clone, Copy, Default)]
pub struct Volume {
    pub count: u64,
    pub bytes: u64,
}

impl std::iter::Sum for Volume {
    fn sum<I: Iterator<Item = Self>>(volumes: I) -> Self {
        volumes.fold(Self::default(), |all, one| Self { count: all.count + one.count, bytes: all.bytes + one.bytes })
    }
}

#[derive(Default)]
pub struct Traffic {
    pub by_size: [Volume; SIZE_CLASSES.len()],
    pub by_type: FxHashMap<(Name, bool), Volume>,
    pub by_pair: BTreeMap<(u8, u8), Volume>,
}

impl Traffic {
    pub fn add(&mut self, from: u8, to: u8, name: &Name, reply: bool, bytes: u32) {
        let class = SIZE_CLASSES.partition_point(|start| *start <= bytes) - 1;
        let name = if self.by_type.len() < MOST_TYPES { name.clone() } else { Name("other".into()) };
        let by_type = self.by_type.entry((name, reply)).or_default();
        for volume in [&mut self.by_size[class], by_type, self.by_pair.entry((from, to)).or_default()] {
            *volume = Volume { count: volume.count + 1, bytes: volume.bytes + u64::from(bytes) };
        }
    }

    /// The messages in the classes that start within `sizes`.
    pub fn within(&self, sizes: impl std::ops::RangeBounds<u32>) -> Volume {
        SIZE_CLASSES.iter().zip(self.by_size).filter(|(start, _)| sizes.contains(start)).map(|(_, all)| all).sum()
    }
}
