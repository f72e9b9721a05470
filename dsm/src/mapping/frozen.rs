//! Reading the memory of all nodes as it is at one instant, without moving a page. It serves backtraces and cores.

use std::collections::BTreeMap;

use bincode::{Decode, Encode};
use dex_comm::{Builder, Message, Mode, NodeId, Request};

use crate::address::{Chunk, GUEST_PAGES, PAGE_BYTES, PageRange, Pages};
use crate::coherence::{Access, Holding};
use crate::mapping::Change;
use crate::mapping::broadcast::{Fence, messages};
use crate::memory::{Map, Memory};
use crate::shards::Shard;
use crate::space::{Sharing, Touch};

/// Asks for the contents of pages that the node has, end to end.
#[derive(Encode, Decode)]
struct Peek(Pages);

messages! {
    53 "page_peek" Peek -> Vec<u8>;
}

pub(crate) fn register(builder: &mut Builder, memory: &'static Memory) {
    builder.serve::<Peek>(Mode::Inline, move |_, incoming, responder| {
        memory.sent(responder.reply(&memory.peek(incoming.message.0)));
    });
}

impl Memory {
    /// Copies out a page that the locked shard has, whatever its protection, and leaves it as it was.
    pub(crate) fn copy_out(&self, map: &Map, shard: &Shard, page: Pages, into: &mut [u8]) {
        self.read_pages(map, page, into);
        let is_hidden = page.runs().any(|run| !map.space.permits_all(&run, Touch::Read));
        if is_hidden && shard.machine.allows(page.first().expect("it is one page"), Access::Write) {
            self.set_writable(page, true);
        }
    }

    fn peek(&self, pages: Pages) -> Vec<u8> {
        let (map, mut bytes) = (self.map.read(), vec![0; pages.mask.count() * PAGE_BYTES]);
        let mut shard = self.shard(pages.chunk).lock();
        self.restore_code(&mut shard, |page| pages.contains(page));
        for (page, into) in pages.iter().zip(bytes.chunks_mut(PAGE_BYTES)) {
            if shard.machine.allows(page, Access::Read) {
                self.copy_out(&map, &shard, Pages::one(page), into);
            }
        }
        bytes
    }
}

/// While it lasts, no page moves and no mapping changes. Stopping the program's threads is up to the caller.
pub struct Frozen<'a> {
    memory: &'a Memory,
    holdings: BTreeMap<Chunk, Vec<(NodeId, Holding)>>,
    _fence: Fence<'a>,
    _change: Change<'a>,
}

impl Memory {
    /// On the origin.
    pub fn freeze(&self) -> Frozen<'_> {
        let mut change = self.change();
        let fence = change.fence(&GUEST_PAGES);
        let own = self.holdings(&GUEST_PAGES).into_iter().map(|holding| (self.node, holding));
        let mut holdings = BTreeMap::<_, Vec<_>>::new();
        for (node, holding) in own.chain(self.survey_others(&GUEST_PAGES)) {
            holdings.entry(holding.chunk).or_default().push((node, holding));
        }
        Frozen { memory: self, holdings, _fence: fence, _change: change }
    }
}

impl Frozen<'_> {
    fn within<'s>(&'s self, range: &PageRange) -> impl Iterator<Item = &'s (NodeId, Holding)> + use<'s> {
        self.holdings.range(Chunk::covering(range)).flat_map(|(_, holdings)| holdings)
    }

    /// The pages of `range` that some node has, in order.
    pub fn held(&self, range: &PageRange) -> Vec<PageRange> {
        let present = |(_, holding): &(NodeId, Holding)| {
            Pages { chunk: holding.chunk, mask: holding.present & holding.chunk.mask_of(range) }.runs()
        };
        self.within(range).flat_map(present).collect::<rangemap::RangeSet<_>>().into_iter().collect()
    }

    /// Whether the program has written any of these pages of a file.
    pub fn has_written(&self, range: &PageRange) -> bool {
        self.within(range).any(|(_, holding)| !(holding.dirtied & holding.chunk.mask_of(range)).is_empty())
    }

    /// The contents of `range`, which lies in one chunk and one mapping. What cannot be read is zeros.
    pub fn read(&self, range: &PageRange) -> Vec<u8> {
        let (memory, chunk, mut bytes) = (self.memory, range.start.chunk(), vec![0; crate::byte_len(range)]);
        let mut lacking = chunk.mask_of(range);
        let map = memory.map.read();
        if let Some(backing) = map.space.find(range.start).and_then(|(_, region)| region.backing) {
            let _ = map.files[&backing.file].read(backing.file_page(range.start), &mut bytes);
            if backing.sharing == Sharing::Anchored {
                return bytes;
            }
        }
        drop(map);
        for (node, holding) in self.within(range) {
            let pages = Pages { chunk, mask: lacking & holding.present };
            let contents = match *node {
                _ if pages.mask.is_empty() => continue,
                own if own == memory.node => memory.peek(pages),
                other => memory.must("reach a node", memory.endpoint().request(other, &Peek(pages), None)),
            };
            for (page, contents) in pages.iter().zip(contents.chunks_exact(PAGE_BYTES)) {
                bytes[(page - range.start) as usize * PAGE_BYTES..][..PAGE_BYTES].copy_from_slice(contents);
            }
            lacking = lacking - pages.mask;
        }
        bytes
    }
}
