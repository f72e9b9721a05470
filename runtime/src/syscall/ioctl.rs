//! `ioctl`. Most requests carry the size and direction of their argument in their number; the old ones are listed.

use dex_dsm::GuestAddr;

use super::forward::Bounce;
use super::shape::Arg::{self, Fd, In, InOut, Int, Out};
use super::shape::Len::Bytes;
use super::shape::Piece;
use crate::arch::Syscall;
use crate::host::{ENOTTY, SysResult, warn_once};
use crate::origin::Shadow;

const TERMIOS: usize = 36;
const TERMIO: usize = 18;
const IFREQ: usize = 40;
const FS_IOC_FIEMAP: u64 = 0xc020_660b;
const FIDEDUPERANGE: u64 = 0xc018_9436;
const SIOCATMARK: u64 = 0x8905;
const SIOCGSTAMP: u64 = 0x8906;
const SIOCGSTAMPNS: u64 = 0x8907;
const BLKGETSIZE: u64 = 0x1260;

pub fn ioctl(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let request = u64::from(call.args[1] as u32);
    if request == libc::SIOCGIFCONF {
        return list_interfaces(shadow, call);
    }
    let Some(argument) = argument_of(request) else {
        // The program may only be probing a descriptor that does not exist.
        shadow.forward(Syscall::new(libc::SYS_fcntl, &[call.args[0], libc::F_GETFD as u64]), &[Fd])?;
        warn_once(format!("ioctl request {request:#x} is not supported, and fails with ENOTTY"));
        return Err(ENOTTY);
    };
    shadow.forward(call, &[Fd, Int, argument])
}

fn argument_of(request: u64) -> Option<Arg> {
    use libc::*;
    Some(match request {
        TCSBRK | TCSBRKP | TCXONC | TCFLSH | TIOCEXCL | TIOCNXCL | TIOCSCTTY | TIOCNOTTY | TIOCCONS | TIOCSBRK
        | TIOCCBRK | TIOCGPTPEER | TIOCSIG | FIOCLEX | FIONCLEX | FICLONE => Int,
        TCGETS => Out(Bytes(TERMIOS)),
        TCSETS | TCSETSW | TCSETSF => In(Bytes(TERMIOS)),
        TCGETA => Out(Bytes(TERMIO)),
        TCSETA | TCSETAW | TCSETAF => In(Bytes(TERMIO)),
        TIOCGWINSZ | FIOQSIZE | BLKGETSIZE => Out(Bytes(8)),
        TIOCSWINSZ => In(Bytes(8)),
        TIOCSTI => In(Bytes(1)),
        TIOCGPGRP | TIOCGSID | TIOCOUTQ | TIOCMGET | TIOCGETD | FIONREAD | SIOCATMARK | SIOCOUTQNSD | BLKSSZGET
        | BLKPBSZGET => Out(Bytes(4)),
        TIOCSPGRP | TIOCMSET | TIOCMBIS | TIOCMBIC | TIOCSETD | TIOCPKT | FIONBIO | FIOASYNC => In(Bytes(4)),
        SIOCGSTAMP | SIOCGSTAMPNS => Out(Bytes(16)),
        SIOCGIFNAME | SIOCGIFFLAGS | SIOCSIFFLAGS | SIOCGIFADDR | SIOCGIFDSTADDR | SIOCGIFBRDADDR | SIOCGIFNETMASK
        | SIOCGIFMETRIC | SIOCGIFMTU | SIOCGIFHWADDR | SIOCGIFINDEX | SIOCGIFTXQLEN | SIOCGIFMAP => InOut(Bytes(IFREQ)),
        // These have more after the structure than their number says.
        FS_IOC_FIEMAP | FIDEDUPERANGE => return None,
        // The stated direction is often wrong, and these two take an `int` whatever they state.
        FS_IOC_GETFLAGS | FS_IOC_SETFLAGS => InOut(Bytes(4)),
        encoded if encoded >> 30 != 0 => InOut(Bytes((encoded >> 16 & 0x3fff) as usize)),
        _ => return None,
    })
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
