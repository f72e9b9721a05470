//! One-sided reads and writes.

use dex_comm::{Access, Error, Mode, Region, Transport};

use crate::support::*;

pub const CASES: crate::Cases = crate::cases![
    reads_and_writes_move_exactly_their_range,
    a_region_grants_only_its_access_and_range,
    a_dropped_region_is_out_of_reach,
    a_read_takes_messages_only_on_tcp_and_none_finds_a_dropped_region,
];

fn contents(region: &Region, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    region.copy_out(0, &mut bytes).unwrap();
    bytes
}

fn reads_and_writes_move_exactly_their_range(transport: Transport) {
    const LEN: usize = 700_000;
    let notified = Log::default();
    let [client, owner] = mesh(transport, |_, builder| {
        builder.on::<Data>(Mode::Inline, with!(notified => move |_, _| notified.push(())));
    });
    let mut expected = pattern(1, LEN);
    let remote = owner.register(expected.clone(), Access::ReadWrite).unwrap();
    let mut local = client.register(vec![0; LEN], Access::Private).unwrap();
    for (round, len) in [0, 1, 100, 4096, LEN - 10].into_iter().enumerate() {
        local.bytes_mut().unwrap().fill(0);
        client.read(&remote.key(), 7, &mut local, 3..3 + len).unwrap();
        assert!(local.bytes().unwrap() == [&[0; 3], &expected[7..7 + len], &vec![0; LEN - 3 - len]].concat());

        let fresh = pattern(2 + round as u64, len);
        local.copy_in(5, &fresh).unwrap();
        client.write(&remote.key(), 9, &local, 5..5 + len).unwrap();
        client.post(SECOND, &Data(0)).unwrap();
        notified.wait_for(round + 1);
        expected[9..9 + len].copy_from_slice(&fresh);
        assert!(contents(&remote, LEN) == expected);
    }
    assert!(*remote.into_buffer() == *expected);
}

fn a_region_grants_only_its_access_and_range(transport: Transport) {
    let [client, owner] = mesh(transport, |_, _| {});
    let mut local = client.register(vec![1; 200], Access::Private).unwrap();
    let refused = |result| matches!(result, Err(Error::Region(_)));
    let grants = [(Access::Private, false, false), (Access::Read, true, false), (Access::Write, false, true)];
    for (access, readable, writable) in grants {
        let remote = owner.register(vec![2; 100], access).unwrap();
        assert_eq!(refused(client.write(&remote.key(), 0, &local, 100..200)), !writable);
        assert_eq!(refused(client.read(&remote.key(), 0, &mut local, 0..100)), !readable);
        assert_eq!(remote.bytes().is_none(), writable);
    }
    let mut remote = owner.register(vec![2; 100], Access::ReadWrite).unwrap();
    let key = remote.key();
    assert!(refused(client.read(&key, 1, &mut local, 0..100)));
    assert!(refused(client.write(&key, usize::MAX, &local, 0..2)));
    assert!(refused(client.read(&key, 0, &mut local, 150..250)));
    assert!(refused(client.read(&key, 0, &mut remote, 0..1)));
    assert!(refused(client.register(vec![], Access::Read).map(drop)));
    assert_eq!(contents(&remote, 100), [2; 100]);
}

fn a_dropped_region_is_out_of_reach(transport: Transport) {
    let [client, owner] = mesh(transport, |_, _| {});
    let local = client.register(vec![1; 100], Access::Private).unwrap();
    let old = owner.register(vec![2; 100], Access::Write).unwrap();
    let stale = old.key();
    let same_memory = owner.register(old.into_buffer(), Access::Write).unwrap();
    match client.write(&stale, 0, &local, 0..100) {
        Err(Error::PeerLost { .. }) if transport == Transport::Rdma => {}
        Err(Error::Region(_)) if transport != Transport::Rdma => {}
        other => panic!("{other:?}"),
    }
    assert_eq!(contents(&same_memory, 100), [2; 100]);
}

fn a_read_takes_messages_only_on_tcp_and_none_finds_a_dropped_region(transport: Transport) {
    let [client, owner] = mesh(transport, |_, _| {});
    let mut local = client.register(vec![1; 100], Access::Private).unwrap();
    let old = owner.register(vec![2; 100], Access::Read).unwrap();
    let stale = old.key();
    client.read(&stale, 0, &mut local, 0..100).unwrap();
    let has_asked = client.message_counts().iter().any(|kind| kind.name == "region_read" && kind.count > 0);
    assert_eq!((contents(&local, 100), has_asked), (vec![2; 100], transport == Transport::Tcp));
    let _same_memory = owner.register(old.into_buffer(), Access::Read).unwrap();
    assert!(client.read(&stale, 0, &mut local, 0..100).is_err());
}
