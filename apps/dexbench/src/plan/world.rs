//! Nodes whose requests are granted at once, by the rules of the protocol's home.
//!
//! Each recorded fault stands for a use of its page. A use that did not fault in the recording is not known, so the faults that
//! a wrong guess causes on the node that it robs are undercounted.

use std::collections::HashMap;

use dex_dsm::coherence::{Copies, Fill, Want};
use dex_dsm::planner::{Circumstances, Guess, History, Knowledge, Miss, Planner, Surroundings};
use dex_dsm::space::{AddressSpace, FileBacking, FileId, Protection, Region, Sharing, Touch};
use dex_dsm::{Access, Chunk, GUEST_PAGES, GuestAddr, PageMask, PageRange, Pages, overlap};
use dex_trace::{Change, Event};
use serde::Serialize;

#[derive(Default, Serialize)]
pub struct Counts {
    pub recorded_faults: u64,
    pub faults: u64,
    pub requests: u64,
    /// From another node.
    pub pages_fetched: u64,
    /// Of those, the ones that were lost again or left over before they were used.
    pub pages_fetched_in_vain: u64,
}

#[derive(Default)]
struct Node {
    copies: HashMap<Chunk, Copies>,
    unused: HashMap<Chunk, PageMask>,
    history: History,
}

impl Node {
    fn copies_of(&self, chunk: Chunk) -> Copies {
        self.copies.get(&chunk).copied().unwrap_or_default()
    }

    /// Gives the number of them that it has never used.
    fn drop_pages(&mut self, Pages { chunk, mask }: Pages) -> u64 {
        let (copies, unused) = (self.copies.entry(chunk).or_default(), self.unused.entry(chunk).or_default());
        (copies.present, copies.writable) = (copies.present - mask, copies.writable - mask);
        (std::mem::replace(unused, *unused - mask) & mask).count() as u64
    }
}

impl Surroundings for Node {
    fn with_chunk<T>(&mut self, chunk: Chunk, look: impl FnOnce(Knowledge<'_>) -> T) -> T {
        look(Knowledge { copies: self.copies_of(chunk), left_behind: PageMask::NONE, history: &mut self.history })
    }
}

#[derive(Default)]
pub struct World {
    space: AddressSpace,
    nodes: Vec<Node>,
    planners: HashMap<(usize, i32), Planner>,
    counts: Counts,
}

impl World {
    pub fn follow(&mut self, node: usize, event: Event) {
        match event {
            Event::Exec { nodes, .. } => {
                *self = Self { nodes: (0..nodes).map(|_| Node::default()).collect(), ..Self::default() }
            }
            Event::Mapping { start, len, protection, change, path, .. } => {
                let backing = (!path.is_empty()).then_some(FileBacking {
                    file: FileId(start),
                    bias: 0,
                    sharing: Sharing::Private,
                });
                let range = overlap(&GuestAddr(start).pages(len), &GUEST_PAGES);
                self.remap(range, Region { backing, ..Region::anonymous(Protection(protection.into())) }, change);
            }
            Event::Fault { tid, ip, addr, write, .. } if node < self.nodes.len() => {
                self.counts.recorded_faults += 1;
                self.touch(
                    (node, tid),
                    GuestAddr(ip),
                    GuestAddr(addr),
                    if write { Access::Write } else { Access::Read },
                );
            }
            _ => {}
        }
    }

    pub fn finish(mut self) -> Counts {
        let left_over = self.nodes.iter().flat_map(|node| node.unused.values());
        self.counts.pages_fetched_in_vain += left_over.map(|mask| mask.count() as u64).sum::<u64>();
        self.counts
    }

    fn remap(&mut self, range: PageRange, region: Region, change: Change) {
        if range.is_empty() {
            return;
        }
        self.space.set(range.clone(), (change != Change::Unmap).then_some(region));
        for node in self.nodes.iter_mut().filter(|_| change != Change::Protect) {
            node.history.forget(&range);
            // Whichever of the two is shorter.
            let chunks: Vec<_> = match (range.end - range.start) / dex_dsm::CHUNK_PAGES < node.copies.len() as u64 {
                true => Pages::split(range.clone()).map(|pages| pages.chunk).collect(),
                false => node.copies.keys().copied().collect(),
            };
            let dropped = chunks.into_iter().map(|chunk| node.drop_pages(Pages { chunk, mask: chunk.mask_of(&range) }));
            self.counts.pages_fetched_in_vain += dropped.sum::<u64>();
        }
    }

    fn touch(&mut self, thread @ (node, _): (usize, i32), instruction: GuestAddr, addr: GuestAddr, access: Access) {
        let page = addr.page();
        let Some((extent, region)) = self.space.find(page) else { return };
        if !self.nodes[node].copies_of(page.chunk()).allowing(access).meets(page.mask()) {
            self.counts.faults += 1;
            let touch = if access == Access::Write { Touch::Write } else { Touch::Read };
            let miss = Miss { addr, touch, instruction: Some(instruction), region, extent };
            let has_peers = self.nodes.len() > 1;
            let circumstances = Circumstances { may_guess: true, has_room: true, has_peers, may_go_far: has_peers };
            let plan = self.planners.entry(thread).or_default().plan(&miss, circumstances, &mut self.nodes[node]);
            self.grant(node, plan.demand);
            plan.guesses.into_iter().for_each(|guess| self.guess(node, guess));
        }
        self.nodes[node].unused.entry(page.chunk()).and_modify(|unused| *unused = *unused - page.mask());
    }

    fn guess(&mut self, node: usize, Guess { pages, access, fill }: Guess) {
        let lacking = Pages { mask: pages.mask - self.nodes[node].copies_of(pages.chunk).allowing(access), ..pages };
        if let Some(need) = lacking.first() {
            self.grant(node, Want { need, along: lacking.mask, access, fill });
        }
    }

    fn grant(&mut self, taker: usize, Want { need, along, access, fill }: Want) {
        let (chunk, own) = (need.chunk(), self.nodes[taker].copies_of(need.chunk()));
        // Pages come along if they have the same holders.
        let present = || self.nodes.iter().map(|node| node.copies_of(chunk).present);
        let alike = |all, held: PageMask| if held.meets(need.mask()) { all & held } else { all - held };
        let is_untouched = !present().any(|held| held.meets(need.mask()));
        let mask = match fill {
            Fill::SparseZeros if is_untouched => need.mask(),
            _ => present().fold((along | need.mask()) - own.allowing(access), alike),
        };
        self.counts.requests += 1;
        for (_, node) in self.nodes.iter_mut().enumerate().filter(|(index, _)| *index != taker) {
            let Some(copies) = node.copies.get_mut(&chunk).filter(|copies| copies.present.meets(mask)) else {
                continue;
            };
            node.history.note_downgrade(Pages { chunk, mask: mask & copies.writable });
            copies.writable = copies.writable - mask;
            if access == Access::Write {
                node.history.note_loss(Pages { chunk, mask });
                self.counts.pages_fetched_in_vain += node.drop_pages(Pages { chunk, mask });
            }
        }
        let node = &mut self.nodes[taker];
        if !is_untouched || fill == Fill::File && taker != 0 {
            self.counts.pages_fetched += (mask - own.present).count() as u64;
            let unused = node.unused.entry(chunk).or_default();
            *unused = *unused | (mask - own.present);
        }
        let writable =
            if access == Access::Write || is_untouched && fill != Fill::File { mask } else { PageMask::NONE };
        let (present, dirtied) = (own.present | mask, own.dirtied | writable);
        node.copies.insert(chunk, Copies { present, writable: own.writable | writable, dirtied, ..own });
    }
}
