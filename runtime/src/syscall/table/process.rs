//! The rows for memory, threads, processes, signals and time.

use syscalls::Sysno as S;

use super::{Row, local, origin, refused, runtime};
use crate::host::{EINVAL, ENOSYS};
use crate::syscall::file_effects::FileEffect::{Mapping, Sync};
use crate::syscall::shape::Arg::{self, Clock, Fd, Filled, Id, In, InOut, Int, Mask, Out, Text, Timeout};
use crate::syscall::shape::Len::{Bytes, Items};
use crate::syscall::{
    control, cpus, exec, futex, limits, locking, memory, numa, relatives, signals, threads, time, timers,
};

const SIGINFO: Arg = In(Bytes(128));
const SIGSET: Arg = In(Bytes(8));
const RUSAGE: Arg = InOut(Bytes(144));
const ID: Arg = Out(Bytes(4));
const PAIR_IN: Arg = In(Bytes(16));
const PAIR_OUT: Arg = Out(Bytes(16));
const TIMER_IN: Arg = In(Bytes(32));
const TIMER_OUT: Arg = Out(Bytes(32));
const NUMA: &str = "See [NUMA](migration.md#numa). Other processes' pages give EPERM.";
const NOT_LOCKED: &str =
    "Succeeds, but pages may still move or be swapped. Turn swap off to keep secrets off the disk.";
const CPU_TIMERS: &str =
    "A timer on CPU time counts only node 0's, and warns. Use `setitimer`, which counts all nodes.";

pub const MEMORY: &[Row] = &[
    runtime(S::mmap, &[]).does(Mapping).there(memory::mmap).note(
        "Addresses end at 0x500000000000 and are not randomised. `MAP_HUGETLB` gives ENOMEM, devices give ENODEV, and \
         `MAP_GROWSDOWN` mappings do not grow: map their full size.",
    ),
    runtime(S::munmap, &[]).does(Mapping).there(memory::munmap),
    runtime(S::mprotect, &[]).does(Mapping).there(memory::mprotect),
    runtime(S::pkey_mprotect, &[]).does(Mapping).there(memory::mprotect),
    runtime(S::mremap, &[]).does(Mapping).there(memory::mremap),
    runtime(S::madvise, &[]).does(Mapping).there(memory::madvise),
    runtime(S::msync, &[]).does(Sync).there(memory::msync),
    runtime(S::mincore, &[]).there(memory::mincore).note("Pages fetched ahead of a scan count as resident."),
    runtime(S::brk, &[]).there(memory::brk),
    runtime(S::mlock, &[]).there(locking::lock).note(NOT_LOCKED),
    runtime(S::mlock2, &[]).there(locking::lock).note(NOT_LOCKED),
    runtime(S::munlock, &[]).there(locking::unlock),
    runtime(S::mlockall, &[]).there(locking::lock_all).note(NOT_LOCKED),
    runtime(S::munlockall, &[]).there(locking::lock_all),
    runtime(S::membarrier, &[]).here(cpus::membarrier),
    refused(S::pkey_alloc, EINVAL, "As on a processor without protection keys. Use `mprotect`."),
    runtime(S::get_mempolicy, &[]).there(numa::get_policy).note(NUMA),
    runtime(S::set_mempolicy, &[]).here(cpus::rebind_here).there(numa::set_policy).note(NUMA),
    runtime(S::mbind, &[]).there(numa::bind).note(NUMA),
    runtime(S::move_pages, &[]).there(numa::move_pages).note(NUMA),
    runtime(S::migrate_pages, &[]).there(numa::migrate_pages).note(NUMA),
];

pub const THREADS: &[Row] = &[
    runtime(S::clone, &[]).takes_host_thread().here(threads::clone).there(threads::refuse_clone).note(
        "Makes threads, forks and vforks. Other mixtures of shared resources give EINVAL and a warning.",
    ),
    runtime(S::fork, &[]).takes_host_thread().here(threads::clone).note(
        "Without [`--children spread`](children.md) or `--checkpoint` the child runs natively on the origin, which must have room for all of the program's memory. It sees that \
         machine's CPUs, and dexrun as /proc/self/exe, so read that link before the fork. An exec of the link itself \
         does run the program, as long as the parent still does. To start another program, `posix_spawn` costs far less.",
    ),
    runtime(S::vfork, &[]).takes_host_thread().here(threads::clone).note("The child runs on the origin, and natively once it has called exec, unless children are spread or the job takes checkpoints."),
    refused(S::clone3, ENOSYS, "C libraries fall back to `clone`."),
    runtime(S::execve, &[Text]).takes_host_thread().there(exec::execve).note(
        "The new program is distributed too, on fresh nodes. It must be readable and x86-64, and gets no set-user-ID \
         rights. Start other programs as child processes.",
    ),
    runtime(S::execveat, &[Fd, Text]).takes_host_thread().there(exec::execve),
    runtime(S::exit, &[]).takes_host_thread().here(threads::exit),
    runtime(S::exit_group, &[]).takes_host_thread().there(threads::exit_group),
    origin(S::wait4, &[Id, InOut(Bytes(4)), Int, RUSAGE]).there(relatives::wait4),
    origin(S::waitid, &[Int, Int, InOut(Bytes(128)), Int, RUSAGE]).there(relatives::waitid),
    origin(S::pidfd_open, &[Id]),
    runtime(S::futex, &[]).here(futex::futex_here).there(futex::futex_in_shared_mapping).note(
        "Priority-inheritance locks keep their owner but boost no priority. Process-shared futexes run at the origin. \
         A node that makes 256 wakes a second or more prefers its own waiters to the oldest, up to 64 times in a row; \
         where order matters, use a word for each. \
         If more than four threads of a node wait on one word with timeouts of 10 ms or less, the others time out up \
         to 200 ms late; where that matters, use `nanosleep` or a word for each.",
    ),
    refused(S::futex_waitv, ENOSYS, "Use `futex`."),
    local(S::set_robust_list, &[], futex::set_robust_list),
    local(S::get_robust_list, &[], futex::get_robust_list).note("For the calling thread only."),
    local(S::set_tid_address, &[], threads::set_tid_address),
    local(S::getpid, &[], threads::getpid),
    local(S::gettid, &[], threads::gettid),
    local(S::arch_prctl, &[], threads::arch_prctl).there(threads::ask_about_components).note(
        "Shadow stacks give EINVAL, on which libraries do without. While a thread's GS base is zero, `rdgsbase` \
         shows an address of dexrun's; while it is not, reading a clock costs a system call.",
    ),
    origin(S::prctl, &[]).here(control::prctl_here).there(control::prctl).note(
        "Options that would apply to dexrun itself, such as seccomp, give EINVAL and a warning. Sandbox dexrun instead.",
    ),
    refused(S::rseq, ENOSYS, "C libraries do without."),
    local(S::sched_yield, &[], cpus::sched_yield),
    local(S::getcpu, &[], cpus::getcpu),
    runtime(S::sched_getaffinity, &[Id, Int, Filled(Items(1, 1))]).there(cpus::get_affinity),
    runtime(S::sched_setaffinity, &[Id, Int, In(Items(1, 1))]).here(cpus::rebind_here).there(cpus::set_affinity),
    origin(S::sched_setscheduler, &[Id, Int, In(Bytes(4))]).note(
        "Policies and priorities are kept, but apply only while a thread is on node 0. Set them on dexrun instead.",
    ),
    origin(S::sched_getscheduler, &[Id]),
    origin(S::sched_setparam, &[Id, In(Bytes(4))]),
    origin(S::sched_getparam, &[Id, Out(Bytes(4))]),
    origin(S::sched_setattr, &[Id, In(Bytes(48))]),
    origin(S::sched_getattr, &[Id, InOut(Items(2, 1))]),
    origin(S::sched_get_priority_max, &[]),
    origin(S::sched_get_priority_min, &[]),
    origin(S::sched_rr_get_interval, &[Id, PAIR_OUT]),
    origin(S::getpriority, &[]).there(control::priority),
    origin(S::setpriority, &[]).there(control::priority),
    origin(S::ioprio_get, &[]).there(control::priority),
    origin(S::ioprio_set, &[]).there(control::priority),
    origin(S::getrlimit, &[]).there(limits::prlimit),
    origin(S::setrlimit, &[Int, PAIR_IN]).there(limits::prlimit),
    origin(S::prlimit64, &[Id, Int, PAIR_IN, PAIR_OUT]).there(limits::prlimit).note(
        "A forked child's `RLIMIT_AS` and `RLIMIT_DATA` also count some of dexrun's memory until it execs. Allow for that.",
    ),
];

pub const SIGNALS: &[Row] = &[
    runtime(S::rt_sigaction, &[Int, In(Bytes(32))]).there(signals::sigaction),
    runtime(S::rt_sigprocmask, &[Int, SIGSET]).there(signals::sigprocmask),
    runtime(S::rt_sigreturn, &[]).takes_host_thread().here(signals::sigreturn),
    local(S::sigaltstack, &[], signals::sigaltstack),
    runtime(S::rt_sigpending, &[]).there(signals::sigpending),
    runtime(S::rt_sigtimedwait, &[SIGSET, Int, Timeout]).there(signals::sigtimedwait),
    origin(S::rt_sigsuspend, &[Mask]),
    origin(S::pause, &[]),
    origin(S::signalfd, &[Fd, SIGSET]).there(signals::signalfd),
    origin(S::signalfd4, &[Fd, SIGSET]).there(signals::signalfd).note(
        "Never reads SIGILL, SIGTRAP, SIGBUS, SIGFPE, SIGSEGV, SIGSYS or SIGRTMAX. Use `sigwait` or a handler for those.",
    ),
    origin(S::kill, &[Id]).there(signals::signal_process).note(
        "SIGSTOP to the program's id stops node 0 at once, and other threads when they next need it. Send SIGTSTP, or \
         stop the process group.",
    ),
    origin(S::tkill, &[Id]).there(signals::signal_thread),
    origin(S::tgkill, &[Id, Id]).there(signals::signal_thread),
    origin(S::rt_sigqueueinfo, &[Id, Int, SIGINFO]).there(signals::signal_process),
    origin(S::rt_tgsigqueueinfo, &[Id, Id, Int, SIGINFO]).there(signals::signal_thread),
    origin(S::pidfd_send_signal, &[Fd, Int, SIGINFO]),
];

pub const TIME: &[Row] = &[
    local(S::clock_gettime, &[Clock, PAIR_OUT], time::clock_gettime_here)
        .there(time::clock_gettime)
        .note("CPU clocks are summed over nodes, and include dexrun's work for the program."),
    local(S::gettimeofday, &[Int, Out(Bytes(8))], time::gettimeofday),
    local(S::time, &[], time::time),
    local(S::nanosleep, &[], time::nanosleep),
    local(S::clock_nanosleep, &[Clock, Int, PAIR_IN, InOut(Bytes(16))], time::clock_nanosleep),
    origin(S::clock_getres, &[Clock, PAIR_OUT]),
    runtime(S::getrusage, &[])
        .there(time::getrusage)
        .note("Times and the peak size are summed over nodes; the other figures are node 0's. Use `--stats`."),
    runtime(S::times, &[]).there(time::times),
    origin(S::alarm, &[]),
    origin(S::getitimer, &[Int, TIMER_OUT]).there(timers::interval_timer),
    origin(S::setitimer, &[Int, TIMER_IN, TIMER_OUT]).there(timers::interval_timer),
    origin(S::timer_create, &[Int, In(Bytes(64)), ID]).there(timers::timer_create).note(CPU_TIMERS),
    origin(S::timer_settime, &[Int, Int, TIMER_IN, TIMER_OUT]).there(timers::use_timer),
    origin(S::timer_gettime, &[Int, TIMER_OUT]).there(timers::use_timer),
    origin(S::timer_getoverrun, &[]).there(timers::use_timer),
    origin(S::timer_delete, &[]).there(timers::use_timer),
    origin(S::clock_settime, &[Int, PAIR_IN]),
    origin(S::adjtimex, &[InOut(Bytes(208))]),
    origin(S::clock_adjtime, &[Int, InOut(Bytes(208))]),
];

pub const IDENTITY: &[Row] = &[
    local(S::getrandom, &[], time::getrandom),
    origin(S::uname, &[Out(Bytes(390))]),
    runtime(S::sysinfo, &[])
        .there(limits::sysinfo)
        .note("Its memory, like that of /proc/meminfo, is the pool of all nodes."),
    origin(S::personality, &[]),
    origin(S::getppid, &[]).there(relatives::related_id),
    origin(S::getpgid, &[Id]).there(relatives::related_id),
    origin(S::getpgrp, &[]).there(relatives::related_id),
    origin(S::setpgid, &[Id, Id]),
    origin(S::getsid, &[Id]).there(relatives::related_id),
    origin(S::setsid, &[]).there(relatives::related_id),
    origin(S::getuid, &[]),
    origin(S::geteuid, &[]),
    origin(S::getgid, &[]),
    origin(S::getegid, &[]),
    origin(S::getresuid, &[ID, ID, ID]),
    origin(S::getresgid, &[ID, ID, ID]),
    origin(S::getgroups, &[Int, Filled(Items(0, 4))]),
    origin(S::setgroups, &[Int, In(Items(0, 4))]),
    origin(S::setuid, &[])
        .note("The nodes keep the user who started dexrun. Start it as the user that the program should be."),
    origin(S::setgid, &[]),
    origin(S::setreuid, &[]),
    origin(S::setregid, &[]),
    origin(S::setresuid, &[]),
    origin(S::setresgid, &[]),
    origin(S::setfsuid, &[]),
    origin(S::setfsgid, &[]),
    origin(S::capget, &[]).there(control::capabilities),
    origin(S::capset, &[]).there(control::capabilities),
];
