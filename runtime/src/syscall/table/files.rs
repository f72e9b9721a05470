//! The rows for descriptors, paths and sockets.

use syscalls::Sysno as S;

use super::{Row, origin, refused, runtime};
use crate::host::ENOSYS;
use crate::syscall::file_effects::FileEffect::{
    self, Allocate, Attributes, Bind, Control, Make, Open, Remove, Rename, Resize, Sync, Write,
};
use crate::syscall::file_effects::Length::{Buffer, Transfer, Vector};
use crate::syscall::file_effects::Making::{Folder, Node, Symlink};
use crate::syscall::file_effects::Offset::{Current, Given, Pointed};
use crate::syscall::file_effects::Place::{At, Plain};
use crate::syscall::file_effects::Subject::{ByFlags, Descriptor, Followed, NotFollowed};
use crate::syscall::shape::Arg::{
    self, Data, Fd, Filled, Gather, In, InOut, Int, Link, Mask, Millis, Out, Path, Scatter, Sized, Source, Target,
    TargetPath, Text, Timeout,
};
use crate::syscall::shape::Len::{Bits, Bytes, Items, Message, Size};
use crate::syscall::{bulk_io, control, descriptors, ioctl, procfs, read_ahead, shared_segments, sockets, timers};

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
    origin(S::read, &[Source, Filled(Size(2))]).here(read_ahead::read).there(bulk_io::transfer),
    origin(S::write, &[Target, Data(2)])
        .does(Write { descriptor: 0, offset: Current, len: Buffer })
        .there(bulk_io::transfer),
    origin(S::pread64, &[Source, Filled(Size(2))]).here(read_ahead::read).there(bulk_io::transfer),
    origin(S::pwrite64, &[Target, Data(2)])
        .does(Write { descriptor: 0, offset: Given(3), len: Buffer })
        .there(bulk_io::transfer),
    origin(S::readv, &[Source, Scatter(2)]),
    origin(S::writev, &[Target, Gather(2)]).does(Write { descriptor: 0, offset: Current, len: Vector }),
    origin(S::preadv, &[Source, Scatter(2)]),
    origin(S::pwritev, &[Target, Gather(2)]).does(Write { descriptor: 0, offset: Given(3), len: Vector }),
    origin(S::preadv2, &[Source, Scatter(2)]),
    origin(S::pwritev2, &[Target, Gather(2)]).does(Write { descriptor: 0, offset: Given(3), len: Vector }),
    origin(S::lseek, &[Fd]).there(descriptors::seek),
    origin(S::close, &[Fd]).closes(),
    origin(S::close_range, &[]).closes().there(descriptors::close_range),
    origin(S::dup, &[Fd]),
    origin(S::dup2, &[Fd]).closes().there(descriptors::duplicate).note(
        "The top few numbers below the hard `ulimit -n` (or below 65536) are dexrun's, and give EBADF. Use lower ones.",
    ),
    origin(S::dup3, &[Fd]).closes().there(descriptors::duplicate),
    origin(S::pipe, &[TWO_DESCRIPTORS]),
    origin(S::pipe2, &[TWO_DESCRIPTORS]),
    origin(S::memfd_create, &[Text]).there(descriptors::memfd_create),
    origin(S::fcntl, &[Fd]).there(descriptors::fcntl),
    origin(S::ioctl, &[Target]).does(Control).there(ioctl::ioctl).note(
        "The kernel gets a copy of up to 64 KiB of the argument, or up to 64 MiB for the known requests that end in an \
         array. Beyond that, and for pointers inside an argument, it may give EFAULT. Drive such devices from a child \
         process.",
    ),
    origin(S::flock, &[Target]),
    origin(S::fstat, &[Fd, STAT]),
    origin(S::fstatfs, &[Fd, STATFS]),
    origin(S::fsync, &[Fd]).does(Sync).there(descriptors::sync_file),
    origin(S::fdatasync, &[Fd]).does(Sync).there(descriptors::sync_file),
    origin(S::sync_file_range, &[Fd]).does(Sync).there(descriptors::sync_file),
    origin(S::syncfs, &[Fd]).does(Sync).there(descriptors::sync_file),
    origin(S::sync, &[]).does(Sync).there(descriptors::sync_file),
    origin(S::ftruncate, &[Target]).does(Resize(Descriptor)),
    origin(S::fallocate, &[Target]).does(Allocate),
    origin(S::fadvise64, &[Fd]),
    origin(S::readahead, &[Fd]),
    origin(S::fchmod, &[Fd]).does(Attributes(Descriptor)),
    origin(S::fchown, &[Fd]).does(Attributes(Descriptor)),
    origin(S::fchdir, &[Fd]),
    origin(S::getdents, &[Fd, Filled(Items(2, 1))]).there(procfs::list_directory),
    origin(S::getdents64, &[Fd, Filled(Items(2, 1))]).there(procfs::list_directory),
    origin(S::sendfile, &[Target, Source, OFFSET]).does(Write { descriptor: 0, offset: Current, len: Transfer(3) }),
    origin(S::copy_file_range, &[Source, OFFSET, Target, OFFSET]).does(Write {
        descriptor: 2,
        offset: Pointed(3),
        len: Transfer(4),
    }),
    origin(S::splice, &[Source, OFFSET, Target, OFFSET]).does(Write {
        descriptor: 2,
        offset: Pointed(3),
        len: Transfer(4),
    }),
    origin(S::tee, &[Fd, Fd]).does(Write { descriptor: 1, offset: Current, len: Transfer(2) }),
    origin(S::fgetxattr, &[Fd, Text, Filled(Size(3))]),
    origin(S::fsetxattr, &[Fd, Text, In(Size(3))]).does(Attributes(Descriptor)),
    origin(S::flistxattr, &[Fd, Filled(Size(2))]),
    origin(S::fremovexattr, &[Fd, Text]).does(Attributes(Descriptor)),
    refused(S::vmsplice, ENOSYS, "Use `write`.").indispensable(),
    refused(S::io_setup, ENOSYS, ASYNC_IO).indispensable(),
    refused(S::io_uring_setup, ENOSYS, ASYNC_IO),
    refused(S::io_uring_enter, ENOSYS, ASYNC_IO),
    refused(S::io_uring_register, ENOSYS, ASYNC_IO),
];

pub const PATHS: &[Row] = &[
    origin(S::open, &[TargetPath]).does(Open(Plain(0))).there(procfs::open),
    origin(S::openat, &[Fd, TargetPath]).does(Open(At(1))).there(procfs::open),
    origin(S::openat2, &[Fd, TargetPath, In(Size(3))]).does(Open(At(1))).there(procfs::open),
    origin(S::creat, &[TargetPath]).does(Open(Plain(0))),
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
    origin(S::truncate, &[TargetPath]).does(Resize(Followed(Plain(0)))),
    origin(S::mkdir, &[Text]).does(Make(Plain(0), Folder)),
    origin(S::mkdirat, &[Fd, Text]).does(Make(At(1), Folder)),
    origin(S::mknod, &[Text]).does(Make(Plain(0), Node)),
    origin(S::mknodat, &[Fd, Text]).does(Make(At(1), Node)),
    origin(S::rmdir, &[Text]).does(Remove(Plain(0))),
    origin(S::unlink, &[Text]).does(Remove(Plain(0))),
    origin(S::unlinkat, &[Fd, Text]).does(Remove(At(1))),
    origin(S::rename, &[Text, Text]).does(Rename(Plain(0), Plain(1))),
    origin(S::renameat, &[Fd, Text, Fd, Text]).does(Rename(At(1), At(3))),
    origin(S::renameat2, &[Fd, Text, Fd, Text]).does(Rename(At(1), At(3))),
    origin(S::link, &[Text, Text]).does(FileEffect::Link(Plain(0), Plain(1))),
    origin(S::linkat, &[Fd, Text, Fd, Text]).does(FileEffect::Link(At(1), At(3))),
    origin(S::symlink, &[Text, Text]).does(Make(Plain(1), Symlink)),
    origin(S::symlinkat, &[Text, Fd, Text]).does(Make(At(2), Symlink)),
    origin(S::chmod, &[Path]).does(Attributes(Followed(Plain(0)))),
    origin(S::fchmodat, &[Fd, Path]).does(Attributes(Followed(At(1)))),
    origin(S::fchmodat2, &[Fd, Path]).does(Attributes(ByFlags(At(1), 3))),
    origin(S::chown, &[Path]).does(Attributes(Followed(Plain(0)))),
    origin(S::lchown, &[Text]).does(Attributes(NotFollowed(Plain(0)))),
    origin(S::fchownat, &[Fd, Path]).does(Attributes(ByFlags(At(1), 4))),
    origin(S::utime, &[Path, In(Bytes(16))]).does(Attributes(Followed(Plain(0)))),
    origin(S::utimes, &[Path, TWO_TIMES]).does(Attributes(Followed(Plain(0)))),
    origin(S::futimesat, &[Fd, Path, TWO_TIMES]).does(Attributes(Followed(At(1)))),
    origin(S::utimensat, &[Fd, Path, TWO_TIMES]).does(Attributes(ByFlags(At(1), 3))),
    origin(S::getxattr, &[Path, Text, Filled(Size(3))]),
    origin(S::lgetxattr, &[Text, Text, Filled(Size(3))]),
    origin(S::setxattr, &[Path, Text, In(Size(3))]).does(Attributes(Followed(Plain(0)))),
    origin(S::lsetxattr, &[Text, Text, In(Size(3))]).does(Attributes(NotFollowed(Plain(0)))),
    origin(S::listxattr, &[Path, Filled(Size(2))]),
    origin(S::llistxattr, &[Text, Filled(Size(2))]),
    origin(S::removexattr, &[Path, Text]).does(Attributes(Followed(Plain(0)))),
    origin(S::lremovexattr, &[Text, Text]).does(Attributes(NotFollowed(Plain(0)))),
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
    origin(S::bind, &[Fd, In(Items(2, 1))]).does(Bind),
    origin(S::connect, &[Fd, In(Items(2, 1))]),
    origin(S::listen, &[Fd]),
    origin(S::accept, &[Fd, Sized(2), SOCKLEN]),
    origin(S::accept4, &[Fd, Sized(2), SOCKLEN]),
    origin(S::getsockname, &[Fd, Sized(2), SOCKLEN]),
    origin(S::getpeername, &[Fd, Sized(2), SOCKLEN]),
    origin(S::getsockopt, &[Fd, Int, Int, Sized(4), SOCKLEN]).there(sockets::getsockopt),
    origin(S::setsockopt, &[Fd, Int, Int, In(Items(4, 1))]).there(sockets::setsockopt),
    origin(S::shutdown, &[Fd]),
    origin(S::sendto, &[Fd, In(Size(2)), Int, Int, In(Items(5, 1))]).does(Write {
        descriptor: 0,
        offset: Current,
        len: Buffer,
    }),
    origin(S::recvfrom, &[Fd, Filled(Size(2)), Int, Int, Sized(5), SOCKLEN]),
    origin(S::sendmsg, &[Fd, In(Bytes(56))]).there(sockets::sendmsg),
    origin(S::recvmsg, &[Fd, In(Bytes(56))]).there(sockets::recvmsg),
    origin(S::sendmmsg, &[Fd, In(Items(2, 64))]).there(sockets::sendmmsg),
    origin(S::recvmmsg, &[Fd, In(Items(2, 64))]).there(sockets::recvmmsg),
    origin(S::semget, &[]),
    origin(S::semop, &[Int, In(Items(2, 6))]).there(control::semop),
    origin(S::semtimedop, &[Int, In(Items(2, 6)), Int, Timeout]).there(control::semop),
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
