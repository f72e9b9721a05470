//! Does for the guest what the kernel's `execve` does: finds the program, maps it and its interpreter, and lays out
//! the first stack. Only the origin reads any file.

mod allocator;
mod elf;
mod exe_marker;
mod program;
mod stack;

use std::ffi::CString;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use dex_dsm::space::{Protection, Touch};
use dex_dsm::{FileIdentity, FileView, GuestAddr, Memory, PAGE_BYTES, PageNumber, PageRange};
use dex_migrate::{Context, REGISTER_COUNT};

pub use allocator::{Allocator, Preload};
pub use exe_marker::{exec_program_if_meant, map_marker};
pub use program::{LoadError, Program};
pub use stack::{MOST_ARGUMENT_BYTES, StackLayout, stack_pages};

use elf::Elf;

use crate::arch::{Register, SignalContext, vdso};
use crate::host::{ENOMEM, SysResult, require};
use crate::node::GuestMemory;
use crate::origin::DescriptorTable;

/// Where a position-independent program goes. Its heap has terabytes to grow before the mappings begin.
const PIE_BASE: GuestAddr = GuestAddr(0x1555_5555_4000);
/// Interrupts enabled, and the bit that is always set.
const INITIAL_FLAGS: u64 = 0x202;

/// What the program may later ask about how it was loaded.
#[derive(Clone)]
pub struct Image {
    pub executable: PathBuf,
    pub code: std::ops::Range<GuestAddr>,
    pub heap_start: GuestAddr,
    pub stack: StackLayout,
    pub preload: Preload,
}

/// `restore_limits` is called once the files are open: the program's limits may forbid that, but set its stack's size.
pub fn load_program(
    program: Program,
    environment: &[CString],
    allocator: Allocator,
    memory: &'static Memory,
    descriptors: &DescriptorTable,
    restore_limits: impl FnOnce(),
) -> Result<(Image, Context), LoadError> {
    let (elf, interpreter) = program.read_headers()?;
    map_marker(&elf.file);
    restore_limits();
    let memory = GuestMemory::new(memory);
    let placed = place(&program, &elf, interpreter.as_ref(), environment, allocator, memory, descriptors);
    placed.map_err(|failure| LoadError::from_failure(&program.name, failure))
}

fn place(
    program: &Program,
    elf: &Elf,
    interpreter: Option<&Elf>,
    environment: &[CString],
    allocator: Allocator,
    mut memory: GuestMemory,
    descriptors: &DescriptorTable,
) -> SysResult<(Image, Context)> {
    let identity = descriptors.identify(elf.file.as_raw_fd())?;
    let bias = map_elf(&mut memory, elf, &identity, Some(PIE_BASE.page()))?;
    let map_interpreter = |elf: &Elf| map_elf(&mut memory, elf, &descriptors.identify(elf.file.as_raw_fd())?, None);
    let interpreter_bias = interpreter.map(map_interpreter).transpose()?;
    map_vdso(&mut memory)?;
    let entry = GuestAddr(elf.entry) + bias;
    let facts = [
        (libc::AT_PHDR, elf.headers_addr.wrapping_add(bias)),
        (libc::AT_PHENT, elf::PROGRAM_HEADER_BYTES as u64),
        (libc::AT_PHNUM, elf.header_count),
        (libc::AT_BASE, interpreter_bias.unwrap_or(0)),
        (libc::AT_ENTRY, entry.0),
        (libc::AT_SYSINFO_EHDR, vdso::BASE.0),
    ];
    let stack = stack::build(&mut memory, program, environment, &facts, elf.executable_stack)?;

    let mut registers = [0; REGISTER_COUNT];
    registers[Register::Rip as usize] =
        interpreter.zip(interpreter_bias).map_or(entry.0, |(elf, bias)| elf.entry.wrapping_add(bias));
    registers[Register::Rsp as usize] = stack.pointer.0;
    registers[Register::Flags as usize] = INITIAL_FLAGS;
    registers[Register::Segments as usize] = SignalContext::SEGMENTS;
    let extent = elf.extent();
    let image = Image {
        executable: identity.path,
        code: extent.start.addr() + bias..extent.end.addr() + bias,
        heap_start: extent.end.addr() + bias,
        stack,
        preload: Preload::new(allocator, elf.interpreter.as_deref(), environment),
    };
    Ok((image, Context { registers, extended: Vec::new(), fs_base: 0, gs_base: 0 }))
}

/// Maps the segments, and gives what was added to their addresses.
fn map_elf(memory: &mut GuestMemory, elf: &Elf, identity: &FileIdentity, preferred: Option<PageNumber>) -> SysResult {
    let extent = elf.extent();
    let slack = elf.alignment / PAGE_BYTES as u64 - 1;
    let bias = memory.shared.mappings.with_space(|space| {
        if !elf.relocatable {
            return require(space.is_free(&extent), ENOMEM).map(|()| 0);
        }
        let free = preferred.or_else(|| Some(space.find_free(extent.end - extent.start + slack, None)?.start));
        Ok(free.ok_or(ENOMEM)?.addr().0.next_multiple_of(elf.alignment).wrapping_sub(extent.start.addr().0))
    })?;
    for segment in &elf.segments {
        let start = GuestAddr(segment.addr) + bias;
        let (file_end, end) = (start + segment.file_size, start + segment.memory_size);
        let mut zeros: PageRange = start.page()..end.page_up();
        if segment.file_size != 0 {
            let pages = start.page()..file_end.page_up();
            let (descriptor, first_page) = (elf.file.as_raw_fd(), segment.offset / PAGE_BYTES as u64);
            let view = FileView::open(descriptor, identity.clone(), first_page, pages.end - pages.start, 0, false)?;
            zeros.start = pages.end;
            memory.shared.mappings.change().map(pages, segment.protection, Some(view))?;
            if end > file_end && segment.protection.permits(Touch::Write) {
                memory.write(file_end, &vec![0; (zeros.start.addr().0 - file_end.0) as usize])?;
            }
        }
        if !zeros.is_empty() {
            memory.shared.mappings.change().map(zeros, Protection(segment.protection.0 | libc::PROT_WRITE), None)?;
        }
    }
    Ok(bias)
}

fn map_vdso(memory: &mut GuestMemory) -> SysResult<()> {
    let pages = vdso::BASE.pages(vdso::IMAGE.len() as u64);
    memory.shared.mappings.change().map(pages.clone(), Protection::READ_WRITE, None)?;
    memory.write(vdso::BASE, vdso::IMAGE)?;
    Ok(memory.shared.mappings.change().protect(&pages, Protection(libc::PROT_READ | libc::PROT_EXEC))?)
}
