//! The files of /proc/self that describe the program.

use std::fmt::Write;
use std::ops::Range;

use dex_dsm::space::{Sharing, Touch};
use dex_dsm::{GUEST_PAGES, GuestAddr, PAGE_BYTES, PageRange, byte_len, overlap};
use dex_migrate::{Tid, Topology};
use rangemap::RangeSet;

use super::machine::{cpu_list, cpu_mask, node_list};
use crate::arch::vdso;
use crate::host::CpuUsage;
use crate::origin::{Process, Shadow};

/// The column at which the kernel starts a mapping's name.
const NAME_COLUMN: usize = 73;
/// libnuma sizes its masks by the length of `Mems_allowed`.
const MOST_NUMA_NODES: usize = 1024;

/// `entry` of the thread `tid`, or of the `whole` process; `None` if the kernel's own, at `path`, will do.
pub(super) fn contents(shadow: &mut Shadow, tid: Tid, whole: bool, entry: &str, path: &str) -> Option<Vec<u8>> {
    let process = shadow.process;
    let stack = &process.image.stack;
    let mut read =
        |range: &Range<GuestAddr>| shadow.memory.read_bytes(range.start, (range.end.0 - range.start.0) as usize).ok();
    let kernels = || std::fs::read(path).ok().map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    let text = match entry {
        "cmdline" => return read(&stack.arguments),
        "environ" => return read(&stack.environment),
        "auxv" => return Some(bytemuck::cast_slice(&stack.auxiliary).to_vec()),
        "maps" => maps(process, false),
        "smaps" => maps(process, true),
        "smaps_rollup" => super::memory::rollup(process, &kernels()?),
        "status" => status(process, &super::ids::in_status(process.aliases(), &kernels()?), tid),
        "stat" => stat(process, &super::ids::in_stat(process.aliases(), &kernels()?)?, tid, whole)?,
        "statm" => statm(process),
        "limits" => limits(process, &kernels()?),
        _ => return None,
    };
    Some(text.into_bytes())
}

fn maps(process: &Process, with_sizes: bool) -> String {
    let image = &process.image;
    let heap = image.heap_start.page()..process.program_break.lock().page_up();
    let held = with_sizes.then(|| process.node.memory.mappings.held_pages(&GUEST_PAGES));
    let held: RangeSet<_> = held.into_iter().flatten().flat_map(|(_, pages)| pages.runs()).collect();
    let held_in = |range: &PageRange| {
        held.overlapping(range).map(|run| overlap(run, range)).map(|it| it.end - it.start).sum::<u64>()
    };
    let mut text = String::new();
    for (whole, region) in process.node.memory.mappings.with_space(|space| space.regions(&GUEST_PAGES)) {
        // The heap joins up with the program's zeroed data, but has a line of its own.
        let split = if whole.start < heap.start && heap.start < whole.end { heap.start } else { whole.start };
        for range in [whole.start..split, split..whole.end].into_iter().filter(|range| !range.is_empty()) {
            let file = region.backing.and_then(|backing| process.node.memory.mappings.identity(backing.file));
            let name = match &file {
                Some(file) => file.path.to_string_lossy().replace('\n', "\\012"),
                None if region.backing.is_some() => "/dev/zero (deleted)".into(),
                None if heap.contains(&range.start) => "[heap]".into(),
                None if range.contains(&image.stack.pointer.page()) => "[stack]".into(),
                None if range.start == vdso::BASE.page() => "[vdso]".into(),
                None => String::new(),
            };
            let flag = |set: bool, letter: char| if set { letter } else { '-' };
            let file = file.unwrap_or_default();
            let line = format!(
                "{:08x}-{:08x} {}{}{}{} {:08x} {:02x}:{:02x} {} ",
                range.start.addr().0,
                range.end.addr().0,
                flag(region.protection.0 & libc::PROT_READ != 0, 'r'),
                flag(region.protection.permits(Touch::Write), 'w'),
                flag(region.protection.permits(Touch::Execute), 'x'),
                if region.sharing() == Sharing::Private { 'p' } else { 's' },
                region.backing.map_or(0, |backing| backing.file_page(range.start) * PAGE_BYTES as u64),
                libc::major(file.device),
                libc::minor(file.device),
                file.inode,
            );
            let _ = writeln!(text, "{line:width$}{name}", width = if name.is_empty() { 0 } else { NAME_COLUMN });
            if with_sizes {
                let (size, resident) = (byte_len(&range) / 1024, held_in(&range) * PAGE_BYTES as u64 / 1024);
                let _ = writeln!(text, "Size:           {size:8} kB\nKernelPageSize:        4 kB");
                for label in ["Rss:", "Pss:", "Private_Dirty:"] {
                    let _ = writeln!(text, "{label:16}{resident:8} kB");
                }
            }
        }
    }
    text
}

fn statm(process: &Process) -> String {
    let (sizes, code) = (process.limits.sizes(), &process.image.code);
    let bytes = [sizes.mapped, process.limits.resident().now, 0, code.end.0 - code.start.0, 0, sizes.data, 0];
    bytes.map(|bytes| (bytes / PAGE_BYTES as u64).to_string()).join(" ") + "\n"
}

fn limits(process: &Process, kernels: &str) -> String {
    let limits = *process.limits.mapping.lock();
    let ours = [("Max address space", limits.address_space), ("Max data size", limits.data)];
    let line = |line: &str| match ours.iter().find(|(label, _)| line.starts_with(label)) {
        Some((label, limit)) => {
            let [soft, hard] =
                limit.map(|bytes| if bytes == libc::RLIM_INFINITY { "unlimited".into() } else { bytes.to_string() });
            format!("{label:25} {soft:20} {hard:20} bytes     \n")
        }
        None => format!("{line}\n"),
    };
    kernels.lines().map(line).collect()
}

fn status(process: &Process, kernels: &str, tid: Tid) -> String {
    let thread = process.threads.get(tid);
    let topology = process.node.machine;
    let affinity = thread.as_ref().map_or_else(|| topology.all_cpus(), |thread| thread.binding().affinity);
    let (sizes, resident) = (process.limits.sizes(), process.limits.resident());
    let kibibytes = |bytes: u64| format!("{:8} kB", bytes / 1024);
    let signals = |wanted: fn(usize) -> bool| format!("{:016x}", process.actions.signals_with(wanted).0);
    let line = |line: &str| {
        let key = line.split(':').next().unwrap_or_default();
        let value = match key {
            "Threads" => process.threads.count().to_string(),
            "VmSize" => kibibytes(sizes.mapped),
            "VmPeak" => kibibytes(sizes.most_mapped),
            "VmData" => kibibytes(sizes.data),
            "VmRSS" | "RssAnon" => kibibytes(resident.now),
            "VmHWM" => kibibytes(resident.peak),
            "RssFile" | "RssShmem" => kibibytes(0),
            "VmLck" => kibibytes(process.node.memory.mappings.with_space(|space| space.locked_bytes(&GUEST_PAGES))),
            "Mems_allowed" => cpu_mask(Topology::uniform(1, MOST_NUMA_NODES), &(0..topology.nodes).collect()),
            "Mems_allowed_list" => node_list(topology),
            "Cpus_allowed" => cpu_mask(process.node.machine, &affinity),
            "Cpus_allowed_list" => cpu_list(&affinity),
            "SigIgn" => signals(|handler| handler == libc::SIG_IGN),
            "SigCgt" => signals(|handler| handler > libc::SIG_IGN),
            _ => return format!("{line}\n"),
        };
        format!("{key}:\t{value}\n")
    };
    kernels.lines().map(line).collect()
}

fn stat(process: &Process, kernels: &str, tid: Tid, whole: bool) -> Option<String> {
    let (name, rest) = kernels.rsplit_once(") ")?;
    let mut fields: Vec<String> = rest.split_whitespace().map(String::from).collect();
    let (image, thread) = (&process.image, process.threads.get(tid));
    let usage = match &thread {
        Some(thread) if !whole => CpuUsage { total: thread.cpu_time(), ..Default::default() },
        _ => process.cpu_usage(),
    };
    let [user, system] = process.cpu_of_children();
    let of_children = CpuUsage { total: user + system, system }.in_ticks();
    // Numbered as in proc_pid_stat(5).
    let ours = [
        (14, usage.in_ticks()[0]),
        (15, usage.in_ticks()[1]),
        (16, of_children[0]),
        (17, of_children[1]),
        (20, process.threads.count() as u64),
        (23, process.limits.sizes().mapped),
        (24, process.limits.resident().now / PAGE_BYTES as u64),
        (26, image.code.start.0),
        (27, image.code.end.0),
        (28, image.stack.pointer.0),
        (39, thread.map_or(0, |thread| thread.placement().cpu.into())),
        (47, image.heap_start.0),
        (48, image.stack.arguments.start.0),
        (49, image.stack.arguments.end.0),
        (50, image.stack.environment.start.0),
        (51, image.stack.environment.end.0),
    ];
    for (number, value) in ours {
        *fields.get_mut(number - 3)? = value.to_string();
    }
    Some(format!("{name}) {}\n", fields.join(" ")))
}
