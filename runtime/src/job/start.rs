//! The origin's start, from a launch to the program's first instruction.

use std::ffi::CString;
use std::fs::File;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use dex_comm::{Builder, Event, LocalMesh, Mode};
use dex_dsm::{Frames, ORIGIN, host_clock};
use dex_migrate::{MigrationReason, Placement, ThreadState, Tid};

use super::ending::Job;
use super::join::{self, Identity};
use super::launch::Launch;
use super::messages::{Failed, ReadClocks, Ready};
use super::recovery::{Checkpoints, resumed};
use super::{assembly, clocks, dump, verdict};
use crate::arch::{Cpu, HostBlock, probe_traps};
use crate::checkpoint::{Plan, Resumption, start_saving};
use crate::cluster::{Settings, Supervisor, fallback_line};
use crate::host::{
    SigSet, SoftLimits, check_layout, check_overcommit, fail, keep_malloc_from_opening_files, say, schedule_as_urgent,
    set_host_mask, spawn, warn_once,
};
use crate::node::{Node, sent};
use crate::origin::{
    Actions, Allocator, Binding, DescriptorTable, DescriptorWindow, Image, Inherited, MemoryLimits, Process, Program,
    StoppedThread, load_program, start_placer,
};
use crate::syscall::SYSTEM_CALLS;
use crate::thread::run_threads;
use crate::tracing::Collector;

/// What a user sends who no longer wants to wait.
pub(super) const INTERRUPTS: SigSet = SigSet::of(&[libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGHUP]);

/// A job whose nodes are all ready.
pub(super) struct Started {
    pub node: &'static Node,
    /// Of each node, if they are on several hosts.
    pub addresses: Vec<SocketAddr>,
    descriptors: DescriptorTable,
}

pub(super) fn start(launch: Launch) -> ! {
    if let Err(cause) = check_layout() {
        if launch.was_handed_over {
            fail(format_args!("{cause}"));
        }
        // The stack limit is lower by now.
        launch.hand_over();
    }
    probe_traps().and(check_overcommit()).unwrap_or_else(|cause| fail(format_args!("{cause}")));
    Frames::probe().unwrap_or_else(|cause| fail(format_args!("{cause}")));

    let Launch { mut settings, program, plan, mut inherited, stats_file, errors, earlier, soft_limits, .. } = launch;
    let is_first_program = earlier.is_empty();
    settings.tracing.set_close_on_exec(true);
    keep_malloc_from_opening_files();
    let for_checkpoints = plan.iter().flat_map(Plan::descriptors).count() as RawFd;
    let window = DescriptorWindow::with_room_for(settings.descriptors_needed() + for_checkpoints);
    let lift =
        |file: Option<File>| file.map(|file| window.lift(file).unwrap_or_else(|error| fail(format_args!("{error}"))));
    let (stats_file, errors) = (lift(stats_file), lift(errors));
    settings.tracing.relocate(lift);
    let job = Job::begin(errors, stats_file, earlier);
    let plan =
        plan.map(|plan| plan.map_files(|file| window.lift(file)).unwrap_or_else(|error| fail(format_args!("{error}"))));
    let program_file = program.iter().map(|program| program.file.as_raw_fd());
    let unwanted: Vec<_> = program_file.chain(plan.iter().flat_map(Plan::descriptors)).collect();
    let checkpoints = plan.map(|plan| Checkpoints::open(job, plan, &mut settings));
    let triggers = checkpoints.as_ref().map_or(SigSet(0), |it| it.plan.schedule.triggers.signals());
    // Across an exec, signals stay pending for the new program.
    let interrupts = if is_first_program { INTERRUPTS.without(inherited.mask).without(triggers) } else { SigSet(0) };
    let resumption = checkpoints.as_ref().filter(|_| program.is_none()).map(|it| it.check(&mut settings, interrupts));

    let in_the_way = window.inherited.clone();
    let Started { node, descriptors, .. } = start_nodes(job, settings, window, &unwanted, interrupts);
    if is_first_program {
        inherited.binding = Binding::anywhere(node.topology);
    }
    let name = match (&program, &resumption) {
        (Some(program), _) => program.name.clone(),
        (_, resumption) => resumption.as_ref().map(Resumption::program_name).unwrap_or_default(),
    };
    if let Some(collector) = Collector::start(node, &job.settings.expect().tracing, &name) {
        job.collector.get_or_init(|| collector);
    }

    let mut cpu = Cpu::new(HostBlock::new()).unwrap_or_else(|error| fail(format_args!("cannot map a stack: {error}")));
    cpu.occupy();
    // After the first threads, because libc takes two signals for itself when it starts one.
    let actions = Actions::install(inherited.ignored, triggers);
    set_host_mask(SigSet::ORDINARY);
    let limits = MemoryLimits::new(node.memory, job.settings.node_memory.is_some(), inherited.mapping_limits);
    let checkpointing = checkpoints.as_ref().map(|it| it.checkpointing);
    let make_process = |descriptors, limits, image| {
        job.process.set(Process::new(node, job, descriptors, limits, actions, image, checkpointing))
    };
    let (process, threads) = match (program, &resumption) {
        (Some(program), _) => {
            let (image, thread) = load(job, program, &inherited, &descriptors, soft_limits);
            let process = make_process(descriptors, limits, image);
            *process.unclocked_cpu.lock() = inherited.unclocked_cpu;
            (process, vec![(thread, MigrationReason::Placed)])
        }
        (None, resumption) => {
            let resumption = resumption.as_ref().expect("a launch has a program or a checkpoint");
            let image = resumed(job, resumption.load(node, &descriptors, &limits, &in_the_way));
            resumption.announce(node.topology.nodes);
            soft_limits.give_back();
            let process = make_process(descriptors, limits, image);
            (process, resumed(job, resumption.restore_process(process)))
        }
    };
    job.started.get_or_init(std::time::Instant::now);
    job.thread_limit.get_or_init(|| verdict::thread_limit(&inherited.environment, node.topology.cpus()));
    crate::inspect::serve(process);
    let last_step = resumption.map(|resumption| resumption.last_step());
    run_threads(process, SYSTEM_CALLS, cpu, threads, || {
        let is_new = is_first_program && last_step.is_none();
        checkpoints.into_iter().for_each(|it| start_saving(process, it.plan, it.store, is_new));
        start_placer(process);
        last_step.into_iter().for_each(|step| resumed(job, step(process)));
        process.enforce_cpu_limit();
    })
}

/// The supervisor closes `unwanted`, and `interrupts` may end the wait for other hosts.
pub(super) fn start_nodes(
    job: &'static Job,
    mut settings: Settings,
    window: DescriptorWindow,
    unwanted: &[RawFd],
    interrupts: SigSet,
) -> Started {
    let (mut builder, addresses) = match settings.cluster {
        Some(_) => assembly::assemble(job, &mut settings, &window, unwanted, interrupts),
        None => (start_local_nodes(job, &settings, &window, unwanted), Vec::new()),
    };
    let (settings, process) = (job.settings.set(settings), job.process);
    let (ready_nodes, node_became_ready): &(AtomicUsize, Event) = Box::leak(Box::new((1.into(), Event::new())));
    builder.on::<Ready>(Mode::Inline, |_, _| {
        ready_nodes.fetch_add(1, SeqCst);
        node_became_ready.notify();
    });
    builder.serve::<ReadClocks>(Mode::Inline, |_, _, responder| sent(responder.reply(&clocks::read())));
    builder.on::<Failed>(Mode::Inline, |_, incoming| job.fail_soon(incoming.message.0));
    job.reports.register(&mut builder);
    Process::register_handlers(&mut builder, process);
    dump::register(&mut builder, job.node, Some(process));
    let identity = Identity { id: ORIGIN, pid: std::process::id() as i32, lowest_descriptor: window.lowest };
    let node = join::connect(identity, builder, settings, job.node, |peer, cause| {
        job.reports.note_lost(peer);
        job.fail_soon(cause);
    });
    if let Some((culprit, cause)) = node.endpoint.fallback_cause() {
        say(format_args!("{}", fallback_line(&settings.describe(culprit), cause)));
    }
    if node.topology.nodes > 1 {
        spawn("dexrun-timer", || {
            schedule_as_urgent();
            node.memory.run_timer()
        });
    }
    while ready_nodes.load(SeqCst) < node.topology.nodes {
        node.endpoint.wait(node_became_ready, None);
    }
    Started { node, addresses, descriptors: window.close(node.memory) }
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

fn load(
    job: &Job,
    program: Program,
    inherited: &Inherited,
    descriptors: &DescriptorTable,
    soft_limits: SoftLimits,
) -> (Image, StoppedThread) {
    if program.is_privileged() {
        warn_once(format!("{:?} is set-user-ID or set-group-ID, but runs with your own rights", program.name));
    }
    let name = program.name.as_bytes().rsplit(|byte| *byte == b'/').next().unwrap_or_default();
    let name = CString::new(name).expect("it is part of a C string");
    // Ours reserves more addresses than glibc's does.
    let allocator = if inherited.mapping_limits.are_lifted() { job.settings.allocator } else { Allocator::System };
    let (image, context) =
        load_program(program, &inherited.environment, allocator, job.node.memory, descriptors, || {
            soft_limits.give_back()
        })
        .unwrap_or_else(|error| job.refuse(&error));
    let cpu_time = Duration::from_nanos(host_clock(libc::CLOCK_THREAD_CPUTIME_ID).unwrap_or(0) as u64);
    let state = ThreadState { cpu_time, ..ThreadState::new(Tid(job.node.pid), Placement::UNDECIDED) };
    (
        image,
        StoppedThread { state, context, name, binding: inherited.binding, mask: inherited.mask, pending: Vec::new() },
    )
}
