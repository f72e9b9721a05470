//! `ioctl`. A driver may use more of an argument than the request's number says, so the kernel gets a copy that ends at
//! a guard page. For a request that is not listed here, the copy also has some of the memory that follows.

use dex_dsm::space::Touch;
use dex_dsm::{GUEST_PAGES, GuestAddr};

use super::bounce::Bounce;
use super::shape::Piece;
use crate::arch::Syscall;
use crate::host::{GuardedBuffer, SysResult};
use crate::origin::Shadow;

/// What is copied for a request that is not listed.
const GUESSED_BYTES: usize = 64 << 10;

const TERMIOS: usize = 36;
const TERMIO: usize = 18;
const IFREQ: usize = 40;
const FS_IOC_FIEMAP: u64 = 0xc020_660b;
const FS_IOC_GETFSMAP: u64 = 0xc0c0_583b;
const FIDEDUPERANGE: u64 = 0xc018_9436;
const BTRFS_IOC_TREE_SEARCH_V2: u64 = 0xc070_9411;
const SIOCATMARK: u64 = 0x8905;
const SIOCGSTAMP: u64 = 0x8906;
const SIOCGSTAMPNS: u64 = 0x8907;
const BLKGETSIZE: u64 = 0x1260;

#[derive(Clone, Copy)]
enum Argument {
    Int,
    /// So many bytes, of which those that change are copied back.
    In(usize),
    /// So many bytes, which the kernel only writes.
    Out(usize),
    /// A header that has, at `count_at`, the number of items that follow it.
    Array {
        header: usize,
        count_at: u64,
        item: usize,
    },
}

pub fn ioctl(shadow: &mut Shadow, call: Syscall) -> SysResult {
    if let request @ (libc::TIOCGPGRP | libc::TIOCGSID | libc::TIOCSPGRP) = u64::from(call.args[1] as u32)
        && !shadow.process.aliases().is_empty()
    {
        return super::relatives::with_id_at(shadow, call, 2, request != libc::TIOCSPGRP);
    }
    let (request, addr) = (u64::from(call.args[1] as u32), call.addr(2));
    if request == libc::SIOCGIFCONF {
        return list_interfaces(shadow, call);
    }
    if [libc::FICLONE, libc::FICLONERANGE, FIDEDUPERANGE].contains(&request) {
        // They read other files, which their arguments name.
        shadow.node.memory.mappings.change().write_back(&GUEST_PAGES)?;
    }
    let argument = argument_of(request);
    if shadow.process.role.is_child()
        && matches!(argument, Argument::In(GUESSED_BYTES))
        && is_driven_device(shadow, call.int(0))
    {
        shadow.leave_if_child()?;
    }
    let wanted = match argument {
        Argument::Int => 0,
        Argument::In(len) | Argument::Out(len) => len,
        Argument::Array { header, count_at, item } => {
            let count = shadow.memory.get::<u32>(addr + count_at).unwrap_or(0) as usize;
            (header + count * item).min(GuardedBuffer::MOST_BYTES)
        }
    };
    match shadow.memory.accessible(addr, wanted, Touch::Read) {
        // A number, or a bad pointer. Neither may lead the kernel to the runtime's memory.
        0 if wanted > 0 && (GUEST_PAGES.end.addr().0..1 << 47).contains(&addr.0) => {
            shadow.forward(call.with(2, 8), &[])
        }
        0 => shadow.forward(call, &[]),
        len => {
            let spare = shadow.process.ioctl_buffers.lock().pop();
            let mut buffer = spare.map_or_else(GuardedBuffer::new, Ok)?;
            let result = through(buffer.last(len), shadow, call, matches!(argument, Argument::Out(_)));
            if len > GUESSED_BYTES {
                buffer.release_memory();
            }
            shadow.process.ioctl_buffers.lock().push(buffer);
            result
        }
    }
}

/// The drivers of GPUs and their like follow pointers inside an argument.
fn is_driven_device(shadow: &Shadow, descriptor: i32) -> bool {
    const MEMORY_DEVICES: u32 = 1;
    let is_device =
        |it: libc::stat| it.st_mode & libc::S_IFMT == libc::S_IFCHR && libc::major(it.st_rdev) != MEMORY_DEVICES;
    // SAFETY: the call takes no pointer.
    shadow.process.descriptors.status(descriptor).is_ok_and(is_device) && unsafe { libc::isatty(descriptor) } == 0
}

fn through(copy: &mut [u8], shadow: &mut Shadow, call: Syscall, is_output: bool) -> SysResult {
    let before = if is_output { vec![0; copy.len()] } else { shadow.memory.read_bytes(call.addr(2), copy.len())? };
    copy.copy_from_slice(&before);
    // SAFETY: the kernel can get no further than the guard page.
    let result = unsafe { shadow.syscall(call.number, call.with(2, copy.as_mut_ptr() as u64).args) };
    if is_output {
        return result.and_then(|value| shadow.memory.write(call.addr(2), copy).map(|()| value));
    }
    // Other threads may be using the bytes that the kernel has left alone.
    let mut offset = 0;
    while let Some(start) = (offset..copy.len()).find(|at| copy[*at] != before[*at]) {
        offset = (start..copy.len()).find(|at| copy[*at] == before[*at]).unwrap_or(copy.len());
        shadow.memory.write(call.addr(2) + start as u64, &copy[start..offset])?;
    }
    result
}

fn argument_of(request: u64) -> Argument {
    use Argument::{Array, In, Int, Out};
    use libc::*;
    match request {
        TCSBRK | TCSBRKP | TCXONC | TCFLSH | TIOCEXCL | TIOCNXCL | TIOCSCTTY | TIOCNOTTY | TIOCCONS | TIOCSBRK
        | TIOCCBRK | TIOCGPTPEER | TIOCSIG | FIOCLEX | FIONCLEX | FICLONE => Int,
        TCGETS => Out(TERMIOS),
        TCSETS | TCSETSW | TCSETSF => In(TERMIOS),
        TCGETA => Out(TERMIO),
        TCSETA | TCSETAW | TCSETAF => In(TERMIO),
        TIOCGWINSZ | FIOQSIZE | BLKGETSIZE => Out(8),
        TIOCSWINSZ => In(8),
        TIOCSTI => In(1),
        TIOCGPGRP | TIOCGSID | TIOCOUTQ | TIOCMGET | TIOCGETD | FIONREAD | SIOCATMARK | SIOCOUTQNSD | BLKSSZGET
        | BLKPBSZGET => Out(4),
        TIOCSPGRP | TIOCMSET | TIOCMBIS | TIOCMBIC | TIOCSETD | TIOCPKT | FIONBIO | FIOASYNC => In(4),
        SIOCGSTAMP | SIOCGSTAMPNS => Out(16),
        SIOCGIFNAME | SIOCGIFFLAGS | SIOCSIFFLAGS | SIOCGIFADDR | SIOCGIFDSTADDR | SIOCGIFBRDADDR | SIOCGIFNETMASK
        | SIOCGIFMETRIC | SIOCGIFMTU | SIOCGIFHWADDR | SIOCGIFINDEX | SIOCGIFTXQLEN | SIOCGIFMAP => In(IFREQ),
        FS_IOC_GETFLAGS | FS_IOC_SETFLAGS => In(4),
        FS_IOC_FIEMAP => Array { header: 32, count_at: 24, item: 56 },
        FS_IOC_GETFSMAP => Array { header: 192, count_at: 8, item: 64 },
        BTRFS_IOC_TREE_SEARCH_V2 => Array { header: 112, count_at: 104, item: 1 },
        _ => In(GUESSED_BYTES),
    }
}

/// `struct ifconf` is a length and a pointer to a buffer.
fn list_interfaces(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let [len, buffer]: [u64; 2] = shadow.memory.get(call.addr(2))?;
    let pieces = [Piece { addr: GuestAddr(buffer), len: if buffer == 0 { 0 } else { (len as i32).max(0) as usize } }];
    let mut bounce = Bounce::room_for(&shadow.memory, &pieces)?;
    let mut real = [bounce.bytes().len() as u64, if buffer == 0 { 0 } else { bounce.address() }];
    // SAFETY: the kernel writes at most the stated length to the copy.
    unsafe { shadow.syscall(call.number, call.with(2, &raw mut real as u64).args) }?;
    bounce.scatter(&mut shadow.memory, &pieces, real[0] as usize)?;
    shadow.memory.put(call.addr(2), &(real[0] as u32)).map(|()| 0)
}
