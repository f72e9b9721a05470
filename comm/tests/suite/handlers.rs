//! Where handlers run, and what they may do there.

use std::thread;

use dex_comm::{Error, LocalMesh, Mode, Options, Transport};

use crate::support::*;

pub const CASES: crate::Cases = crate::cases![
    pool_handlers_run_at_once,
    ordered_handlers_run_in_order_on_one_thread,
    a_worker_can_call_back_while_more_work_waits,
    an_inline_handler_is_refused_a_wait,
    senseless_settings_are_refused,
];

fn pool_handlers_run_at_once(transport: Transport) {
    let (entered, left) = (Log::default(), Log::default());
    let [sender, _receiver] = mesh_with(transport, Options { workers: 3, ..options() }, |_, builder| {
        builder.on::<Chore>(
            Mode::Pool,
            with!(entered, left => move |_, _| {
                entered.push(());
                left.push(entered.wait_for(3).len());
            }),
        );
    });
    (0..3).for_each(|number| sender.post(SECOND, &Chore(number)).unwrap());
    assert_eq!(left.wait_for(3), [3, 3, 3]);
}

fn ordered_handlers_run_in_order_on_one_thread(transport: Transport) {
    let log = Log::default();
    let [sender, _receiver] = mesh(transport, |_, builder| {
        builder
            .on::<Note>(Mode::Ordered, with!(log => move |_, note| log.push((note.message.0, thread::current().id()))));
        builder.on::<Chore>(
            Mode::Ordered,
            with!(log => move |_, chore| log.push((chore.message.0, thread::current().id()))),
        );
    });
    for pair in 0..500 {
        sender.post(SECOND, &Note(2 * pair)).unwrap();
        sender.send_async(SECOND, &Chore(2 * pair + 1)).unwrap();
    }
    let seen = log.wait_for(1000);
    assert_eq!(seen, (0..1000).map(|number| (number, seen[0].1)).collect::<Vec<_>>());
}

fn a_worker_can_call_back_while_more_work_waits(transport: Transport) {
    let log = Log::default();
    let [sender, _receiver] = mesh(transport, |_, builder| {
        builder.on::<Chore>(
            Mode::Ordered,
            with!(log => move |endpoint, chore| {
                log.push(endpoint.request(chore.from, &Echo(chore.message.0), None).unwrap());
            }),
        );
    });
    // The replies share a lane with these, which fill the ring many times over.
    (0..100).for_each(|number| sender.post_with(SECOND, &Chore(number), 50_000, |buffer| buffer.fill(0)).unwrap());
    assert_eq!(log.wait_for(100), (0..100).collect::<Vec<_>>());
}

fn an_inline_handler_is_refused_a_wait(transport: Transport) {
    let log = Log::default();
    let [sender, _receiver] = mesh(transport, |_, builder| {
        builder.on::<Note>(
            Mode::Inline,
            with!(log => move |endpoint, note| {
                log.push(endpoint.request(note.from, &Echo(0), None).map(drop));
                log.push(endpoint.send(note.from, &Note(0)));
            }),
        );
    });
    sender.post(SECOND, &Note(0)).unwrap();
    assert!(matches!(log.wait_for(2)[..], [Err(Error::WouldDeadlock), Err(Error::WouldDeadlock)]));
}

fn senseless_settings_are_refused(transport: Transport) {
    let refusal = |nodes, options| LocalMesh::new(nodes, transport, options).err().unwrap().to_string();
    assert!(refusal(0, options()).contains("1 to 64 nodes"));
    assert!(refusal(65, options()).contains("1 to 64 nodes"));
    assert!(refusal(2, Options { ring_bytes: 4096, ..options() }).contains("ring_bytes"));

    let builder = |options, node| LocalMesh::new(1, transport, options).unwrap().into_builder(node);
    assert!(builder(options(), SECOND).connect().unwrap_err().to_string().contains("no node 1"));
    let too_high = builder(Options { lowest_descriptor: i32::MAX, ..options() }, FIRST);
    assert!(too_high.connect().unwrap_err().to_string().contains("ulimit -n"));
    let mut twice = builder(options(), FIRST);
    (0..2).for_each(|_| twice.on::<Note>(Mode::Inline, |_, _| {}));
    assert!(twice.connect().unwrap_err().to_string().contains("both have kind 0"));
    let mut no_workers = builder(Options { workers: 0, ..options() }, FIRST);
    no_workers.on::<Note>(Mode::Pool, |_, _| {});
    assert!(no_workers.connect().unwrap_err().to_string().contains("workers"));
}
