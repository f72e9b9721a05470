//! One node's share of the guest's memory, in its parts.

use std::sync::atomic::Ordering::Relaxed;

use dex_comm::{Builder, NodeId};

use crate::address::PAGE_BYTES;
use crate::breakpoints::Breakpoints;
use crate::error::Error;
use crate::evictor::{self, Evictor};
use crate::faults::Faults;
use crate::frames::Frames;
use crate::hot_words::{self, HotWords};
use crate::link::Link;
use crate::mapping::Mappings;
use crate::pager::{Pager, Sharding, wire};
use crate::pool::Pool;

/// What a node has done so far.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub faults: u64,
    pub pages_in: u64,
    pub pages_out: u64,
    pub pages_ahead: u64,
    pub pages_in_vain: u64,
    pub resident_bytes: u64,
    pub peak_resident_bytes: u64,
    pub cap_bytes: u64,
    pub pages_evicted: u64,
}

/// Each part uses only those before it.
pub struct Memory {
    pub link: &'static Link,
    pub pool: &'static Pool,
    pub pager: &'static Pager,
    pub faults: &'static Faults,
    pub breakpoints: Breakpoints,
    pub hot_words: HotWords,
    pub mappings: &'static Mappings,
    pub evictor: Evictor,
}

fn leak<T>(part: T) -> &'static T {
    Box::leak(Box::new(part))
}

impl Memory {
    /// `fail` ends the job, when going on could lose a page.
    pub fn new(
        frames: Frames,
        cap_bytes: u64,
        sharding: Sharding,
        node: NodeId,
        nodes: usize,
        fail: fn(Error) -> !,
    ) -> &'static Self {
        let (link, pool) = (leak(Link::new(node, fail)), leak(Pool::new(cap_bytes)));
        let pager = leak(Pager::new(link, pool, frames, sharding, node, nodes));
        let faults = leak(Faults::new(pager));
        let mappings = leak(Mappings::new(pager, faults, nodes));
        let (breakpoints, hot_words) = (Breakpoints { pager }, HotWords { link, pager, faults });
        leak(Self {
            link,
            pool,
            pager,
            faults,
            breakpoints,
            hot_words,
            mappings,
            evictor: Evictor { link, pool, pager, mappings },
        })
    }

    /// For message kinds 0 to 15 and 48 to 63.
    pub fn register(&'static self, builder: &mut Builder) {
        wire::register(builder, self.pager);
        hot_words::register(builder, &self.hot_words);
        self.mappings.register(builder);
        evictor::register(builder, &self.evictor);
    }

    pub fn usage(&self) -> Usage {
        Usage {
            cap_bytes: self.pool.cap() * PAGE_BYTES as u64,
            pages_evicted: self.pool.evicted.load(Relaxed),
            faults: self.pager.counters.faults.load(Relaxed),
            pages_in: self.pager.counters.pages_in.load(Relaxed),
            pages_out: self.pager.counters.pages_out.load(Relaxed),
            pages_ahead: self.pager.counters.pages_ahead.load(Relaxed),
            pages_in_vain: self.pager.counters.pages_in_vain.load(Relaxed),
            resident_bytes: self.pager.resident_pages() * PAGE_BYTES as u64,
            peak_resident_bytes: self.pool.peak_resident.load(Relaxed) * PAGE_BYTES as u64,
        }
    }
}
