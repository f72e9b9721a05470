//! What is particular to RDMA: finding a port, proving its path, and the locked-memory limit.

use std::time::Duration;

use dex_comm::{
    Builder, Endpoint, Error, LocalMesh, MeshConfig, Mode, NodeId, Options, RdmaOptions, Secret, Transport,
};
use nix::sys::resource::{Resource, setrlimit};
use nix::unistd::{Uid, setuid};

use crate::support::*;

pub const ANY_MACHINE_CASES: crate::Cases =
    crate::cases![libibverbs_is_loaded_only_on_demand, one_node_without_a_port_makes_all_fall_back];

pub const CASES: crate::Cases = crate::cases![
    a_bad_choice_of_port_is_explained,
    a_path_that_carries_nothing_is_found_at_the_start,
    a_child_inherits_no_pinned_memory,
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

/// Whether the devices that scripts/test-rdma makes are there.
fn has_odd_devices() -> bool {
    std::env::var_os("DEX_COMM_ODD_DEVICES").is_some()
}

fn on_device(name: &str) -> RdmaOptions {
    RdmaOptions { device: Some(name.into()), ..RdmaOptions::default() }
}

/// An rdma mesh with a node for each choice of adapter.
fn connect_each(adapters: &[RdmaOptions], may_fall_back: bool) -> Vec<Result<Endpoint, Error>> {
    let (listeners, addresses): (Vec<_>, Vec<_>) = adapters.iter().map(|_| crate::joining::listen()).unzip();
    let start = |(index, listener)| {
        let (node, addresses, secret) = (NodeId::new(index), addresses.clone(), Secret::from([1; 32]));
        let options = Options { rdma: adapters[index].clone(), connect_timeout: Duration::from_secs(20), ..options() };
        let mut builder =
            Builder::new(MeshConfig { node, addresses, secret, transport: Transport::Rdma }, listener, options);
        builder.serve::<Echo>(Mode::Inline, |_, incoming, responder| drop(responder.reply(&incoming.message.0)));
        if may_fall_back {
            builder.allow_fallback_to_tcp();
        }
        std::thread::spawn(|| builder.connect())
    };
    let connecting: Vec<_> = listeners.into_iter().enumerate().map(start).collect();
    connecting.into_iter().map(|node| node.join().unwrap()).collect()
}

/// Gives the cause, on which all nodes agree.
fn expect_fallback(adapters: &[RdmaOptions]) -> String {
    let nodes: Vec<_> = connect_each(adapters, true).into_iter().map(Result::unwrap).collect();
    for node in &nodes[1..] {
        assert_eq!((node.transport(), node.fallback_cause()), (Transport::Tcp, nodes[0].fallback_cause()));
        assert_eq!(node.request(FIRST, &Echo(4), None).unwrap(), 4);
    }
    nodes[0].fallback_cause().unwrap().1.into()
}

fn one_node_without_a_port_makes_all_fall_back(_: Transport) {
    assert!(
        !expect_fallback(&[RdmaOptions::default(), on_device("no_such_device"), RdmaOptions::default()]).is_empty()
    );
}

fn a_path_that_carries_nothing_is_found_at_the_start(_: Transport) {
    let fit = connect_each(&[RdmaOptions::default(), RdmaOptions::default()], true);
    assert!(fit.iter().flatten().map(Endpoint::transport).eq([Transport::Rdma; 2]));
    if has_odd_devices() {
        let apart = [on_device("rxe0"), on_device("rxe0"), on_device("rxe_island")];
        assert!(expect_fallback(&apart).contains("cannot reach node 2"));
        assert!(
            connect_each(&apart, false).into_iter().all(|node| node.unwrap_err().to_string().contains("cannot reach"))
        );
    }
}

fn a_child_inherits_no_pinned_memory(transport: Transport) {
    let _nodes: [_; 2] = mesh(transport, |_, _| {});
    let areas = std::fs::read_to_string("/proc/self/smaps").unwrap();
    let areas = areas
        .split("\nSize:")
        .filter(|area| area.lines().any(|line| line.starts_with("VmFlags") && line.contains(" dc")));
    let not_copied: u64 = areas.map(|area| area.split_whitespace().next().unwrap().parse::<u64>().unwrap()).sum();
    // Two nodes have two lanes each, with a ring and a mirror of 1 MiB.
    assert!(not_copied >= 8 << 10, "{not_copied} KiB");
}

fn a_bad_choice_of_port_is_explained(_: Transport) {
    let any = RdmaOptions::default;
    let refusal = |options: RdmaOptions| options.probe().unwrap_err().to_string();
    assert!(any().probe().unwrap().contains("port"));
    assert!(
        refusal(RdmaOptions { device: Some("typo".into()), ..any() }).contains("no device is named typo: choose from")
    );
    assert!(refusal(RdmaOptions { port: Some(99), ..any() }).contains("has no port 99"));
    if has_odd_devices() {
        assert!(refusal(on_device("rxe_down")).contains("is down: check the cable"));
    }
    if has_odd_devices() && std::fs::exists("/sys/class/infiniband/iwarp").unwrap() {
        assert!(refusal(on_device("iwarp")).contains("is an iWARP adapter"));
        assert!(any().probe().unwrap().starts_with("rxe"));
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
