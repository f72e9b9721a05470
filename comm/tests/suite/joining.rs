//! Meshes made from addresses and a secret, and what a faulty network does to them.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use dex_comm::{Builder, Error, FrameError, LocalMesh, MeshConfig, NodeId, Options, Secret, Transport};

use crate::support::*;

pub const CASES: crate::Cases = crate::cases![
    strangers_neither_join_nor_delay_the_mesh,
    a_wrong_secret_is_refused_and_the_right_one_still_joins,
    a_different_list_of_nodes_is_refused,
    an_absent_node_is_named,
    an_invitation_gives_a_place_only_if_it_is_whole,
];

pub const STREAM_CASES: crate::Cases = crate::cases![a_damaged_stream_is_a_typed_error];

pub fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// Node 0 of two, whose address is returned. No one calls node 1, so its address does not matter.
pub fn first_node(transport: Transport, options: Options) -> (Builder, SocketAddr) {
    let (listener, address) = listen();
    let config = MeshConfig { node: FIRST, addresses: vec![address; 2], secret: Secret::from([1; 32]), transport };
    (Builder::new(config, listener, options), address)
}

fn second_node(transport: Transport, addresses: Vec<SocketAddr>, secret: u8) -> Builder {
    let config = MeshConfig { node: SECOND, addresses, secret: Secret::from([secret; 32]), transport };
    Builder::new(config, listen().0, options())
}

fn strangers_neither_join_nor_delay_the_mesh(transport: Transport) {
    let (first, address) = first_node(transport, options());
    let first = thread::spawn(|| connect(first));
    // More than the handshakes that a node keeps at once.
    let mut strangers: Vec<_> = (0..300).map(|_| TcpStream::connect(address).unwrap()).collect();
    for (len, stranger) in strangers.iter_mut().rev().take(100).enumerate() {
        stranger.write_all(&pattern(len as u64, len)).unwrap();
    }
    let second = connect(second_node(transport, vec![address; 2], 1));
    let _first = first.join().unwrap();
    assert_eq!(second.request(FIRST, &Echo(4), None).unwrap(), 4);
    assert_eq!(TcpStream::connect(address).unwrap_err().kind(), io::ErrorKind::ConnectionRefused);
    for mut stranger in strangers {
        let mut told = Vec::new();
        // It ends with a reset if the stranger's own bytes were left unread.
        let _ = stranger.read_to_end(&mut told);
        assert!(told.iter().skip(32).all(|byte| *byte == 0), "a stranger was told more than a nonce");
    }
}

fn a_wrong_secret_is_refused_and_the_right_one_still_joins(transport: Transport) {
    let (first, address) = first_node(transport, options());
    let first = thread::spawn(|| connect(first));
    let error = second_node(transport, vec![address; 2], 2).connect().unwrap_err();
    assert!(error.to_string().contains("secret"), "{error}");
    let _second = connect(second_node(transport, vec![address; 2], 1));
    assert_eq!(first.join().unwrap().request(SECOND, &Echo(4), None).unwrap(), 4);
}

fn a_different_list_of_nodes_is_refused(transport: Transport) {
    let (first, address) = first_node(transport, options());
    let first = thread::spawn(|| first.connect());
    for error in
        [second_node(transport, vec![address; 3], 1).connect().unwrap_err(), first.join().unwrap().unwrap_err()]
    {
        assert!(error.to_string().contains("another list of nodes"), "{error}");
    }
}

fn an_absent_node_is_named(transport: Transport) {
    let (first, _) = first_node(transport, Options { connect_timeout: Duration::from_millis(50), ..options() });
    assert!(matches!(first.connect(), Err(Error::Connect { node, .. }) if node == NodeId::new(1)));
}

/// Relays the two connections of node 1 to `target`. When the first frame comes, it sends `instead` and hangs up.
fn damaging_relay(target: SocketAddr, instead: Vec<u8>) -> SocketAddr {
    const HANDSHAKE_BYTES: u64 = 70;
    let (listener, address) = listen();
    thread::spawn(move || {
        for caller in listener.incoming().take(2) {
            let (mut caller, mut callee) = (caller.unwrap(), TcpStream::connect(target).unwrap());
            let (mut back_from, mut back_to) = (callee.try_clone().unwrap(), caller.try_clone().unwrap());
            thread::spawn(move || io::copy(&mut back_from, &mut back_to).and(back_to.shutdown(Shutdown::Write)));
            thread::spawn(with!(instead => move || {
                io::copy(&mut (&mut caller).take(HANDSHAKE_BYTES), &mut callee)?;
                if caller.read(&mut [0])? == 1 {
                    callee.write_all(&instead)?;
                }
                callee.shutdown(Shutdown::Write)
            }));
        }
    });
    address
}

fn a_damaged_stream_is_a_typed_error(transport: Transport) {
    let header = |payload_len: u32, class: u8| [&[0; 4][..], &payload_len.to_le_bytes(), &[0; 6], &[class, 0]].concat();
    // A stream that ends within a frame is a lost peer, even though its other lane is healthy.
    for (bytes, expected) in [
        (vec![0; 5], None),
        (header(100, 0), None),
        (header(u32::MAX, 0), Some(FrameError::Oversized(u32::MAX.into()))),
        (header(0, 99), Some(FrameError::Malformed("header"))),
    ] {
        let (first, address) = first_node(transport, options());
        let first = thread::spawn(|| connect(first));
        let _second = connect(second_node(transport, vec![damaging_relay(address, bytes); 2], 1));
        // The reply is the frame that gets damaged.
        match first.join().unwrap().request(SECOND, &Echo(0), None).unwrap_err() {
            Error::BadFrame { node: SECOND, cause } => assert_eq!(Some(cause), expected),
            Error::PeerLost { node: SECOND, .. } => assert_eq!(None, expected),
            other => panic!("{other}"),
        }
    }
}

fn an_invitation_gives_a_place_only_if_it_is_whole(transport: Transport) {
    let mesh = LocalMesh::new(2, transport, options()).unwrap();
    let Some(peer) = fork() else { run_and_exit(|| serve_until_alone(mesh.into_builder(SECOND))) };
    let invitation = mesh.into_invitation(FIRST).unwrap();
    let bare = dex_comm::Invitation { description: invitation.description.clone(), descriptors: Vec::new() };
    assert!(matches!(bare.into_builder(options()).connect(), Err(Error::Config(_))));
    assert_eq!(connect(invitation.into_builder(options())).request(SECOND, &Echo(7), None).unwrap(), 7);
    expect_success(vec![peer]);
}
