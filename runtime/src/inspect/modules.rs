//! The program and its libraries as they are loaded now, and the names that their files give to addresses.

use std::cell::OnceCell;
use std::os::unix::fs::MetadataExt;

use dex_dsm::{FileIdentity, GUEST_PAGES, Memory, PAGE_BYTES};
use dex_symbols::{CallFrames, Elf, file_name, printable};
use serde::{Deserialize, Serialize};

use crate::arch::vdso;
use crate::origin::Preload;

/// One line of a backtrace. A function that was inlined has a line of its own, with its caller's address.
#[derive(Serialize, Deserialize)]
pub struct Frame {
    pub address: u64,
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub module: Option<String>,
    /// The address as the module's file has it.
    pub offset: Option<u64>,
}

impl std::fmt::Display for Frame {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let place = match (self.file.as_ref().zip(self.line), self.module.as_ref().zip(self.offset)) {
            (Some((file, line)), _) => format!("{file}:{line}"),
            (_, Some((module, offset))) => format!("{}+{offset:#x}", file_name(module)),
            _ => format!("{:#x}", self.address),
        };
        out.write_str(&printable(&self.function.as_ref().map_or(place.clone(), |name| format!("{name} ({place})"))))
    }
}

struct Module {
    /// Where its first byte is.
    base: u64,
    file: FileIdentity,
    /// For those that dexrun carries.
    image: Option<&'static [u8]>,
    call_frames: OnceCell<Option<CallFrames>>,
    names: OnceCell<Option<Elf>>,
}

impl Module {
    fn new(base: u64, file: FileIdentity, image: Option<&'static [u8]>) -> Self {
        Self { base, file, image, call_frames: OnceCell::new(), names: OnceCell::new() }
    }

    /// A rebuilt program's names would be wrong.
    fn is_on_disk(&self) -> bool {
        std::fs::metadata(&self.file.path).is_ok_and(|now| now.ino() == self.file.inode)
    }

    fn call_frames(&self) -> Option<&CallFrames> {
        let read = || self.is_on_disk().then(|| CallFrames::read(&self.file.path))?;
        self.call_frames.get_or_init(|| self.image.map_or_else(read, CallFrames::parse)).as_ref()
    }

    fn names(&self) -> Option<&Elf> {
        let read = || self.is_on_disk().then(|| Elf::read(&self.file.path))?;
        self.names.get_or_init(|| self.image.map_or_else(read, Elf::parse)).as_ref()
    }
}

/// In order of address.
pub struct Modules(Vec<Module>);

impl Modules {
    pub fn of(memory: &Memory) -> Self {
        let (mut modules, mut end) = (Vec::<Module>::new(), GUEST_PAGES.start);
        for (range, region) in memory.mappings.with_space(|space| space.regions(&GUEST_PAGES)) {
            let Some((backing, mut file)) =
                region.backing.and_then(|at| Some((at, memory.mappings.identity(at.file)?)))
            else {
                continue;
            };
            // A loader maps a file's segments upwards from its first.
            let offset = backing.file_page(range.start) * PAGE_BYTES as u64;
            let is_same = modules.last().is_some_and(|last| last.file.inode == file.inode);
            if !is_same || (offset == 0 && end != range.start) {
                let image = Preload::image_at(&file.path).inspect(|_| file.path = "dexrun-malloc.so".into());
                modules.push(Module::new(range.start.addr().0.wrapping_sub(offset), file, image));
            }
            end = range.end;
        }
        let named = FileIdentity { path: "linux-vdso.so.1".into(), ..FileIdentity::default() };
        modules.push(Module::new(vdso::BASE.0, named, Some(vdso::IMAGE)));
        modules.sort_by_key(|module| module.base);
        Self(modules)
    }

    /// The module that holds `addr`, and the address as its file has it.
    fn locate(&self, addr: u64) -> Option<(&Module, u64)> {
        let module = self.0[..self.0.partition_point(|module| module.base <= addr)].last()?;
        let extent = &module.call_frames()?.extent;
        Some((module, (addr - module.base).checked_add(extent.start).filter(|own| extent.contains(own))?))
    }

    pub fn call_frames(&self, addr: u64) -> Option<(&CallFrames, u64)> {
        self.locate(addr).and_then(|(module, own)| Some((module.call_frames()?, own)))
    }

    /// The variable at `addr`, with the offset into it if there is one.
    pub fn variable(&self, addr: u64) -> Option<String> {
        let (name, offset) = self.locate(addr).and_then(|(module, own)| module.names()?.symbol(own))?;
        Some(if offset == 0 { name } else { format!("{name}+{offset:#x}") })
    }

    /// The functions that the instruction at `address` is in, the innermost first.
    pub fn frames(&self, address: u64) -> Vec<Frame> {
        let located = self.locate(address);
        let frame = |function, file, line| Frame {
            address,
            function,
            file,
            line,
            module: located.map(|(module, _)| module.file.path.to_string_lossy().into_owned()),
            offset: located.map(|(_, own)| own),
        };
        let Some((names, own)) = located.and_then(|(module, own)| Some((module.names()?, own))) else {
            return vec![frame(None, None, None)];
        };
        let sources = names.sources(own).into_iter();
        let known: Vec<_> = sources.map(|it| frame(it.function, Some(it.file), Some(it.line))).collect();
        if known.is_empty() { vec![frame(names.symbol(own).map(|(name, _)| name), None, None)] } else { known }
    }
}
