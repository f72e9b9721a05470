//! Ending the job, once, whichever thread gets there first and for whatever reason.
//!
//! An orderly end has two steps. Closing stops the program's calls and saves its shared mappings, for which the nodes
//! are still needed, so a failure can still take over. The last word, which only one thread gets, ends the nodes.
//!
//! Any other thread that fails is halted, perhaps with a lock held. So the thread with the last word runs no message
//! handler, and waits for others only through [`wait_unless_failing`].

use std::cell::Cell;
use std::fmt::Arguments;
use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Once, OnceLock};
use std::time::{Duration, Instant};

use dex_dsm::{GUEST_PAGES, GuestAddr};
use dex_migrate::{Policy, Tid};
use nix::errno::Errno;

use super::family::Family;
use super::launch::{Beginning, Launch};
use super::stats::{Reports, Stats};
use super::verdict::SHORTEST_JUDGED_SECONDS;
use crate::checkpoint::{Plan, PlanHandover, SUSPENDED};
use crate::cluster::{Settings, Supervisor};
use crate::host::{
    Ending, MappingLimits, OWN_FAILURE, SigInfo, SigSet, SoftLimits, SysResult, abandon, begin_closing, error_stream,
    expect_going_native, fail, halt, is_failure_flag_raised, note_failure, on_failure, raise_failure_flag, say,
    set_error_stream, set_host_mask, unpin,
};
use crate::inspect::explain_death;
use crate::node::{Late, Node};
use crate::origin::{
    Checkpointing, Inherited, Lifecycle, LoadError, Process, Program, Request, StoppedThread, UndoLink,
};
use crate::tracing::Collector;

const CANNOT_RUN: i32 = 126;
const NOT_FOUND: i32 = 127;
const AGENT_TIMEOUT: Duration = Duration::from_millis(250);

thread_local! {
    static HAS_LAST_WORD: Cell<bool> = const { Cell::new(false) };
}

/// What this process does once its nodes have ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Afterwards {
    Nothing,
    NextProgram,
    Rollback,
}

/// What the origin must tidy up. The parts that come late are set as the job starts.
pub(super) struct Job {
    pub settings: Late<Settings>,
    pub supervisor: OnceLock<Supervisor>,
    pub node: Late<Node>,
    pub process: Late<Process>,
    pub collector: OnceLock<&'static Collector>,
    pub reports: Reports,
    pub plan: OnceLock<(Plan, &'static Checkpointing)>,
    pub undo: OnceLock<&'static UndoLink>,
    /// The limits of a job that starts from a checkpoint, which it can go back to even before it has a process.
    pub resumed_with: OnceLock<MappingLimits>,
    pub family: OnceLock<Family>,
    pub is_child: bool,
    helpers: Once,
    /// A vfork child that fails comes here too.
    pub pid: u32,
    /// A variable of the program's that asks for fewer threads than the job has CPUs.
    pub thread_limit: OnceLock<Option<String>>,
    /// When the current program was loaded.
    pub started: OnceLock<Instant>,
    stats_file: Option<File>,
    /// What earlier programs of the job did.
    earlier: Stats,
    /// Why a node was lost, as its agent tells it.
    agents_account: OnceLock<String>,
    is_last_word_taken: AtomicBool,
}

impl Job {
    /// From now on, a failure ends this job.
    pub(super) fn begin(
        errors: Option<File>,
        stats_file: Option<File>,
        earlier: Stats,
        is_child: bool,
    ) -> &'static Self {
        let job: &Self = Box::leak(Box::new(Self {
            settings: Late::unset(),
            supervisor: OnceLock::new(),
            node: Late::unset(),
            process: Late::unset(),
            collector: OnceLock::new(),
            reports: Reports::default(),
            plan: OnceLock::new(),
            undo: OnceLock::new(),
            resumed_with: OnceLock::new(),
            family: OnceLock::new(),
            is_child,
            helpers: Once::new(),
            pid: std::process::id(),
            thread_limit: OnceLock::new(),
            started: OnceLock::new(),
            stats_file,
            earlier,
            agents_account: OnceLock::new(),
            is_last_word_taken: AtomicBool::new(false),
        }));
        set_error_stream(errors);
        on_failure(|cause| job.end_abnormally(OWN_FAILURE, cause));
        job
    }

    pub(super) fn start_helpers(&self) {
        self.helpers.call_once(|| super::join::start_helpers(self.node.expect()));
    }

    /// Ends the other nodes. Their statistics are for the `--stats` file, the verdict, and a next program's CPU clocks.
    pub(super) fn end_nodes(&self, sequel: Afterwards) -> Stats {
        let (mut stats, family) = (self.earlier.clone(), self.family.get());
        stats.add_elapsed(self.started.get().map_or(Duration::ZERO, Instant::elapsed));
        let is_wanted = sequel != Afterwards::Nothing
            || family.is_some()
            || self.stats_file.is_some()
            || stats.elapsed_seconds() >= SHORTEST_JUDGED_SECONDS;
        if let Some(node) = self.node.get().filter(|_| is_wanted) {
            stats.add_current(node, &self.reports);
        }
        self.collector.get().inspect(|collector| collector.finish());
        match family {
            Some(family) if sequel == Afterwards::NextProgram => family.process_table.withdraw(),
            Some(family) => family.part(self, &mut stats),
            None => _ = self.supervisor.get().inspect(|supervisor| supervisor.end_nodes(None)),
        }
        stats
    }

    fn write_stats(&self, stats: &Stats) -> bool {
        let written = self.stats_file.as_ref().map_or(Ok(()), |file| stats.write(file));
        written.map_err(|error| say(format_args!("cannot write the --stats file: {error}"))).is_ok()
    }

    /// Says whether the caller has got it.
    fn claim_last_word(&self) -> bool {
        begin_closing();
        !self.is_last_word_taken.swap(true, SeqCst)
    }

    fn take_last_word(&self) {
        if !self.claim_last_word() {
            halt();
        }
        HAS_LAST_WORD.set(true);
        set_host_mask(SigSet::ALL);
    }

    /// The orderly end of a program, after [`close`]. Afterwards only the origin is left.
    fn wind_down(&self, sequel: Afterwards) -> Stats {
        let gathered = self.process.get().map_or(Duration::ZERO, |process| process.threads.gathered_time());
        if let Err(errno) = self.node.memory.change().write_back(&GUEST_PAGES) {
            fail(format_args!("cannot write a shared mapping back to its file: {errno}"));
        }
        self.take_last_word();
        let mut stats = self.end_nodes(sequel);
        stats.add_gathered(gathered);
        stats
    }

    fn finish(&self, mut ending: Ending) -> ! {
        let restriction = self.restriction();
        let mut stats = self.wind_down(Afterwards::Nothing);
        if !self.is_child && is_failure_flag_raised() {
            self.leave_recorder(&Request::Farewell);
            say(format_args!("dexrun itself has ended one of the job's processes, so the results may be incomplete"));
            if let Ending::Exit(status @ 0) = &mut ending {
                *status = OWN_FAILURE;
            }
        } else {
            self.retire_checkpoints(ending);
        }
        let evidence = stats.evidence(restriction, self.family.get().is_none());
        // A user who has asked for one node needs no explanation.
        stats.verdict = evidence.judge().filter(|_| self.settings.placement.policy != Policy::Origin);
        if let (Some(verdict), Ending::Exit(_), false) = (stats.verdict, ending, self.settings.is_quiet) {
            say(format_args!("{}", evidence.explain(verdict, self.node.topology.cpus())));
        }
        self.conclude(&stats, ending)
    }

    fn conclude(&self, stats: &Stats, ending: Ending) -> ! {
        if self.write_stats(stats) { ending.take_effect() } else { abandon() }
    }

    /// What has told the program of fewer CPUs than the job has.
    fn restriction(&self) -> Option<String> {
        let (topology, threads) = (self.node.topology, self.process.get()?.threads.all());
        let is_confined = threads.first().is_some_and(|first| topology.nodes_of(&first.binding().affinity).len() == 1);
        self.thread_limit.get()?.clone().or(is_confined.then(|| "its CPU affinity".into()))
    }

    /// Ends the job for what the supervisor has learnt from an agent or a launcher.
    pub(super) fn fail_as_told(&self, line: String) -> ! {
        fail(format_args!("{}", self.agents_account.get_or_init(|| line)))
    }

    /// Ends the job because its program cannot be run.
    pub(super) fn refuse(&self, error: &LoadError) -> ! {
        self.end_abnormally(status_for(error), format_args!("{error}"))
    }

    fn end_abnormally(&self, status: i32, cause: Arguments<'_>) -> ! {
        note_failure();
        if HAS_LAST_WORD.get() {
            // No other thread will end the job.
            say(cause);
            abandon();
        }
        self.take_last_word();
        self.finish_abnormally(status, &cause.to_string())
    }

    /// [`fail`] for message handlers. It returns, so that the polling thread can still receive statistics. A lost
    /// node's agent knows more than the mesh does, so its account is preferred if it comes in time.
    pub(super) fn fail_soon(&'static self, cause: String) {
        note_failure();
        if !self.claim_last_word() {
            return;
        }
        let finish = move || {
            let (has_agents, started) = (self.settings.cluster.is_some(), Instant::now());
            while has_agents && self.agents_account.get().is_none() && started.elapsed() < AGENT_TIMEOUT {
                std::thread::sleep(Duration::from_millis(1));
            }
            self.finish_abnormally(OWN_FAILURE, self.agents_account.get().unwrap_or(&cause))
        };
        let mask = set_host_mask(SigSet::ALL);
        if std::thread::Builder::new().spawn(finish.clone()).is_err() {
            finish();
        }
        set_host_mask(mask);
    }

    fn finish_abnormally(&self, status: i32, cause: &str) -> ! {
        HAS_LAST_WORD.set(true);
        if self.is_child && status == OWN_FAILURE {
            raise_failure_flag();
        }
        let is_loss = self.settings.get().is_some_and(|settings| settings.after_loss(cause).is_some());
        match self.family.get() {
            Some(family) if family.is_root => family.end_children(),
            Some(family) if is_loss && family.report_loss(cause) => {
                family.process_table.withdraw();
                abandon()
            }
            _ => {}
        }
        let excuse = self.recover(cause);
        say(format_args!("{cause}"));
        excuse.inspect(|excuse| say(format_args!("{excuse}")));
        self.write_stats(&self.end_nodes(Afterwards::Nothing));
        Ending::Exit(status).take_effect()
    }

    /// Once the nodes have ended: execs dexrun to go on with `program`, or without one from the last checkpoint.
    pub(super) fn start_over(
        &self,
        mut settings: Settings,
        program: Option<Program>,
        plan: Option<PlanHandover>,
        inherited: Inherited,
        earlier: Stats,
    ) -> ! {
        let soft_limits = SoftLimits::borrow();
        unpin();
        // SAFETY: this is the last use of these descriptors in this program.
        let adopt = |descriptor| unsafe { File::from_raw_fd(descriptor) };
        let [stats_file, errors] = [
            self.stats_file.as_ref(),
            error_stream().filter(|_| !self.process.get().is_some_and(Process::is_confined)),
        ]
        .map(|it| it.map(File::as_raw_fd).map(adopt));
        let plan = plan.and_then(|plan| plan.map_files(|descriptor| Ok(adopt(descriptor))).ok());
        if let Some(node) = self.node.get().filter(|node| node.endpoint.nodes() > 1) {
            settings.network.transport = node.endpoint.transport();
        }
        let family = self.family.get().filter(|_| program.is_some());
        let family = family.iter().flat_map(|it| it.descriptors(self.supervisor.get())).map(adopt).collect();
        let undo = self.undo.get().filter(|_| program.is_some());
        let undo = undo.and_then(|undo| undo.access().map_files(|descriptor| Ok(adopt(descriptor))).ok());
        let beginning = program.map_or(Beginning::Checkpoint, Beginning::Program);
        Launch {
            settings,
            beginning,
            plan,
            family,
            undo,
            is_child: self.is_child,
            inherited,
            stats_file,
            errors,
            earlier,
            was_handed_over: false,
            soft_limits,
        }
        .hand_over()
    }
}

impl Lifecycle for Job {
    fn end(&self, ending: Ending) -> ! {
        close();
        self.finish(ending)
    }

    fn die(&self, info: SigInfo, tid: Tid) -> ! {
        close();
        let settings = self.settings.expect();
        explain_death(&self.process, info, tid, settings.is_quiet, |node| settings.describe(node));
        self.finish(Ending::Signal(info.signal))
    }

    fn exec(&self, program: Program, inherited: Inherited) -> ! {
        close();
        let earlier = self.wind_down(Afterwards::NextProgram);
        self.start_over((*self.settings).clone(), Some(program), self.retract_plan(), inherited, earlier)
    }

    fn exec_natively(&self, exec: &mut dyn FnMut()) -> ! {
        close();
        self.wind_down(Afterwards::Nothing);
        unpin();
        exec();
        say(format_args!("cannot run a child's program natively: {}", Errno::last().desc()));
        Ending::Exit(CANNOT_RUN).take_effect()
    }

    fn exec_in_child(&self, program: Program, inherited: Inherited) -> ! {
        self.start_child(program, inherited)
    }

    fn fork(&self, thread: StoppedThread, own_id_at: Option<GuestAddr>) -> SysResult {
        self.fork_child(thread, own_id_at)
    }

    fn give_up_nodes(&self) {
        self.node.endpoint.begin_leaving();
        while !self.node.memory.leave_peers() {
            std::thread::sleep(Duration::from_millis(1));
        }
        expect_going_native();
        close();
        self.wind_down(Afterwards::Nothing);
    }

    fn suspend(&self) -> ! {
        close();
        let stats = self.wind_down(Afterwards::Nothing);
        self.leave_recorder(&Request::Farewell);
        self.conclude(&stats, Ending::Exit(SUSPENDED))
    }

    fn roll_back(&self) -> ! {
        close();
        self.take_last_word();
        self.go_back((*self.settings).clone(), String::new())
    }

    fn earlier_remote_cpu(&self) -> Duration {
        self.earlier.remote_cpu()
    }
}

/// Stops the program's calls. It returns only in the first thread to get here.
fn close() {
    if !begin_closing() {
        halt();
    }
    set_host_mask(SigSet::ALL);
}

/// dexrun's exit status when a program cannot be run.
pub(super) fn status_for(error: &LoadError) -> i32 {
    if error.errno == Errno::ENOENT { NOT_FOUND } else { CANNOT_RUN }
}
