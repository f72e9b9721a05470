//! Addresses in the user's terms: variables, heap blocks, stacks, functions and lines.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, SystemTime};

use dex_symbols::{CallFrames, Elf, file_name, printable};
use rustc_hash::FxHashMap;

use super::address_map::{Load, Spot};
use super::callers::Code;
use super::units::bytes;

const ALLOCATOR: &str = "memfd:dexrun-malloc";
/// Beside the C library: how the names of files begin whose callers are what the user can change.
const LIBRARIES: [&str; 6] = [ALLOCATOR, "libstdc++", "libc++", "libgomp", "libomp", "libgcc_s"];
/// The same for functions that are linked into the program, without their leading underscores.
const LIBRARY_FUNCTIONS: [&str; 16] = [
    "memcpy",
    "memmove",
    "memset",
    "memcmp",
    "strlen",
    "malloc",
    "calloc",
    "realloc",
    "int_malloc",
    "int_free",
    "libc_",
    "pthread_",
    "lll_",
    "futex_",
    "operator new",
    "operator delete",
];

/// Something that has an address.
pub struct Place {
    pub object: String,
    pub offset: u64,
}

impl Place {
    pub fn exact(&self) -> String {
        if self.offset == 0 { self.object.clone() } else { format!("{} +{:#x}", self.object, self.offset) }
    }
}

pub struct Names {
    job_started: SystemTime,
    files: BTreeMap<String, Option<Elf>>,
    call_frames: BTreeMap<String, Option<CallFrames>>,
    /// Whether an instruction is a library's, and the size of its frame.
    instructions: FxHashMap<Spot, (bool, Option<u64>)>,
    pub warnings: Vec<String>,
}

fn load_of(spot: &Spot) -> Option<&Load> {
    spot.region.as_ref().filter(|region| region.file_offset.is_some())?.load.as_deref()
}

impl Names {
    pub fn new(job_started_ns: u64) -> Self {
        let job_started = SystemTime::UNIX_EPOCH + Duration::from_nanos(job_started_ns);
        let (files, call_frames, instructions, warnings) = Default::default();
        Self { job_started, files, call_frames, instructions, warnings }
    }

    pub fn data(&mut self, spot: &Spot) -> Place {
        let (object, offset) = self.object_at(spot);
        Place { object: printable(&object), offset }
    }

    fn object_at(&mut self, spot: &Spot) -> (String, u64) {
        let Some(region) = &spot.region else {
            return (format!("memory at {:#x}", spot.page().addr), spot.addr - spot.page().addr);
        };
        if let Some(block) = spot.block.as_ref().filter(|_| region.stack_of.get().is_none()) {
            let Code { spot: inside, caller } = &block.allocated_at;
            let (place, extent) = (self.instruction(caller.as_ref().unwrap_or(inside)), &block.extent);
            return match extent.contains(&spot.addr) {
                true => (
                    format!("heap block of {} from {place}", bytes(extent.end - extent.start)),
                    spot.addr - extent.start,
                ),
                false => (format!("heap blocks beside one from {place}"), spot.addr - spot.page().addr),
            };
        }
        let offset = spot.addr - region.start;
        if let Some(tid) = region.stack_of.get() {
            return (format!("stack of thread {tid}"), offset);
        }
        if !region.label.is_empty() {
            return (format!("{} at {:#x}", region.label, region.start), offset);
        }
        if let Some(load) = &region.load {
            if let Some((elf, addr)) = self.locate(load, spot.addr) {
                let named = elf.symbol(addr).map(|(name, offset)| (format!("`{name}`"), offset));
                return named.unwrap_or_else(|| (format!("unnamed part of {}", file_name(&load.path)), addr));
            }
            if let Some(file_offset) = region.file_offset {
                return (format!("file {}", file_name(&load.path)), file_offset.wrapping_add(offset));
            }
        }
        (format!("heap block of {} at {:#x}", bytes(region.len), region.start), offset)
    }

    pub fn code(&mut self, Code { spot, caller }: &Code) -> String {
        let Some((caller, load)) = caller.as_ref().zip(load_of(spot)) else { return self.instruction(spot) };
        let function = self.locate(load, spot.addr).and_then(|(elf, addr)| elf.symbol(addr));
        let inside = match (function, file_name(&load.path)) {
            (Some((name, _)), _) => {
                name.trim_start_matches('_').trim_start_matches("GI_").trim_start_matches('_').into()
            }
            (None, file) if file.starts_with(ALLOCATOR) => "malloc or free".into(),
            (None, file) => file.to_owned(),
        };
        format!("{}, inside {}", self.instruction(caller), printable(&inside))
    }

    pub fn is_library(&mut self, spot: &Spot) -> bool {
        self.examine(spot).0
    }

    /// See [`CallFrames::frame_bytes`]. It is known only for a library's instruction.
    pub fn frame_bytes(&mut self, spot: &Spot) -> Option<u64> {
        self.examine(spot).1
    }

    fn examine(&mut self, spot: &Spot) -> (bool, Option<u64>) {
        let Some(load) = load_of(spot) else { return (false, None) };
        if let Some(known) = self.instructions.get(spot) {
            return *known;
        }
        let located = self.locate(load, spot.addr);
        let function = located.and_then(|(elf, addr)| elf.symbol(addr)).unwrap_or_default().0;
        let is_library = load.is_c_library
            || LIBRARIES.iter().any(|name| file_name(&load.path).starts_with(name))
            || LIBRARY_FUNCTIONS.iter().any(|name| function.trim_start_matches('_').starts_with(name));
        let frame_bytes = located.map(|(_, addr)| addr).filter(|_| is_library).and_then(|addr| {
            let read = || CallFrames::read(Path::new(&load.path));
            self.call_frames.entry(load.path.clone()).or_insert_with(read).as_ref()?.frame_bytes(addr)
        });
        *self.instructions.entry(spot.clone()).or_insert((is_library, frame_bytes))
    }

    /// The function and line of an instruction, or as much as is known.
    fn instruction(&mut self, spot: &Spot) -> String {
        let Some(load) = load_of(spot) else {
            return format!("code at {:#x}", spot.addr);
        };
        let located = self.locate(load, spot.addr);
        let addr = located.map_or(spot.addr.wrapping_sub(load.base), |(_, addr)| addr);
        let in_module = format!("{}+{addr:#x}", file_name(&load.path));
        let named =
            located.and_then(|(elf, _)| elf.source(addr).or_else(|| Some((elf.symbol(addr)?.0, in_module.clone()))));
        printable(&named.map_or(in_module, |(function, line)| format!("{function} ({line})")))
    }

    /// The file, if it holds `addr`, and the address as the file has it.
    fn locate(&mut self, load: &Load, addr: u64) -> Option<(&Elf, u64)> {
        if !self.files.contains_key(&load.path) {
            let elf = self.read(&load.path);
            self.files.insert(load.path.clone(), elf);
        }
        let elf = self.files[&load.path].as_ref()?;
        let addr = addr.checked_sub(load.base)?.checked_add(elf.extent.start)?;
        (addr < elf.extent.end).then_some((elf, addr))
    }

    fn read(&mut self, path: &str) -> Option<Elf> {
        // A memory file, such as the one with dexrun's allocator, has gone wherever the report is made.
        if path.starts_with("/memfd:") {
            return None;
        }
        let warning = match std::fs::metadata(path).and_then(|file| file.modified()) {
            Err(error) => format!("no names from {path:?}: {error}; make the report where the job ran"),
            Ok(modified) => {
                let elf = Elf::read(Path::new(path))?;
                if modified <= self.job_started {
                    return Some(elf);
                }
                format!("no names from {path:?}, which has changed since the job started; trace it again")
            }
        };
        self.warnings.push(warning);
        None
    }
}
