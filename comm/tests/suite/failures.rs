//! Peers that die or break the protocol.

use std::sync::Mutex;
use std::thread;

use bincode::{Decode, Encode};
use dex_comm::{Endpoint, Error, FrameError, Message, Mode, NodeId, Request, Transport};
use nix::sys::signal::{Signal, kill, raise};
use nix::sys::wait::waitpid;

use crate::support::*;

pub const CASES: crate::Cases = crate::cases![
    a_killed_peer_fails_every_waiter_after_the_failure_handler,
    a_peers_last_messages_come_before_its_failure,
    a_peer_that_never_connects_is_reported,
    a_frame_that_no_handler_takes_disconnects_both_ends,
    a_malformed_reply_is_an_error,
];

fn a_killed_peer_fails_every_waiter_after_the_failure_handler(transport: Transport) {
    let (mut builder, children) = fork_mesh(3, transport, options(), |mut builder| {
        let unanswered = Mutex::new(Vec::new());
        builder.serve::<Ask>(Mode::Inline, move |endpoint, _, responder| {
            unanswered.lock().unwrap().push(responder);
            endpoint.post(FIRST, &Note(0)).unwrap();
        });
        builder.on::<Data>(Mode::Ordered, |_, _| {
            loop {
                thread::park()
            }
        });
        serve_until_alone(builder);
    });
    let (waiting, failures) = (Log::default(), Log::default());
    builder.on::<Note>(Mode::Inline, with!(waiting => move |_, _| waiting.push(())));
    builder.on_failure(with!(failures => move |node, _| failures.push(node)));
    let endpoint = connect(builder);
    let expect_loss = |error: Error| {
        assert!(matches!(error, Error::PeerLost { node: SECOND, .. }), "{error}");
        assert_eq!(failures.wait_for(0), [SECOND]);
    };
    thread::scope(|scope| {
        scope.spawn(|| expect_loss(endpoint.request(SECOND, &Ask(0), None).unwrap_err()));
        scope.spawn(|| expect_loss(endpoint.request_all(endpoint.peers(), &Ask(0), None).unwrap_err()));
        scope.spawn(|| {
            let send = || endpoint.send_with(SECOND, &Data(0), 256 << 10, |buffer| buffer.fill(0));
            // These four use up the credit.
            (0..4).for_each(|_| send().unwrap());
            waiting.push(());
            expect_loss(send().unwrap_err());
        });
        waiting.wait_for(4);
        kill(children[0], Signal::SIGKILL).unwrap();
    });
    expect_loss(endpoint.post(SECOND, &Note(0)).unwrap_err());
    assert_eq!(endpoint.request(NodeId::new(2), &Echo(5), None).unwrap(), 5);
    drop(endpoint);
    waitpid(children[0], None).unwrap();
    expect_success(children[1..].to_vec());
}

fn a_peers_last_messages_come_before_its_failure(transport: Transport) {
    let (mut builder, children) = fork_mesh(2, transport, options(), |builder| {
        let endpoint = connect(builder);
        for number in 0..20 {
            endpoint.post(FIRST, &Note(number)).unwrap();
            endpoint.post_with(FIRST, &Data(number), 2000, |buffer| buffer.fill(0)).unwrap();
        }
        endpoint.flush(None).unwrap();
        raise(Signal::SIGKILL).unwrap();
    });
    let log = Log::default();
    builder.on::<Note>(Mode::Inline, with!(log => move |_, _| log.push("message")));
    builder.on::<Data>(Mode::Inline, with!(log => move |_, _| log.push("message")));
    builder.on_failure(with!(log => move |_, _| log.push("failure")));
    // Nothing is read until the peer is dead.
    builder.on_thread_start(move || assert!(waitpid(children[0], None).is_ok()));
    let _endpoint = connect(builder);
    assert_eq!(log.wait_for(41), [&["message"; 40][..], &["failure"]].concat());
}

fn a_peer_that_never_connects_is_reported(transport: Transport) {
    let (builder, children) = fork_mesh(2, transport, options(), drop);
    // Shared memory needs no meeting, so there the first call reports it.
    let error = builder.connect().and_then(|endpoint| endpoint.request(SECOND, &Echo(0), None)).unwrap_err();
    assert!(matches!(error, Error::Connect { node: SECOND, .. } | Error::PeerLost { node: SECOND, .. }), "{error}");
    assert!(error.to_string().contains("ended"), "{error}");
    expect_success(children);
}

/// Raw bytes under the kind of another message.
#[derive(Encode, Decode)]
struct Impostor<const KIND: u8>([u8; 9]);

impl<const KIND: u8> Message for Impostor<KIND> {
    const KIND: u8 = KIND;
    const NAME: &'static str = "impostor";
}

#[derive(Encode, Decode)]
struct List(Vec<u64>);

impl Message for List {
    const KIND: u8 = 9;
    const NAME: &'static str = "list";
}

fn a_frame_that_no_handler_takes_disconnects_both_ends(transport: Transport) {
    /// In bincode, a length of 2 to the 60th.
    const HUGE: [u8; 9] = [253, 0, 0, 0, 0, 0, 0, 0, 16];
    let check = |mode, send: fn(&Endpoint) -> Result<(), Error>, expected: FrameError| {
        let failures = Log::default();
        let [sender, receiver] = mesh(transport, |_, builder| {
            builder.on::<List>(mode, |_, _| panic!("a malformed message reached its handler"));
            builder.on_failure(with!(failures => move |_, error| failures.push(error.clone())));
        });
        send(&sender).unwrap();
        let errors = failures.wait_for(2);
        assert!(matches!(&errors[0], Error::BadFrame { node: FIRST, cause } if *cause == expected), "{errors:?}");
        assert!(matches!(errors[1], Error::PeerLost { node: SECOND, .. }), "{errors:?}");
        assert!(matches!(receiver.request(FIRST, &Echo(0), None), Err(Error::BadFrame { .. })));
    };
    check(Mode::Inline, |sender| sender.post(SECOND, &Note(0)), FrameError::UnknownKind(0));
    check(Mode::Inline, |sender| sender.post(SECOND, &Echo(0)), FrameError::UnknownKind(255));
    for mode in [Mode::Inline, Mode::Pool] {
        check(mode, |sender| sender.post(SECOND, &Impostor::<9>(HUGE)), FrameError::Malformed("list"));
        check(mode, |sender| sender.post(SECOND, &Impostor::<9>([0; 9])), FrameError::Malformed("list"));
    }
}

fn a_malformed_reply_is_an_error(transport: Transport) {
    #[derive(Encode, Decode)]
    struct EchoText(u64);
    impl Message for EchoText {
        const KIND: u8 = Echo::KIND;
        const NAME: &'static str = "echo_text";
    }
    impl Request for EchoText {
        type Reply = String;
    }
    let [caller, _server] = mesh(transport, |_, _| {});
    let error = caller.request(SECOND, &EchoText(u64::MAX), None).unwrap_err();
    assert!(matches!(error, Error::BadFrame { node: SECOND, cause: FrameError::Malformed("reply") }), "{error}");
}
