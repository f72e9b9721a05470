//! The rows for descriptors, paths and sockets.

use syscalls::Sysno as S;

use super::{Row, origin, refused, runtime};
use crate::host::ENOSYS;
use crate::syscall::shape::Arg::{
    self, Data, Fd, Filled, Gather, In, InOut, Int, Link, Mask, Millis, Out, Path, Scatter, Sized, Source, Target,
    TargetPath, Text, Timeout,
};
use crate::syscall::shape::Len::{Bits, Bytes, Items, Message, Size};
use crate::syscall::{bulk_io, control, descriptors, ioctl, procfs, shared_segments, sockets, timers};

const STAT: Arg = Out(Bytes(144));
const STATFS: Arg = Out(Bytes(120));
const OFFSET: Arg = InOut(Bytes(8));
const TWO_DESCRIPTORS: Arg = Out(Bytes(8));
const DEADLINE: Arg = In(Bytes(16));
const TIME_LEFT: Arg = InOut(Bytes(16));
const TWO_TIMES: Arg = In(Bytes(32));
const SOCKLEN: Arg = InOut(Bytes(4));
const EPOLL_EVENTS: Arg = Filled(Items(2, 12));
const ASYNC_IO: &str = "Libraries fall back to threads or `epoll`.";

pub const DESCRIPTORS: &[Row] = &[
    origin(S::read, &[Source, Filled(Size(2))]).there(bulk_io::transfer),
    origin(S::write, &[Target, Data(2)]).there(bulk_io::transfer),
    origin(S::pread64, &[Source, Filled(Size(2))]).there(bulk_io::transfer),
    origin(S::pwrite64, &[Target, Data(2)]).there(bulk_io::transfer),
    origin(S::readv, &[Source, Scatter(2)]),
    origin(S::writev, &[Target, Gather(2)]),
    origin(S::preadv, &[Source, Scatter(2)]),
    origin(S::pwritev, &[Target, Gather(2)]),
    origin(S::preadv2, &[Source, Scatter(2)]),
    origin(S::pwritev2, &[Target, Gather(2)]),
    origin(S::lseek, &[Fd]).there(descriptors::seek),
    origin(S::close, &[Fd]),
    origin(S::close_range, &[]).there(descriptors::close_range),
    origin(S::dup, &[Fd]),
    origin(S::dup2, &[Fd]).there(descriptors::duplicate).note(
        "The top few numbers below the hard `ulimit -n` (or below 65536) are dexrun's, and give EBADF. Use lower ones.",
    ),
    origin(S::dup3, &[Fd]).there(descriptors::duplicate),
    origin(S::pipe, &[TWO_DESCRIPTORS]),
    origin(S::pipe2, &[TWO_DESCRIPTORS]),
    origin(S::memfd_create, &[Text]),
    origin(S::fcntl, &[Fd]).there(descriptors::fcntl),
    origin(S::ioctl, &[Target]).there(ioctl::ioctl).note(
        "The kernel gets a copy of up to 64 KiB of the argument, or up to 64 MiB for the known requests that end in an \
         array. Beyond that, and for pointers inside an argument, it may give EFAULT. Drive such devices from a child \
         process.",
    ),
    origin(S::flock, &[Target]),
    origin(S::fstat, &[Fd, STAT]),
    origin(S::fstatfs, &[Fd, STATFS]),
    origin(S::fsync, &[Fd]).there(descriptors::sync_file),
    origin(S::fdatasync, &[Fd]).there(descriptors::sync_file),
    origin(S::sync_file_range, &[Fd]).there(descriptors::sync_file),
    origin(S::syncfs, &[Fd]).there(descriptors::sync_file),
    origin(S::sync, &[]).there(descriptors::sync_file),
    origin(S::ftruncate, &[Target]),
    origin(S::fallocate, &[Target]),
    origin(S::fadvise64, &[Fd]),
    origin(S::readahead, &[Fd]),
    origin(S::fchmod, &[Fd]),
    origin(S::fchown, &[Fd]),
    origin(S::fchdir, &[Fd]),
    origin(S::getdents, &[Fd, Filled(Items(2, 1))]).there(procfs::list_directory),
    origin(S::getdents64, &[Fd, Filled(Items(2, 1))]).there(procfs::list_directory),
    origin(S::sendfile, &[Target, Source, OFFSET]),
    origin(S::copy_file_range, &[Source, OFFSET, Target, OFFSET]),
    origin(S::splice, &[Source, OFFSET, Target, OFFSET]),
    origin(S::tee, &[Fd, Fd]),
    origin(S::fgetxattr, &[Fd, Text, Filled(Size(3))]),
    origin(S::fsetxattr, &[Fd, Text, In(Size(3))]),
    origin(S::flistxattr, &[Fd, Filled(Size(2))]),
    origin(S::fremovexattr, &[Fd, Text]),
    refused(S::vmsplice, ENOSYS, "Use `write`."),
    refused(S::io_setup, ENOSYS, ASYNC_IO),
    refused(S::io_uring_setup, ENOSYS, ASYNC_IO),
    refused(S::io_uring_enter, ENOSYS, ASYNC_IO),
    refused(S::io_uring_register, ENOSYS, ASYNC_IO),
];

pub const PATHS: &[Row] = &[
    origin(S::open, &[TargetPath]).there(procfs::open),
    origin(S::openat, &[Fd, TargetPath]).there(procfs::open),
    origin(S::openat2, &[Fd, TargetPath, In(Size(3))]).there(procfs::open),
    origin(S::creat, &[TargetPath]),
    origin(S::stat, &[Path, STAT]),
    origin(S::lstat, &[Link, STAT]),
    origin(S::newfstatat, &[Fd, Path, STAT]).there(procfs::stat_link),
    origin(S::statx, &[Fd, Path, Int, Int, Out(Bytes(256))]).there(procfs::stat_link),
    origin(S::statfs, &[Path, STATFS]),
    origin(S::access, &[Path]).there(procfs::access),
    origin(S::faccessat, &[Fd, Path]),
    origin(S::faccessat2, &[Fd, Path]),
    origin(S::readlink, &[Text]).there(procfs::readlink),
    origin(S::readlinkat, &[Fd, Text]).there(procfs::readlink),
    origin(S::getcwd, &[Filled(Size(1))]),
    origin(S::chdir, &[Path]),
    origin(S::umask, &[]),
    origin(S::truncate, &[TargetPath]),
    origin(S::mkdir, &[Text]),
    origin(S::mkdirat, &[Fd, Text]),
    origin(S::mknod, &[Text]),
    origin(S::mknodat, &[Fd, Text]),
    origin(S::rmdir, &[Text]),
    origin(S::unlink, &[Text]),
    origin(S::unlinkat, &[Fd, Text]),
    origin(S::rename, &[Text, Text]),
    origin(S::renameat, &[Fd, Text, Fd, Text]),
    origin(S::renameat2, &[Fd, Text, Fd, Text]),
    origin(S::link, &[Text, Text]),
    origin(S::linkat, &[Fd, Text, Fd, Text]),
    origin(S::symlink, &[Text, Text]),
    origin(S::symlinkat, &[Text, Fd, Text]),
    origin(S::chmod, &[Path]),
    origin(S::fchmodat, &[Fd, Path]),
    origin(S::fchmodat2, &[Fd, Path]),
    origin(S::chown, &[Path]),
    origin(S::lchown, &[Text]),
    origin(S::fchownat, &[Fd, Path]),
    origin(S::utime, &[Path, In(Bytes(16))]),
    origin(S::utimes, &[Path, TWO_TIMES]),
    origin(S::futimesat, &[Fd, Path, TWO_TIMES]),
    origin(S::utimensat, &[Fd, Path, TWO_TIMES]),
    origin(S::getxattr, &[Path, Text, Filled(Size(3))]),
    origin(S::lgetxattr, &[Text, Text, Filled(Size(3))]),
    origin(S::setxattr, &[Path, Text, In(Size(3))]),
    origin(S::lsetxattr, &[Text, Text, In(Size(3))]),
    origin(S::listxattr, &[Path, Filled(Size(2))]),
    origin(S::llistxattr, &[Text, Filled(Size(2))]),
    origin(S::removexattr, &[Path, Text]),
    origin(S::lremovexattr, &[Text, Text]),
];

pub const EVENTS: &[Row] = &[
    origin(S::poll, &[InOut(Items(1, 8)), Int, Millis]),
    origin(S::ppoll, &[InOut(Items(1, 8)), Int, TIME_LEFT, Mask]),
    origin(S::select, &[Int, InOut(Bits), InOut(Bits), InOut(Bits), TIME_LEFT]).there(descriptors::select),
    origin(S::pselect6, &[Int, InOut(Bits), InOut(Bits), InOut(Bits), TIME_LEFT, In(Bytes(16))])
        .there(descriptors::select),
    origin(S::epoll_create, &[]),
    origin(S::epoll_create1, &[]),
    origin(S::epoll_ctl, &[Fd, Int, Fd, In(Bytes(12))]),
    origin(S::epoll_wait, &[Fd, EPOLL_EVENTS, Int, Millis]),
    origin(S::epoll_pwait, &[Fd, EPOLL_EVENTS, Int, Millis, Mask]),
    origin(S::epoll_pwait2, &[Fd, EPOLL_EVENTS, Int, Timeout, Mask]),
    origin(S::eventfd, &[]),
    origin(S::eventfd2, &[]),
    origin(S::timerfd_create, &[]),
    origin(S::timerfd_settime, &[Fd, Int, TWO_TIMES, Out(Bytes(32))]).there(timers::timerfd_settime),
    origin(S::timerfd_gettime, &[Fd, Out(Bytes(32))]),
    origin(S::inotify_init, &[]),
    origin(S::inotify_init1, &[]),
    origin(S::inotify_add_watch, &[Fd, Path]),
    origin(S::inotify_rm_watch, &[Fd]),
];

pub const SOCKETS: &[Row] = &[
    origin(S::socket, &[]),
    origin(S::socketpair, &[Int, Int, Int, TWO_DESCRIPTORS]).there(sockets::socketpair),
    origin(S::bind, &[Fd, In(Items(2, 1))]),
    origin(S::connect, &[Fd, In(Items(2, 1))]),
    origin(S::listen, &[Fd]),
    origin(S::accept, &[Fd, Sized(2), SOCKLEN]),
    origin(S::accept4, &[Fd, Sized(2), SOCKLEN]),
    origin(S::getsockname, &[Fd, Sized(2), SOCKLEN]),
    origin(S::getpeername, &[Fd, Sized(2), SOCKLEN]),
    origin(S::getsockopt, &[Fd, Int, Int, Sized(4), SOCKLEN]),
    origin(S::setsockopt, &[Fd, Int, Int, In(Items(4, 1))]).there(sockets::setsockopt),
    origin(S::shutdown, &[Fd]),
    origin(S::sendto, &[Fd, In(Size(2)), Int, Int, In(Items(5, 1))]),
    origin(S::recvfrom, &[Fd, Filled(Size(2)), Int, Int, Sized(5), SOCKLEN]),
    origin(S::sendmsg, &[Fd, In(Bytes(56))]).there(sockets::sendmsg),
    origin(S::recvmsg, &[Fd, In(Bytes(56))]).there(sockets::recvmsg),
    origin(S::sendmmsg, &[Fd, In(Items(2, 64))]).there(sockets::sendmmsg),
    origin(S::recvmmsg, &[Fd, In(Items(2, 64))]).there(sockets::recvmmsg),
    origin(S::semget, &[]),
    origin(S::semop, &[Int, In(Items(2, 6))]),
    origin(S::semtimedop, &[Int, In(Items(2, 6)), Int, Timeout]),
    origin(S::semctl, &[]).there(control::semctl),
    origin(S::msgget, &[]),
    origin(S::msgsnd, &[Int, In(Message(2))]),
    origin(S::msgrcv, &[Int, Filled(Message(2))]),
    origin(S::msgctl, &[]).there(control::msgctl),
    origin(S::shmget, &[]),
    runtime(S::shmat, &[])
        .there(shared_segments::attach)
        .note("A segment is [anchored](#limits-that-belong-to-no-one-call), and `mremap` cannot enlarge it."),
    runtime(S::shmdt, &[]).there(shared_segments::detach),
    origin(S::shmctl, &[]).there(control::shmctl),
    origin(S::mq_open, &[Text, Int, Int, In(Bytes(64))]),
    origin(S::mq_notify, &[Fd, In(Bytes(64))]).there(control::mq_notify),
    origin(S::mq_unlink, &[Text]),
    origin(S::mq_timedsend, &[Fd, In(Size(2)), Int, Int, DEADLINE]),
    origin(S::mq_timedreceive, &[Fd, Filled(Size(2)), Int, Out(Bytes(4)), DEADLINE]),
    origin(S::mq_getsetattr, &[Fd, In(Bytes(64)), Out(Bytes(64))]),
];
