//! One-way messages: contents, order and the send ring.

use std::thread;

use dex_comm::{Access, Builder, Error, MAX_MESSAGE_BYTES, Message, MessageCount, Mode, NodeId, NodeSet, Transport};

use crate::support::*;

pub const CASES: crate::Cases = crate::cases![
    a_mesh_of_one_node_has_no_peers,
    every_size_and_way_of_sending_arrives_intact_and_in_order,
    an_oversized_message_is_refused,
    posts_to_a_stopped_receiver_return_and_keep_their_order,
    stragglers_in_every_chunk_do_not_stop_other_posts,
    control_overtakes_queued_bulk,
    a_multicast_reaches_exactly_its_set,
    counts_cover_messages_and_replies,
];

/// Logs the number and payload length of each `M`, after checking the payload.
fn record<M: Message>(builder: &mut Builder, log: &Log<(u64, usize)>, number: fn(M) -> u64) {
    builder.on::<M>(
        Mode::Inline,
        with!(log => move |_, incoming| {
            let (number, len) = (number(incoming.message), incoming.payload.len());
            assert!(incoming.payload == pattern(number, len), "the payload of message {number} is damaged");
            log.push((number, len));
        }),
    );
}

fn a_mesh_of_one_node_has_no_peers(transport: Transport) {
    let [only] = mesh(transport, |_, _| {});
    assert_eq!((only.node(), only.nodes(), only.transport()), (FIRST, 1, transport));
    assert_eq!(only.request_all(only.peers(), &Echo(1), None).unwrap(), []);
    for node in [FIRST, SECOND] {
        assert!(matches!(only.post(node, &Note(0)), Err(Error::NotAPeer(_))));
        assert!(matches!(only.request(node, &Echo(0), None), Err(Error::NotAPeer(_))));
    }
}

fn every_size_and_way_of_sending_arrives_intact_and_in_order(transport: Transport) {
    fn check<M: Message>(transport: Transport, make: fn(u64) -> M, number: fn(M) -> u64) {
        let log = Log::default();
        let [sender, _receiver] = mesh(transport, |_, builder| record(builder, &log, number));
        let edges = [0, 1, 511, 512, 4096, 65_500, 65_536, 256 << 10, MAX_MESSAGE_BYTES - 3];
        let sizes = edges.into_iter().chain(98..108).flat_map(|len| [len; 5]);
        let sent: Vec<(u64, usize)> = (0..).zip(sizes).collect();
        for &(number, len) in &sent {
            let (message, payload) = (make(number), pattern(number, len));
            let fill = |buffer: &mut [u8]| buffer.copy_from_slice(&payload);
            match number % 5 {
                0 => sender.post_with(SECOND, &message, len, fill),
                1 => sender.send_async_with(SECOND, &message, len, fill),
                2 => sender.send_with(SECOND, &message, len, fill),
                3 => sender.send_from(SECOND, &message, &payload),
                _ => {
                    let region = sender.register([&[0xff][..], &payload].concat(), Access::Private).unwrap();
                    sender.send_from(SECOND, &message, &region.bytes().unwrap()[1..])
                }
            }
            .unwrap();
        }
        assert_eq!(log.wait_for(sent.len()), sent);
    }
    check(transport, Note, |note| note.0);
    check(transport, Data, |data| data.0);
}

fn an_oversized_message_is_refused(transport: Transport) {
    let [sender, _receiver] = mesh(transport, |_, _| {});
    for len in [MAX_MESSAGE_BYTES, usize::MAX] {
        let refused = sender.post_with(SECOND, &Data(0), len, |_| panic!("there is no buffer to fill"));
        assert!(matches!(refused, Err(Error::TooLarge { .. })));
    }
    assert_eq!(sender.request(SECOND, &Echo(1), None).unwrap(), 1);
}

fn posts_to_a_stopped_receiver_return_and_keep_their_order(transport: Transport) {
    let (log, go) = (Log::default(), Log::default());
    let [sender, _receiver] = mesh(transport, |node, builder| {
        record(builder, &log, |data: Data| data.0);
        builder.on_thread_start(with!(go => move || drop(go.wait_for(node.index()))));
    });
    // More than the ring, the slots and a socket's buffers hold.
    let sent: Vec<(u64, usize)> = (0..1500).map(|number| (number, [0, 300, 9, 50_000][number as usize % 4])).collect();
    for &(number, len) in &sent {
        sender.post_with(SECOND, &Data(number), len, |buffer| buffer.copy_from_slice(&pattern(number, len))).unwrap();
    }
    assert_eq!(log.len(), 0);
    go.push(());
    assert_eq!(log.wait_for(sent.len()), sent);
}

fn stragglers_in_every_chunk_do_not_stop_other_posts(transport: Transport) {
    const LEN: usize = 200_000;
    let (log, composing) = (Log::default(), Log::default());
    let [sender, _receiver] = mesh(transport, |_, builder| record(builder, &log, |data: Data| data.0));
    let post = |number, pause: &dyn Fn()| {
        let fill = |buffer: &mut [u8]| {
            buffer.copy_from_slice(&pattern(number, LEN));
            pause();
        };
        sender.post_with(SECOND, &Data(number), LEN, fill).unwrap();
    };
    // The ring has three chunks, each with room for one such frame. Straggler n waits for n arrivals.
    thread::scope(|scope| {
        for (started, number) in [12, 11, 10].into_iter().enumerate() {
            let (post, log, signal) = (&post, &log, &composing);
            scope.spawn(move || {
                post(number, &|| {
                    signal.push(());
                    log.wait_for(if number == 10 { 0 } else { number as usize });
                    signal.wait_for(4);
                });
            });
            composing.wait_for(started + 1);
        }
        (0..10).for_each(|number| post(number, &|| {}));
        composing.push(());
    });
    assert_eq!(log.wait_for(13), (0..13).map(|number| (number, LEN)).collect::<Vec<_>>());
}

fn control_overtakes_queued_bulk(transport: Transport) {
    const BULK: usize = 200;
    let (log, go) = (Log::default(), Log::default());
    let [sender, _receiver] = mesh(transport, |node, builder| {
        builder.on::<Data>(Mode::Inline, with!(log => move |_, _| log.push("bulk")));
        builder.on::<Note>(Mode::Inline, with!(log => move |_, _| log.push("control")));
        builder.on_thread_start(with!(go => move || drop(go.wait_for(node.index()))));
    });
    (0..BULK).for_each(|_| sender.post_with(SECOND, &Data(0), 64 << 10, |buffer| buffer.fill(0)).unwrap());
    sender.send_with(SECOND, &Note(0), 1000, |buffer| buffer.fill(0)).unwrap();
    go.push(());
    let place = log.wait_for(BULK + 1).iter().position(|lane| *lane == "control").unwrap();
    assert!(place <= 16, "the control message came after {place} bulk ones");
}

fn a_multicast_reaches_exactly_its_set(transport: Transport) {
    let log = Log::default();
    let nodes: [_; 4] = mesh(transport, |_, builder| {
        builder.on::<Note>(
            Mode::Inline,
            with!(log => move |endpoint, incoming| {
                assert_eq!((incoming.from, incoming.payload), (SECOND, &pattern(5, 3000)[..]));
                log.push(endpoint.node());
            }),
        );
    });
    let set = NodeSet::only(FIRST).with(NodeId::new(3));
    nodes[1].multicast_with(set, &Note(0), &pattern(5, 3000)).unwrap();
    nodes[1].request_all(nodes[1].peers(), &Echo(0), None).unwrap();
    assert_eq!(log.len(), 2);
    assert_eq!(log.wait_for(2).into_iter().collect::<NodeSet>(), set);
}

fn counts_cover_messages_and_replies(transport: Transport) {
    let [sender, receiver] = mesh(transport, |_, builder| builder.on::<Note>(Mode::Inline, |_, _| {}));
    sender.post_with(SECOND, &Note(1), 100, |buffer| buffer.fill(0)).unwrap();
    sender.post(SECOND, &Note(2)).unwrap();
    sender.request(SECOND, &Echo(3), None).unwrap();
    let count = |name: &str, count, bytes| MessageCount { name: name.into(), count, bytes };
    assert_eq!(sender.message_counts(), [count("Note", 2, 17 + 117), count("Echo", 1, 17)]);
    // The reply is counted just after it has left.
    while receiver.message_counts() != [count("Echo_reply", 1, 17)] {
        thread::yield_now();
    }
}
