//! An ELF core of the program, laid out as Linux's are, and written a chunk at a time.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use dex_dsm::space::{Region, Sharing, Touch};
use dex_dsm::{Frozen, GUEST_PAGES, Memory, PAGE_BYTES, PageRange, Pages, byte_len, overlap};
use dex_migrate::{Context, Tid};
use nix::sys::resource::{Resource, getrlimit};
use object::elf;

use super::census::Sighting;
use super::core_name::thread_name;
use crate::arch::{LEGACY_AREA_BYTES, Register, SignalContext};
use crate::host::SigInfo;
use crate::origin::Process;

/// A longer run of untouched pages gets no room in the file, so that reserving a terabyte costs nothing.
const LONGEST_HOLE_PAGES: u64 = 4096;
const HEADER_BYTES: usize = 64;
const SEGMENT_HEADER_BYTES: usize = 56;
const SECTION_HEADER_BYTES: usize = 64;
/// For the first 15 of `struct user_regs_struct`, each one's place in a signal frame.
const GENERAL_REGISTERS: [usize; 15] = [7, 6, 5, 4, 10, 11, 3, 2, 1, 0, 13, 14, 12, 9, 8];

/// The most bytes that a core may have. Zero if there is to be none.
pub fn limit() -> u64 {
    let limits = [Resource::RLIMIT_CORE, Resource::RLIMIT_FSIZE].map(|it| getrlimit(it).map_or(0, |(soft, _)| soft));
    // SAFETY: the call takes no pointer.
    let is_dumpable = unsafe { libc::prctl(libc::PR_GET_DUMPABLE) } == 1;
    Some(limits[0].min(limits[1])).filter(|limit| is_dumpable && *limit >= PAGE_BYTES as u64).unwrap_or(0)
}

struct Segment {
    range: PageRange,
    /// The pages at its start that have room in the file.
    stored: u64,
    flags: u32,
}

impl Segment {
    fn stored_range(&self) -> PageRange {
        self.range.start..self.range.start + self.stored
    }
}

/// Says whether all of it fitted within `limit`. `death` is the thread that got the signal, and that.
pub fn write(
    path: &Path,
    limit: u64,
    process: &Process,
    frozen: &Frozen<'_>,
    threads: &BTreeMap<Tid, Sighting>,
    death: (Tid, SigInfo),
) -> io::Result<bool> {
    let memory = process.node.memory;
    let regions = memory.mappings.with_space(|space| space.regions(&GUEST_PAGES));
    let segments: Vec<_> = regions.iter().flat_map(|(range, region)| segments(memory, frozen, range, region)).collect();
    let (head, mut offset) = headers(&segments, &notes(process, frozen, threads, death));

    // Never through a link, or into a file that others may have open.
    let _ = std::fs::remove_file(path);
    let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let put =
        |bytes: &[u8], at: u64| file.write_all_at(&bytes[..bytes.len().min(limit.saturating_sub(at) as usize)], at);
    put(&head, 0)?;
    for segment in &segments {
        let stored = segment.stored_range();
        for run in Pages::split(stored.clone()).flat_map(Pages::runs) {
            let at = offset + byte_len(&(stored.start..run.start)) as u64;
            if at < limit {
                write_sparsely(&frozen.read(&run), |bytes, skipped| put(bytes, at + skipped))?;
            }
        }
        offset += byte_len(&stored) as u64;
    }
    file.set_len(offset.min(limit)).map(|()| offset <= limit)
}

fn write_sparsely(bytes: &[u8], put: impl Fn(&[u8], u64) -> io::Result<()>) -> io::Result<()> {
    let is_zero: Vec<_> = bytes.chunks(PAGE_BYTES).map(|page| page == [0; PAGE_BYTES]).collect();
    let mut at = 0;
    for run in is_zero.chunk_by(PartialEq::eq) {
        if !run[0] {
            put(&bytes[at..][..run.len() * PAGE_BYTES], at as u64)?;
        }
        at += run.len() * PAGE_BYTES;
    }
    Ok(())
}

/// Like Linux by default, it leaves out what a debugger can read from the program's files, except their headers.
fn segments(memory: &Memory, frozen: &Frozen<'_>, range: &PageRange, region: &Region) -> Vec<Segment> {
    let rights = [(Touch::Read, elf::PF_R), (Touch::Write, elf::PF_W), (Touch::Execute, elf::PF_X)];
    let flags = rights.iter().filter(|(touch, _)| region.protection.permits(*touch)).map(|(_, flag)| flag).sum();
    let whole = |stored| vec![Segment { range: range.clone(), stored, flags }];
    let backing = match region.backing {
        _ if region.is_secret => return whole(0),
        Some(backing) => backing,
        None => return anonymous_segments(range, &frozen.held(range), flags),
    };
    let is_on_disk = memory.mappings.identity(backing.file).is_some_and(|file| file.path.exists());
    match backing.sharing {
        Sharing::Private if frozen.has_written(range) => whole(range.end - range.start),
        _ if !is_on_disk && region.protection.permits(Touch::Read) => whole(range.end - range.start),
        _ => whole(u64::from(backing.file_page(range.start) == 0)),
    }
}

fn anonymous_segments(range: &PageRange, held: &[PageRange], flags: u32) -> Vec<Segment> {
    let mut segments = vec![Segment { range: range.clone(), stored: 0, flags }];
    for run in held {
        let last = segments.last_mut().expect("there is a first");
        if run.start - last.stored_range().end > LONGEST_HOLE_PAGES {
            last.range.end = run.start;
            segments.push(Segment { range: run.start..range.end, stored: run.end - run.start, flags });
        } else {
            last.stored = run.end - last.range.start;
        }
    }
    segments
}

/// All that precedes the pages, and the offset at which those begin.
fn headers(segments: &[Segment], notes: &[u8]) -> (Vec<u8>, u64) {
    let count = segments.len() + 1;
    // A count that does not fit in 16 bits goes into the header of a section.
    let has_section = count >= usize::from(elf::PN_XNUM);
    let section_at = HEADER_BYTES + count * SEGMENT_HEADER_BYTES;
    let notes_at = section_at + if has_section { SECTION_HEADER_BYTES } else { 0 };
    let pages_at = (notes_at + notes.len()).next_multiple_of(PAGE_BYTES) as u64;

    let mut out = Fields::default();
    out.put(elf::ELFMAG).put([elf::ELFCLASS64, elf::ELFDATA2LSB, elf::EV_CURRENT]).put([0u8; 9]);
    out.put([elf::ET_CORE, elf::EM_X86_64]).put(u32::from(elf::EV_CURRENT));
    out.put([0, HEADER_BYTES, if has_section { section_at } else { 0 }]).put(0u32);
    let sizes = [HEADER_BYTES, SEGMENT_HEADER_BYTES, count.min(elf::PN_XNUM.into()), SECTION_HEADER_BYTES];
    out.put(sizes.map(|size| size as u16)).put([u16::from(has_section), 0]);
    out.put([elf::PT_NOTE, 0]).put([notes_at, 0, 0, notes.len(), 0, 4]);
    let mut offset = pages_at as usize;
    for segment @ Segment { range, flags, .. } in segments {
        let stored = byte_len(&segment.stored_range());
        out.put([elf::PT_LOAD, *flags]);
        out.put([offset, range.start.addr().0 as usize, 0, stored, byte_len(range), PAGE_BYTES]);
        offset += stored;
    }
    if has_section {
        out.put([0u64, 0, 0, 0, 1]).put([0, count as u32]).put([0u64; 2]);
    }
    ([&out.0, notes].concat(), pages_at)
}

#[derive(Default)]
struct Fields(Vec<u8>);

impl Fields {
    fn put(&mut self, value: impl bytemuck::Pod) -> &mut Self {
        self.0.extend(bytemuck::bytes_of(&value));
        self
    }

    /// Cut or padded to `len` bytes, of which the last is zero.
    fn text(&mut self, text: &[u8], len: usize) -> &mut Self {
        self.0.extend(text.iter().take(len - 1).chain(std::iter::repeat(&0)).take(len));
        self
    }

    fn note(&mut self, kind: u32, contents: &[u8]) {
        self.put([5, contents.len() as u32, kind]).text(b"CORE", 8).0.extend(contents);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }
}

fn notes(process: &Process, frozen: &Frozen<'_>, threads: &BTreeMap<Tid, Sighting>, death: (Tid, SigInfo)) -> Vec<u8> {
    let ((victim, info), mut notes) = (death, Fields::default());
    // A debugger starts with the first.
    let ordered = threads.get(&victim).into_iter().chain(threads.values().filter(|thread| thread.tid != victim));
    for (index, (tid, context)) in ordered.filter_map(|it| Some((it.tid, it.context.as_ref()?))).enumerate() {
        notes.note(elf::NT_PRSTATUS, &thread_status(tid, context, info.signal));
        if index == 0 {
            notes.note(elf::NT_PRPSINFO, &process_facts(process, frozen));
            notes.note(elf::NT_SIGINFO, bytemuck::bytes_of(&info));
            notes.note(elf::NT_AUXV, bytemuck::cast_slice(&process.image.stack.auxiliary));
            notes.note(elf::NT_FILE, &mapped_files(process.node.memory));
        }
        context.extended.get(..LEGACY_AREA_BYTES).inspect(|area| notes.note(elf::NT_FPREGSET, area));
    }
    notes.0
}

/// The parent's, the process group's and the session's.
fn related_ids() -> [i32; 3] {
    use nix::unistd::{getpgrp, getppid, getsid};
    [getppid().as_raw(), getpgrp().as_raw(), getsid(None).map_or(0, |session| session.as_raw())]
}

/// `struct elf_prstatus`.
fn thread_status(tid: Tid, context: &Context, signal: i32) -> Vec<u8> {
    let (register, mut out) = (|which: Register| context.registers[which as usize], Fields::default());
    out.put([signal, 0, 0, signal]).put([0u64; 2]).put(tid.0).put(related_ids()).put([0u64; 8]);
    out.put(GENERAL_REGISTERS.map(|index| context.registers[index])).put(u64::MAX);
    let (code, stack) = (SignalContext::SEGMENTS & 0xffff, SignalContext::SEGMENTS >> 48);
    out.put([register(Register::Rip), code, register(Register::Flags), register(Register::Rsp), stack]);
    out.put([context.fs_base, context.gs_base, 0, 0, 0, 0]).put(u64::from(!context.extended.is_empty()));
    out.0
}

/// `struct elf_prpsinfo`.
fn process_facts(process: &Process, frozen: &Frozen<'_>) -> Vec<u8> {
    let (arguments, pid, mut out) = (&process.image.stack.arguments, process.node.pid, Fields::default());
    let pages = overlap(&arguments.start.pages(80), &arguments.start.pages(arguments.end.0 - arguments.start.0));
    let bytes: Vec<_> = Pages::split(pages).flat_map(Pages::runs).flat_map(|run| frozen.read(&run)).collect();
    let words = bytes.iter().skip(arguments.start.page_offset()).take((arguments.end.0 - arguments.start.0) as usize);
    let line: Vec<_> = words.map(|byte| if *byte == 0 { b' ' } else { *byte }).collect();
    out.put([0, b'R', 0, 0, 0, 0, 0, 0]).put(0u64);
    out.put([nix::unistd::getuid().as_raw(), nix::unistd::getgid().as_raw()]).put(pid).put(related_ids());
    out.text(&thread_name(process, Tid(pid)), 16).text(&line, 80);
    out.0
}

fn mapped_files(memory: &Memory) -> Vec<u8> {
    let (mut count, mut ranges, mut names, mut out) = (0, Fields::default(), Vec::new(), Fields::default());
    for (range, region) in memory.mappings.with_space(|space| space.regions(&GUEST_PAGES)) {
        let file = region.backing.and_then(|backing| Some((backing, memory.mappings.identity(backing.file)?)));
        if let Some((backing, file)) = file.filter(|(_, file)| file.path.exists()) {
            ranges.put([range.start.addr().0, range.end.addr().0, backing.file_page(range.start)]);
            names.extend(file.path.as_os_str().as_bytes().iter().chain(&[0]));
            count += 1;
        }
    }
    out.put([count, PAGE_BYTES]);
    [out.0, ranges.0, names].concat()
}
