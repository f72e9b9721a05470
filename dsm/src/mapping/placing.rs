//! Sending pages to a node on the program's orders. They stay there until a thread elsewhere needs them.

use bincode::{Decode, Encode};
use dex_comm::{Builder, Message, Mode, NodeId, Request};

use crate::address::{GUEST_PAGES, PageRange, Pages};
use crate::coherence::Access;
use crate::faults::Faulter;
use crate::link::messages;
use crate::mapping::Mappings;
use crate::mapping::broadcast::BATCH;
use crate::space::Touch;

#[derive(Encode, Decode)]
struct Pull(Vec<Pages>);

messages! {
    52 "page_pull" Pull -> ();
}

pub(crate) fn register(builder: &mut Builder, mappings: &'static Mappings) {
    builder.serve::<Pull>(Mode::Ordered, move |_, incoming, responder| {
        mappings.enter();
        mappings.pull(&incoming.message.0);
        mappings.leave();
        mappings.link.sent(responder.reply(&()));
    });
}

impl Mappings {
    /// On the origin: what each node has of `range`.
    pub fn held_pages(&self, range: &PageRange) -> Vec<(NodeId, Pages)> {
        self.start_paging();
        let all = self.survey_all(range);
        all.map(|(node, holding)| (node, Pages { chunk: holding.chunk, mask: holding.present })).collect()
    }

    /// On the origin. Pages that the program may not write, or that show a file, are copied and not moved.
    pub fn send_to(&self, node: NodeId, pages: &[Pages]) {
        if node == self.pager.node {
            return self.pull(pages);
        }
        // A process that has outlived its job keeps its pages.
        for batch in pages.chunks(BATCH).take_while(|_| self.link.join()) {
            self.link.reached(self.link.request(node, &Pull(batch.to_vec()), None));
        }
    }

    fn pull(&self, wanted: &[Pages]) {
        let mut faulter = Faulter::default();
        for pages in wanted {
            for (part, region) in self.with_space(|space| space.regions(&pages.chunk.pages())) {
                let moves = region.backing.is_none() && region.protection.permits(Touch::Write);
                let pages = Pages { mask: pages.mask & pages.chunk.mask_of(&part), ..*pages };
                self.pool.await_room();
                self.faults.fetch_pages(
                    &mut faulter,
                    pages,
                    GUEST_PAGES.start,
                    if moves { Access::Write } else { Access::Read },
                );
            }
        }
    }
}
