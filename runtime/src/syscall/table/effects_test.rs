//! A call that can change a file must say how, or the undo log would miss it.

use super::{Class, FAMILIES};
use crate::syscall::shape::Arg;

/// Calls that take a descriptor or a path, and leave every file and folder as it is.
const HARMLESS: &str = "read pread64 readv preadv preadv2 lseek close dup dup2 dup3 memfd_create fcntl flock fstat fstatfs \
    fadvise64 readahead fchdir getdents getdents64 fgetxattr flistxattr stat lstat newfstatat statx statfs access faccessat \
    faccessat2 readlink readlinkat chdir getxattr lgetxattr listxattr llistxattr epoll_ctl epoll_wait epoll_pwait \
    epoll_pwait2 timerfd_settime timerfd_gettime inotify_add_watch inotify_rm_watch connect listen accept accept4 \
    getsockname getpeername getsockopt setsockopt shutdown recvfrom sendmsg recvmsg sendmmsg recvmmsg mq_open mq_notify \
    mq_unlink mq_timedsend mq_timedreceive mq_getsetattr execve execveat signalfd signalfd4 pidfd_send_signal";
/// Calls that can reach a file although the table gives them neither.
const THROUGH_MEMORY: &str = "mmap munmap mprotect pkey_mprotect mremap madvise msync sync";

#[test]
fn every_call_that_reaches_a_file_has_an_effect_or_is_known_to_be_harmless() {
    let is_in = |list: &str, name: &str| list.split_whitespace().any(|listed| listed == name);
    let names_a_file = |arg: &Arg| {
        matches!(arg, Arg::Fd | Arg::Source | Arg::Target | Arg::Path | Arg::Link | Arg::TargetPath | Arg::Text)
    };
    for row in FAMILIES.iter().flat_map(|(_, rows)| *rows).filter(|row| !matches!(row.class, Class::Refused(_))) {
        let name = row.call.name();
        let can_change_a_file =
            (row.args.iter().any(names_a_file) || is_in(THROUGH_MEMORY, name)) && !is_in(HARMLESS, name);
        assert_eq!(row.effect.is_some(), can_change_a_file, "{name}");
    }
}
