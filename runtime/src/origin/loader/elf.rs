//! Reading and checking the headers of an ELF file.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::os::unix::fs::FileExt;

use dex_dsm::space::Protection;
use dex_dsm::{GUEST_PAGES, GuestAddr, PAGE_BYTES, PageRange};
use object::LittleEndian as LE;
use object::elf::{self, FileHeader64, ProgramHeader64};

pub const PROGRAM_HEADER_BYTES: usize = size_of::<ProgramHeader64<LE>>();
const CUT_SHORT: &str = "the ELF file is cut short; copy or build it again";
const DAMAGED: &str = "the ELF file's program headers are damaged; copy or build it again";

pub struct Segment {
    pub addr: u64,
    pub offset: u64,
    pub file_size: u64,
    pub memory_size: u64,
    pub protection: Protection,
}

pub struct Elf {
    pub file: File,
    pub relocatable: bool,
    pub entry: u64,
    pub headers_addr: u64,
    pub header_count: u64,
    /// Not empty.
    pub segments: Vec<Segment>,
    pub alignment: u64,
    pub interpreter: Option<CString>,
    pub executable_stack: bool,
    /// The offset and size of the dynamic section.
    dynamic: (u64, u64),
}

/// Reads into words, since the headers are to be used in place.
fn read_aligned(file: &File, offset: u64, len: usize) -> Result<Vec<u64>, &'static str> {
    let mut words = vec![0u64; len.div_ceil(8)];
    file.read_exact_at(&mut bytemuck::cast_slice_mut(&mut words)[..len], offset).map_err(|_| CUT_SHORT)?;
    Ok(words)
}

impl Elf {
    /// The error says what is wrong and what to do about it.
    pub fn read(file: File) -> Result<Self, &'static str> {
        let mut start = [0; 5];
        let count = file.read_at(&mut start, 0).map_err(|_| "the file cannot be read")?;
        if count < 4 || start[..4] != elf::ELFMAG {
            return Err("neither an ELF program nor a #! script; if it is a script, name its interpreter first");
        }
        if start[4] == elf::ELFCLASS32 {
            return Err("a 32-bit program, and dexrun runs only x86-64 ones; build it with -m64");
        }
        let words = read_aligned(&file, 0, size_of::<FileHeader64<LE>>())?;
        let (header, _) =
            object::from_bytes::<FileHeader64<LE>>(bytemuck::cast_slice(&words)).map_err(|()| CUT_SHORT)?;
        if header.e_ident.data != elf::ELFDATA2LSB || header.e_machine.get(LE) != elf::EM_X86_64 {
            return Err("a program for another processor, and dexrun runs only x86-64 ones; build it for x86-64");
        }
        if ![elf::ET_EXEC, elf::ET_DYN].contains(&header.e_type.get(LE)) {
            return Err("an ELF file but not a program; link it into an executable");
        }
        let (count, table_offset) = (usize::from(header.e_phnum.get(LE)), header.e_phoff.get(LE));
        if usize::from(header.e_phentsize.get(LE)) != PROGRAM_HEADER_BYTES {
            return Err(DAMAGED);
        }
        let table = read_aligned(&file, table_offset, count * PROGRAM_HEADER_BYTES)?;
        let (headers, _) = object::slice_from_bytes(bytemuck::cast_slice(&table), count).map_err(|()| CUT_SHORT)?;
        let mut elf = Self {
            file,
            relocatable: header.e_type.get(LE) == elf::ET_DYN,
            entry: header.e_entry.get(LE),
            headers_addr: 0,
            header_count: count as u64,
            segments: Vec::new(),
            alignment: PAGE_BYTES as u64,
            interpreter: None,
            executable_stack: false,
            dynamic: (0, 0),
        };
        headers.iter().try_for_each(|header| elf.note(header, table_offset))?;
        let len = elf.file.metadata().map_or(0, |status| status.len());
        if elf.segments.iter().any(|it| it.file_size != 0 && it.offset.saturating_add(it.file_size) > len) {
            return Err(CUT_SHORT);
        }
        if elf.segments.is_empty() { Err(DAMAGED) } else { Ok(elf) }
    }

    fn note(&mut self, header: &ProgramHeader64<LE>, table_offset: u64) -> Result<(), &'static str> {
        let (offset, file_size, flags) = (header.p_offset.get(LE), header.p_filesz.get(LE), header.p_flags.get(LE));
        match header.p_type.get(LE) {
            elf::PT_GNU_STACK => self.executable_stack = flags & elf::PF_X != 0,
            elf::PT_DYNAMIC => self.dynamic = (offset, file_size),
            elf::PT_INTERP if file_size > PAGE_BYTES as u64 => return Err(DAMAGED),
            elf::PT_INTERP => {
                let words = read_aligned(&self.file, offset, file_size as usize)?;
                self.interpreter =
                    Some(CStr::from_bytes_until_nul(bytemuck::cast_slice(&words)).map_err(|_| DAMAGED)?.into());
            }
            elf::PT_LOAD => {
                let (addr, memory_size, alignment) =
                    (header.p_vaddr.get(LE), header.p_memsz.get(LE), header.p_align.get(LE));
                let fits = addr.checked_add(memory_size).is_some_and(|end| end < GUEST_PAGES.end.addr().0 / 2);
                if !fits || file_size > memory_size || GuestAddr(addr).page_offset() != GuestAddr(offset).page_offset()
                {
                    return Err(DAMAGED);
                }
                if (offset..offset.saturating_add(file_size)).contains(&table_offset) {
                    self.headers_addr = addr + (table_offset - offset);
                }
                if alignment.is_power_of_two() && alignment <= 1 << 30 {
                    self.alignment = self.alignment.max(alignment);
                }
                let bits = [(elf::PF_R, libc::PROT_READ), (elf::PF_W, libc::PROT_WRITE), (elf::PF_X, libc::PROT_EXEC)];
                let protection =
                    Protection(bits.iter().filter(|(flag, _)| flags & flag != 0).map(|(_, bit)| bit).sum());
                self.segments.push(Segment { addr, offset, file_size, memory_size, protection });
            }
            _ => {}
        }
        Ok(())
    }

    /// The names of the libraries and symbols that it needs or offers, each with a NUL.
    pub fn dynamic_strings(&self) -> Vec<u8> {
        const MOST_BYTES: u64 = 64 << 20;
        let read =
            |offset, len: u64| read_aligned(&self.file, offset, len.min(MOST_BYTES) as usize).unwrap_or_default();
        let entries = read(self.dynamic.0, self.dynamic.1);
        let value = |tag: u32| entries.chunks_exact(2).find(|entry| entry[0] == u64::from(tag)).map(|entry| entry[1]);
        let place = value(elf::DT_STRTAB).zip(value(elf::DT_STRSZ)).and_then(|(addr, len)| {
            let segment = self.segments.iter().find(|it| (it.addr..it.addr + it.file_size).contains(&addr))?;
            Some((addr - segment.addr + segment.offset, len))
        });
        place.map_or(Vec::new(), |(offset, len)| bytemuck::cast_slice(&read(offset, len)).to_vec())
    }

    /// The pages from the first segment to the last, before relocation.
    pub fn extent(&self) -> PageRange {
        let start = self.segments.iter().map(|segment| segment.addr).min().unwrap_or(0);
        let end = self.segments.iter().map(|segment| segment.addr + segment.memory_size).max().unwrap_or(0);
        GuestAddr(start).pages(end - start)
    }
}
