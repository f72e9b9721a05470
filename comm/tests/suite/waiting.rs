//! Polling, sleeping, and the hand-over between waiters and the service thread.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use dex_comm::{Cores, Event, Mode, Options, Transport};
use nix::sys::pthread::{pthread_kill, pthread_self};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::sys::time::TimeValLike;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::support::*;

pub const CASES: crate::Cases = crate::cases![
    a_wait_consumes_one_notification_or_meets_its_deadline,
    a_signal_handler_can_notify_the_thread_that_it_interrupts,
    no_message_is_missed_while_pollers_come_and_go,
    no_message_is_missed_while_service_threads_take_turns,
    a_large_node_handles_several_peers_at_once,
    the_service_thread_sleeps_while_a_waiter_polls,
    an_idle_mesh_sleeps,
    a_mesh_with_spare_cores_sleeps_after_a_burst,
];

static EVENT: Event = Event::new();

fn a_wait_consumes_one_notification_or_meets_its_deadline(transport: Transport) {
    let [endpoint] = mesh(transport, |_, _| {});
    EVENT.notify();
    EVENT.notify();
    assert!(endpoint.wait(&EVENT, Some(Instant::now())));
    let deadline = Instant::now() + Duration::from_millis(5);
    assert!(!endpoint.wait(&EVENT, Some(deadline)));
    assert!(Instant::now() >= deadline);
}

fn a_signal_handler_can_notify_the_thread_that_it_interrupts(transport: Transport) {
    extern "C" fn notify(_: i32) {
        EVENT.notify();
    }
    // SAFETY: the handler is async-signal-safe. Without SA_RESTART it also interrupts system calls.
    unsafe {
        sigaction(Signal::SIGUSR1, &SigAction::new(SigHandler::Handler(notify), SaFlags::empty(), SigSet::empty()))
    }
    .unwrap();
    let [endpoint, _peer] = mesh(transport, |_, _| {});
    let (waiter, done) = (pthread_self(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                pthread_kill(waiter, Signal::SIGUSR1).unwrap();
                thread::sleep(Duration::from_micros(150));
            }
        });
        for number in 0..300 {
            assert!(endpoint.wait(&EVENT, None));
            assert_eq!(endpoint.request(SECOND, &Echo(number), None).unwrap(), number);
        }
        done.store(true, SeqCst);
    });
}

fn with_cores(spare: fn() -> usize) -> Options {
    Options { cores: Some(Cores { spare, note_waiting: |_| {}, yield_after: Duration::ZERO }), ..options() }
}

fn no_message_is_missed_while_pollers_come_and_go(transport: Transport) {
    miss_no_message(transport, options());
}

fn no_message_is_missed_while_service_threads_take_turns(transport: Transport) {
    miss_no_message(transport, with_cores(|| 0));
}

/// In each round a node polls briefly while one message is on its way. After that no waiter polls and
/// nothing else is sent, so a lost wake-up hangs the test.
fn miss_no_message(transport: Transport, options: Options) {
    let rounds = if transport == Transport::Rdma { 500 } else { 10_000 };
    let (arrived, arrivals) = mpsc::channel();
    let options = Options { service_spin: Duration::ZERO, ..options };
    let [poller, _mirror] = mesh_with(transport, options, |node, builder| {
        builder.on::<Note>(
            Mode::Inline,
            with!(arrived => move |endpoint, note| match node {
                FIRST => arrived.send(note.message.0).unwrap(),
                _ => endpoint.post(FIRST, &note.message).unwrap(),
            }),
        );
    });
    let mut random = SmallRng::seed_from_u64(1);
    let mut round_trip = Duration::ZERO;
    for round in 0..rounds {
        let started = Instant::now();
        poller.post(SECOND, &Note(round)).unwrap();
        // Stop polling at about the time of the arrival.
        assert!(!poller.wait(&EVENT, Some(started + round_trip.mul_f64(random.random_range(0.0..1.2)))));
        assert_eq!(arrivals.recv().unwrap(), round);
        round_trip = started.elapsed();
    }
}

/// Three peers keep one node's handlers busy, and no thread of that node waits.
fn a_large_node_handles_several_peers_at_once(transport: Transport) {
    const NOTES: u64 = 200;
    const BACKLOG: u64 = 8;
    static INSIDE: AtomicUsize = AtomicUsize::new(0);
    static POSTED: AtomicU64 = AtomicU64::new(0);
    let (arrived, arrivals) = mpsc::channel();
    let [_node, peers @ ..] = mesh_with::<4>(transport, with_cores(|| 64), |_, builder| {
        builder.on::<Data>(
            Mode::Inline,
            with!(arrived => move |_, note| {
                let company = INSIDE.fetch_add(1, SeqCst);
                // However slow the peers are, the handlers stay behind them.
                while POSTED.load(SeqCst) < NOTES.min(note.message.0 + BACKLOG) {
                    thread::sleep(Duration::from_micros(200));
                }
                thread::sleep(Duration::from_micros(200));
                INSIDE.fetch_sub(1, SeqCst);
                arrived.send((note.from, note.message.0, company)).unwrap();
            }),
        );
    });
    for number in 0..NOTES {
        peers.iter().for_each(|peer| peer.post_with(FIRST, &Data(number), 16 << 10, |_| ()).unwrap());
        POSTED.fetch_add(1, SeqCst);
    }
    let all: Vec<_> = arrivals.iter().take(peers.len() * NOTES as usize).collect();
    for peer in &peers {
        assert!(all.iter().filter(|(from, ..)| *from == peer.node()).map(|(_, number, _)| *number).eq(0..NOTES));
    }
    assert!(all.iter().any(|(.., company)| *company > 0));
}

fn wake_ups_of_other_threads() -> u64 {
    thread_fields("voluntary_ctxt_switches").iter().map(|count| count.parse::<u64>().unwrap()).sum()
}

fn the_service_thread_sleeps_while_a_waiter_polls(transport: Transport) {
    const ROUNDS: u64 = 200;
    let options = Options { waiter_spin: Duration::from_secs(60), yield_while_spinning: true, ..options() };
    let (mut builder, children) = fork_mesh(2, transport, options, mirror);
    builder.on::<Note>(Mode::Inline, |endpoint, note| match note.message.0 {
        ROUNDS => EVENT.notify(),
        round => endpoint.post(SECOND, &Note(round + 1)).unwrap(),
    });
    let endpoint = connect(builder);
    let before = wake_ups_of_other_threads();
    endpoint.post(SECOND, &Note(0)).unwrap();
    endpoint.wait(&EVENT, None);
    let wake_ups = wake_ups_of_other_threads() - before;
    assert!(wake_ups < ROUNDS / 10, "{wake_ups} wake-ups for {ROUNDS} messages");
    drop(endpoint);
    expect_success(children);

    fn mirror(mut builder: dex_comm::Builder) {
        builder.on::<Note>(Mode::Inline, |endpoint, note| {
            // Time for a service thread that was woken to go back to sleep, and so be counted.
            thread::sleep(Duration::from_micros(200));
            endpoint.post(FIRST, &note.message).unwrap();
        });
        serve_until_alone(builder);
    }
}

fn an_idle_mesh_sleeps(transport: Transport) {
    sleeps_after(1, transport, options());
}

fn a_mesh_with_spare_cores_sleeps_after_a_burst(transport: Transport) {
    sleeps_after(1000, transport, with_cores(|| 1));
}

fn sleeps_after(requests: u64, transport: Transport, options: Options) {
    let nodes: [_; 3] = mesh_with(transport, options, |_, builder| builder.on::<Chore>(Mode::Pool, |_, _| {}));
    nodes[0].multicast(nodes[0].peers(), &Chore(0)).unwrap();
    for number in 0..requests {
        nodes[0].request_all(nodes[0].peers(), &Echo(number), None).unwrap();
    }
    while thread_fields("State").iter().any(|state| state != "S") {
        thread::yield_now();
    }
    let cpu_micros = || {
        let usage = getrusage(UsageWho::RUSAGE_SELF).unwrap();
        (usage.user_time() + usage.system_time()).num_microseconds()
    };
    let before = cpu_micros();
    assert!(!nodes[0].wait(&EVENT, Some(Instant::now() + Duration::from_secs(1))));
    let used = cpu_micros() - before;
    eprint!("{used} us of CPU in a second ... ");
    assert!(used < 3 * 10_000, "three idle nodes used more than 1% of a core each");
}
