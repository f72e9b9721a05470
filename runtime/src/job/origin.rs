//! The origin's start, from a launch to the program's first instruction, and its restart for an exec.

use std::ffi::CString;
use std::fs::File;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use dex_comm::{Builder, Event, LocalMesh, Mode};
use dex_dsm::{Frames, ORIGIN};
use dex_migrate::Placer;

use super::descriptors::Window;
use super::ending::{self, Job};
use super::supervisor::{self, Supervisor};
use super::launch::{self, SoftLimits};
use super::{Inherited, Launch, Settings, clocks, cluster, fail, join, refuse, scheduling, warn_once};
use crate::loader::{self, Program};
use crate::messages::{Failed, ReadClocks, Ready};
use crate::node::{node, sent};
use crate::process::Process;
use crate::shadow::{self, Actions, ThreadTable};
use crate::signal::{SigSet, set_host_mask};
use crate::trap::{self, Cpu, HostBlock};

/// What a user sends who no longer wants to wait.
pub(super) const INTERRUPTS: SigSet = SigSet::of(&[libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGHUP]);

static NODES_READY: AtomicUsize = AtomicUsize::new(1);
static NODE_BECAME_READY: Event = Event::new();

pub fn start(launch: Launch) -> ! {
    if let Err(cause) = launch::check_layout() {
        if launch.resumed {
            fail(format_args!("{cause}"));
        }
        // The stack limit is lower by now.
        hand_over(launch);
    }
    trap::probe().unwrap_or_else(|cause| fail(format_args!("{cause}")));
    Frames::probe().unwrap_or_else(|cause| fail(format_args!("{cause}")));

    let Launch { mut settings, program, mut inherited, stats_file, errors, earlier, soft_limits, .. } = launch;
    let is_first_program = earlier.is_empty();
    settings.tracing.set_close_on_exec(true);
    super::descriptors::keep_malloc_from_opening_files();
    crate::syscall::read_overcommit_mode();
    let window = Window::choose(&settings);
    let lift =
        |file: Option<File>| file.map(|file| window.lift(file).unwrap_or_else(|error| fail(format_args!("{error}"))));
    let (stats_file, errors) = (lift(stats_file), lift(errors));
    settings.tracing.relocate(lift);
    let job = Job::install(errors, stats_file, earlier);
    // Across an exec, signals stay pending for the new program.
    let interrupts = if is_first_program { INTERRUPTS.without(inherited.mask) } else { SigSet(0) };
    bring_up(job, &mut settings, window, &[program.file.as_raw_fd()], interrupts);
    if is_first_program {
        inherited.affinity = settings.topology.all_cpus();
    }
    crate::tracing::start(&program.name);
    run_program(program, &inherited, soft_limits)
}

/// Returns once all nodes are ready. The supervisor closes `unwanted`, and `interrupts` may end the wait for other hosts.
pub(super) fn bring_up(
    job: &'static Job,
    settings: &mut Settings,
    window: Window,
    unwanted: &[RawFd],
    interrupts: SigSet,
) {
    let mut builder = match settings.cluster {
        Some(_) => cluster::assemble(job, settings, &window, unwanted, interrupts),
        None => start_local_nodes(job, settings, &window, unwanted),
    };
    register_handlers(&mut builder, settings.cluster.is_some());
    join::connect(ORIGIN, builder, settings.clone(), std::process::id() as i32, window.lowest);
    start_service_threads(settings);
    while NODES_READY.load(SeqCst) < settings.topology.nodes {
        node().endpoint.wait(&NODE_BECAME_READY, None);
    }
    window.close();
}

fn start_local_nodes(job: &Job, settings: &Settings, window: &Window, unwanted: &[RawFd]) -> Builder {
    let (nodes, options) = (settings.topology.nodes, join::mesh_options(settings, ORIGIN, window.lowest));
    let mut mesh =
        LocalMesh::new(nodes, settings.transport, options).unwrap_or_else(|error| fail(format_args!("{error}")));
    if nodes > 1 {
        let pid = std::process::id() as i32;
        let serve = |id, builder| join::serve(id, builder, settings.clone(), pid);
        let started = Supervisor::start(mesh, nodes, window, unwanted, serve);
        let (supervisor, rest) =
            started.unwrap_or_else(|error| fail(format_args!("cannot start the nodes ({error}); raise `ulimit -u`")));
        job.supervisor.get_or_init(|| supervisor);
        mesh = rest;
    }
    mesh.into_builder(ORIGIN)
}

fn register_handlers(builder: &mut Builder, has_agents: bool) {
    builder.serve::<ReadClocks>(Mode::Inline, |_, _, responder| sent(responder.reply(&clocks::read())));
    builder.on::<Failed>(Mode::Inline, move |_, incoming| ending::fail_soon(incoming.message.0, has_agents));
    builder.on::<Ready>(Mode::Inline, |_, _| {
        NODES_READY.fetch_add(1, SeqCst);
        NODE_BECAME_READY.notify();
    });
}

fn start_service_threads(settings: &Settings) {
    if settings.topology.nodes > 1 {
        spawn("dexrun-timer", || {
            scheduling::schedule_as_urgent();
            node().memory.run_timer()
        });
    }
}

/// Starts a thread of the runtime's own, which takes no signal.
pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) {
    let mask = set_host_mask(SigSet::ALL);
    if let Err(error) = std::thread::Builder::new().name(name.into()).spawn(body) {
        fail(format_args!("cannot start a thread ({error}); raise `ulimit -u`"));
    }
    set_host_mask(mask);
}

fn run_program(program: Program, inherited: &Inherited, soft_limits: SoftLimits) -> ! {
    let mut cpu = Cpu::new(HostBlock::new()).unwrap_or_else(|error| fail(format_args!("cannot map a stack: {error}")));
    cpu.occupy();
    // After the first threads, because libc takes two signals for itself when it starts one.
    let actions = Actions::install(inherited.ignored);
    set_host_mask(SigSet::ORDINARY);
    if program.is_privileged() {
        warn_once(format!("{:?} is set-user-ID or set-group-ID, but runs with your own rights", program.name));
    }
    let name = program.name.as_bytes().rsplit(|byte| *byte == b'/').next().unwrap_or_default();
    supervisor::set_name(&CString::new(name).expect("it is part of a C string"));

    let settings = &node().settings;
    let (image, context) = loader::load(program, &inherited.environment, || soft_limits.give_back())
        .unwrap_or_else(|error| refuse(&error));
    Process::install(ThreadTable::new(Placer::new(settings.policy, settings.topology)), actions, image);
    if let Some(mover) = crate::placement::mover() {
        spawn("dexrun-placer", mover);
    }
    shadow::run_main_thread(cpu, context, inherited.mask, inherited.affinity)
}

/// `execve`, past its point of no return: ends the nodes, and starts over with another program.
pub fn replace_program(program: Program, inherited: Inherited) -> ! {
    let (job, earlier) = ending::wind_down(true);
    let soft_limits = SoftLimits::borrow();
    scheduling::unpin();
    let take = |file: &Option<File>| {
        // SAFETY: this is the last use of either descriptor in this program.
        file.as_ref().map(|file| unsafe { std::os::fd::FromRawFd::from_raw_fd(file.as_raw_fd()) })
    };
    let (stats_file, errors, settings) = (take(&job.stats_file), take(&job.errors), node().settings.clone());
    hand_over(Launch { settings, program, inherited, stats_file, errors, earlier, resumed: false, soft_limits })
}

fn hand_over(launch: Launch) -> ! {
    launch.settings.tracing.set_close_on_exec(false);
    let Err(error) = launch.hand_over();
    ending::say(format_args!("cannot start itself again through /proc/self/exe: {error}"));
    ending::abandon()
}
