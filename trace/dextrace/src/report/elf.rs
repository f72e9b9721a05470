//! The symbols and line tables of one program or library.

use std::fs::{self, File};
use std::ops::Range;
use std::path::Path;

use addr2line::Loader;
use dex_trace::PAGE_BYTES;
use object::{Object, ObjectSegment, ObjectSymbol, ReadCache, SymbolKind};

/// Code that is inlined from these is the library's, and the user wants the line that called it.
const LIBRARY_SOURCES: [&str; 3] = ["/usr/include/", "/usr/lib/", "/rustc/"];

struct Symbol {
    extent: Range<u64>,
    name: String,
}

pub struct Elf {
    /// The addresses of its segments, before relocation.
    pub extent: Range<u64>,
    /// In order of address.
    symbols: Vec<Symbol>,
    lines: Option<Loader>,
}

impl Elf {
    pub fn read(path: &Path) -> Option<Self> {
        // A trace may name anything, and opening a device or a pipe could hang.
        fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
        let contents = ReadCache::new(File::open(path).ok()?);
        let file = object::File::parse(&contents).ok()?;
        let start = file.segments().map(|segment| segment.address()).min()?;
        let end = file.segments().map(|segment| segment.address().saturating_add(segment.size())).max()?;
        let mut elf = Self {
            extent: start - start % PAGE_BYTES..end.checked_next_multiple_of(PAGE_BYTES)?,
            symbols: Vec::new(),
            lines: None,
        };
        elf.add_symbols(&file);

        // Where distributions install the symbols that they strip.
        let id = file.build_id().ok().flatten().unwrap_or_default();
        let id: String = id.iter().map(|byte| format!("{byte:02x}")).collect();
        let separate =
            id.split_at_checked(2).map(|(head, rest)| format!("/usr/lib/debug/.build-id/{head}/{rest}.debug"));
        if let Some(separate) = separate
            && let Ok(contents) = File::open(&separate).map(ReadCache::new)
            && let Ok(file) = object::File::parse(&contents)
        {
            elf.add_symbols(&file);
            elf.lines = Loader::new(separate).ok();
        }
        elf.lines = elf.lines.or_else(|| Loader::new(path).ok());
        // Of aliases, the last is taken, and the shortest is usually the public one.
        elf.symbols.sort_by_key(|symbol| (symbol.extent.start, std::cmp::Reverse(symbol.name.len())));
        Some(elf)
    }

    fn add_symbols<'data>(&mut self, file: &impl Object<'data>) {
        let placed = file.symbols().chain(file.dynamic_symbols()).filter(|symbol| {
            symbol.is_definition() && symbol.size() > 0 && matches!(symbol.kind(), SymbolKind::Data | SymbolKind::Text)
        });
        self.symbols.extend(placed.filter_map(|symbol| {
            let extent = symbol.address()..symbol.address().saturating_add(symbol.size());
            Some(Symbol { extent, name: symbol.name().ok()?.split('@').next()?.into() })
        }));
    }

    /// The variable or function at an address, and the offset into it.
    pub fn symbol(&self, addr: u64) -> Option<(String, u64)> {
        let symbol = self.symbols[..self.symbols.partition_point(|symbol| symbol.extent.start <= addr)].last()?;
        let name = || addr2line::demangle_auto(symbol.name.as_str().into(), None).into_owned();
        symbol.extent.contains(&addr).then(|| (name(), addr - symbol.extent.start))
    }

    /// The function and the `file:line` of an instruction.
    pub fn source(&self, addr: u64) -> Option<(String, String)> {
        let mut frames = self.lines.as_ref()?.find_frames(addr).ok()?;
        let mut found = None;
        while let Ok(Some(frame)) = frames.next() {
            let Some((Some(file), Some(line))) = frame.location.map(|location| (location.file, location.line)) else {
                continue;
            };
            let function = frame.function.and_then(|function| Some(function.demangle().ok()?.into_owned()));
            let function = function.or_else(|| Some(self.symbol(addr)?.0)).unwrap_or_default();
            found = Some((function, format!("{}:{line}", shortened(file))));
            if !LIBRARY_SOURCES.iter().any(|folder| file.starts_with(folder)) {
                break;
            }
        }
        found
    }
}

/// The file with its folder, which is enough to find it and fits a line.
fn shortened(path: &str) -> &str {
    path.rmatch_indices('/').nth(1).map_or(path, |(slash, _)| &path[slash + 1..])
}
