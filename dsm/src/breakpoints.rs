//! Breakpoints in this node's copies of code. They are no part of the program's memory: a page gets its own bytes back
//! before it is sent, dropped, remapped or forked.
//!
//! A page with a breakpoint is execute-only. Where the processor has protection keys, reading it therefore faults, and
//! that too removes the breakpoint.

use std::collections::BTreeSet;

use crate::address::{GuestAddr, PAGE_BYTES, PageNumber, Pages};
use crate::coherence::Access;
use crate::frames;
use crate::map::Map;
use crate::pager::{Pager, PatchedPage, Shard};
use crate::space::{Sharing, Touch};

const INT3: u8 = 0xcc;

pub struct Breakpoints {
    pub(crate) pager: &'static Pager,
}

impl Breakpoints {
    /// The program's own code from `addr` on, up to `len` bytes or the first page that this node lacks.
    pub fn read_code(&self, addr: GuestAddr, len: u64) -> Vec<u8> {
        let (map, pages) = (self.pager.map.read(), addr.pages(len));
        let read =
            |page: u64| self.code_page(&map, &self.pager.shard(PageNumber(page).chunk()).lock(), PageNumber(page));
        let mut code = Vec::new();
        for (index, page) in (pages.start.0..pages.end.0).map_while(read).enumerate() {
            let rest = &page[if index == 0 { addr.page_offset() } else { 0 }..];
            code.extend_from_slice(&rest[..rest.len().min(len as usize - code.len())]);
        }
        code
    }

    fn code_page(&self, map: &Map, shard: &Shard, page: PageNumber) -> Option<Vec<u8>> {
        if let Some(patched) = shard.breakpoints.0.get(&page) {
            return Some(patched.original.clone());
        }
        let is_code = map.space.permits_all(&(page..page + 1), Touch::Execute);
        (is_code && shard.machine.allows(page, Access::Read)).then(|| {
            let mut bytes = vec![0; PAGE_BYTES];
            self.pager.read_pages(map, Pages::one(page), &mut bytes);
            bytes
        })
    }

    /// Puts `int3` at `addr`, if that still holds `instruction` and is in a private, read-only mapping of a file. Code
    /// that the program has generated is left alone, since the program may read, move or change it.
    pub fn set_breakpoint(&self, addr: GuestAddr, instruction: &[u8]) -> bool {
        let (page, map) = (addr.page(), self.pager.map.read());
        let mut shard = self.pager.shard(page.chunk()).lock();
        let Some((_, region)) = map.space.find(page) else { return false };
        if region.backing.is_none() || region.sharing() != Sharing::Private || region.protection.permits(Touch::Write) {
            return false;
        }
        let is_unchanged = |bytes: &Vec<u8>| bytes[addr.page_offset()..].iter().zip(instruction).all(|(a, b)| a == b);
        let Some(original) = self.code_page(&map, &shard, page).filter(is_unchanged) else { return false };
        let (range, is_writable) = (page..page + 1, shard.machine.allows(page, Access::Write));
        // The kernel refuses when the process has all the mappings that it may.
        if frames::make_execute_only(&range).is_err() {
            return false;
        }
        self.pager.unsave(&mut shard, Pages::one(page));
        let unpatched = PatchedPage { original, offsets: BTreeSet::new(), protection: region.protection, is_writable };
        let patched = shard.breakpoints.0.entry(page).or_insert(unpatched);
        patched.offsets.insert(addr.page_offset());
        let mut bytes = patched.original.clone();
        patched.offsets.iter().for_each(|offset| bytes[*offset] = INT3);
        self.pager.replace_page(&range, &bytes, is_writable);
        true
    }

    pub fn has_breakpoint(&self, addr: GuestAddr) -> bool {
        let shard = self.pager.shard(addr.page().chunk()).lock();
        shard.breakpoints.0.get(&addr.page()).is_some_and(|patched| patched.offsets.contains(&addr.page_offset()))
    }

    /// Removes all the breakpoints of `page`.
    pub fn clear_breakpoints(&self, page: PageNumber) {
        let _map = self.pager.map.read();
        self.pager.restore_code(&mut self.pager.shard(page.chunk()).lock(), |patched| patched == page);
    }
}
