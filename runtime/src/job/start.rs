//! The origin's start, from a launch to the program's first instruction.

use std::fs::File;
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd, RawFd};

use dex_checkpoint::undo::Stamps;
use dex_dsm::Frames;
use dex_lifecycle::Role;

use super::assembly::follow_broker;
use super::birth::Birth;
use super::family::{self, Family};
use super::forking;
use super::inside::follow_porter;
use super::joining::start_alone;
use super::launch::{Beginning, Launch};
use super::nodes::{Started, start_nodes};
use super::recovery::{Checkpoints, resumed};
use super::state::{Fixed, Job};
use super::upkeep::start_upkeep;
use crate::arch::probe_traps;
use crate::checkpoint::{Plan, Revival, start_deputy, start_saving};
use crate::cluster::check_address_space;
use crate::host::{
    SharedPages, SigSet, check_layout, complain, default_cap, fail, inherit_usable_cpus, on_failure, set_error_stream,
    set_failure_flag, tune_malloc,
};
use crate::inspect;
use crate::node::GuestIdentity;
use crate::origin::{Binding, DescriptorTable, DescriptorWindow, JobHandles, UndoAccess, UndoLink, start_placer};
use crate::syscall::SYSTEM_CALLS;
use crate::thread::run_threads;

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
        role,
        mut inherited,
        stats_file,
        errors,
        earlier,
        soft_limits,
        usable_cpus,
        ..
    } = launch;
    inherit_usable_cpus(usable_cpus);
    let has_family = matches!(role, Role::Parent | Role::SpreadChild);
    let is_founder = family.is_empty() && !role.is_child();
    if role.is_child() {
        share_failure_flag(&family, undo.as_ref());
    }
    let is_first_program = earlier.is_empty() && is_founder;
    if is_founder {
        probe_traps().and(check_address_space()).unwrap_or_else(|cause| fail(format_args!("{cause}")));
        Frames::probe().unwrap_or_else(|cause| fail(format_args!("{cause}")));
    }
    if !role.is_child() {
        settings.claim_local_cores();
    }
    tune_malloc();
    let needed = settings.descriptors_needed() + plan.iter().flat_map(Plan::descriptors).count() as RawFd;
    let (for_status, for_executable, for_unpaged_memory) = (1, 1, if role.is_child() { 2 } else { 0 });
    let for_undo = if plan.is_some() || undo.is_some() { UndoLink::DESCRIPTORS } else { 0 };
    let needed = needed
        + for_status
        + for_executable
        + for_unpaged_memory
        + for_undo
        + if has_family { family::DESCRIPTORS } else { 0 };
    settings.set_close_on_exec(true);
    let forked_executable = if let Beginning::Fork(child) = &beginning { child.executable.as_ref() } else { None };
    let window = match &beginning {
        Beginning::Fork(_) | Beginning::Member(_) => {
            let own =
                family.iter().chain(&errors).chain(forked_executable).chain(undo.iter().flat_map(UndoAccess::files));
            let own = own.map(File::as_raw_fd).chain(settings.container_descriptors());
            DescriptorWindow::beside_all(needed, &Vec::from_iter(own))
        }
        _ if role.is_child() => DescriptorWindow::for_child(needed),
        _ => DescriptorWindow::with_room_for(needed),
    };
    let lift = |file: File| window.lift(file).unwrap_or_else(|error| fail(format_args!("{error}")));
    let is_confined = role == Role::ConfinedChild;
    let errors = if is_confined { undo.as_ref().and_then(|undo| undo.control_socket.try_clone().ok()) } else { errors };
    set_error_stream(errors.map(lift));
    let (stats_file, so_far) = (stats_file.map(|file| &*Box::leak(Box::new(lift(file)))), earlier.clone());
    on_failure(move |failure| {
        complain(failure);
        so_far.write_to(stats_file);
    });
    settings.tracing.create_file_for_child();
    settings.tracing.relocate(|file| file.map(lift));
    let plan = plan.and_then(|plan| plan.map_files(|file| Ok(lift(file))).ok());
    let program_file = if let Beginning::Program(program) = &beginning { Some(program.file.as_raw_fd()) } else { None };
    let executable = match &mut beginning {
        Beginning::Program(program) => program.file.try_clone().ok(),
        Beginning::Fork(child) => child.executable.take(),
        // It holds the place until the files have been set back.
        Beginning::Checkpoint | Beginning::Member(_) => File::open("/").ok(),
    };
    let executable = executable.map(|file| lift(file).into_raw_fd());
    let porter = settings.porter();
    let known_as = porter.map_or(std::process::id() as i32, |porter| porter.pid);
    let askers = (!is_confined).then(inspect::open_socket).flatten().map(|socket| OwnedFd::from(lift(socket.into())));
    if let Some(socket) = askers.as_ref().filter(|_| !role.is_child()) {
        inspect::listen(socket, known_as);
    }
    let own_files = program_file.into_iter().chain(executable).chain(askers.iter().map(OwnedFd::as_raw_fd));
    let mut unwanted: Vec<_> = own_files.chain(plan.iter().flat_map(Plan::descriptors)).collect();
    unwanted.extend(settings.container_descriptors());
    let new_board = plan.as_ref().filter(|_| undo.is_none()).map(Plan::make_board).transpose();
    let new_board = new_board.unwrap_or_else(|error| fail(format_args!("cannot make shared memory: {error}")));
    let board = new_board.as_ref().or(undo.as_ref().map(|undo| &undo.board));
    let checkpoints = plan.zip(board).map(|(plan, board)| Checkpoints::open(plan, board, &mut settings));
    let triggers = checkpoints.as_ref().map_or(SigSet(0), |it| it.plan.schedule.triggers.signals());
    // Across an exec, signals stay pending for the new program.
    let interrupts =
        if is_first_program { SigSet::INTERRUPTS.without(inherited.mask).without(triggers) } else { SigSet(0) };
    let resumed_from = checkpoints.as_ref().filter(|_| matches!(beginning, Beginning::Checkpoint));
    let mut resumption = resumed_from.map(|it| it.check(&mut settings, interrupts));
    let start_recorder = |(it, board): (&Checkpoints, _)| it.start_recorder(board, resumption.as_ref(), &window);
    let undo = undo.or_else(|| checkpoints.as_ref().zip(new_board).map(start_recorder));
    let undo = undo.map(|access| {
        let connected = access.map_files(|file| Ok(lift(file))).and_then(|access| UndoLink::connect(access, &window));
        connected.unwrap_or_else(|error| fail(format_args!("cannot reach the undo log: {error}")))
    });
    unwanted.extend(undo.iter().flat_map(|undo| undo.descriptors()));
    if let Some(resumption) = &mut resumption {
        let come_back = |newcomer| _ = forking::come_back(newcomer, soft_limits, inherited.state.mapping_limits);
        let kept = forking::without_porter(settings.clone()).container_descriptors();
        let cap = settings.node_memory.unwrap_or_else(|| default_cap(1, 1));
        unwanted.extend(resumed(resumed_from.map(|it| it.plan), resumption.fork_children(kept, cap, come_back)));
    } else if let Some(aliases) = undo.map(|undo| undo.board.aliases()).filter(|it| role.is_child() && !it.is_empty()) {
        let machine = settings.checkpoints.resumed.map_or(settings.topology, |identity| identity.machine);
        settings.checkpoints.resumed = Some(GuestIdentity { pid: aliases.guest(std::process::id() as i32), machine });
    }
    let (family, supervisor) = match is_founder {
        _ if !has_family => None,
        true => Some(Family::found(&settings, &window, &unwanted)),
        false => Some(Family::rejoin(family.into_iter().map(lift).collect())),
    }
    .unzip();
    family.as_ref().inspect(|family| family.process_table.enter());
    let shared_pages = (has_family && settings.node_memory.is_some()).then(|| SharedPages::open(lift)).flatten();
    let job = Job::begin(Fixed {
        role,
        requested: settings.clone(),
        checkpoints: checkpoints.as_ref().map(|it| (it.plan, it.checkpointing)),
        resumed_with: resumption.as_ref().map(|_| inherited.state.mapping_limits),
        undo,
        family,
        stats_file,
        earlier,
    });

    let (family, in_the_way) = (job.fixed.family.as_ref(), window.inherited.clone());
    if let Some(supervisor) = supervisor.flatten() {
        follow_broker(
            job,
            supervisor,
            (is_founder && settings.cluster.is_some()).then_some((&mut settings, interrupts)),
        );
    }
    let Started { node, descriptors, .. } = if role != Role::Program {
        let forked_memory = if let Beginning::Fork(child) = &mut beginning { Some(&child.forked_memory) } else { None };
        start_alone(job, settings, window, forked_memory, is_founder)
    } else {
        start_nodes(job, settings, window, &unwanted, interrupts)
    };
    // Only now, so that the nodes do not inherit it.
    match (family, undo) {
        (Some(family), _) => set_failure_flag(&family.process_table.has_ended_a_child),
        (None, Some(undo)) => set_failure_flag(&undo.header().has_ended_a_child),
        (None, None) => {}
    }
    if let Some(porter) = porter {
        follow_porter(job, porter);
    }
    if is_first_program {
        inherited.binding = Binding::anywhere(node.topology);
    }
    let handles = JobHandles { undo, process_table: family.map(|family| family.process_table), role, executable };
    let cpu_timers = inherited.state.cpu_timers;
    let triggers = undo.map_or(SigSet(0), |undo| undo.board.triggers().signals());
    let birth = Birth { job, descriptors, inherited, soft_limits, handles, triggers };
    let revive = |birth: Birth, revival: Revival, supply: Box<dyn FnOnce(&DescriptorTable) -> _ + '_>| {
        let (newborn, supply) = birth.of_checkpoint(&revival, supply);
        (newborn, Some((revival, supply)))
    };
    let ((cpu, process, threads), revived) = match (beginning, resumption.zip(undo)) {
        (Beginning::Program(program), _) => (birth.of_program(program, is_first_program), None),
        (Beginning::Fork(child), _) => (birth.of_fork(*child), None),
        (Beginning::Member(it), _) => revive(birth, it.revival.clone(), Box::new(|own| it.supply(own))),
        (Beginning::Checkpoint, resumption) => {
            let (it, undo) = resumption.expect("it has a plan");
            let (revival, greet) = (it.revival.clone(), |child: &_| forking::greet(job, child));
            revive(birth, revival, Box::new(|own| it.supply((own, undo), &in_the_way, greet)))
        }
    };
    job.lifecycle.lock().handle_start();
    run_threads(process, SYSTEM_CALLS, cpu, threads, || {
        let is_new = is_first_program && revived.is_none();
        match checkpoints {
            Some(it) => start_saving(process, (it.plan, it.checkpointing), it.store, is_new),
            None => start_deputy(process),
        }
        let serve_status = move || {
            let Some(socket) = askers else { return };
            if role.is_child() {
                inspect::listen(&socket, known_as);
            }
            inspect::serve(process, socket.into());
        };
        let grow_up = move || {
            job.start_helpers();
            start_placer(process);
            job.start_watching_usage();
        };
        match family {
            Some(family) => start_upkeep(job, family, shared_pages, serve_status, grow_up),
            None if is_confined => {}
            None => {
                serve_status();
                grow_up();
            }
        }
        if let Some((revival, supply)) = revived {
            resumed(job.fixed.checkpoints.map(|(plan, _)| plan), revival.finish(process, supply));
        }
        process.start_cpu_timers(cpu_timers);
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
