//! The origin's start, from a launch to the program's first instruction, and its restart for an exec.

use std::ffi::CString;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use dex_comm::{Builder, Event, LocalMesh, Mode, Options};
use dex_dsm::{Frames, GUEST_PAGES, ORIGIN};
use dex_migrate::Placer;

use super::descriptors::Window;
use super::ending::{self, Job};
use super::keeper::{self, Keeper};
use super::launch::SoftLimits;
use super::{Inherited, Launch, Settings, fail, join, refuse, scheduling, warn_once};
use crate::loader::{self, Program};
use crate::messages::{Failed, ReadClocks, Ready};
use crate::node::{node, reached};
use crate::process::Process;
use crate::shadow::{self, Actions, ThreadTable};
use crate::signal::{SigSet, set_host_mask};
use crate::trap::{self, Cpu, HostBlock};

/// Room for the pages that a few streaming threads have in flight. The ring's memory is the runtime's overhead.
const RING_BYTES: usize = 4 << 20;
/// The runtime's mappings grow downwards, and must never reach the guest range.
const ROOM_FOR_THE_RUNTIME: u64 = 1 << 40;

static NODES_READY: AtomicUsize = AtomicUsize::new(1);
static NODE_BECAME_READY: Event = Event::new();

pub fn start(launch: Launch) -> ! {
    // SAFETY: the call only reads the auxiliary vector.
    let libraries = unsafe { libc::getauxval(libc::AT_BASE) };
    if libraries < GUEST_PAGES.end.addr().0 + ROOM_FOR_THE_RUNTIME {
        if launch.resumed {
            fail(format_args!(
                "the legacy address-space layout leaves no room for the program; set vm.legacy_va_layout to 0"
            ));
        }
        // A large `ulimit -s` has pushed the libraries down. The limit is lower by now.
        hand_over(launch);
    }
    trap::probe().unwrap_or_else(|cause| fail(format_args!("{cause}")));
    Frames::probe().unwrap_or_else(|cause| fail(format_args!("{cause}")));

    let Launch { settings, program, inherited, stats_file, errors, earlier, soft_limits, .. } = launch;
    let window = Window::choose(&settings);
    let lift =
        |file: Option<File>| file.map(|file| window.lift(file).unwrap_or_else(|error| fail(format_args!("{error}"))));
    let (stats_file, errors) = (lift(stats_file), lift(errors));
    let job = Job::install(errors, stats_file, earlier);
    let builder = start_nodes(job, &settings, &window, &program);
    join::connect(ORIGIN, builder, settings.clone(), std::process::id() as i32, window.lowest);
    start_service_threads(&settings);
    while NODES_READY.load(SeqCst) < settings.topology.nodes {
        node().endpoint.wait(&NODE_BECAME_READY, None);
    }
    window.close();
    run_program(program, &inherited, soft_limits)
}

fn start_nodes(job: &Job, settings: &Settings, window: &Window, program: &Program) -> Builder {
    let mut options = Options {
        ring_bytes: RING_BYTES,
        lowest_descriptor: window.lowest,
        rdma: settings.rdma.clone(),
        ..Options::default()
    };
    scheduling::tune_polling(settings.topology, &mut options);
    let nodes = settings.topology.nodes;
    let mut mesh =
        LocalMesh::new(nodes, settings.transport, options).unwrap_or_else(|error| fail(format_args!("{error}")));
    if nodes > 1 {
        let pid = std::process::id() as i32;
        let serve = |id, builder| join::serve(id, builder, settings.clone(), pid);
        let started = Keeper::start(mesh, nodes, window, &[program.file.as_raw_fd()], serve);
        let (keeper, rest) =
            started.unwrap_or_else(|error| fail(format_args!("cannot start the nodes ({error}); raise `ulimit -u`")));
        job.keeper.get_or_init(|| keeper);
        mesh = rest;
    }
    let mut builder = mesh.into_builder(ORIGIN);
    builder.serve::<ReadClocks>(Mode::Inline, |_, _, responder| reached(responder.reply(&join::read_clocks())));
    builder.on::<Failed>(Mode::Inline, |_, incoming| ending::fail_soon(format_args!("{}", incoming.message.0)));
    builder.on::<Ready>(Mode::Inline, |_, _| {
        NODES_READY.fetch_add(1, SeqCst);
        NODE_BECAME_READY.notify();
    });
    builder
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
    keeper::set_name(&CString::new(name).expect("it is part of a C string"));

    let settings = &node().settings;
    let (image, context) = loader::load(program, &inherited.environment, || soft_limits.give_back())
        .unwrap_or_else(|error| refuse(&error));
    Process::install(ThreadTable::new(Placer::new(settings.placement, settings.topology)), actions, image);
    if let Some(mover) = crate::placement::mover() {
        spawn("dexrun-placer", mover);
    }
    shadow::run_main_thread(cpu, context, inherited.mask, inherited.affinity)
}

/// `execve`, past its point of no return: ends the nodes, and starts over with another program.
pub fn replace_program(program: Program, inherited: Inherited) -> ! {
    let (job, earlier) = ending::wind_down();
    let soft_limits = SoftLimits::borrow();
    scheduling::unpin();
    // SAFETY: this is the last use of either descriptor in this program.
    let take = |file: &Option<File>| {
        file.as_ref().map(|file| unsafe { std::os::fd::FromRawFd::from_raw_fd(file.as_raw_fd()) })
    };
    let (stats_file, errors, settings) = (take(&job.stats_file), take(&job.errors), node().settings.clone());
    hand_over(Launch { settings, program, inherited, stats_file, errors, earlier, resumed: false, soft_limits })
}

fn hand_over(launch: Launch) -> ! {
    let Err(error) = launch.hand_over();
    ending::say(format_args!("cannot start itself again through /proc/self/exe: {error}"));
    ending::abandon()
}
