//! What the program can ask of its job.

use std::time::Duration;

use dex_dsm::GuestAddr;
use dex_lifecycle::{Ending, Goal};
use dex_migrate::Tid;
use nix::errno::Errno;

use super::launch::CANNOT_RUN;
use super::state::Job;
use super::{forking, restart};
use crate::durations::LEAVING_TIMEOUT;
use crate::host::{Halting, SigInfo, SysResult, exit_as, fail, fail_with, poll_at_most, say, unpin};
use crate::inspect::explain_death;
use crate::origin::{Inherited, JobControl, Program, StoppedThread};

impl Job {
    fn close_for_good(&self, goal: Goal) -> ! {
        self.close(goal);
        unreachable!("the life cycle does not proceed after {goal:?}")
    }
}

impl JobControl for Job {
    fn end(&self, ending: Ending) -> ! {
        self.close_for_good(Goal::End(ending))
    }

    fn die(&self, info: SigInfo, tid: Tid) -> ! {
        let (turn, settings) =
            (self.request(Goal::End(Ending::Signal(info.signal)), Halting::Parks), self.settings.expect());
        explain_death(&self.process, info, tid, settings.is_quiet, |node| settings.describe(node));
        self.carry_on(turn);
        unreachable!("the life cycle does not proceed after a death")
    }

    fn exec(&self, program: Program, inherited: Inherited) -> ! {
        let earlier = self.close(Goal::Exec);
        restart::with_program(self, program, inherited, earlier)
    }

    fn exec_natively(&self, exec: &mut dyn FnMut()) -> ! {
        self.close(Goal::GoNative);
        unpin();
        exec();
        say(format_args!("cannot run a child's program natively: {}", Errno::last().desc()));
        exit_as(Ending::Exit(CANNOT_RUN))
    }

    fn exec_in_child(&self, program: Program, inherited: Inherited) -> ! {
        forking::exec_in_child(self, program, inherited)
    }

    fn fork(&self, thread: StoppedThread, own_id_at: Option<GuestAddr>) -> SysResult {
        forking::fork(self, thread, own_id_at)
    }

    fn give_up_nodes(&self) {
        self.node.endpoint.begin_leaving();
        if !poll_at_most(LEAVING_TIMEOUT, || self.node.memory.mappings.leave_peers()) {
            fail(format_args!(
                "a child must go on natively, but its nodes stay busy; run it without --children spread"
            ));
        }
        self.carry_on(self.request(Goal::GoNative, Halting::EndsThread));
    }

    fn suspend(&self) -> ! {
        self.close_for_good(Goal::Suspend)
    }

    fn roll_back(&self) -> ! {
        self.close_for_good(Goal::Drill)
    }

    fn check_vfork_child(&self) {
        let failure = self.failure_of_vfork_child.lock().take();
        if let Some(failure) = failure {
            fail_with(failure);
        }
    }

    fn earlier_remote_cpu(&self) -> Duration {
        self.fixed.earlier.remote_cpu()
    }
}
