//! What each address was at the time of an event, from the trace's mapping changes.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::rc::Rc;

use dex_symbols::file_name;
use dex_trace::{Change, Event, PAGE_BYTES};
use rangemap::RangeMap;

use super::callers::{Code, Stacks};
use super::names::Names;

/// A new thread's stack pointer is this near the end of its own mapping; thread-local storage lies between.
const STACK_TOP_BYTES: u64 = 256 << 10;
/// Beyond this many, new small blocks go without a name.
const MOST_BLOCKS: usize = 200_000;
/// How the names of its files begin, for glibc and musl.
const C_LIBRARY: [&str; 6] = ["libc.so", "libc-2.", "libpthread", "ld-linux", "ld-2.", "ld-musl"];

/// A file as it was loaded once.
pub struct Load {
    pub path: String,
    /// Where its first byte is, or would be.
    pub base: u64,
    pub is_c_library: bool,
}

impl Load {
    fn new(path: &str, base: u64) -> Self {
        let is_c_library = C_LIBRARY.iter().any(|prefix| file_name(path).starts_with(prefix));
        Self { path: path.into(), base, is_c_library }
    }
}

/// A block of dexrun's malloc.
pub struct Block {
    pub extent: Range<u64>,
    pub allocated_at: Code,
}

impl PartialEq for Block {
    fn eq(&self, other: &Self) -> bool {
        self.extent == other.extent
    }
}

impl Eq for Block {}

/// What one call mapped.
pub struct Region {
    id: u64,
    pub start: u64,
    pub len: u64,
    pub label: String,
    /// The offset of `start` in the file, if it has one.
    pub file_offset: Option<u64>,
    /// Its file, or for anonymous memory the file just below, whose zero-filled data it may be.
    pub load: Option<Rc<Load>>,
    pub stack_of: Cell<Option<i32>>,
}

/// An address within one mapping. After the address has been reused, it is another spot.
#[derive(Clone)]
pub struct Spot {
    pub addr: u64,
    pub region: Option<Rc<Region>>,
    /// The heap block that it lay in, or else one on the same page. It plays no part in comparisons.
    pub block: Option<Rc<Block>>,
}

impl Spot {
    pub fn page(&self) -> Self {
        Self { addr: self.addr - self.addr % PAGE_BYTES, region: self.region.clone(), block: None }
    }

    pub fn is_in_c_library(&self) -> bool {
        let file = self.region.as_ref().filter(|region| region.file_offset.is_some());
        file.and_then(|region| region.load.as_ref()).is_some_and(|load| load.is_c_library)
    }

    fn key(&self) -> (u64, u64) {
        (self.addr, self.region.as_ref().map_or(0, |region| region.id))
    }
}

impl PartialEq for Spot {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for Spot {}

impl Hash for Spot {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key().hash(state);
    }
}

impl PartialEq for Region {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Region {}

#[derive(Default)]
pub struct AddressMap {
    regions: RangeMap<u64, Rc<Region>>,
    made: u64,
    blocks: RangeMap<u64, Rc<Block>>,
    stacks: Stacks,
}

impl AddressMap {
    pub fn spot(&self, addr: u64) -> Spot {
        let page = addr - addr % PAGE_BYTES;
        let on_its_page = || Some(self.blocks.overlapping(page..page.saturating_add(PAGE_BYTES)).next()?.1);
        Spot {
            addr,
            region: self.regions.get(&addr).cloned(),
            block: self.blocks.get(&addr).or_else(on_its_page).cloned(),
        }
    }

    pub fn code(&self, tid: i32, ip: u64, names: &mut Names) -> Code {
        self.stacks.code(tid, ip, |addr| Spot { addr, region: self.regions.get(&addr).cloned(), block: None }, names)
    }

    /// Frees are not recorded, but whatever a new block overlaps has been freed.
    fn note_block(&mut self, block: Block) {
        let freed: Vec<_> = self.blocks.overlapping(&block.extent).map(|(extent, _)| extent.clone()).collect();
        freed.into_iter().for_each(|extent| self.blocks.remove(extent));
        let len = block.extent.end - block.extent.start;
        if len > 0 && self.blocks.len() < if len > PAGE_BYTES { 2 * MOST_BLOCKS } else { MOST_BLOCKS } {
            self.blocks.insert(block.extent.clone(), Rc::new(block));
        }
    }

    pub fn note(&mut self, event: &Event, names: &mut Names) {
        match *event {
            Event::Exec { .. } => *self = Self { made: self.made, ..Self::default() },
            Event::Callers { tid, ref words } => self.stacks.note(tid, words),
            Event::ThreadExit { tid, .. } => self.stacks.forget(tid),
            Event::Allocation { tid, ip, addr, len } => {
                self.note_block(Block {
                    extent: addr..addr.saturating_add(len),
                    allocated_at: self.code(tid, ip, names),
                });
            }
            Event::ThreadStart { tid, stack_pointer } => self.note_stack(tid, stack_pointer),
            Event::Mapping { start, len, change, ref path, file_offset, ref label, .. } => match change {
                Change::Map => {
                    let file_offset = (!path.is_empty()).then_some(file_offset);
                    let load = self.load_for(start, path, file_offset);
                    self.insert(Region {
                        id: 0,
                        start,
                        len,
                        label: label.clone(),
                        file_offset,
                        load,
                        stack_of: None.into(),
                    });
                }
                Change::Move { from } => {
                    if let Some(old) = self.regions.get(&from).cloned() {
                        self.remove(from, len.min(old.start.saturating_add(old.len) - from));
                        let file_offset = old.file_offset.map(|offset| offset.wrapping_add(from - old.start));
                        self.insert(Region { start, len, file_offset, ..old.renewed() });
                    }
                }
                Change::Unmap => self.remove(start, len),
                Change::Protect | Change::Discard => {}
            },
            _ => {}
        }
    }

    /// A loader maps a file's segments upwards from its first, so each belongs with the mapping at or below it.
    fn load_for(&self, start: u64, path: &str, file_offset: Option<u64>) -> Option<Rc<Load>> {
        let below = self.regions.overlapping(0..start.saturating_add(1)).next_back();
        let below = below.and_then(|(range, region)| Some((range.end, region.file_offset?, region.load.clone()?)));
        match (file_offset, below) {
            (None, below) => below.map(|(_, _, load)| load),
            (Some(offset), Some((end, _, load))) if load.path == path && (offset != 0 || end == start) => Some(load),
            (Some(offset), _) => Some(Rc::new(Load::new(path, start.wrapping_sub(offset)))),
        }
    }

    fn note_stack(&mut self, tid: i32, stack_pointer: u64) {
        let Some(region) = self.regions.get(&stack_pointer.wrapping_sub(1)).cloned() else { return };
        let is_at_top = region.start.saturating_add(region.len) - stack_pointer <= STACK_TOP_BYTES;
        if region.label == "stack" || (is_at_top && region.label.is_empty() && region.file_offset.is_none()) {
            match region.stack_of.get() {
                // libc reuses the stacks of threads that have ended.
                Some(_) => self.insert(Region { stack_of: Some(tid).into(), ..region.renewed() }),
                None => region.stack_of.set(Some(tid)),
            }
        }
    }

    fn insert(&mut self, region: Region) {
        self.made += 1;
        let range = region.start..region.start.saturating_add(region.len);
        if !range.is_empty() {
            self.regions.insert(range, Rc::new(Region { id: self.made, ..region }));
        }
    }

    fn remove(&mut self, start: u64, len: u64) {
        let range = start..start.saturating_add(len);
        if !range.is_empty() {
            self.blocks.remove(range.clone());
            self.regions.remove(range);
        }
    }
}

impl Region {
    fn renewed(&self) -> Self {
        Self { label: self.label.clone(), load: self.load.clone(), stack_of: None.into(), ..*self }
    }
}
