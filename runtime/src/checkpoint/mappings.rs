//! The program's mappings and their pages.

use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dex_checkpoint::format::{self, Backing, Checkpoint, Mapping, Role, Run};
use dex_checkpoint::undo::SetBack;
use dex_checkpoint::{Draft, Store};
use dex_dsm::space::{FileBacking, Inheritance, Protection, Region, Sharing};
use dex_dsm::{
    FileIdentity, FileView, Frozen, GUEST_PAGES, Memory, PAGE_BYTES, PageMask, PageNumber, PageRange, Pages,
};

use super::files::{FileTable, Restored};
use super::threads::{restore_policy, save_policy};
use super::{Result, obstacle, unnamed};
use crate::host::{SigSet, set_host_mask};
use crate::node::GuestMemory;
use crate::origin::DescriptorTable;

/// While one waits for another node or for the disk, the others copy and compare.
const WRITERS: usize = 4;
const FORK_ADVICE: [(Inheritance, i32); 3] =
    [(Inheritance::Copy, 0), (Inheritance::Zeros, libc::MADV_WIPEONFORK), (Inheritance::Nothing, libc::MADV_DONTFORK)];

/// Pages to be saved that lie in one chunk and one mapping, and those of them that have not changed.
pub(super) type Wanted = (PageRange, PageMask);

pub(super) fn save(
    memory: &Memory,
    frozen: &Frozen<'_>,
    files: &mut FileTable<'_>,
) -> Result<(Vec<Mapping>, Vec<Wanted>)> {
    let (mut mappings, mut wanted) = (Vec::new(), Vec::new());
    for (range, region) in memory.with_space(|space| space.regions(&GUEST_PAGES)) {
        let (backing, whole) = match region.backing {
            Some(backing) => save_backing(memory, frozen, &range, backing, files)?,
            None => (Backing::Zeros, None),
        };
        match whole {
            Some(whole) => wanted.extend(Pages::split(whole).flat_map(Pages::runs).map(|run| (run, PageMask::NONE))),
            None => wanted.extend(frozen.presence(&range).flat_map(|presence| {
                let mask = if region.backing.is_some() {
                    presence.present.mask & presence.dirtied
                } else {
                    presence.present.mask
                };
                Pages { mask, ..presence.present }.runs().map(move |run| (run, presence.saved))
            })),
        }
        mappings.push(Mapping {
            pages: (range.start.0, range.end.0),
            protection: region.protection.0,
            backing,
            fork_advice: FORK_ADVICE.iter().find(|it| it.0 == region.inheritance).map_or(0, |it| it.1),
            memory_policy: save_policy(region.policy),
            is_locked: region.is_locked,
            is_left_out_of_cores: region.is_secret,
        });
    }
    Ok((mappings, wanted))
}

/// It also gives the pages to save, if those are not just the ones that the program has written.
fn save_backing(
    memory: &Memory,
    frozen: &Frozen<'_>,
    range: &PageRange,
    backing: FileBacking,
    files: &mut FileTable<'_>,
) -> Result<(Backing, Option<PageRange>)> {
    let (first_page, is_shared) = (backing.file_page(range.start), backing.sharing != Sharing::Private);
    let may_write = is_shared && frozen.may_write(range);
    let identity = match memory.current_identity(backing.file) {
        Some(identity) if identity.is_segment() => {
            return Err(obstacle!("the program has attached System V shared memory"));
        }
        Some(identity) => identity,
        None if backing.sharing == Sharing::WriteBack => return Ok((Backing::SharedZeros, None)),
        None => FileIdentity { device: u64::MAX, inode: backing.file.0, path: "shared".into() },
    };
    let (inode, backing) =
        ((identity.device, identity.inode), |index| Backing::File { index, first_page, is_shared, may_write });
    if let (Some(path), _) = files.name_of(inode, &identity.path) {
        let is_whole = first_page == 0 && path.metadata().is_ok_and(|it| it.len() <= dex_dsm::byte_len(range) as u64);
        let role = match (may_write, is_whole) {
            (false, _) => Role::Input,
            (true, false) => Role::Output,
            (true, true) => Role::MappedOutput,
        };
        return Ok((backing(files.add_named(inode, &path, role)?), may_write.then(|| frozen.within_file(range))));
    }
    let whole = frozen.within_file(range);
    let size = if whole.is_empty() { 0 } else { (first_page + (whole.end - whole.start)) * PAGE_BYTES as u64 };
    Ok((backing(files.add_mapped(inode, &identity.path, size)?), Some(whole)))
}

/// `go_on` is asked all the time, and may end it.
pub(super) fn write_pages(
    frozen: &Frozen<'_>,
    wanted: &[Wanted],
    draft: &Draft<'_>,
    go_on: impl Fn() -> Result<()> + Sync,
) -> Result<Vec<Run>> {
    let write_run = |(range, unchanged): &Wanted| -> Result<Run> {
        let known = |page: u64| draft.previous(page).filter(|_| unchanged.meets(PageNumber(page).mask()));
        let pages = match (range.start.0..range.end.0).map(known).collect() {
            Some(pages) => pages,
            None => go_on().and_then(|()| Ok(draft.put(range.start.0, &frozen.read(range))?))?,
        };
        Ok(Run { first_page: range.start.0, pages })
    };
    let next = AtomicUsize::new(0);
    let work = || -> Result<Vec<Run>> {
        set_host_mask(SigSet::ALL);
        let runs: Result<_> = std::iter::from_fn(|| wanted.get(next.fetch_add(1, Relaxed))).map(write_run).collect();
        runs.inspect_err(|_| next.store(wanted.len(), Relaxed))
    };
    let mut runs = std::thread::scope(|scope| {
        let helpers: Vec<_> =
            (1..WRITERS).filter_map(|_| std::thread::Builder::new().spawn_scoped(scope, work).ok()).collect();
        let parts = [work()].into_iter().chain(helpers.into_iter().map(|it| it.join().expect("a panic ends the job")));
        parts.collect::<Result<Vec<_>>>().map(|parts| parts.into_iter().flatten().collect::<Vec<_>>())
    })?;
    runs.sort_unstable_by_key(|run| run.first_page);
    Ok(runs)
}

/// How much of the nodes' memory the checkpoint needs.
pub(super) fn bytes_needed(saved: &Checkpoint) -> u64 {
    let is_in_a_file = |mapping: &&Mapping| matches!(mapping.backing, Backing::File { is_shared: true, .. });
    let runs =
        saved.mappings.iter().filter(|mapping| !is_in_a_file(mapping)).flat_map(|mapping| runs_in(saved, mapping));
    runs.flat_map(|run| &run.pages).filter(|page| page.slot != 0).count() as u64 * PAGE_BYTES as u64
}

fn runs_in<'a>(saved: &'a Checkpoint, mapping: &Mapping) -> &'a [Run] {
    let position = |page: u64| saved.pages.partition_point(|run| run.first_page < page);
    &saved.pages[position(mapping.pages.0)..position(mapping.pages.1)]
}

/// Pages come in at the origin, which passes on what it has no room for.
pub(super) fn restore(
    saved: &Checkpoint,
    store: &Store<'_>,
    files: &[Restored],
    memory: &'static Memory,
    descriptors: &DescriptorTable,
) -> Result<()> {
    let mut guest = GuestMemory::new(memory);
    for mapping in &saved.mappings {
        let (range, protection) =
            (PageNumber(mapping.pages.0)..PageNumber(mapping.pages.1), Protection(mapping.protection));
        let mut runs = runs_in(saved, mapping);
        let view = match mapping.backing {
            Backing::Zeros => None,
            Backing::SharedZeros => Some(FileView::shared_anonymous(range.end - range.start)?),
            Backing::File { index, first_page, is_shared, may_write } => {
                if is_shared {
                    runs = &[];
                }
                let file = files[index as usize].open(if may_write { libc::O_RDWR } else { libc::O_RDONLY })?;
                let identity =
                    descriptors.identify(file.as_raw_fd()).map_err(|_| obstacle!("cannot examine a mapped file"))?;
                Some(FileView::open(file.as_raw_fd(), identity, first_page, range.end - range.start, 0, is_shared)?)
            }
        };
        let for_loading = if runs.is_empty() { protection } else { Protection::READ_WRITE };
        match label(&saved.process.layout, mapping).filter(|_| view.is_none()) {
            Some(label) => memory.change().map_labelled(range.clone(), for_loading, label)?,
            None => memory.change().map(range.clone(), for_loading, view)?,
        }
        for run in runs {
            load(&mut guest, run, &store.read(run)?, matches!(mapping.backing, Backing::File { .. }))?;
        }
        let inheritance =
            FORK_ADVICE.iter().find(|it| it.1 == mapping.fork_advice).map_or(Inheritance::Copy, |it| it.0);
        let (policy, is_locked, is_secret) =
            (restore_policy(&mapping.memory_policy), mapping.is_locked, mapping.is_left_out_of_cores);
        memory.change().redescribe(&range, |region| Region {
            protection,
            inheritance,
            policy,
            is_locked,
            is_secret,
            ..region
        })?;
    }
    Ok(())
}

/// What a trace is to call the mapping.
fn label(layout: &format::Layout, mapping: &Mapping) -> Option<&'static str> {
    let places = [(layout.first_stack_pointer, "stack"), (layout.heap.0, "heap")];
    places
        .iter()
        .find(|(addr, _)| (mapping.pages.0..mapping.pages.1).contains(&(addr / PAGE_BYTES as u64)))
        .map(|it| it.1)
}

fn load(guest: &mut GuestMemory, run: &Run, mut bytes: &[u8], needs_zeros: bool) -> Result<()> {
    let mut page = PageNumber(run.first_page);
    for part in run.pages.chunk_by(|one, next| (one.slot == 0) == (next.slot == 0)) {
        let contents = bytes.split_off(..part.len() * PAGE_BYTES).unwrap_or_default();
        if needs_zeros || part[0].slot != 0 {
            guest
                .write(page.addr(), contents)
                .map_err(|_| obstacle!("the page at {:?} has no file behind it", page.addr()))?;
        }
        page = page + part.len() as u64;
    }
    Ok(())
}

/// Gives the files behind shared mappings what those showed.
pub(super) fn restore_files(
    saved: &Checkpoint,
    store: &Store<'_>,
    files: &[Restored],
    steps: &mut SetBack<'_>,
) -> Result<()> {
    for mapping in &saved.mappings {
        let Backing::File { index, first_page, is_shared: true, .. } = mapping.backing else { continue };
        let (file, runs) = (&files[index as usize], runs_in(saved, mapping));
        let offset = |run: &Run| (run.first_page - mapping.pages.0 + first_page) * PAGE_BYTES as u64;
        let contents = || runs.iter().map(|run| Ok((offset(run), store.read(run)?)));
        match &file.holder {
            _ if runs.is_empty() => {}
            Some(unnamed) => unnamed::fill(unnamed, contents())?,
            None => steps.overwrite(&file.path, contents)?,
        }
    }
    Ok(())
}
