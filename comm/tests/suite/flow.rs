//! Flow control: nothing lost, memory bounded, no deadlock.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use dex_comm::{Endpoint, Mode, Transport};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::support::*;

pub const CASES: crate::Cases = crate::cases![
    mixed_messages_from_eight_threads_reach_a_slow_receiver_once_each,
    a_stopped_handler_stops_its_sender,
    handlers_that_flood_each_other_finish_in_bounded_memory,
];

const THREADS: u64 = 8;

fn peak_resident_kib() -> u64 {
    proc_field("/proc/self/status", "VmHWM").parse().unwrap()
}

/// The size of the mixed-message test. `DEX_COMM_MESSAGES=10000000` makes it the full one.
fn message_count(transport: Transport) -> u64 {
    let usual = if transport == Transport::Rdma { 24_000 } else { 480_000 };
    std::env::var("DEX_COMM_MESSAGES").map_or(usual, |count| count.parse().unwrap())
}

/// What the receiver has seen of one sending thread. Each type numbers its messages from 0.
#[derive(Default)]
struct Seen {
    inline: AtomicU64,
    ordered: AtomicU64,
    /// One bit for each message to the pool.
    pool: Vec<AtomicU64>,
}

/// Sends `count` messages, and returns how many went to the inline, ordered and pool handlers.
fn send_mix(endpoint: &Endpoint, thread: u64, count: u64) -> [u64; 3] {
    let (mut random, mut sent) = (SmallRng::seed_from_u64(thread), [0; 3]);
    for _ in 0..count {
        let (kind, len) =
            (random.random_range(0..3), if random.random_ratio(1, 16) { 4096 } else { random.random_range(0..200) });
        let tag = sent[kind] * THREADS + thread;
        let fill = |buffer: &mut [u8]| buffer.fill(tag as u8);
        sent[kind] += 1;
        match kind {
            0 if random.random_ratio(1, 8) => endpoint.send_with(SECOND, &Note(tag), len, fill),
            0 => endpoint.send_async_with(SECOND, &Note(tag), len, fill),
            1 => endpoint.send_async_with(SECOND, &Data(tag), len, fill),
            _ => endpoint.send_async_with(SECOND, &Chore(tag), len, fill),
        }
        .unwrap();
    }
    sent
}

fn mixed_messages_from_eight_threads_reach_a_slow_receiver_once_each(transport: Transport) {
    let each = message_count(transport) / THREADS;
    let new_seen = |_| Seen { pool: (0..each.div_ceil(64)).map(|_| AtomicU64::new(0)).collect(), ..Seen::default() };
    let seen: Arc<Vec<Seen>> = Arc::new((0..THREADS).map(new_seen).collect());
    let (handled, peaks) = (Arc::new(AtomicU64::new(0)), Log::default());
    let receive = with!(seen, handled, peaks => move |tag: u64, payload: &[u8], check: fn(&Seen, u64)| {
        assert!(payload.iter().all(|byte| *byte == tag as u8));
        check(&seen[(tag % THREADS) as usize], tag / THREADS);
        if (handled.fetch_add(1, SeqCst) + 1) % each == 0 {
            peaks.push(peak_resident_kib());
        }
    });
    let [sender, _receiver] = mesh(transport, |_, builder| {
        builder.on::<Note>(Mode::Inline, with!(receive => move |_, note| {
            receive(note.message.0, note.payload, |seen, number| assert_eq!(seen.inline.fetch_add(1, SeqCst), number));
        }));
        builder.on::<Data>(
            Mode::Ordered,
            with!(receive => move |_, data| {
                receive(data.message.0, data.payload, |seen, number| {
                    assert_eq!(seen.ordered.fetch_add(1, SeqCst), number);
                    if number % 1024 == 0 {
                        thread::sleep(Duration::from_millis(3));
                    }
                });
            }),
        );
        builder.on::<Chore>(
            Mode::Pool,
            with!(receive => move |_, chore| {
                receive(chore.message.0, chore.payload, |seen, number| {
                    let bit = 1 << (number % 64);
                    assert_eq!(seen.pool[number as usize / 64].fetch_or(bit, SeqCst) & bit, 0, "a duplicate");
                });
            }),
        );
    });
    let before = peak_resident_kib();
    let senders: Vec<_> =
        (0..THREADS).map(|thread| thread::spawn(with!(sender => move || send_mix(&sender, thread, each)))).collect();
    let sent: Vec<_> = senders.into_iter().map(|sender| sender.join().unwrap()).collect();
    let peaks = peaks.wait_for(THREADS as usize);
    for (seen, sent) in seen.iter().zip(sent) {
        let pool = seen.pool.iter().map(|bits| u64::from(bits.load(SeqCst).count_ones())).sum();
        assert_eq!([seen.inline.load(SeqCst), seen.ordered.load(SeqCst), pool], sent);
    }
    eprint!("peak KiB {before} before, then {peaks:?} by eighths ... ");
    assert!(peaks[peaks.len() - 1] - before < 16 << 10, "memory grew");
}

fn a_stopped_handler_stops_its_sender(transport: Transport) {
    const COUNT: usize = 100;
    let (go, sent, handled) = (Log::default(), Log::default(), Log::default());
    let [sender, _receiver] = mesh(transport, |_, builder| {
        builder.on::<Data>(
            Mode::Pool,
            with!(go, handled => move |_, _| {
                go.wait_for(1);
                handled.push(());
            }),
        );
    });
    thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..COUNT {
                sender.send_async_with(SECOND, &Data(0), 64 << 10, |buffer| buffer.fill(0)).unwrap();
                sent.push(());
            }
        });
        // The window is 1 MiB. Requests still get through, and give a runaway sender time to show.
        sent.wait_for(16);
        (0..100).for_each(|number| assert_eq!(sender.request(SECOND, &Echo(number), None).unwrap(), number));
        assert_eq!(sent.len(), 16);
        go.push(());
    });
    handled.wait_for(COUNT);
}

fn handlers_that_flood_each_other_finish_in_bounded_memory(transport: Transport) {
    const LEN: usize = 16 << 10;
    let count = if transport == Transport::Rdma { 800 } else { 4000 };
    let (waiting, most_waiting, done) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicU64::new(0)), Log::default());
    // Each chore is answered at once, and the answers go to a slow handler.
    let nodes: [_; 2] = mesh(transport, |_, builder| {
        builder.on::<Chore>(
            Mode::Pool,
            with!(waiting, most_waiting => move |endpoint, chore| {
                most_waiting.fetch_max(waiting.fetch_add(1, SeqCst), SeqCst);
                endpoint.send_async_with(chore.from, &Data(0), LEN, |buffer| buffer.fill(0)).unwrap();
            }),
        );
        builder.on::<Data>(
            Mode::Ordered,
            with!(waiting, done => move |_, _| {
                thread::sleep(Duration::from_micros(100));
                waiting.fetch_sub(1, SeqCst);
                done.push(());
            }),
        );
    });
    thread::scope(|scope| {
        for (endpoint, peer) in nodes.iter().zip([SECOND, FIRST]) {
            let send = move |_| endpoint.send_async_with(peer, &Chore(0), LEN, |buffer| buffer.fill(0)).unwrap();
            scope.spawn(move || (0..count).for_each(send));
        }
    });
    done.wait_for(2 * count);
    let most_bytes = most_waiting.load(SeqCst) as usize * LEN;
    assert!(most_bytes < 8 << 20, "{most_bytes} bytes of answers were waiting");
}
