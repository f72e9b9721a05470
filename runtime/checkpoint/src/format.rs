//! What a checkpoint of format 3 holds. docs/checkpoint-format.md describes the files.
//!
//! These types are the format: fields and variants are stored in this order. So they use no type of another crate, and
//! any change to them is a new format, beside which this one must stay readable. Plain numbers are Linux's on x86-64.

use bincode::{Decode, Encode};

pub const VERSION: u32 = 3;

/// One that lies under the job's first working folder is relative to it.
pub type Path = Vec<u8>;
/// `siginfo_t`.
pub type SigInfo = [u64; 16];
pub type Nanos = u64;

#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct Checkpoint {
    /// 0 is of a program that has not yet run.
    pub number: u64,
    /// Seconds since 1970.
    pub taken_at: u64,
    pub command: Vec<Vec<u8>>,
    /// The program comes first.
    pub members: Vec<Member>,
    /// Those that have not been waited for, each with the status that `wait` will give.
    pub ended: Vec<(Kin, i32)>,
    pub files: Vec<File>,
    /// By indices into the files, in ascending order.
    pub unnamed_files: Vec<(u32, UnnamedFile)>,
    pub descriptors: Descriptors,
    /// By indices into the descriptions, in ascending order.
    pub description_options: Vec<(u32, DescriptionOption)>,
    /// The length of the file of kept output, if that has all that the job has written to pipes.
    pub kept_output: Option<u64>,
}

impl Checkpoint {
    pub fn runs(&self) -> impl Iterator<Item = &Run> {
        self.members.iter().flat_map(|member| &member.pages)
    }

    pub fn mappings(&self) -> impl Iterator<Item = &Mapping> {
        self.members.iter().flat_map(|member| &member.mappings)
    }

    /// Of all but the program.
    pub fn relatives(&self) -> Vec<Kin> {
        self.members.iter().skip(1).map(|member| member.kin).chain(self.ended.iter().map(|(kin, _)| *kin)).collect()
    }
}

/// A process's place among the others, by the ids that the job knows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Kin {
    pub id: i32,
    /// 0 for one that is no part of the job.
    pub parent: i32,
    /// 0 for the program's.
    pub group: i32,
    pub session: i32,
}

/// One process of the job.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct Member {
    pub kin: Kin,
    pub machine: Machine,
    pub process: Process,
    pub threads: Vec<Thread>,
    /// In ascending order.
    pub table: Vec<Descriptor>,
    /// Those of `F_SETLK`, each with a descriptor for its file. The others belong to descriptions.
    pub record_locks: Vec<(i32, Lock)>,
    pub mappings: Vec<Mapping>,
    /// In ascending order. A page that is in none is zeros, or shows its file.
    pub pages: Vec<Run>,
    /// Those of the process, and then of each thread by its id, that differ from how dexrun was started.
    pub settings: Vec<Setting>,
    pub thread_settings: Vec<(i32, Vec<Setting>)>,
    /// POSIX timers that are set for a time of day, by their ids.
    pub timer_deadlines: Vec<(i32, Nanos)>,
    /// The user and system time of the children that have been waited for.
    pub cpu_time_of_children: [Nanos; 2],
    /// The parts of the paths of emulated folders below /sys, by the number that an open one has in its offset.
    pub opened_sysfs_folders: Vec<Vec<String>>,
}

impl Member {
    pub fn runs_in(&self, mapping: &Mapping) -> &[Run] {
        let position = |page: u64| self.pages.partition_point(|run| run.first_page < page);
        &self.pages[position(mapping.pages.0)..position(mapping.pages.1)]
    }
}

/// Something that Linux keeps for a process or a thread, with the numbers that describe it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Setting {
    pub name: SettingName,
    pub value: Vec<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum SettingName {
    Nice,
    /// The policy and its priority.
    Scheduler,
    IoPriority,
    TimerSlack,
    Personality,
    BoundingCapabilities,
    SecureBits,
    Groups,
    /// The real, effective, saved and file-system id.
    GroupIds,
    UserIds,
    /// The effective, permitted and inheritable set.
    Capabilities,
    AmbientCapabilities,
    NoNewPrivileges,
    ParentDeathSignal,
    Dumpable,
    ChildSubreaper,
    HugePagesDisabled,
    OomScoreAdjustment,
    CoreDumpFilter,
    /// Whether the process leads its session, and its group.
    Leadership,
}

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct UnnamedFile {
    pub mode: u32,
    /// `F_SEAL_` bits.
    pub seals: i32,
}

#[derive(Clone, Debug, Encode, Decode)]
pub enum DescriptionOption {
    /// The name and value of one at the level `SOL_SOCKET`.
    Socket(i32, Vec<u8>),
    /// Who is told of I/O, as `struct f_owner_ex` says it with the program's ids, and by which signal.
    Owner { kind: i32, id: i32, signal: i32 },
    /// A timer that is set for this time of day, with these flags.
    Deadline { at: Nanos, flags: i32 },
    /// The descriptors of an epoll set's edge-triggered members that are ready, and have been reported.
    ReportedEdges(Vec<i32>),
}

#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct Machine {
    /// For each NUMA node that the program was told of.
    pub cpus: Vec<u16>,
    pub features: Vec<String>,
    /// The number, offset and size of each XSAVE component.
    pub register_layout: Vec<(u32, u32, u32)>,
}

#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct Process {
    pub id: i32,
    pub folder: Path,
    pub umask: u32,
    /// Clock ids with their readings. The program's hold for all.
    pub clocks: Vec<(i32, Nanos)>,
    pub cpu_time: Nanos,
    /// The resource, soft and hard value of each limit that the program has set.
    pub limits: Vec<(u32, u64, u64)>,
    /// Handler, flags, restorer and mask, from signal 1 on.
    pub actions: Vec<[u64; 4]>,
    pub pending_signals: Vec<SigInfo>,
    /// `ITIMER_REAL`, `ITIMER_VIRTUAL` and `ITIMER_PROF`.
    pub interval_timers: [Expiry; 3],
    pub timers: Vec<Timer>,
    pub layout: Layout,
    pub locks_new_mappings: bool,
    /// `MEMBARRIER_CMD_REGISTER_` bits.
    pub barrier_registrations: i32,
}

/// A timer that has no time left is not armed.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub struct Expiry {
    pub left: Nanos,
    pub interval: Nanos,
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct Timer {
    pub id: i32,
    pub clock: i32,
    /// `struct sigevent`.
    pub event: [u64; 8],
    pub expiry: Expiry,
}

/// Where the loader put things. A pair is a start and an end.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct Layout {
    pub executable: Path,
    pub code: (u64, u64),
    pub heap: (u64, u64),
    pub first_stack_pointer: u64,
    pub arguments: (u64, u64),
    pub environment: (u64, u64),
    pub auxiliary: Vec<u64>,
    /// Whether the program gets dexrun's allocator, and whether its loader has yet to be told.
    pub preload: (bool, bool),
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct Thread {
    pub id: i32,
    pub name: Vec<u8>,
    /// In the order of a signal frame.
    pub registers: [u64; 23],
    /// The XSAVE area of a signal frame.
    pub extended: Vec<u8>,
    pub fs_base: u64,
    pub gs_base: u64,
    /// The call that the registers ask for, if the thread is to make that first.
    pub call: Option<Call>,
    pub signal_mask: u64,
    pub pending_signals: Vec<SigInfo>,
    /// Base, size, and whether a handler disarms it.
    pub signal_stack: (u64, u64, bool),
    pub clear_child_tid: u64,
    pub robust_list: u64,
    pub cpu_time: Nanos,
    pub affinity: Vec<u16>,
    pub memory_policy: MemoryPolicy,
    pub node: u16,
    /// The program itself has chosen the node.
    pub is_pinned: bool,
}

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Call {
    /// On the monotonic clock.
    pub started: Nanos,
    /// Of a transfer that is to be made whole.
    pub bytes_done: u64,
    /// Whether it is made again after a handler: 0 always, 1 with `SA_RESTART`, and 2 never.
    pub restart: u8,
}

#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct MemoryPolicy {
    pub mode: i32,
    pub flags: i32,
    pub nodes: Vec<u16>,
}

#[derive(Clone, Debug, Encode, Decode)]
pub enum File {
    Named {
        path: Path,
        role: Role,
        fingerprint: Fingerprint,
    },
    /// A deleted file, a memory file, or a copy of one that the kernel makes up.
    Unnamed {
        name: Vec<u8>,
        /// Where it was, if it is a deleted file that is open.
        folder: Option<Path>,
        size: u64,
        /// Offsets and contents, if it is open. What is mapped of it is among the pages.
        extents: Vec<(u64, Vec<u8>)>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub enum Role {
    /// It has been read and closed. If it is still there, it must be the same.
    PastInput,
    /// It must be the same.
    Input,
    /// It is cut back to its size.
    Output,
    /// An output that is mapped whole, so that all of it is among the pages.
    MappedOutput,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Fingerprint {
    pub size: u64,
    pub inode: u64,
    pub modified: (i64, i64),
    pub changed: (i64, i64),
    /// A number of bytes at the end of the file, and their checksum.
    pub tail: Option<(u64, u64)>,
}

/// What the descriptors of all processes lead to.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct Descriptors {
    pub descriptions: Vec<Description>,
    pub streams: Vec<Stream>,
    pub channels: Vec<Channel>,
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct Descriptor {
    pub number: i32,
    pub closes_on_exec: bool,
    pub target: Target,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Target {
    /// What dexrun inherits under this number.
    Stream(i32),
    /// An index into the descriptions.
    Description(u32),
}

/// An open file description, which duplicates share.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Description {
    pub flags: i32,
    pub offset: u64,
    pub locks: Vec<Lock>,
    pub object: Object,
}

#[derive(Clone, Debug, Encode, Decode)]
pub enum Object {
    /// An index into the files.
    File(u32),
    /// A folder or a device.
    Path(Path),
    /// An index into the channels, and which end. A pipe is read at end 0.
    ChannelEnd(u32, u8),
    Counter {
        count: u64,
        is_semaphore: bool,
    },
    /// The descriptor, events and data of each member.
    Epoll(Vec<(i32, u32, u64)>),
    Timer {
        clock: i32,
        expiry: Expiry,
        ticks: u64,
    },
    Signals(u64),
}

#[derive(Clone, Debug, Encode, Decode)]
pub enum Channel {
    Pipe {
        capacity: i32,
        contents: Vec<u8>,
    },
    /// For each end, what it has to read, and whether nothing more can come.
    SocketPair {
        kind: i32,
        ends: [(Vec<u8>, bool); 2],
    },
    NamedPipe {
        path: Path,
        capacity: i32,
        contents: Vec<u8>,
    },
}

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Lock {
    /// `F_SETLK`, `F_OFD_SETLK`, or 0 for `flock`.
    pub command: i32,
    pub is_exclusive: bool,
    pub start: i64,
    /// 0 reaches to the end.
    pub len: i64,
}

/// A descriptor that dexrun has inherited.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Stream {
    pub number: i32,
    pub flags: i32,
    pub traffic: Traffic,
    /// If it is a regular file: its path, offset and fingerprint.
    pub file: Option<(Path, u64, Fingerprint)>,
}

/// What has passed through a stream since the job began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Traffic {
    pub bytes_read: u64,
    /// Their CRC-32.
    pub digest: u32,
    /// Some bytes went past dexrun, so the digest says nothing.
    pub was_spliced: bool,
    pub bytes_written: u64,
    /// A process that counts nothing may have written too.
    pub was_shared: bool,
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct Mapping {
    /// Page numbers: the first, and the one after the last.
    pub pages: (u64, u64),
    pub protection: i32,
    pub backing: Backing,
    /// `MADV_DONTFORK`, `MADV_WIPEONFORK` or 0.
    pub fork_advice: i32,
    pub memory_policy: MemoryPolicy,
    pub is_locked: bool,
    pub is_left_out_of_cores: bool,
}

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub enum Backing {
    Zeros,
    SharedZeros,
    File { index: u32, first_page: u64, is_shared: bool, may_write: bool },
}

/// Pages that follow each other in one mapping.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Run {
    pub first_page: u64,
    pub pages: Vec<StoredPage>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct StoredPage {
    /// Its place in the file of pages. 0 stands for zeros.
    pub slot: u64,
    pub checksum: u64,
}
