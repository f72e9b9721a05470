//! Breakpoints and jumps in this node's copies of code. They are no part of the program's memory: a page gets its own bytes
//! back before it is sent, dropped, remapped or forked.
//!
//! A patched page is execute-only. Where the processor has protection keys, reading it therefore faults, and that too
//! removes its patches.

use std::collections::BTreeMap;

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
        if is_code && !self.pager.frames.is_paged() {
            let mut bytes = vec![0; PAGE_BYTES];
            return self.pager.frames.read_unpaged(&(page..page + 1), &mut bytes).map(|()| bytes);
        }
        (is_code && shard.machine.allows(page, Access::Read)).then(|| {
            let mut bytes = vec![0; PAGE_BYTES];
            self.pager.read_pages(map, Pages::one(page), &mut bytes);
            bytes
        })
    }

    /// Puts `int3` at `addr`, if that still holds `instruction` and is in a private, read-only mapping of a file. Code
    /// that the program has generated is left alone, since the program may read, move or change it.
    pub fn set_breakpoint(&self, addr: GuestAddr, instruction: &[u8]) -> bool {
        self.patch(&self.pager.map.read(), addr, instruction, &[INT3])
    }

    /// The same for a `jump` to a **stub**: a page of this `code` on this node alone, where the program has no mapping. A
    /// page always gets the same code. It goes, with all patches, when the program maps something there or forks.
    pub fn set_jump(&self, addr: GuestAddr, instructions: &[u8], jump: &[u8], stub: PageNumber, code: &[u8]) -> bool {
        let map = self.pager.map.read();
        self.pager.frames.is_paged()
            && map.space.find(stub).is_none()
            && self.pager.map_stub(stub, code)
            && self.patch(&map, addr, instructions, jump)
    }

    fn patch(&self, map: &Map, addr: GuestAddr, instructions: &[u8], replacement: &[u8]) -> bool {
        let page = addr.page();
        let mut shard = self.pager.shard(page.chunk()).lock();
        let Some((_, region)) = map.space.find(page).filter(|_| self.pager.frames.is_paged()) else { return false };
        if region.backing.is_none() || region.sharing() != Sharing::Private || region.protection.permits(Touch::Write) {
            return false;
        }
        // What lies in another page could change without the patch going.
        let is_unchanged = |bytes: &Vec<u8>| bytes[addr.page_offset()..].starts_with(instructions);
        let Some(original) = self.code_page(map, &shard, page).filter(is_unchanged) else { return false };
        let (start, end) = (addr.page_offset(), addr.page_offset() + replacement.len());
        let overlaps =
            |(other, patch): (&usize, &Vec<u8>)| *other != start && *other < end && start < other + patch.len();
        if shard.breakpoints.0.get(&page).is_some_and(|patched| patched.patches.iter().any(overlaps)) {
            return false;
        }
        let (range, is_writable) = (page..page + 1, shard.machine.allows(page, Access::Write));
        // The kernel refuses when the process has all the mappings that it may.
        if frames::make_execute_only(&range).is_err() {
            return false;
        }
        self.pager.unsave(&mut shard, Pages::one(page));
        let unpatched = PatchedPage { original, patches: BTreeMap::new(), protection: region.protection, is_writable };
        let patched = shard.breakpoints.0.entry(page).or_insert(unpatched);
        patched.patches.insert(addr.page_offset(), replacement.to_vec());
        let mut bytes = patched.original.clone();
        patched.patches.iter().for_each(|(offset, patch)| bytes[*offset..][..patch.len()].copy_from_slice(patch));
        self.pager.replace_page(&range, &bytes, is_writable);
        true
    }

    /// Whether a breakpoint or a jump starts at `addr`.
    pub fn is_patched(&self, addr: GuestAddr) -> bool {
        let shard = self.pager.shard(addr.page().chunk()).lock();
        shard.breakpoints.0.get(&addr.page()).is_some_and(|patched| patched.patches.contains_key(&addr.page_offset()))
    }

    /// Removes all the patches of `page`.
    pub fn clear_breakpoints(&self, page: PageNumber) {
        let _map = self.pager.map.read();
        self.pager.restore_code(&mut self.pager.shard(page.chunk()).lock(), |patched| patched == page);
    }
}
