//! Once the nodes have ended: an exec of dexrun, to go on with another program or from the last checkpoint.

use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};

use dex_lifecycle::Role;

use super::launch::{Beginning, Launch};
use super::state::{Fixed, Job};
use super::stats::Stats;
use crate::checkpoint::PlanHandover;
use crate::cluster::Settings;
use crate::host::{error_stream, set_urgent, unpin};
use crate::origin::{Inherited, Program};

fn adopt(descriptor: RawFd) -> File {
    // SAFETY: this is the last use of the job's descriptors in this program.
    unsafe { File::from_raw_fd(descriptor) }
}

pub(super) fn with_program(job: &Job, program: Program, inherited: Inherited, earlier: Stats) -> ! {
    let Fixed { checkpoints, family, undo, .. } = &job.fixed;
    let plan = checkpoints.map(|(plan, checkpointing)| plan.retract(checkpointing));
    Launch {
        family: family.iter().flat_map(|it| it.descriptors(job.supervisor.get())).map(adopt).collect(),
        undo: undo.and_then(|undo| undo.access().map_files(|descriptor| Ok(adopt(descriptor))).ok()),
        ..launch(job, (*job.settings).clone(), Beginning::Program(program), plan, inherited, earlier)
    }
    .hand_over()
}

pub(super) fn from_checkpoint(
    job: &Job,
    settings: Settings,
    plan: PlanHandover,
    inherited: Inherited,
    earlier: Stats,
) -> ! {
    launch(job, settings, Beginning::Checkpoint, Some(plan), inherited, earlier).hand_over()
}

fn launch(
    job: &Job,
    mut settings: Settings,
    beginning: Beginning,
    plan: Option<PlanHandover>,
    inherited: Inherited,
    earlier: Stats,
) -> Launch {
    // The program starts helpers that must be free to run anywhere.
    if job.fixed.role.is_child() {
        set_urgent(false, false)
    } else {
        unpin()
    }
    if let Some(node) = job.node.get().filter(|node| node.endpoint.nodes() > 1) {
        settings.network.transport = node.endpoint.transport();
    }
    let errors = error_stream().filter(|_| job.fixed.role != Role::ConfinedChild);
    let [stats_file, errors] = [job.fixed.stats_file, errors].map(|it| it.map(File::as_raw_fd).map(adopt));
    Launch {
        plan: plan.and_then(|plan| plan.map_files(|descriptor| Ok(adopt(descriptor))).ok()),
        stats_file,
        errors,
        earlier,
        ..Launch::new(job.fixed.role, settings, beginning, inherited)
    }
}
