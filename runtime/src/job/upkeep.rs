//! The thread that keeps a process in touch with its family: it reports, shares the nodes' memory, and obeys the job's end.

use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Instant;

use dex_comm::NodeId;

use super::family::Family;
use super::state::Job;
use crate::durations::{CAPPED_UPKEEP_PAUSE, LEAVING_TIMEOUT, SHORT_CHILD_LIFE, UPKEEP_PAUSE, USAGE_INTERVAL};
use crate::host::{abandon, error_stream, fail, halt_if_closing, poll_at_most, schedule_as_urgent, spawn};
use crate::origin::Process;

/// 8 MiB, below which a process could not make progress.
const SMALLEST_SHARE_PAGES: u64 = 2048;

/// `grow_up` starts the threads that a short process does without.
pub fn start_upkeep(job: &'static Job, family: &'static Family, grow_up: impl FnOnce() + Send + 'static) {
    let is_capped = job.settings.node_memory.is_some();
    // A forked child has mappings that may have been recalled while it was being born.
    let heed = move |seen| {
        let heeded = job.process.heed_recalls(family.process_table, seen);
        heeded.unwrap_or_else(|failure| fail(format_args!("cannot anchor a shared mapping: {failure:?}")))
    };
    let mut last_recall = heed(0);
    spawn("dexrun-family", move || {
        if job.fixed.role.is_child() && !is_capped {
            std::thread::sleep(SHORT_CHILD_LIFE);
        }
        halt_if_closing();
        grow_up();
        schedule_as_urgent();
        let mut usage_due = Instant::now() + USAGE_INTERVAL;
        loop {
            if family.process_table.has_failed.load(SeqCst) && job.fixed.role.is_child() {
                family.process_table.withdraw();
                abandon();
            }
            halt_if_closing();
            if family.process_table.is_over.load(SeqCst) {
                return outlive_the_job(&job.process, family);
            }
            last_recall = heed(last_recall);
            share_memory(&job.process, family, is_capped);
            if Instant::now() >= usage_due {
                job.share_usage(job.own_usage());
                usage_due = Instant::now() + USAGE_INTERVAL;
            }
            std::thread::sleep(if is_capped { CAPPED_UPKEEP_PAUSE } else { UPKEEP_PAUSE });
        }
    });
}

/// On each node a process may have what the others leave, and can always claim an equal share from those that have more.
fn share_memory(process: &Process, family: &Family, is_capped: bool) {
    let (memory, process_table) = (process.node.memory, family.process_table);
    if !is_capped {
        return process_table.report_resident([memory.usage().resident_bytes / dex_dsm::PAGE_BYTES as u64].into_iter());
    }
    let shares = memory.evictor.shares();
    process_table.report_resident(shares.iter().map(|share| share.resident));
    for (node, share) in shares.iter().enumerate() {
        let (cap, others) =
            (process_table.caps[node].load(Relaxed), Vec::from_iter(process_table.others_resident(node)));
        let rivals = others.iter().filter(|pages| **pages > SMALLEST_SHARE_PAGES / 2).count() as u64;
        let small: u64 = others.iter().filter(|pages| **pages <= SMALLEST_SHARE_PAGES / 2).sum();
        let allowed = cap.saturating_sub(others.iter().sum()).max(cap.saturating_sub(small) / (rivals + 1));
        if allowed.max(SMALLEST_SHARE_PAGES) != share.cap {
            memory.evictor.set_cap_of(NodeId::new(node), allowed.max(SMALLEST_SHARE_PAGES));
        }
    }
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
