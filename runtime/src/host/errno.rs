//! How a system call can end other than with a value.

use bincode::{Decode, Encode};
pub use dex_migrate::Restart;
use nix::errno::Errno;

pub type SysResult<T = u64> = Result<T, SysError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum SysError {
    Errno(i32),
    /// A signal has come. If no handler runs for it, the call is made again.
    Interrupted(Restart),
    /// The same for a transfer that has moved so many bytes. It goes on after them.
    PartlyDone(u64),
    /// The call can only be made with the thread at the origin, and has done nothing yet.
    NeedsOrigin,
}

impl From<Errno> for SysError {
    fn from(errno: Errno) -> Self {
        Self::Errno(errno as i32)
    }
}

impl From<std::io::Error> for SysError {
    fn from(error: std::io::Error) -> Self {
        Self::Errno(error.raw_os_error().unwrap_or(libc::EIO))
    }
}

macro_rules! errnos {
    ($($name:ident)*) => { $(pub const $name: SysError = SysError::Errno(libc::$name);)* };
}

errnos! {
    E2BIG EAGAIN EBADF EBUSY EDEADLK EEXIST EFAULT EINTR EINVAL EIO EMSGSIZE ENAMETOOLONG ENODEV ENOENT ENOMEM ENOSYS ENOTTY
    EOPNOTSUPP EOVERFLOW EPERM ESRCH ETIMEDOUT
}

/// `Ok` if `condition` holds.
pub fn require(condition: bool, otherwise: SysError) -> SysResult<()> {
    if condition { Ok(()) } else { Err(otherwise) }
}
