//! Shared mappings of files. Stores make no call, so all that a mapping shows is saved before it becomes writable, and
//! the file counts as being written for as long as it is mapped.

use std::ops::Range;

use dex_checkpoint::undo::{Alteration, Target};
use dex_dsm::space::{Sharing, Touch};
use dex_dsm::{GUEST_PAGES, Memory, PAGE_BYTES, PageRange, overlap};

use super::Change;
use super::places::Handle;
use crate::host::SysResult;
use crate::origin::{Clearance, UndoLink, is_shown_as_deleted};

/// The files that the program could store to in `pages`, each with the bytes that are shown and whether it can now.
fn shared_files(memory: &Memory, pages: &PageRange) -> Vec<(Target, Range<u64>, bool)> {
    let pages = overlap(pages, &GUEST_PAGES);
    if pages.is_empty() || !memory.mappings.has_writable_files() {
        return Vec::new();
    }
    let describe = |(part, region): (PageRange, dex_dsm::space::Region)| {
        let backing = region.backing.filter(|backing| backing.sharing != Sharing::Private)?;
        let file = memory.mappings.writable_file(backing.file)?;
        let bytes = backing.file_page(part.start) * PAGE_BYTES as u64..backing.file_page(part.end) * PAGE_BYTES as u64;
        Some((
            Target { inode: (file.device, file.inode), path: file.path, is_linked: false },
            bytes,
            region.protection.permits(Touch::Write),
        ))
    };
    memory.mappings.with_space(|space| space.regions(&pages)).into_iter().filter_map(describe).collect()
}

/// For a process that has got its mappings from its parent or from a checkpoint, where their contents are safe already.
pub fn hold_shared_mappings(undo: &UndoLink, memory: &Memory, alteration: &Alteration) {
    let mut held = std::collections::HashSet::new();
    for (target, ..) in shared_files(memory, &GUEST_PAGES).into_iter().filter(|(target, ..)| held.insert(target.inode))
    {
        undo.hold(target, alteration.clone());
    }
}

impl Change<'_> {
    pub(super) fn remap(&mut self) -> SysResult {
        let (call, memory) = (self.call, self.shadow.node.memory);
        let shown = |len: u64| shared_files(memory, &call.addr(0).pages(len.min(GUEST_PAGES.end.addr().0)));
        let is_valid = call.args[0] < GUEST_PAGES.end.addr().0;
        let opened: Vec<_> = match call.number {
            libc::SYS_mmap => self.about_to_map().into_iter().collect(),
            libc::SYS_mprotect | libc::SYS_pkey_mprotect if is_valid && call.int(2) & libc::PROT_WRITE != 0 => {
                shown(call.args[1])
            }
            libc::SYS_madvise if is_valid && call.int(2) == libc::MADV_REMOVE => shown(call.args[1]),
            libc::SYS_mremap if is_valid => {
                let writable = shown(1).into_iter().filter(|(.., is_writable)| *is_writable);
                writable
                    .map(|(target, bytes, _)| (target, bytes.start..bytes.start.saturating_add(call.args[2]), true))
                    .collect()
            }
            _ => Vec::new(),
        };
        // Until the mapping is there, another thread's call would take the file for one that is no longer mapped.
        let undo = self.undo;
        let alone = (memory.mappings.has_writable_files() || !opened.is_empty()).then(|| undo.mapping.lock());
        let mut lost = None;
        for (target, bytes, _) in opened {
            let path = target.path.clone();
            let is_deleted = is_shown_as_deleted(&path);
            let bytes = bytes.start..bytes.end.checked_next_multiple_of(PAGE_BYTES as u64).unwrap_or(u64::MAX);
            if matches!(undo.hold(target, Alteration::Contents(bytes)), Clearance::Unlogged) && !is_deleted {
                lost = Some(path);
            }
        }
        let result = match lost {
            Some(path) => self.make_unlogged(|| format!("mapped {path:?}, which cannot be found")),
            None => self.make(),
        };
        if alone.is_some() {
            undo.release_unless(|file| memory.mappings.maps_file(file));
        }
        result
    }

    fn about_to_map(&self) -> Option<(Target, Range<u64>, bool)> {
        let (call, handle) = (self.call, Handle::Descriptor(self.call.int(4)));
        let is_shared = call.int(3) & libc::MAP_TYPE != libc::MAP_PRIVATE && call.int(3) & libc::MAP_ANONYMOUS == 0;
        let seen = (is_shared && call.int(2) & libc::PROT_WRITE != 0).then(|| self.look(&handle))??;
        let bytes = call.args[5]..call.args[5].saturating_add(call.args[1]);
        (seen.kind == libc::S_IFREG && seen.links > 0).then(|| (handle.target(seen.inode), bytes, true))
    }
}
