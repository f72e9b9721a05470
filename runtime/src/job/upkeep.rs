//! The thread that keeps a process in touch with its family: it reports, shares the nodes' memory, and obeys the job's end.
//! It dozes while the process sleeps.

use std::os::fd::AsRawFd;
use std::time::Instant;

use dex_migrate::Policy;

use super::family::Family;
use super::memory_sharing::MemorySharing;
use super::state::Job;
use crate::durations::{
    CAPPED_UPKEEP_PAUSE, LEAVING_TIMEOUT, SHORT_CHILD_LIFE, SMALL_CHILD_CPU_TIME, UPKEEP_PAUSE, USAGE_INTERVAL,
};
use crate::host::{
    Dozer, SharedPages, abandon, error_stream, fail, halt_if_closing, own_cpu_usage, poll_at_most, schedule_as_urgent,
    spawn,
};
use crate::origin::Process;

/// `serve_status` starts the thread that a short process does without, and `grow_up` those that an idle one does.
pub fn start_upkeep(
    job: &'static Job,
    family: &'static Family,
    shared_pages: Option<SharedPages>,
    serve_status: impl FnOnce() + Send + 'static,
    grow_up: impl FnOnce() + Send + 'static,
) {
    let (process, table): (&Process, _) = (&job.process, family.process_table);
    let is_capped = job.settings.node_memory.is_some();
    let may_stay_small = job.fixed.role.is_child() && !is_capped;
    // A forked child has mappings that may have been recalled while it was being born.
    let heed = move |seen| {
        let heeded = process.heed_recalls(table, seen);
        heeded.unwrap_or_else(|failure| fail(format_args!("cannot anchor a shared mapping: {failure:?}")))
    };
    let is_small = move || {
        may_stay_small
            && process.node.placement.policy != Policy::Chaos
            && process.node.endpoint.nodes() == 1
            && own_cpu_usage().total < SMALL_CHILD_CPU_TIME
    };
    let mut last_recall = heed(0);
    spawn("dexrun-family", move || {
        if may_stay_small {
            std::thread::sleep(SHORT_CHILD_LIFE);
        }
        halt_if_closing();
        serve_status();
        schedule_as_urgent();
        let (mut grow_up, mut usage_due) = (Some(grow_up), Instant::now() + USAGE_INTERVAL);
        let (mut dozer, mut memory) = (Dozer::default(), MemorySharing::new(process, table, is_capped, shared_pages));
        loop {
            let is_idle = dozer.is_idle(|| memory.is_unsettled() || process.is_busy());
            if table.has_failed() && job.fixed.role.is_child() {
                table.withdraw();
                abandon();
            }
            halt_if_closing();
            if let Some(grow_up) = grow_up.take_if(|_| !is_small()) {
                grow_up();
            }
            if table.is_over() {
                job.start_helpers();
                return outlive_the_job(process, family);
            }
            last_recall = heed(last_recall);
            memory.share();
            table.sweep();
            if is_idle || Instant::now() >= usage_due {
                let resident = process.limits.resident();
                job.share_usage(job.own_usage(), resident);
                usage_due = Instant::now() + USAGE_INTERVAL;
            }
            match is_idle {
                true => table.while_dozing(|| dozer.doze()),
                false => std::thread::sleep(if is_capped { CAPPED_UPKEEP_PAUSE } else { UPKEEP_PAUSE }),
            }
        }
    });
}

/// Brings the threads and pages to the origin, and gives the nodes up.
fn outlive_the_job(process: &Process, family: &Family) {
    let (memory, link) = (process.node.memory, process.node.endpoint);
    link.begin_leaving();
    let leave = || {
        let threads = process.threads.all();
        threads.iter().for_each(|thread| thread.confine());
        let are_home = link.nodes() == 1 || threads.iter().all(|thread| thread.is_at_origin());
        let used_elsewhere = are_home.then(|| process.remote_cpu()).filter(|_| memory.mappings.leave_peers());
        used_elsewhere.map(|time| *process.unclocked_cpu.lock() += time).is_some()
    };
    if !poll_at_most(LEAVING_TIMEOUT, leave) {
        fail(format_args!("a child has outlived the job, and cannot leave its nodes; let the program wait for it"));
    }
    family.end_session();
    // Whoever reads the job's standard error must not have to wait for a daemon that has closed its own.
    if let Some(errors) = error_stream() {
        // SAFETY: both descriptors are the runtime's, and stay open. Nobody reads the tally any more.
        unsafe { libc::dup3(family.tally.as_raw_fd(), errors.as_raw_fd(), libc::O_CLOEXEC) };
    }
}
