//! One suite for all transports, through the public API.
//!
//! Each test runs in a process of its own, so it can fork, change limits and count threads. The rdma
//! tests need a device and are ignored by default; `scripts/test-rdma` runs them on Soft-RoCE.

mod encryption;
mod failures;
mod flow;
mod handlers;
mod hosting;
mod joining;
mod messages;
mod regions;
mod requests;
mod support;
mod verbs;
mod waiting;

use dex_comm::Transport::{self, Rdma, Shm, Tcp};
use libtest_mimic::{Arguments, Trial};

/// Names a test function.
macro_rules! cases {
    ($($test:ident),* $(,)?) => { &[$((stringify!($test), $test)),*] };
}
use cases;

type Cases = &'static [(&'static str, fn(Transport))];

const ALL: &[Transport] = &[Shm, Tcp, Rdma];

const GROUPS: &[(&[Transport], Cases)] = &[
    (ALL, messages::CASES),
    (ALL, requests::CASES),
    (ALL, handlers::CASES),
    (ALL, flow::CASES),
    (ALL, regions::CASES),
    (ALL, waiting::CASES),
    (ALL, failures::CASES),
    (ALL, hosting::CASES),
    (&[Shm, Tcp], hosting::LARGE_CASES),
    (&[Tcp, Rdma], joining::CASES),
    (&[Tcp], encryption::CASES),
    (&[Tcp], joining::STREAM_CASES),
    (&[Tcp], verbs::ANY_MACHINE_CASES),
    (&[Rdma], verbs::CASES),
];

fn main() {
    let mut trials = Vec::new();
    for &(transports, cases) in GROUPS {
        for &transport in transports {
            trials.extend(cases.iter().map(|&(name, test)| {
                Trial::test(format!("{transport}::{name}"), move || support::isolate(|| test(transport)))
                    .with_ignored_flag(transport == Rdma)
            }));
        }
    }
    // With one thread the tests run on the main one, from which forking is safe.
    libtest_mimic::run(&Arguments { test_threads: Some(1), ..Arguments::from_args() }, trials).exit();
}
