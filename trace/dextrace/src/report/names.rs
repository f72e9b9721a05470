//! Addresses in the user's terms: variables, heap blocks, stacks, functions and lines.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::address_map::{Load, Spot, file_name};
use super::elf::Elf;
use super::units::bytes;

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
    pub warnings: Vec<String>,
}

/// Names come from the trace and from files, and must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|char| if char.is_control() { char.escape_debug().to_string() } else { char.into() }).collect()
}

impl Names {
    pub fn new(job_started_ns: u64) -> Self {
        let job_started = SystemTime::UNIX_EPOCH + Duration::from_nanos(job_started_ns);
        Self { job_started, files: BTreeMap::new(), warnings: Vec::new() }
    }

    pub fn data(&mut self, spot: &Spot) -> Place {
        let (object, offset) = self.object_at(spot);
        Place { object: printable(&object), offset }
    }

    fn object_at(&mut self, spot: &Spot) -> (String, u64) {
        let Some(region) = &spot.region else {
            return (format!("memory at {:#x}", spot.page().addr), spot.addr - spot.page().addr);
        };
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

    /// The function and line of an instruction, or as much as is known.
    pub fn code(&mut self, spot: &Spot) -> String {
        let file = spot.region.as_ref().filter(|region| region.file_offset.is_some());
        let Some(load) = file.and_then(|region| region.load.as_ref()) else {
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
