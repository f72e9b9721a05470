//! What is particular to RDMA: finding a port, and the locked-memory limit.

use dex_comm::{Error, LocalMesh, Mode, Options, RdmaOptions, Transport};
use nix::sys::resource::{Resource, setrlimit};
use nix::unistd::{Uid, setuid};

use crate::support::*;

pub const ANY_MACHINE_CASES: crate::Cases = crate::cases![libibverbs_is_loaded_only_on_demand];

pub const CASES: crate::Cases = crate::cases![
    a_bad_choice_of_port_is_explained,
    rings_shrink_to_the_locked_memory_limit,
    too_low_a_locked_memory_limit_is_explained,
];

fn libibverbs_is_loaded_only_on_demand(transport: Transport) {
    let _nodes: [_; 2] = mesh(transport, |_, _| {});
    assert!(!std::fs::read_to_string("/proc/self/maps").unwrap().contains("libibverbs"));
    let rdma = RdmaOptions { device: Some("no_such_device".into()), ..RdmaOptions::default() };
    let refused = LocalMesh::new(2, Transport::Rdma, Options { rdma, ..options() });
    assert!(matches!(refused, Err(Error::Rdma(_))));
}

fn a_bad_choice_of_port_is_explained(_: Transport) {
    let any = RdmaOptions::default;
    let refusal = |options: RdmaOptions| options.probe().unwrap_err().to_string();
    assert!(any().probe().unwrap().contains("port"));
    assert!(
        refusal(RdmaOptions { device: Some("typo".into()), ..any() }).contains("no device is named typo: choose from")
    );
    assert!(refusal(RdmaOptions { port: Some(99), ..any() }).contains("has no port 99"));
    // scripts/test-rdma makes such a device.
    if let Ok(device) = std::env::var("DEX_COMM_DOWN_DEVICE") {
        assert!(refusal(RdmaOptions { device: Some(device), ..any() }).contains("is down: check the cable"));
    }
    let device = any().probe().unwrap().split(' ').next().map(String::from);
    assert!(refusal(RdmaOptions { device, gid_index: Some(200), ..any() }).contains("no GID at index 200"));
}

/// Root is exempt from the limit, so this also gives root up.
fn limit_locked_memory(bytes: u64) {
    // Load the library and its providers while their files can surely be read.
    RdmaOptions::default().probe().unwrap();
    setrlimit(Resource::RLIMIT_MEMLOCK, bytes, bytes).unwrap();
    if Uid::effective().is_root() {
        setuid(Uid::from_raw(65534)).unwrap();
    }
}

fn rings_shrink_to_the_locked_memory_limit(transport: Transport) {
    const LEN: usize = 256 << 10;
    limit_locked_memory(8 << 20);
    // The peer ends up with the smallest rings, and this node with larger ones.
    let (mut builder, children) = fork_mesh(2, transport, Options::default(), |mut builder| {
        setrlimit(Resource::RLIMIT_MEMLOCK, 1500 << 10, 1500 << 10).unwrap();
        builder.on::<Data>(Mode::Inline, |endpoint, data| {
            endpoint.post_with(FIRST, &data.message, LEN, |buffer| buffer.copy_from_slice(data.payload)).unwrap();
        });
        serve_until_alone(builder);
    });
    let intact = Log::default();
    builder.on::<Data>(
        Mode::Inline,
        with!(intact => move |_, data| intact.push(data.payload == pattern(data.message.0, LEN))),
    );
    let endpoint = connect(builder);
    for number in 0..12 {
        endpoint.post_with(SECOND, &Data(number), LEN, |buffer| buffer.copy_from_slice(&pattern(number, LEN))).unwrap();
    }
    assert_eq!(intact.wait_for(12), [true; 12]);
    drop(endpoint);
    expect_success(children);
}

fn too_low_a_locked_memory_limit_is_explained(transport: Transport) {
    limit_locked_memory(512 << 10);
    for limit in [512 << 10, 0] {
        setrlimit(Resource::RLIMIT_MEMLOCK, limit, limit).unwrap();
        let error = LocalMesh::new(2, transport, options()).unwrap().into_builder(FIRST).connect().unwrap_err();
        assert!(matches!(error, Error::Rdma(_)) && error.to_string().contains("ulimit -l"), "{error}");
    }
}
