//! Everything needed to start a program, and how it is handed from one dexrun to the next.
//!
//! When the program calls exec, the origin really execs dexrun again. The kernel then does what it would natively to
//! threads, descriptors, timers and pending signals, and only what the runtime emulates has to be handed over. A job
//! goes back to a checkpoint in the same way.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, IntoRawFd, RawFd};
use std::sync::atomic::Ordering::Relaxed;

use bincode::{Decode, Encode};
use dex_dsm::TIME_BASE;
use dex_lifecycle::{Failure, Role};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use super::forked_child::ForkedChild;
use super::stats::Stats;
use crate::checkpoint::{Newcomer, Plan, PlanHandover};
use crate::cluster::{Children, Container, Settings};
use crate::host::{
    MappingLimits, SigSet, SoftLimits, abandon, decode, encode, exec_from_stack, memory_file, own_environment, say,
    set_host_mask, usable_cpus,
};
use crate::origin::{Actions, Binding, Inherited, LoadError, ProcessState, Program, UndoAccess};

pub(super) const CANNOT_RUN: i32 = 126;
const NOT_FOUND: i32 = 127;
/// It has the number of the handover's descriptor. The arguments are left for the program's, which `ps` then shows.
const HANDOVER_VARIABLE: &str = "DEXRUN_HANDOVER";
/// Linux limits arguments and environment together, and dexrun's environment may be larger than the program's.
const MOST_SHOWN_BYTES: usize = 8 << 10;
const MOST_HANDOVER_BYTES: usize = 256 << 20;

/// What a process starts from.
pub enum Beginning {
    Program(Program),
    /// The plan's.
    Checkpoint,
    Fork(Box<ForkedChild>),
    /// A child's part of a checkpoint.
    Member(Box<Newcomer>),
}

pub struct Launch {
    pub settings: Settings,
    pub beginning: Beginning,
    pub plan: Option<Plan>,
    /// The descriptors of the family that it belongs to, if that exists already.
    pub family: Vec<File>,
    /// If the job has a recorder already.
    pub undo: Option<UndoAccess>,
    pub role: Role,
    pub inherited: Inherited,
    pub stats_file: Option<File>,
    /// Where dexrun's own messages go, whatever the program does with its descriptor 2.
    pub errors: Option<File>,
    /// What earlier programs of the job did.
    pub earlier: Stats,
    /// Whether this dexrun was started by [`Self::hand_over`].
    pub was_handed_over: bool,
    pub(super) soft_limits: SoftLimits,
    pub(super) usable_cpus: Vec<usize>,
}

#[derive(Encode, Decode)]
struct Handover {
    settings: Settings,
    program: Option<(RawFd, CString, Vec<CString>)>,
    plan: Option<PlanHandover>,
    family: Vec<RawFd>,
    undo: Option<UndoAccess<RawFd>>,
    role: Role,
    clock_offsets: [i64; 12],
    inherited: Inherited,
    stats_file: Option<RawFd>,
    errors: Option<RawFd>,
    earlier: Stats,
    soft_limits: SoftLimits,
    usable_cpus: Vec<usize>,
}

/// For a program that cannot be run.
pub(super) fn refusal(error: &LoadError) -> Failure {
    let status = if error.errno == Errno::ENOENT { NOT_FOUND } else { CANNOT_RUN };
    Failure::Refusal { status, cause: error.to_string() }
}

impl Launch {
    /// One that has none of the job's files yet.
    pub fn new(role: Role, settings: Settings, beginning: Beginning, inherited: Inherited) -> Self {
        Self {
            settings,
            beginning,
            plan: None,
            family: Vec::new(),
            undo: None,
            role,
            inherited,
            stats_file: None,
            errors: None,
            earlier: Stats::default(),
            was_handed_over: false,
            soft_limits: SoftLimits::borrow(),
            usable_cpus: usable_cpus().to_vec(),
        }
    }

    /// The launch that the user asked for. Signals stay blocked from here until the program runs.
    pub fn first(
        settings: Settings,
        program: Option<Program>,
        plan: Option<Plan>,
        environment: Vec<CString>,
        stats_file: impl FnOnce() -> Option<File>,
    ) -> Self {
        // Before any file is opened, which could take the number of a closed standard error.
        let has_stderr = program.as_ref().is_none_or(|program| program.file.as_raw_fd() != libc::STDERR_FILENO);
        let errors = io::stderr().as_fd().try_clone_to_owned().ok().filter(|_| has_stderr).map(File::from);
        let stats_file = stats_file();
        let (mask, binding) = (set_host_mask(SigSet::ALL), Binding::anywhere(settings.topology));
        let state = ProcessState::new(Actions::inherited_as_ignored(), MappingLimits::take());
        let role = if settings.children == Children::Spread { Role::Parent } else { Role::Program };
        let beginning = program.map_or(Beginning::Checkpoint, Beginning::Program);
        Self {
            plan,
            stats_file,
            errors,
            ..Self::new(role, settings, beginning, Inherited { state, environment, mask, binding })
        }
    }

    /// The launch that an earlier dexrun has handed over, if there is one. The process has one thread.
    pub fn resume() -> Option<Self> {
        let descriptor = std::env::var(HANDOVER_VARIABLE).ok()?.parse().ok()?;
        // SAFETY: no other thread reads the environment.
        unsafe { std::env::remove_var(HANDOVER_VARIABLE) };
        let adopt = |descriptor: RawFd| {
            // SAFETY: the earlier dexrun left the descriptor open for us, and the call checks that it is.
            unsafe {
                (libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) == 0).then(|| File::from_raw_fd(descriptor))
            }
        };
        let handover = decode::<Handover, MOST_HANDOVER_BYTES>(io::BufReader::new(adopt(descriptor)?))?;
        let adopt_program = |(file, name, arguments)| adopt(file).map(|file| Program { file, name, arguments });
        let require = |file| adopt(file).ok_or(io::ErrorKind::NotFound.into());
        TIME_BASE.offsets.iter().zip(handover.clock_offsets).for_each(|(clock, offset)| clock.store(offset, Relaxed));
        Some(Self {
            settings: handover.settings,
            beginning: handover
                .program
                .map_or(Some(Beginning::Checkpoint), |it| adopt_program(it).map(Beginning::Program))?,
            family: handover.family.into_iter().map(adopt).collect::<Option<_>>()?,
            plan: handover.plan.map(|plan| plan.map_files(require)).transpose().ok()?,
            undo: handover.undo.map(|undo| undo.map_files(require)).transpose().ok()?,
            role: handover.role,
            inherited: handover.inherited,
            stats_file: handover.stats_file.and_then(adopt),
            errors: handover.errors.and_then(adopt),
            earlier: handover.earlier,
            was_handed_over: true,
            soft_limits: handover.soft_limits,
            usable_cpus: handover.usable_cpus,
        })
    }

    /// Execs dexrun to go on with this launch.
    pub(super) fn hand_over(self) -> ! {
        self.settings.set_close_on_exec(false);
        let Err(error) = self.exec_dexrun();
        say(format_args!("cannot start itself again through /proc/self/exe: {error}"));
        abandon()
    }

    fn exec_dexrun(self) -> io::Result<std::convert::Infallible> {
        let keep_open = |file: File| fcntl(&file, FcntlArg::F_SETFD(FdFlag::empty())).map(|_| file.into_raw_fd());
        let (words, mut environment) = (self.command_line(), own_environment());
        let handover = Handover {
            settings: self.settings,
            program: match self.beginning {
                Beginning::Program(program) => Some((keep_open(program.file)?, program.name, program.arguments)),
                Beginning::Checkpoint => None,
                Beginning::Fork(_) | Beginning::Member(_) => unreachable!("an exec would take its memory"),
            },
            family: self.family.into_iter().map(keep_open).collect::<Result<_, _>>()?,
            plan: self.plan.map(|plan| plan.map_files(|file| Ok(keep_open(file)?))).transpose()?,
            undo: self.undo.map(|undo| undo.map_files(|file| Ok(keep_open(file)?))).transpose()?,
            role: self.role,
            clock_offsets: TIME_BASE.offsets.each_ref().map(|offset| offset.load(Relaxed)),
            inherited: self.inherited,
            stats_file: self.stats_file.map(keep_open).transpose()?,
            errors: self.errors.map(keep_open).transpose()?,
            earlier: self.earlier,
            soft_limits: self.soft_limits,
            usable_cpus: self.usable_cpus,
        };
        let letter = encode(&handover).ok_or(io::ErrorKind::InvalidData)?;
        let descriptor = keep_open(memory_file(c"dexrun-handover", &letter)?)?;
        environment.push(CString::new(format!("{HANDOVER_VARIABLE}={descriptor}"))?);
        drop((letter, handover));
        exec_from_stack(c"/proc/self/exe", words, environment)
    }

    fn command_line(&self) -> Vec<CString> {
        let loader = self.settings.container.as_ref().map(Container::command_line);
        let Beginning::Program(program) = &self.beginning else { return loader.unwrap_or(vec![c"dexrun".into()]) };
        let shown = program.arguments.iter().scan(0, |bytes, word| {
            *bytes += word.count_bytes() + size_of::<usize>();
            (*bytes <= MOST_SHOWN_BYTES).then(|| word.clone())
        });
        loader.into_iter().flatten().chain(shown).collect()
    }
}
