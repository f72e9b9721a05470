//! What a process whose threads have stopped says of itself, on a thread that has its own table of descriptors.

use std::os::fd::RawFd;

use bincode::{Decode, Encode};
use dex_checkpoint::format::{Machine, Member};
use dex_comm::NodeSet;
use dex_dsm::Frozen;
use nix::errno::Errno;

use super::descriptors::{Held, held_numbers};
use super::mappings::{self, Layout};
use super::timers::Timers;
use super::{Result, checkpoint_error, executable, process, threads};
use crate::cluster::Processor;
use crate::host::{AllDescriptors, PROCESS_SETTINGS, SigSet, read_settings};
use crate::origin::{Process, UndoLink};

#[derive(Encode, Decode)]
pub(super) struct Portrait {
    /// It has all settings and whole paths, and lacks its kin, descriptors, mappings and pages.
    pub member: Member,
    pub layout: Layout,
    pub held: Vec<Held>,
    pub unnamed_executable: Option<RawFd>,
    /// Of the children that it was asked about.
    pub statuses: Vec<i32>,
}

/// It begins before the thread opens anything.
pub(super) struct Sitting {
    process: &'static Process,
    undo: &'static UndoLink,
    pub numbers: Vec<RawFd>,
    limits: Vec<(u32, u64, u64)>,
    _room: AllDescriptors,
}

impl Sitting {
    pub fn begin(process: &'static Process, undo: &'static UndoLink) -> Result<Self> {
        let (limits, _room) = (process::limits(process), AllDescriptors::allow()?);
        Ok(Self { process, undo, numbers: held_numbers(process)?, limits, _room })
    }

    /// Once all processes have stopped. `ended` are the real ids of children that have not been waited for.
    pub fn portray(&self, ended: &[i32]) -> Result<(Portrait, Frozen<'static>)> {
        let Self { process, undo, .. } = *self;
        // First, since their signals are then pending.
        let statuses = ended.iter().map(|child| status_of(*child)).collect::<Result<_>>()?;
        let triggers = if process.role.is_child() { SigSet(0) } else { undo.board.triggers().signals() };
        let mut timers = Timers::read(process)?;
        let (mut stopped, mut pending) = process.membership.as_ref().expect("it has a link").cut.collect(triggers);
        threads::leave_out_outside_signals(process, &mut stopped, &mut pending);
        let all_pending = stopped.iter().flat_map(|thread| &thread.pending).chain(&pending);
        timers.settle(Timers::read(process)?, all_pending.map(|info| info.signal).collect());

        let (memory, machine, processor) = (process.node.memory, process.node.machine, Processor::own());
        let mut member = Member {
            machine: Machine {
                cpus: NodeSet::first(machine.nodes).iter().map(|node| machine.cpus_of(node).len() as u16).collect(),
                features: processor.features.into_iter().collect(),
                register_layout: processor.layout.into_iter().collect(),
            },
            settings: read_settings(PROCESS_SETTINGS, &[]),
            thread_settings: stopped.iter().map(|thread| (thread.state.tid.0, thread.settings.clone())).collect(),
            threads: stopped.into_iter().map(|thread| threads::save(process, thread)).collect(),
            timer_deadlines: timers.deadlines(process),
            cpu_time_of_children: process.cpu_of_children().map(|time| time.as_nanos() as u64),
            ..Member::default()
        };
        member.process = process::save(process, self.limits.clone(), timers, &pending, &mut member)?;
        let held = self.numbers.iter().map(|number| Held::read(process, *number)).collect::<Result<_>>()?;
        let frozen = memory.mappings.freeze();
        let layout = mappings::save(memory, &frozen, undo)?;
        let unnamed_executable = executable::without_a_name(process, &layout);
        Ok((Portrait { member, layout, held, unnamed_executable, statuses }, frozen))
    }
}

/// As `wait` would give it.
fn status_of(child: i32) -> Result<i32> {
    // SAFETY: all zeros are a valid `siginfo_t`, the call writes only that, and it tells of a child.
    let (code, status) = unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
        Errno::result(libc::waitid(libc::P_PID, child as u32, &mut info, flags))
            .map_err(|_| checkpoint_error!("the program has a child whose end has sent no SIGCHLD"))?;
        (info.si_code, info.si_status())
    };
    Ok(if code == libc::CLD_EXITED { status << 8 } else { status })
}
