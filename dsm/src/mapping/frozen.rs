//! Reading the memory of all nodes as it is at one instant, without moving a page. It serves backtraces, cores and
//! checkpoints.

use std::collections::BTreeMap;

use bincode::{Decode, Encode};
use dex_comm::{Builder, Message, Mode, NodeId, Request};

use crate::address::{Chunk, GUEST_PAGES, PAGE_BYTES, PageMask, PageNumber, PageRange, Pages};
use crate::coherence::{Access, Holding};
use crate::link::messages;
use crate::mapping::Change;
use crate::mapping::Mappings;
use crate::mapping::broadcast::Fence;
use crate::space::Sharing;

/// Asks for the contents of pages that the node has, end to end.
#[derive(Encode, Decode)]
struct Peek(Pages);
#[derive(Encode, Decode)]
struct MarkSaved;

messages! {
    53 "page_peek" Peek -> Vec<u8>;
    54 "page_mark_saved" MarkSaved -> ();
}

pub(crate) fn register(builder: &mut Builder, mappings: &'static Mappings) {
    builder.serve::<Peek>(Mode::Inline, move |_, incoming, responder| {
        mappings.link.sent(responder.reply(&mappings.peek(incoming.message.0)));
    });
    builder.serve::<MarkSaved>(Mode::Inline, move |_, _, responder| {
        mappings.pager.mark_saved_here();
        mappings.link.sent(responder.reply(&()));
    });
}

impl Mappings {
    /// A fence has kept the pages here since they were surveyed.
    fn peek(&self, pages: Pages) -> Vec<u8> {
        let (map, mut bytes) = (self.pager.map.read(), vec![0; pages.mask.count() * PAGE_BYTES]);
        let mut shard = self.pager.shard(pages.chunk).lock();
        self.pager.restore_code(&mut shard, |page| pages.contains(page));
        assert!(shard.machine.lacking(pages, Access::Read).is_empty(), "a page has left behind a fence");
        self.pager.copy_out(&map, &shard, pages, &mut bytes);
        bytes
    }
}

/// What all nodes together have of one chunk.
#[derive(Clone, Copy)]
pub struct Presence {
    pub present: Pages,
    /// May differ from their file.
    pub dirtied: PageMask,
    /// The same as at [`Frozen::mark_saved`].
    pub saved: PageMask,
}

/// While it lasts, no page moves and no mapping changes. Stopping the program's threads is up to the caller.
pub struct Frozen<'a> {
    mappings: &'a Mappings,
    holdings: BTreeMap<Chunk, Vec<(NodeId, Holding)>>,
    _fence: Fence<'a>,
    change: Change<'a>,
}

impl Mappings {
    /// On the origin.
    pub fn freeze(&self) -> Frozen<'_> {
        let mut change = self.change();
        change.start_paging();
        Frozen::behind(change.fence(&GUEST_PAGES), change)
    }
}

impl<'a> Frozen<'a> {
    /// The fence is around all pages, on all nodes.
    pub(super) fn behind(fence: Fence<'a>, change: Change<'a>) -> Self {
        let mut holdings = BTreeMap::<_, Vec<_>>::new();
        for (node, holding) in change.mappings.survey_all(&GUEST_PAGES) {
            holdings.entry(holding.chunk).or_default().push((node, holding));
        }
        Self { mappings: change.mappings, holdings, _fence: fence, change }
    }

    pub(super) fn mappings(&self) -> &Mappings {
        self.mappings
    }

    pub(super) fn last_id(&self) -> u64 {
        *self.change.last_id
    }

    fn within<'s>(&'s self, range: &PageRange) -> impl Iterator<Item = &'s (NodeId, Holding)> + use<'s, 'a> {
        self.holdings.range(Chunk::covering(range)).flat_map(|(_, holdings)| holdings)
    }

    /// The pages of `range` that some node has, in order.
    pub fn held(&self, range: &PageRange) -> Vec<PageRange> {
        let present = |(_, holding): &(NodeId, Holding)| {
            Pages { chunk: holding.chunk, mask: holding.present & holding.chunk.mask_of(range) }.runs()
        };
        self.within(range).flat_map(present).collect::<rangemap::RangeSet<_>>().into_iter().collect()
    }

    /// In order, for the chunks of `range` that have been touched.
    pub fn presence(&self, range: &PageRange) -> impl Iterator<Item = Presence> {
        self.holdings.range(Chunk::covering(range)).map(|(&chunk, holdings)| {
            let union = |mask: fn(&Holding) -> PageMask| {
                holdings.iter().fold(PageMask::NONE, |all, (_, holding)| all | mask(holding)) & chunk.mask_of(range)
            };
            let present = Pages { chunk, mask: union(|holding| holding.present) };
            Presence { present, dirtied: union(|holding| holding.dirtied), saved: union(|holding| holding.saved) }
        })
    }

    /// From now on, the nodes keep track of which pages change.
    pub fn mark_saved(&self) {
        self.mappings.pager.mark_saved_here();
        self.mappings.link.ask_all(self.mappings.link.peers(), &MarkSaved);
    }

    /// The part of `range`, which lies in one mapping of a file, that is before the file's end.
    pub fn within_file(&self, range: &PageRange) -> PageRange {
        let map = self.mappings.pager.map.read();
        let (view, backing) = map.file_at(range);
        // A search looks at few pages. Looking at one in shared memory allocates it.
        let (mut within, mut beyond) = (range.start.0, range.end.0);
        while within < beyond {
            let page = if beyond == range.end.0 { beyond - 1 } else { within.midpoint(beyond) };
            match view.readable_pages(backing.file_page(PageNumber(page)), 1) {
                0 => beyond = page,
                _ => within = page + 1,
            }
        }
        range.start..PageNumber(within)
    }

    /// The pages of `range`, which lies in one mapping of a file, that the origin's kernel has in memory.
    pub fn cached(&self, range: &PageRange) -> Vec<PageRange> {
        const PAGES_AT_ONCE: u64 = 1 << 16;
        let (map, mut cached) = (self.mappings.pager.map.read(), rangemap::RangeSet::new());
        let (view, backing) = map.file_at(range);
        for start in (range.start.0..range.end.0).step_by(PAGES_AT_ONCE as usize).map(PageNumber) {
            let mut page = start;
            for run in view
                .residency(backing.file_page(start), PAGES_AT_ONCE.min(range.end - start))
                .chunk_by(|one, next| (one ^ next) & 1 == 0)
            {
                cached.extend((run[0] & 1 == 1).then(|| page..page + run.len() as u64));
                page = page + run.len() as u64;
            }
        }
        cached.into_iter().collect()
    }

    /// Whether the program may make `range`, which lies in one mapping of a file, writable.
    pub fn may_write(&self, range: &PageRange) -> bool {
        self.mappings.pager.map.read().file_at(range).0.may_write
    }

    /// Whether the program has written any of these pages of a file.
    pub fn has_written(&self, range: &PageRange) -> bool {
        self.within(range).any(|(_, holding)| !(holding.dirtied & holding.chunk.mask_of(range)).is_empty())
    }

    /// The contents of `range`, which lies in one chunk and one mapping. What cannot be read is zeros.
    pub fn read(&self, range: &PageRange) -> Vec<u8> {
        let (mappings, chunk, mut bytes) =
            (self.mappings, range.start.chunk(), vec![0; crate::address::byte_len(range)]);
        let mut lacking = chunk.mask_of(range);
        let map = mappings.pager.map.read();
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
                own if own == mappings.pager.node => mappings.peek(pages),
                other => mappings.link.reached(mappings.link.request(other, &Peek(pages), None)),
            };
            if contents.len() == bytes.len() {
                return contents;
            }
            for (page, contents) in pages.iter().zip(contents.chunks_exact(PAGE_BYTES)) {
                bytes[(page - range.start) as usize * PAGE_BYTES..][..PAGE_BYTES].copy_from_slice(contents);
            }
            lacking = lacking - pages.mask;
        }
        bytes
    }
}
