//! Being a good guest in someone else's process: descriptors, threads, signals and the heap.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::BTreeSet;
use std::fs;

use dex_comm::{Mode, Options, Transport};
use nix::sys::resource::{Resource, setrlimit};

use crate::support::*;

pub const CASES: crate::Cases = crate::cases![
    descriptors_are_high_close_on_exec_and_all_made_at_the_start,
    the_one_thread_blocks_signals_and_ends_with_the_endpoint,
    sending_does_not_allocate,
    a_thread_that_has_set_its_ids_can_still_send,
];

pub const LARGE_CASES: crate::Cases = crate::cases![sixty_four_nodes_fit_in_1024_descriptors];

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: it only forwards to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The flags of each open descriptor.
fn descriptors() -> BTreeSet<(i32, i32)> {
    // SAFETY: F_GETFD only reads, and fails for a number that is not open.
    (0..1024)
        .map(|number| (number, unsafe { libc::fcntl(number, libc::F_GETFD) }))
        .filter(|(_, flags)| *flags >= 0)
        .collect()
}

fn descriptors_are_high_close_on_exec_and_all_made_at_the_start(transport: Transport) {
    let before = descriptors();
    let (builder, children) =
        fork_mesh(3, transport, Options { lowest_descriptor: 900, ..options() }, serve_until_alone);
    let endpoint = connect(builder);
    let ours = &descriptors() - &before;
    assert!(
        !ours.is_empty() && ours.iter().all(|&(number, flags)| number >= 900 && flags == libc::FD_CLOEXEC),
        "{ours:?}"
    );

    setrlimit(Resource::RLIMIT_NOFILE, 0, 0).unwrap();
    assert_eq!(endpoint.request_all(endpoint.peers(), &Echo(7), None).unwrap(), [7, 7]);
    drop(endpoint.register(vec![0; 100], dex_comm::Access::Read).unwrap());
    drop(endpoint);
    assert_eq!(descriptors(), before);
    expect_success(children);
}

fn the_one_thread_blocks_signals_and_ends_with_the_endpoint(transport: Transport) {
    let started = Log::default();
    let (mut builder, _) = fork_mesh(1, transport, options(), drop);
    builder.on_thread_start(with!(started => move || started.push(())));
    let own_mask = || proc_field("/proc/thread-self/status", "SigBlk");
    let before = own_mask();
    let endpoint = connect(builder);
    started.wait_for(1);
    assert_eq!(own_mask(), before);
    // All but SIGKILL, SIGSTOP and the two that glibc keeps for itself.
    assert_eq!(thread_fields("SigBlk"), ["fffffffe7ffbfeff"]);
    drop(endpoint);
    while fs::read_dir("/proc/self/task").unwrap().count() > 1 {
        std::thread::yield_now();
    }
}

fn sending_does_not_allocate(transport: Transport) {
    let [sender, _receiver] = mesh(transport, |_, builder| {
        builder.on::<Note>(Mode::Inline, |_, _| {});
    });
    let round = || {
        let fill = |buffer: &mut [u8]| buffer.fill(1);
        sender.post(SECOND, &Note(0)).unwrap();
        sender.post_with(SECOND, &Note(0), 4096, fill).unwrap();
        sender.multicast(sender.peers(), &Note(0)).unwrap();
        sender.send_async_with(SECOND, &Note(0), 64, fill).unwrap();
        sender.send_with(SECOND, &Note(0), 4096, fill).unwrap();
        sender.send_from(SECOND, &Note(0), &[1; 4096]).unwrap();
        sender.request(SECOND, &Echo(0), None).unwrap();
    };
    // The first request makes its slot in the call table.
    round();
    let before = ALLOCATIONS.get();
    (0..300).for_each(|_| round());
    assert_eq!(ALLOCATIONS.get(), before);
}

fn a_thread_that_has_set_its_ids_can_still_send(transport: Transport) {
    let [sender, _receiver] = mesh(transport, |_, builder| builder.on::<Note>(Mode::Inline, |_, _| {}));
    // SAFETY: the bare system call changes only this thread's credentials, and to the same ids.
    assert_eq!(unsafe { libc::syscall(libc::SYS_setgid, libc::getgid()) }, 0);
    (0..500).for_each(|number| sender.post(SECOND, &Note(number)).unwrap());
    assert_eq!(sender.request(SECOND, &Echo(1), None).unwrap(), 1);
}

fn sixty_four_nodes_fit_in_1024_descriptors(transport: Transport) {
    setrlimit(Resource::RLIMIT_NOFILE, 1024, 1024).unwrap();
    let options = Options { lowest_descriptor: 1024 - 140, ..Options::default() };
    let (builder, children) = fork_mesh(64, transport, options, serve_until_alone);
    let endpoint = connect(builder);
    assert_eq!(endpoint.request_all(endpoint.peers(), &Echo(3), None).unwrap(), [3; 63]);
    let resident_kib: u64 = proc_field("/proc/self/status", "VmRSS").parse().unwrap();
    assert!(resident_kib < 16 << 10, "63 rings of 32 MiB should be untouched, yet {resident_kib} KiB are resident");
    drop(endpoint);
    expect_success(children);
}
