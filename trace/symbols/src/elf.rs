//! The symbols and line tables of one program or library.

use std::ops::Range;
use std::path::Path;

use addr2line::Loader;
use object::{Object, ObjectSymbol, SymbolKind};

/// Code that is inlined from these is the library's, and the user wants the line that called it.
const LIBRARY_SOURCES: [&str; 3] = ["/usr/include/", "/usr/lib/", "/rustc/"];

struct Symbol {
    extent: Range<u64>,
    name: String,
}

pub struct SourceFrame {
    pub function: Option<String>,
    pub file: String,
    pub line: u32,
}

pub struct Elf {
    /// The addresses of its segments, before relocation.
    pub extent: Range<u64>,
    /// In order of address.
    symbols: Vec<Symbol>,
    lines: Option<Loader>,
}

impl Elf {
    pub fn parse(image: &[u8]) -> Option<Self> {
        Self::of(&object::File::parse(image).ok()?)
    }

    pub fn read(path: &Path) -> Option<Self> {
        let mut elf = Self::of(&object::File::parse(&crate::open(path)?).ok()?)?;
        elf.lines = elf.lines.or_else(|| Loader::new(path).ok());
        Some(elf)
    }

    fn of<'data>(file: &impl Object<'data>) -> Option<Self> {
        let mut elf = Self { extent: crate::extent(file)?, symbols: Vec::new(), lines: None };
        elf.add_symbols(file);

        // Where distributions install the symbols that they strip.
        let id = file.build_id().ok().flatten().unwrap_or_default();
        let id: String = id.iter().map(|byte| format!("{byte:02x}")).collect();
        let separate =
            id.split_at_checked(2).map(|(head, rest)| format!("/usr/lib/debug/.build-id/{head}/{rest}.debug"));
        if let Some(separate) = separate
            && let Some(contents) = crate::open(Path::new(&separate))
            && let Ok(file) = object::File::parse(&contents)
        {
            elf.add_symbols(&file);
            elf.lines = Loader::new(separate).ok();
        }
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

    /// The lines that an instruction belongs to: its own, and then the calls through which that was inlined.
    pub fn sources(&self, addr: u64) -> Vec<SourceFrame> {
        let Some(mut frames) = self.lines.as_ref().and_then(|lines| lines.find_frames(addr).ok()) else {
            return Vec::new();
        };
        let described = std::iter::from_fn(|| frames.next().ok()?).filter_map(|frame| {
            let (file, line) = frame.location.and_then(|location| location.file.zip(location.line))?;
            let function = frame.function.and_then(|function| Some(function.demangle().ok()?.into_owned()));
            Some(SourceFrame { function: function.or_else(|| Some(self.symbol(addr)?.0)), file: file.into(), line })
        });
        described.collect()
    }

    /// The function and the `file:line` of an instruction.
    pub fn source(&self, addr: u64) -> Option<(String, String)> {
        let frames = self.sources(addr);
        let is_own = |frame: &&SourceFrame| !LIBRARY_SOURCES.iter().any(|folder| frame.file.starts_with(folder));
        let SourceFrame { function, file, line } = frames.iter().find(is_own).or(frames.last())?;
        Some((function.clone().unwrap_or_default(), format!("{}:{line}", shortened(file))))
    }
}

/// The file with its folder, which is enough to find it and fits a line.
fn shortened(path: &str) -> &str {
    path.rmatch_indices('/').nth(1).map_or(path, |(slash, _)| &path[slash + 1..])
}
