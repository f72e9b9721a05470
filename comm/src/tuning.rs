//! Tuning constants, each with its reason.

use std::time::Duration;

/// The largest chunk of a send ring, as in the paper. A straggling buffer pins one chunk.
pub const MAX_CHUNK_BYTES: usize = 4 << 20;

/// A ring is cut into at least this many chunks where they can still hold a frame, so that the
/// sender fills some while the receiver empties others.
pub const PREFERRED_CHUNKS: usize = 4;

/// Control messages are small, so their ring need not grow with [`crate::Options::ring_bytes`].
pub const CONTROL_RING_BYTES: usize = 1 << 20;

/// After this many bytes a sender looks whether it can start its chunk afresh, so that a quiet
/// connection keeps using the same cached pages.
pub const HOT_RING_BYTES: usize = 64 << 10;

/// How much of a frame in shared memory its receiver asks for at once: a page and its header.
pub const PREFETCH_BYTES: usize = 4096 + 64;

/// Kept for reuse by each lane and by the workers, so that a full ring or a queued frame rarely costs a heap allocation.
pub const SPARE_BUFFERS: usize = 32;

/// How many bytes of flow-controlled messages a peer may hold unhandled. Credit goes back half a window at a time.
pub const CREDIT_WINDOW_BYTES: u64 = 1 << 20;

/// What a message costs in credit beyond its length: the receiver's bookkeeping for it.
pub const CREDIT_PER_MESSAGE: u64 = 128;

/// A poller turns to the next lane after this many bytes, so that control does not wait behind bulk.
pub const POLL_BATCH_BYTES: usize = 64 << 10;

/// Empty polls between looks at the clock, which costs as much as several polls of shared memory.
pub const POLLS_PER_CLOCK_READ: u32 = 32;

/// A service thread that never gets to sleep still looks for dead peers this often.
pub const LIVENESS_INTERVAL: Duration = Duration::from_millis(1);

/// The shortest slice that the EEVDF scheduler grants. A thread with a shorter slice than the
/// running one preempts it on waking.
pub const SERVICE_SLICE: Duration = Duration::from_micros(100);

/// How long dropping an endpoint waits for queued messages to leave.
pub const CLOSE_LINGER: Duration = Duration::from_secs(1);

/// A waiter that has what it wanted handles this many more batches, so that the service thread need not be woken.
pub const PARTING_POLLS: usize = 4;

/// The polling that one message pays for: a few times what waking an idle core costs.
pub const ALLOWANCE_PER_ARRIVAL: Duration = Duration::from_micros(200);

/// Enough that one slow yield does not end the polling of a busy node. It also bounds the debt.
pub const LARGEST_ALLOWANCE: Duration = Duration::from_millis(200);

/// After a wait this long, the time that it takes to wake a core no longer matters, nor does a timer's slack.
pub const LONGEST_SILENCE: Duration = Duration::from_millis(4);

/// A yield that lasts longer has met a thread that computes. It is charged many times over, which keeps such delays
/// to a small share of the time.
pub const LONG_ABSENCE: Duration = Duration::from_millis(1);
pub const LONG_ABSENCE_PENALTY: u32 = 32;

/// Service threads on a node that computes. Each rests for two turns, which is mostly enough to be let in again.
pub const SERVICE_THREADS: usize = 3;

/// One thread answers about as many requests as this many cores make, when each spends a tenth of its time waiting.
pub const CORES_PER_POLLER: usize = 8;

/// A poller that has been busy for this long calls in a helper. Waking one takes nearly as long.
pub const BACKLOG_TIME: Duration = Duration::from_micros(50);

/// About how long it takes to wake a service thread on a core that computes.
pub const WAKE_TIME: Duration = Duration::from_micros(8);

/// Two messages close together are often the two ends of one exchange; three are a burst.
pub const RESTS_OF_A_BURST: u32 = 2;
