//! Requests and replies.

use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use dex_comm::{Error, Mode, NodeId, Transport};

use crate::support::*;

pub const CASES: crate::Cases = crate::cases![
    concurrent_callers_get_their_own_replies,
    replies_to_a_multicast_come_in_node_order,
    a_reply_after_the_timeout_reaches_no_later_call,
    a_dropped_responder_ends_the_call,
];

fn concurrent_callers_get_their_own_replies(transport: Transport) {
    let nodes: [_; 3] = mesh(transport, |_, _| {});
    thread::scope(|scope| {
        for caller in 0..6 {
            let endpoint = &nodes[caller % 3];
            scope.spawn(move || {
                for (round, peer) in (0..200).zip(endpoint.peers().iter().collect::<Vec<_>>().into_iter().cycle()) {
                    let number = caller as u64 * 1000 + round;
                    assert_eq!(endpoint.request(peer, &Echo(number), None).unwrap(), number);
                }
            });
        }
    });
}

fn replies_to_a_multicast_come_in_node_order(transport: Transport) {
    let answered = Log::default();
    let nodes: [_; 4] = mesh(transport, |node, builder| {
        builder.serve::<Ask>(
            Mode::Pool,
            with!(answered => move |endpoint, incoming, responder| {
                // The highest node answers first, and its reply has arrived before the next one leaves.
                answered.wait_for(3 - node.index());
                responder.reply(&(incoming.message.0 + node.index() as u64)).unwrap();
                // The last reply ends the test, and with it the caller.
                let _ = endpoint.request(FIRST, &Echo(0), None);
                answered.push(());
            }),
        );
    });
    assert_eq!(nodes[0].request_all(nodes[0].peers(), &Ask(10), None).unwrap(), [11, 12, 13]);
}

fn a_reply_after_the_timeout_reaches_no_later_call(transport: Transport) {
    let (keep, kept) = mpsc::channel();
    let kept = Mutex::new(kept);
    let [caller, _server] = mesh(transport, |_, builder| {
        builder.serve::<Ask>(Mode::Inline, with!(keep => move |_, _, responder| keep.send(responder).unwrap()));
    });
    let (started, timeout) = (Instant::now(), Duration::from_millis(20));
    assert!(matches!(caller.request(SECOND, &Ask(1), Some(timeout)), Err(Error::Timeout { node: SECOND })));
    assert!(started.elapsed() >= timeout);
    thread::scope(|scope| {
        scope.spawn(|| {
            let responders: Vec<_> = kept.lock().unwrap().iter().take(2).collect();
            responders.into_iter().zip(1..).for_each(|(responder, number)| responder.reply(&number).unwrap());
        });
        assert_eq!(caller.request(SECOND, &Ask(2), Some(Duration::MAX)).unwrap(), 2);
    });
}

fn a_dropped_responder_ends_the_call(transport: Transport) {
    let nodes: [_; 3] = mesh(transport, |node, builder| {
        builder.serve::<Ask>(Mode::Ordered, move |_, _, responder| {
            if node == SECOND {
                // The caller may have gone already.
                let _ = responder.reply(&0);
            }
        });
    });
    let error = nodes[0].request_all(nodes[0].peers(), &Ask(0), None).unwrap_err();
    assert!(matches!(error, Error::Unanswered { node } if node == NodeId::new(2)), "{error}");
}
