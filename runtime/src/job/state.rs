//! What the origin has of its job. Some is fixed from the start, and the rest comes in stages: settled settings, then a
//! connected node, then a running process.

use std::fs::File;
use std::sync::{Once, OnceLock};

use dex_lifecycle::{Checkpoints, Failure, Lifecycle, Role, Setup};
use parking_lot::{Condvar, Mutex};

use super::family::Family;
use super::stats::{Reports, Stats};
use super::verdict::Verdicts;
use crate::checkpoint::Plan;
use crate::cluster::{Settings, Supervisor};
use crate::host::MappingLimits;
use crate::node::{Late, Node};
use crate::origin::{Checkpointing, Process, UndoLink};
use crate::tracing::Collector;

/// What a process knows before it has any node.
pub(super) struct Fixed {
    pub role: Role,
    /// As the user gave them. The hosts have yet to be asked for the rest.
    pub requested: Settings,
    pub checkpoints: Option<(&'static Plan, &'static Checkpointing)>,
    /// The limits of a process that starts from a checkpoint, which it can go back to even before it runs.
    pub resumed_with: Option<MappingLimits>,
    pub undo: Option<&'static UndoLink>,
    pub family: Option<Family>,
    pub stats_file: Option<&'static File>,
    /// What earlier programs of the job did.
    pub earlier: Stats,
}

/// What begins with the loading of the program.
pub(super) struct Run {
    pub collector: Option<&'static Collector>,
    /// A variable of the program's that asks for fewer threads than the job has CPUs.
    pub thread_limit: Option<String>,
}

pub(super) struct Job {
    pub fixed: Fixed,
    /// A vfork child has another.
    pub pid: u32,
    pub lifecycle: Mutex<Lifecycle>,
    pub account_came: Condvar,
    pub failure_of_vfork_child: Mutex<Option<Failure>>,
    pub reports: Reports,
    pub verdicts: Verdicts,
    helpers: Once,

    // The stages, in order.
    pub supervisor: OnceLock<Supervisor>,
    pub settings: Late<Settings>,
    pub node: Late<Node>,
    pub run: OnceLock<Run>,
    pub process: Late<Process>,
}

impl Fixed {
    pub fn new(role: Role, requested: Settings) -> Self {
        let (checkpoints, resumed_with, undo, family, stats_file, earlier) = Default::default();
        Self { role, requested, checkpoints, resumed_with, undo, family, stats_file, earlier }
    }
}

impl Job {
    pub fn new(fixed: Fixed) -> Self {
        let checkpoints = fixed.checkpoints.map(|(plan, _)| Checkpoints {
            losses_left: plan.schedule.most_losses.saturating_sub(plan.losses),
            resumed_from: plan.resumed_from,
            is_resuming: fixed.resumed_with.is_some(),
        });
        let setup = Setup { role: fixed.role, has_agents: fixed.requested.cluster.is_some(), checkpoints };
        Self {
            fixed,
            pid: std::process::id(),
            lifecycle: Mutex::new(Lifecycle::new(setup)),
            account_came: Condvar::new(),
            failure_of_vfork_child: Mutex::default(),
            reports: Reports::default(),
            verdicts: Verdicts::default(),
            helpers: Once::new(),
            supervisor: OnceLock::new(),
            settings: Late::unset(),
            node: Late::unset(),
            run: OnceLock::new(),
            process: Late::unset(),
        }
    }

    /// As far as they are known.
    pub fn current_settings(&self) -> &Settings {
        self.settings.get().unwrap_or(&self.fixed.requested)
    }

    pub fn start_helpers(&self) {
        self.helpers.call_once(|| super::join::start_helpers(self.node.expect()));
    }
}
