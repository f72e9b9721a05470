//! Arriving on a node, deciding to leave it, and leaving.

use std::time::{Duration, Instant};

use dex_dsm::{Access, GuestAddr, ORIGIN, PageRange};
use dex_migrate::{Chaos, Context, MigrationReason, Policy};

use super::{Departure, Thread};
use crate::arch::{Cpu, Register};
use crate::durations::LONGEST_VISIT;
use crate::host::{SysError, SysResult};
use crate::node::{Migration, Node, ThreadGone};
use crate::origin::Shadow;
use crate::thread::SystemCalls;

/// A few frames, or a thread control block and some variables.
const HOT_BYTES: u64 = 1024;

/// The instruction pointer and the general registers.
pub(super) type Whereabouts = (u64, [u64; 16]);

/// What a thread touches first: the top of its stack, and its thread-local variables on either side of FS.
pub(super) fn hot_pages(context: &Context) -> [PageRange; 2] {
    let around = |addr: u64| GuestAddr(addr.saturating_sub(HOT_BYTES / 4)).pages(HOT_BYTES);
    [around(context.registers[Register::Rsp as usize]), around(context.fs_base)]
}

impl<'host> Thread<'host> {
    /// Runs a thread that has arrived, on the calling host thread, until it leaves or ends.
    pub(super) fn host(
        here: &'static Node,
        calls: SystemCalls,
        cpu: &'host mut Cpu,
        shadow: Option<&'host mut Shadow>,
        migration: Migration,
    ) {
        let Migration { reason, mut state, context, .. } = migration;
        if !state.visited.is_empty() {
            Node::count(&here.migrations_in);
            if here.placement.policy.measures()
                && reason == MigrationReason::Placed
                && state.placement.allowed.len() > 1
            {
                here.memory.pager.forget_losses();
            }
        }
        if !state.visited.contains(here.id) {
            Node::count(&here.threads_run);
        }
        state.visited = state.visited.with(here.id);
        cpu.load(&context);
        let mut thread = Self::new(here, calls, cpu, shadow, state);
        let is_away = here.id != ORIGIN;
        if is_away {
            here.memory.mappings.enter();
        }
        // Waiting here costs less than a fault on each, and the pages come side by side.
        let hot_pages = hot_pages(&context);
        hot_pages.iter().for_each(|pages| here.memory.faults.prefetch(pages, Access::Write));
        hot_pages.iter().for_each(|pages| here.memory.faults.fetch(&mut thread.faulter, pages, Access::Write));
        if let MigrationReason::Visit(longest) = reason {
            thread.visit_until = thread.shadow.as_mut().map(|shadow| shadow.begin_visit(longest));
            thread.visit_began_at = (!longest.is_zero()).then(|| thread.whereabouts());
        }
        if !thread.state.robust_list.is_null() {
            thread.expose_robust_list();
        }
        if here.placement.policy == Policy::Chaos {
            thread.chaos =
                Some(Chaos::new(here.placement.seed ^ thread.state.moves.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
        }
        thread.record_arrival(reason);
        if let Some(spinning) = &here.spinning {
            spinning.sampler.add(thread.state.tid, &thread.cpu.block);
            spinning.queue.start_running();
        }
        let departure = thread.run();
        if let Some(spinning) = &here.spinning {
            spinning.sampler.remove(thread.state.tid);
            spinning.queue.stop_running();
        }
        thread.record_departure(departure);
        if here.placement.policy == Policy::Adaptive {
            here.hosts.note_departed(thread.cpu.block.sample().0);
        }
        match departure {
            Departure::Migrate(reason) => thread.leave(reason),
            Departure::Exited => {
                thread.cpu.vacate();
                here.hosts.remove(thread.state.tid, None);
                match &thread.shadow {
                    Some(shadow) => shadow.process.note_gone(thread.state.tid),
                    None if here.may_be_cut => here.post(ORIGIN, &ThreadGone(thread.state.tid)),
                    None => {}
                }
            }
        }
        if is_away {
            here.memory.mappings.leave();
        }
    }

    fn leave(mut self, reason: MigrationReason) {
        self.node.memory.faults.pause(&mut self.faulter);
        self.state.cpu_time = self.cpu.block.cpu_time();
        self.state.moves += 1;
        let migration = Migration::new(reason, self.state, self.cpu.save());
        self.cpu.vacate();
        match &self.shadow {
            Some(shadow) => shadow.process.threads.route(migration),
            None => self.node.hosts.remove(migration.state.tid, Some(&migration)),
        }
    }

    /// Starts a thread that [`crate::node::Ask::Spawn`] has made a shadow for. It is sent as if it were migrating.
    pub fn start(&self, newborn: Migration) {
        match &self.shadow {
            Some(shadow) => shadow.process.threads.route(newborn),
            None => self.node.post(ORIGIN, &newborn),
        }
    }

    pub(super) fn visit_origin(&mut self) {
        self.departure.get_or_insert(Departure::Migrate(MigrationReason::Visit(LONGEST_VISIT)));
    }

    /// On a slow machine or link a visit can run out before the instruction that it is for has run, and so would every next one.
    /// Says whether the thread has yet to get past that instruction.
    pub(super) fn prolong_fruitless_visit(&mut self) -> bool {
        let is_fruitless = self.visit_until.is_some() && self.visit_began_at == Some(self.whereabouts());
        if is_fruitless && !self.is_visiting() {
            self.visit_until = self.shadow.as_mut().map(|shadow| shadow.begin_visit(LONGEST_VISIT));
        }
        is_fruitless
    }

    fn whereabouts(&self) -> Whereabouts {
        (self.cpu.frame()[Register::Rip], self.cpu.frame().general_registers())
    }

    /// For a call that the thread must make at the origin itself. It goes back as soon as the call is done.
    pub fn require_origin_briefly(&mut self) -> SysResult<()> {
        if self.shadow.is_none() {
            self.departure = Some(Departure::Migrate(MigrationReason::Visit(Duration::ZERO)));
            return Err(SysError::NeedsOrigin);
        }
        Ok(())
    }

    /// The program has asked for a move, which takes effect even during a visit.
    pub fn end_visit(&mut self) {
        self.visit_until = None;
    }

    pub(super) fn is_misplaced(&self) -> bool {
        self.state.placement.node != self.node.id && !self.is_visiting()
    }

    pub(super) fn migrate_if_misplaced(&mut self) {
        if self.is_misplaced() && self.departure.is_none() {
            self.departure = Some(Departure::Migrate(MigrationReason::Placed));
        }
    }

    pub(super) fn migrate_at_random(&mut self) {
        if self.departure.is_none()
            && !self.is_visiting()
            && let Some(to) =
                self.chaos.as_mut().and_then(|chaos| chaos.after_call(self.state.placement, self.state.moves))
        {
            self.departure = Some(Departure::Migrate(MigrationReason::Policy(to)));
        }
    }

    fn is_visiting(&self) -> bool {
        self.visit_until.is_some_and(|until| Instant::now() < until)
    }
}
