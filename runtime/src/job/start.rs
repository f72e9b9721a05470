//! The origin's start, from a launch to the program's first instruction.

use std::fs::File;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use dex_checkpoint::undo::Stamps;
use dex_comm::{Builder, Endpoint, Event, LocalMesh, Mode};
use dex_dsm::{Frames, Memory, ORIGIN};

use super::birth::Birth;
use super::ending::Job;
use super::family::{self, Family, start_alone, start_upkeep};
use super::join::{self, Identity};
use super::launch::{Beginning, Launch};
use super::messages::{Failed, ReadClocks, Ready};
use super::recovery::{Checkpoints, resumed};
use super::{assembly, clocks, dump};
use crate::arch::probe_traps;
use crate::checkpoint::{Plan, start_saving};
use crate::cluster::{Children, PeerWatch, Settings, Supervisor, fallback_line};
use crate::host::{
    SigSet, check_layout, check_overcommit, fail, keep_malloc_from_opening_files, say, schedule_as_urgent,
    set_failure_flag, spawn,
};
use crate::inspect;
use crate::node::{Node, sent};
use crate::origin::{
    Binding, DescriptorTable, DescriptorWindow, JobHandles, Process, UndoAccess, UndoLink, start_placer,
};
use crate::syscall::SYSTEM_CALLS;
use crate::thread::run_threads;

/// What a user sends who no longer wants to wait.
pub(super) const INTERRUPTS: SigSet = SigSet::of(&[libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGHUP]);

/// A job whose nodes are all ready.
pub(super) struct Started {
    pub node: &'static Node,
    /// Of each node, if they are on several hosts.
    pub addresses: Vec<SocketAddr>,
    pub descriptors: DescriptorTable,
}

pub(super) fn start(launch: Launch) -> ! {
    if let Err(cause) = check_layout() {
        if launch.was_handed_over {
            fail(format_args!("{cause}"));
        }
        // The stack limit is lower by now.
        launch.hand_over();
    }
    let Launch {
        mut settings,
        mut beginning,
        plan,
        family,
        undo,
        is_child,
        mut inherited,
        stats_file,
        errors,
        earlier,
        soft_limits,
        ..
    } = launch;
    let (has_family, is_founder) = (settings.children == Children::Spread, family.is_empty() && !is_child);
    if is_child {
        share_failure_flag(&family, undo.as_ref());
    }
    let is_first_program = earlier.is_empty() && is_founder;
    if is_founder {
        probe_traps().and(check_overcommit()).unwrap_or_else(|cause| fail(format_args!("{cause}")));
        Frames::probe().unwrap_or_else(|cause| fail(format_args!("{cause}")));
    }
    keep_malloc_from_opening_files();
    let needed = settings.descriptors_needed() + plan.iter().flat_map(Plan::descriptors).count() as RawFd;
    let (for_status, for_executable) = (1, 1);
    let for_undo = if plan.is_some() || undo.is_some() { UndoLink::DESCRIPTORS } else { 0 };
    let needed = needed + for_status + for_executable + for_undo + if has_family { family::DESCRIPTORS } else { 0 };
    settings.tracing.set_close_on_exec(true);
    let window = match &beginning {
        Beginning::Fork(child) => {
            let own =
                family.iter().chain(&errors).chain(&child.executable).chain(undo.iter().flat_map(UndoAccess::files));
            DescriptorWindow::beside_all(needed, &Vec::from_iter(own.map(File::as_raw_fd)))
        }
        _ => DescriptorWindow::with_room_for(needed),
    };
    let lift = |file: File| window.lift(file).unwrap_or_else(|error| fail(format_args!("{error}")));
    let is_confined = is_child && !has_family;
    let errors = if is_confined { undo.as_ref().and_then(|undo| undo.control_socket.try_clone().ok()) } else { errors };
    let job = Job::begin(errors.map(lift), stats_file.map(lift), earlier, is_child);
    settings.tracing.create_file_for_child();
    settings.tracing.relocate(|file| file.map(lift));
    let plan = plan.and_then(|plan| plan.map_files(|file| Ok(lift(file))).ok());
    let program_file = if let Beginning::Program(program) = &beginning { Some(program.file.as_raw_fd()) } else { None };
    let executable = match &mut beginning {
        Beginning::Program(program) => program.file.try_clone().ok(),
        Beginning::Fork(child) => child.executable.take(),
        // It holds the place until the files have been set back.
        Beginning::Checkpoint => File::open("/").ok(),
    };
    let executable = executable.map(|file| lift(file).into_raw_fd());
    let askers = (!is_confined).then(inspect::listen).flatten().map(|listener| lift(OwnedFd::from(listener).into()));
    let own_files = program_file.into_iter().chain(executable).chain(askers.iter().map(File::as_raw_fd));
    let mut unwanted: Vec<_> = own_files.chain(plan.iter().flat_map(Plan::descriptors)).collect();
    let checkpoints = plan.map(|plan| Checkpoints::open(job, plan, &mut settings));
    let triggers = checkpoints.as_ref().map_or(SigSet(0), |it| it.plan.schedule.triggers.signals());
    // Across an exec, signals stay pending for the new program.
    let interrupts = if is_first_program { INTERRUPTS.without(inherited.mask).without(triggers) } else { SigSet(0) };
    let resumed_from = checkpoints.as_ref().filter(|_| matches!(beginning, Beginning::Checkpoint));
    let resumption = resumed_from.map(|it| it.check(&mut settings, interrupts));
    let undo = undo.or_else(|| checkpoints.as_ref().map(|it| it.start_recorder(resumption.as_ref(), &window)));
    let undo = undo.map(|access| {
        let connected = access.map_files(|file| Ok(lift(file))).and_then(|access| UndoLink::connect(access, &window));
        *job.undo
            .get_or_init(|| connected.unwrap_or_else(|error| fail(format_args!("cannot reach the undo log: {error}"))))
    });
    unwanted.extend(undo.iter().flat_map(|undo| undo.descriptors()));
    if resumption.is_some() {
        job.resumed_with.get_or_init(|| inherited.mapping_limits);
    }

    let in_the_way = window.inherited.clone();
    if has_family {
        job.family.get_or_init(|| match is_founder {
            true => Family::found(job, &mut settings, &window, &unwanted, interrupts),
            false => Family::rejoin(job, family.into_iter().map(lift).collect()),
        });
    }
    let Started { node, descriptors, .. } = if has_family || is_child {
        let forked_memory = if let Beginning::Fork(child) = &mut beginning { Some(&child.forked_memory) } else { None };
        start_alone(job, settings, window, forked_memory, is_founder)
    } else {
        start_nodes(job, settings, window, &unwanted, interrupts)
    };
    // Only now, so that the nodes do not inherit it.
    match (job.family.get(), undo) {
        (Some(family), _) => set_failure_flag(&family.process_table.has_ended_a_child),
        (None, Some(undo)) => set_failure_flag(&undo.header().has_ended_a_child),
        (None, None) => {}
    }
    if is_first_program {
        inherited.binding = Binding::anywhere(node.topology);
    }
    let handles = JobHandles {
        checkpointing: checkpoints.as_ref().map(|it| it.checkpointing),
        undo,
        process_table: job.family.get().map(|family| family.process_table),
        is_child,
        executable,
    };
    let birth = Birth { job, descriptors, inherited, soft_limits, handles, triggers };
    let (cpu, process, threads) = match (beginning, &resumption) {
        (Beginning::Program(program), _) => birth.of_program(program),
        (Beginning::Fork(child), _) => birth.of_fork(*child),
        (Beginning::Checkpoint, resumption) => {
            birth.of_checkpoint(resumption.as_ref().expect("it has a plan"), &in_the_way)
        }
    };
    job.started.get_or_init(std::time::Instant::now);
    let last_step = resumption.map(|resumption| resumption.last_step());
    run_threads(process, SYSTEM_CALLS, cpu, threads, || {
        let is_new = is_first_program && last_step.is_none();
        checkpoints.into_iter().for_each(|it| start_saving(process, it.plan, it.store, is_new));
        let grow_up = move || {
            job.start_helpers();
            askers.into_iter().for_each(|listener| inspect::serve(process, OwnedFd::from(listener).into()));
            start_placer(process);
        };
        match job.family.get() {
            Some(family) => start_upkeep(job, family, grow_up),
            None if is_confined => {}
            None => grow_up(),
        }
        last_step.into_iter().for_each(|step| resumed(job, step(process)));
        process.enforce_cpu_limit();
    })
}

/// A child may fail long before it has joined its family or reached the recorder.
fn share_failure_flag(family: &[File], undo: Option<&UndoAccess>) {
    let stamps = || Stamps::map(&undo?.stamps).ok().map(|stamps| &*Box::leak(Box::new(stamps)));
    match Family::process_table_among(family) {
        Some(process_table) => set_failure_flag(&process_table.has_ended_a_child),
        None => _ = stamps().inspect(|stamps| set_failure_flag(&stamps.header().has_ended_a_child)),
    }
}

/// The supervisor closes `unwanted`, and `interrupts` may end the wait for other hosts.
pub(super) fn start_nodes(
    job: &'static Job,
    mut settings: Settings,
    window: DescriptorWindow,
    unwanted: &[RawFd],
    interrupts: SigSet,
) -> Started {
    let (builder, addresses) = match settings.cluster {
        Some(_) => assembly::assemble(job, &mut settings, &window, unwanted, interrupts),
        None => (start_local_nodes(job, &settings, &window, unwanted), Vec::new()),
    };
    let settings = job.settings.set(settings);
    let identity = Identity { id: ORIGIN, pid: std::process::id() as i32, lowest_descriptor: window.lowest };
    let memory = join::reserve_memory(&identity, settings, settings.topology.nodes, None, None);
    let (endpoint, watch, readiness) = connect_origin(job, builder, memory);
    memory.attach(endpoint);
    let node = join::make_node(&identity, settings, memory, job.node);
    watch.start(node, settings);
    job.start_helpers();
    start_timer(node);
    readiness.wait(node.endpoint);
    Started { node, addresses, descriptors: window.close(memory) }
}

/// The nodes that can take pages and threads.
#[derive(Default)]
pub(super) struct Readiness(AtomicUsize, Event);

impl Readiness {
    pub fn wait(&self, endpoint: &Endpoint) {
        while self.0.load(SeqCst) + 1 < endpoint.nodes() {
            endpoint.wait(&self.1, None);
        }
    }
}

pub(super) fn connect_origin(
    job: &'static Job,
    mut builder: Builder,
    memory: &'static Memory,
) -> (Endpoint, &'static PeerWatch, &'static Readiness) {
    let (settings, readiness): (_, &Readiness) = (job.settings.expect(), Box::leak(Box::default()));
    builder.on::<Ready>(Mode::Inline, |_, _| {
        readiness.0.fetch_add(1, SeqCst);
        readiness.1.notify();
    });
    builder.serve::<ReadClocks>(Mode::Inline, |_, _, responder| sent(responder.reply(&clocks::read())));
    builder.on::<Failed>(Mode::Inline, |_, incoming| {
        // Nodes that have been left are ended one by one, and the last may see the first go.
        if !memory.link().has_left() {
            job.fail_soon(incoming.message.0);
        }
    });
    job.reports.register(&mut builder);
    Process::register_handlers(&mut builder, job.process);
    dump::register(&mut builder, job.node, Some(job.process));
    let (endpoint, watch) = join::connect(builder, settings, memory, job.node, |peer, cause| {
        job.reports.note_lost(peer);
        job.fail_soon(cause);
    });
    if let Some((culprit, cause)) = endpoint.fallback_cause().filter(|_| !job.is_child) {
        say(format_args!("{}", fallback_line(&settings.describe(culprit), cause)));
    }
    (endpoint, watch, readiness)
}

pub(super) fn start_timer(node: &'static Node) {
    if node.topology.nodes > 1 {
        spawn("dexrun-timer", || {
            schedule_as_urgent();
            node.memory.run_timer()
        });
    }
}

fn start_local_nodes(job: &Job, settings: &Settings, window: &DescriptorWindow, unwanted: &[RawFd]) -> Builder {
    let (nodes, options) = (settings.topology.nodes, join::mesh_options(settings, ORIGIN, window.lowest));
    let mut mesh = LocalMesh::new(nodes, settings.network.transport, options)
        .unwrap_or_else(|error| fail(format_args!("{error}")));
    if nodes > 1 {
        let pid = std::process::id() as i32;
        let serve = |id, builder| join::run_node(id, builder, settings.clone(), pid);
        let started = Supervisor::start(mesh, nodes, window, unwanted, serve);
        let (supervisor, rest) =
            started.unwrap_or_else(|error| fail(format_args!("cannot start the nodes ({error}); raise `ulimit -u`")));
        job.supervisor.get_or_init(|| supervisor);
        mesh = rest;
    }
    mesh.into_builder(ORIGIN)
}
