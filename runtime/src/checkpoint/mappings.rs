//! The mappings of a process, and which of their pages are saved.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bincode::{Decode, Encode};
use dex_checkpoint::format::{self, Backing, Mapping, Member, Role, Run};
use dex_checkpoint::read_run;
use dex_checkpoint::undo::{SetBack, data_in};
use dex_dsm::space::{FileBacking, Inheritance, Protection, Region, Sharing};
use dex_dsm::{
    FileIdentity, FileView, Frozen, GUEST_PAGES, Inode, Memory, PAGE_BYTES, PageMask, PageNumber, PageRange, Pages,
};
use rangemap::RangeSet;

use super::common_pages::CommonPages;
use super::files::{FileTable, Restored, name_of, open_as_before};
use super::pages::Wanted;
use super::threads::{restore_policy, save_policy};
use super::{Result, checkpoint_error, unnamed};
use crate::node::GuestMemory;
use crate::origin::{DescriptorTable, UndoLink};

const FORK_ADVICE: [(Inheritance, i32); 3] =
    [(Inheritance::Copy, 0), (Inheritance::Zeros, libc::MADV_WIPEONFORK), (Inheritance::Nothing, libc::MADV_DONTFORK)];

/// A file as one mapping has it.
#[derive(Encode, Decode)]
pub(super) enum MappedFile {
    Named(Inode, format::Path, Role),
    /// With the least size that it has.
    Unnamed(Inode, format::Path, u64),
}

impl MappedFile {
    pub fn inode(&self) -> Inode {
        let (Self::Named(inode, ..) | Self::Unnamed(inode, ..)) = self;
        *inode
    }

    /// Gives its index.
    pub fn add_to(&self, files: &mut FileTable<'_>) -> Result<u32> {
        match self {
            Self::Named(inode, path, role) => files.add_named(*inode, OsStr::from_bytes(path).as_ref(), *role),
            Self::Unnamed(inode, path, size) => files.add_mapped(*inode, OsStr::from_bytes(path).as_ref(), *size),
        }
    }
}

/// The mappings' indices are into its own files.
#[derive(Default, Encode, Decode)]
pub(super) struct Layout {
    pub mappings: Vec<Mapping>,
    pub files: Vec<MappedFile>,
    pub wanted: Vec<Wanted>,
    /// Wanted pages of private mappings that are still as their unnamed file has them, each run with that file's index.
    pub unwritten: Vec<(u32, PageRange)>,
}

impl Layout {
    /// Leaves out the pages that will come from a file which `is_saved` anyway. They then go on showing what is written to it.
    pub fn rely_on_files(&mut self, is_saved: impl Fn(&MappedFile) -> bool) {
        let in_files = self.unwritten.iter().filter(|(index, _)| is_saved(&self.files[*index as usize]));
        let in_files = RangeSet::from_iter(in_files.map(|(_, run)| run.clone()));
        let rest = |wanted| match wanted {
            Wanted::Contents(run, saved) => in_files.gaps(&run).map(|part| Wanted::Contents(part, saved)).collect(),
            hole => vec![hole],
        };
        self.wanted = std::mem::take(&mut self.wanted).into_iter().flat_map(rest).collect();
    }
}

/// The pages of a mapping that have something in them, and those that must be known to have nothing.
struct Extent {
    filled: RangeSet<PageNumber>,
    with_holes: Option<PageRange>,
}

impl Extent {
    fn wanted(&self) -> impl Iterator<Item = Wanted> {
        let runs = |range: PageRange| Pages::split(range).flat_map(Pages::runs);
        let holes = self.with_holes.iter().flat_map(|whole| self.filled.gaps(whole)).flat_map(runs).map(Wanted::Hole);
        self.filled.iter().cloned().flat_map(runs).map(|run| Wanted::Contents(run, PageMask::NONE)).chain(holes)
    }
}

pub(super) fn save(memory: &Memory, frozen: &Frozen<'_>, undo: &UndoLink) -> Result<Layout> {
    let (Layout { mut mappings, mut files, mut wanted, mut unwritten }, may_be_swapped) =
        (Layout::default(), may_have_swapped_pages());
    let mut survey = Survey { memory, frozen, undo, files: &mut files, may_be_swapped, real_inodes: None };
    for (range, region) in memory.mappings.with_space(|space| space.regions(&GUEST_PAGES)) {
        let (backing, whole) = match region.backing {
            Some(backing) => save_backing(&mut survey, &range, backing)?,
            None => (Backing::Zeros, None),
        };
        // The pages that do not just show the mapping's file, each run with what the last checkpoint has of its chunk.
        let own_runs = || {
            frozen.presence(&range).flat_map(|it| {
                let mask = if region.backing.is_some() { it.present.mask & it.dirtied } else { it.present.mask };
                Pages { mask, ..it.present }.runs().map(move |run| (run, it.saved))
            })
        };
        if let (Backing::File { index, is_shared: false, .. }, Some(_)) = (backing, &whole) {
            let written = RangeSet::from_iter(own_runs().map(|(run, _)| run));
            unwritten.extend(written.gaps(&range).map(|run| (index, run)));
        }
        match whole {
            Some(extent) => wanted.extend(extent.wanted()),
            None => wanted.extend(own_runs().map(|(run, saved)| Wanted::Contents(run, saved))),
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
    if !may_be_swapped && may_have_swapped_pages() {
        return Err(checkpoint_error!("some of the program's memory was being swapped out"));
    }
    Ok(Layout { mappings, files, wanted, unwritten })
}

/// If not, a page of shared memory that is not resident is a hole.
fn may_have_swapped_pages() -> bool {
    let is_none = |line: &str| line.split_whitespace().take(2).eq(["Swap:", "0"]);
    nix::sys::sysinfo::sysinfo().is_ok_and(|machine| machine.swap_free() < machine.swap_total())
        && !std::fs::read_to_string("/proc/thread-self/smaps_rollup").is_ok_and(|totals| totals.lines().any(is_none))
}

struct Survey<'a> {
    memory: &'a Memory,
    frozen: &'a Frozen<'a>,
    undo: &'a UndoLink,
    files: &'a mut Vec<MappedFile>,
    may_be_swapped: bool,
    real_inodes: Option<rangemap::RangeMap<u64, u64>>,
}

impl Survey<'_> {
    /// Of anonymous memory that is anchored here. Only by that can processes tell that they share it.
    fn real_inode(&mut self, page: PageNumber) -> Result<u64> {
        let parse = |line: &str| {
            let (mut fields, hex) = (line.split_whitespace(), |text| u64::from_str_radix(text, 16).ok());
            let (start, end) = fields.next()?.split_once('-')?;
            Some((hex(start)?..hex(end)?, fields.nth(3)?.parse().ok()?))
        };
        if self.real_inodes.is_none() {
            let maps = std::fs::read("/proc/thread-self/maps")?;
            self.real_inodes = Some(String::from_utf8_lossy(&maps).lines().filter_map(parse).collect());
        }
        let found = self.real_inodes.as_ref().and_then(|inodes| inodes.get(&page.addr().0));
        found.copied().ok_or_else(|| checkpoint_error!("Linux does not show the program's shared memory"))
    }
}

/// It also gives the pages to save, if those are not just the ones that the program has written.
fn save_backing(survey: &mut Survey<'_>, range: &PageRange, backing: FileBacking) -> Result<(Backing, Option<Extent>)> {
    let Survey { memory, frozen, undo, may_be_swapped, .. } = *survey;
    let (first_page, is_shared) = (backing.file_page(range.start), backing.sharing != Sharing::Private);
    let may_write = is_shared && frozen.may_write(range);
    let identity = match memory.mappings.current_identity(backing.file) {
        Some(identity) if identity.is_segment() => {
            return Err(checkpoint_error!("the program has attached System V shared memory"));
        }
        Some(identity) => identity,
        None if backing.sharing == Sharing::WriteBack => return Ok((Backing::SharedZeros, None)),
        None => FileIdentity { device: u64::MAX, inode: survey.real_inode(range.start)?, path: "shared".into() },
    };
    let (inode, index) = ((identity.device, identity.inode), survey.files.len() as u32);
    let (backing, bytes_of) =
        (Backing::File { index, first_page, is_shared, may_write }, |path: &Path| path.as_os_str().as_bytes().to_vec());
    if let (Some(path), _) = name_of(undo, inode, &identity.path, false) {
        let is_whole = first_page == 0 && path.metadata().is_ok_and(|it| it.len() <= dex_dsm::byte_len(range) as u64);
        let role = match (may_write, is_whole) {
            (false, _) => Role::Input,
            (true, false) => Role::Output,
            (true, true) => Role::MappedOutput,
        };
        let extent = may_write.then(|| extent_in_file(frozen, range, first_page, &path)).transpose()?;
        survey.files.push(MappedFile::Named(inode, bytes_of(&path), role));
        return Ok((backing, extent));
    }
    let whole = frozen.within_file(range);
    let size = if whole.is_empty() { 0 } else { (first_page + (whole.end - whole.start)) * PAGE_BYTES as u64 };
    let filled = match is_shared && !may_be_swapped && !unnamed::was_on_disk(&identity.path) {
        _ if whole.is_empty() => RangeSet::new(),
        true => frozen.cached(&whole).into_iter().chain(frozen.held(&whole)).collect(),
        false => RangeSet::from([whole]),
    };
    survey.files.push(MappedFile::Unnamed(inode, bytes_of(&identity.path), size));
    Ok((backing, Some(Extent { filled, with_holes: None })))
}

fn extent_in_file(frozen: &Frozen<'_>, range: &PageRange, first_page: u64, path: &Path) -> Result<Extent> {
    let (file, page_bytes) = (open_as_before(path, libc::O_RDONLY)?, PAGE_BYTES as u64);
    let page_at = |file_page: u64| range.start + (file_page - first_page);
    let end = file.metadata()?.len().div_ceil(page_bytes).clamp(first_page, first_page + (range.end - range.start));
    let (whole, data) = (range.start..page_at(end), data_in(&file, &(first_page * page_bytes..end * page_bytes))?);
    let in_file =
        data.into_iter().map(|bytes| page_at(bytes.start / page_bytes)..page_at(bytes.end.div_ceil(page_bytes)));
    let on_nodes = if whole.is_empty() { Vec::new() } else { frozen.held(&whole) };
    Ok(Extent { filled: in_file.chain(on_nodes).collect(), with_holes: (!whole.is_empty()).then_some(whole) })
}

/// How much of the nodes' memory the process needs.
pub(super) fn bytes_needed(saved: &Member) -> u64 {
    let is_in_a_file = |mapping: &&Mapping| matches!(mapping.backing, Backing::File { is_shared: true, .. });
    let runs =
        saved.mappings.iter().filter(|mapping| !is_in_a_file(mapping)).flat_map(|mapping| saved.runs_in(mapping));
    runs.flat_map(|run| &run.pages).filter(|page| page.slot != 0).count() as u64 * PAGE_BYTES as u64
}

/// Pages come in at the origin, which passes on what it has no room for.
pub(super) fn restore(
    saved: &Member,
    pages: &File,
    common: Option<&CommonPages>,
    files: &[Restored],
    memory: &'static Memory,
    descriptors: &DescriptorTable,
) -> Result<()> {
    let mut guest = GuestMemory::new(memory);
    for mapping in &saved.mappings {
        let (range, protection) =
            (PageNumber(mapping.pages.0)..PageNumber(mapping.pages.1), Protection(mapping.protection));
        let mut runs = saved.runs_in(mapping);
        let view = match mapping.backing {
            Backing::Zeros => None,
            Backing::SharedZeros => Some(FileView::shared_anonymous(range.end - range.start)?),
            Backing::File { index, first_page, is_shared, may_write } => {
                if is_shared {
                    runs = &[];
                }
                let file = files[index as usize].open(if may_write { libc::O_RDWR } else { libc::O_RDONLY })?;
                if files[index as usize].holder.is_some() {
                    descriptors.note_own_file(file.as_raw_fd());
                }
                let identity = descriptors
                    .identify(file.as_raw_fd())
                    .map_err(|_| checkpoint_error!("cannot examine a mapped file"))?;
                Some(FileView::open(file.as_raw_fd(), identity, first_page, range.end - range.start, 0, is_shared)?)
            }
        };
        let for_loading = if runs.is_empty() { protection } else { Protection::READ_WRITE };
        match label(&saved.process.layout, mapping).filter(|_| view.is_none()) {
            Some(label) => memory.mappings.change().map_labelled(range.clone(), for_loading, label)?,
            None => memory.mappings.change().map(range.clone(), for_loading, view)?,
        }
        let rest = common
            .filter(|_| matches!(mapping.backing, Backing::Zeros))
            .map(|it| it.hand_over(memory, runs))
            .transpose()?;
        for run in rest.as_deref().unwrap_or(runs) {
            load(&mut guest, run, &read_run(pages, run)?, matches!(mapping.backing, Backing::File { .. }))?;
        }
        let inheritance =
            FORK_ADVICE.iter().find(|it| it.1 == mapping.fork_advice).map_or(Inheritance::Copy, |it| it.0);
        let (policy, is_locked, is_secret) =
            (restore_policy(&mapping.memory_policy), mapping.is_locked, mapping.is_left_out_of_cores);
        memory.mappings.change().redescribe(&range, |region| Region {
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
                .map_err(|_| checkpoint_error!("the page at {:?} has no file behind it", page.addr()))?;
        }
        page = page + part.len() as u64;
    }
    Ok(())
}

/// Gives the files behind shared mappings what those showed.
pub(super) fn restore_files(saved: &Member, pages: &File, files: &[Restored], steps: &mut SetBack<'_>) -> Result<()> {
    for mapping in &saved.mappings {
        let Backing::File { index, first_page, is_shared: true, .. } = mapping.backing else { continue };
        let (file, runs) = (&files[index as usize], saved.runs_in(mapping));
        let offset = |run: &Run| (run.first_page - mapping.pages.0 + first_page) * PAGE_BYTES as u64;
        let contents = || runs.iter().map(|run| Ok((offset(run), read_run(pages, run)?)));
        match &file.holder {
            _ if runs.is_empty() => {}
            Some(unnamed) => unnamed::fill(unnamed, contents())?,
            None => steps.overwrite(&file.path, contents)?,
        }
    }
    Ok(())
}
