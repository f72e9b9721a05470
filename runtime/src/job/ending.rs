//! The shell of the [life cycle](dex_lifecycle): it tells the machine of requests and failures, and takes its steps.
//!
//! A thread that gets no turn is halted, perhaps with a lock held. So after the write-back, the thread with the turn runs no
//! message handler and takes no lock of the program's, and each of its waits has a bound.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dex_dsm::GUEST_PAGES;
use dex_lifecycle::{Aftermath, Failure, GivingUp, Goal, Outcome, Sequel, Step, Turn, Witness};

use super::recovery;
use super::state::{Fixed, Job};
use super::stats::Stats;
use super::verdict::SHORTEST_JUDGED_SECONDS;
use crate::durations::AGENT_TIMEOUT;
use crate::host::{
    Halting, SigSet, abandon, exit_as, fail, halt, is_failure_flag_raised, note_closing, on_failure,
    raise_failure_flag, say, set_host_mask, wait_at_most,
};
use crate::origin::{Process, Spans};

thread_local! {
    static OWN_TURN: Cell<Option<Turn>> = const { Cell::new(None) };
}

/// What the steps of one turn gather.
#[derive(Default)]
struct Findings {
    stats: Stats,
    spans: Spans,
    /// What has told the program of fewer CPUs than the job has.
    restriction: Option<String>,
}

impl Job {
    /// From now on, a failure ends this job.
    pub(super) fn begin(fixed: Fixed) -> &'static Self {
        let job: &Self = Box::leak(Box::new(Self::new(fixed)));
        on_failure(|failure| job.fail(failure));
        job
    }

    /// Stops the program's calls. It returns only in the first thread to get here, which must then [carry on](Self::carry_on).
    pub(super) fn request(&self, goal: Goal, halting: Halting) -> Turn {
        let turn = self.lifecycle.lock().handle_request(goal);
        note_closing(halting);
        set_host_mask(SigSet::ALL);
        turn.unwrap_or_else(|| halt())
    }

    /// It returns only for a goal that is not the end, and then only the origin is left.
    pub(super) fn close(&self, goal: Goal) -> Stats {
        self.carry_on(self.request(goal, Halting::Parks))
    }

    fn fail(&self, failure: Failure) -> ! {
        if std::process::id() != self.pid {
            // The machine is its parent's, which has the nodes to end.
            *self.failure_of_vfork_child.lock() = Some(failure);
            abandon();
        }
        let turn = self.lifecycle.lock().handle_failure(failure, OWN_TURN.get());
        self.carry_on_or_halt(turn)
    }

    /// For what the supervisor has learnt from an agent, a launcher or a child.
    pub(super) fn fail_as_told(&self, account: Failure) -> ! {
        let turn = self.lifecycle.lock().handle_account(account);
        self.account_came.notify_all();
        self.carry_on_or_halt(turn)
    }

    /// For message handlers. It returns, so that the polling thread can still receive statistics.
    pub(super) fn fail_soon(&'static self, failure: Failure) {
        if std::process::id() != self.pid {
            self.fail(failure);
        }
        let Some(turn) = self.lifecycle.lock().handle_failure(failure, None) else { return };
        note_closing(Halting::Parks);
        let mask = set_host_mask(SigSet::ALL);
        if std::thread::Builder::new().spawn(move || self.carry_on(turn)).is_err() {
            self.carry_on(turn);
        }
        set_host_mask(mask);
    }

    fn carry_on_or_halt(&self, turn: Option<Turn>) -> ! {
        note_closing(Halting::Parks);
        set_host_mask(SigSet::ALL);
        if let Some(turn) = turn {
            self.carry_on(turn);
        }
        halt()
    }

    /// Takes the steps of a turn, up to [`Step::Proceed`].
    pub(super) fn carry_on(&self, turn: Turn) -> Stats {
        OWN_TURN.set(Some(turn));
        let mut findings = Findings::default();
        loop {
            let step = self.lifecycle.lock().poll_step(turn);
            let Some(outcome) = self.take_step(step.unwrap_or_else(|| halt()), &mut findings) else {
                return findings.stats;
            };
            self.lifecycle.lock().handle_outcome(turn, outcome);
        }
    }

    /// `None` if the caller is to proceed.
    fn take_step(&self, step: Step, findings: &mut Findings) -> Option<Outcome> {
        let (family, possible) =
            (self.fixed.family.as_ref(), |is| if is { Outcome::Done } else { Outcome::Impossible });
        match step {
            Step::WriteBack => self.write_back(findings),
            Step::AwaitAccount => {
                let mut lifecycle = self.lifecycle.lock();
                self.account_came.wait_while_for(&mut lifecycle, |it| !it.has_account(), AGENT_TIMEOUT);
            }
            Step::EndChildren => {
                // A child that ended in a write would leave its count unknown.
                self.fixed.checkpoints.inspect(|_| _ = recovery::close_output(self));
                family.expect("a parent has one").end_children();
            }
            Step::ReportLoss(loss) => return Some(possible(family.expect("a spread child has one").report_loss(loss))),
            Step::CloseOutput => return Some(possible(recovery::close_output(self))),
            Step::Complain(failure, giving_up) => self.complain(&failure, giving_up),
            Step::EndNodes(sequel) => return Some(Outcome::NodesEnded(self.end_nodes(sequel, findings))),
            Step::WarnOfEndedChild => {
                say(format_args!(
                    "dexrun itself has ended one of the job's processes, so the results may be incomplete"
                ));
            }
            Step::SettleCheckpoint(fate) => recovery::settle_checkpoint(self, fate),
            Step::Judge(ending) => self.judge(ending, &mut findings.stats, findings.restriction.take()),
            Step::Exit(ending) if findings.stats.write_to(self.fixed.stats_file) => exit_as(ending),
            Step::Exit(_) | Step::Abandon(None) => abandon(),
            Step::Abandon(Some(failure)) => {
                say(format_args!("{}", self.current_settings().explain(&failure)));
                abandon()
            }
            Step::Proceed => return None,
            Step::RollBack(loss) => recovery::roll_back(self, loss.as_ref(), std::mem::take(&mut findings.stats)),
        }
        Some(Outcome::Done)
    }

    fn write_back(&self, findings: &mut Findings) {
        findings.restriction = self.restriction();
        findings.spans = self.process.get().map(Process::spans).unwrap_or_default();
        // Another thread may be in the middle of a change, and waiting for a node that the job no longer needs.
        let mappings = &self.node.memory.mappings;
        if let Some(Err(errno)) = mappings.has_writable_files().then(|| mappings.change().write_back(&GUEST_PAGES)) {
            fail(format_args!("cannot write a shared mapping back to its file: {errno}"));
        }
    }

    fn complain(&self, failure: &Failure, giving_up: Option<GivingUp>) {
        if self.fixed.role.is_child() && !matches!(failure, Failure::Refusal { .. }) {
            raise_failure_flag();
        }
        recovery::tell_of_earlier_loss(self, failure);
        let consequence = match failure {
            Failure::LostNode { witness: Witness::Connection, .. } => {
                "; the job cannot go on without the memory that it held"
            }
            _ => "",
        };
        say(format_args!("{}{consequence}", self.current_settings().explain(failure)));
        let Some((giving_up, (plan, _))) = giving_up.zip(self.fixed.checkpoints) else { return };
        let reason = match giving_up {
            GivingUp::TooManyLosses => format!("--max-losses is {}", plan.schedule.most_losses),
            GivingUp::UnknownOutput => "it is unknown how much output has been passed on".into(),
        };
        say(format_args!("giving up, since {reason}; the same command resumes the job"));
    }

    /// Repeats `wait`, which is given a time limit, until it says yes. After a failure it gets one more try.
    fn await_nodes(&self, wait: &dyn Fn(Duration) -> bool) -> bool {
        let try_once = |slice| {
            let is_last_try = self.lifecycle.lock().has_failed();
            Some(wait(slice)).filter(|is_done| *is_done || is_last_try)
        };
        wait_at_most(self.current_settings().timeouts.host, try_once) == Some(true)
    }

    /// The nodes' statistics are for the `--stats` file, the verdict, and a next program's CPU clocks.
    fn end_nodes(&self, sequel: Sequel, Findings { stats, spans, .. }: &mut Findings) -> Aftermath {
        let Fixed { family, stats_file, earlier, checkpoints, .. } = &self.fixed;
        stats.clone_from(earlier);
        stats.add_elapsed(self.process.get().map_or(Duration::ZERO, |process| process.started.elapsed()));
        let is_wanted = sequel != Sequel::Nothing
            || family.is_some()
            || stats_file.is_some()
            || stats.elapsed_seconds() >= SHORTEST_JUDGED_SECONDS;
        if let Some(node) = self.node.get().filter(|_| is_wanted) {
            stats.add_current(node, self.reports.collect(node, |wait| self.await_nodes(wait)));
        }
        stats.spans += *spans;
        self.share_usage(stats.usage(), stats.resident());
        if let Some(collector) = self.run.get().and_then(|run| run.collector) {
            collector.finish(|wait| self.await_nodes(wait));
        }
        match (family, self.supervisor.get()) {
            (Some(family), _) if sequel == Sequel::NextProgram => family.process_table.withdraw(),
            (Some(family), supervisor) => family.part(supervisor, &self.current_settings().tracing, stats),
            (None, Some(supervisor)) => supervisor.end_nodes(),
            (None, None) => {}
        }
        Aftermath {
            has_ended_a_child: is_failure_flag_raised(),
            was_told_to_end: checkpoints.is_some_and(|(_, it)| it.board.was_told_to_end()),
            last_checkpoint: checkpoints.map_or(0, |(_, it)| it.last_number.load(Relaxed)),
        }
    }
}
