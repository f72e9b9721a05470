//! The constants that trade one cost against another, each with its reason.

use std::time::Duration;

/// Long enough to return from the fault and run a short critical section; about the cost of moving a page.
pub const SHORTEST_HOLD: Duration = Duration::from_micros(10);
/// Long enough to wake a thread on an idle core. One that must wait for a busy core would keep the page for
/// milliseconds.
pub const FIRST_WAKE_TIMEOUT: Duration = Duration::from_micros(100);
/// A contested page then spends most of its time in use and not in transit, yet a waiter is not kept long.
pub const LONGEST_CONTESTED_HOLD: Duration = Duration::from_micros(320);
/// Longer than any time slice or round trip. It is only ever waited out if a thread stops in mid-step.
pub const LONGEST_STUCK_HOLD: Duration = Duration::from_millis(500);

/// A page is **disputed** when another node has taken it with fewer others than a scan would, and stays so for this long.
/// Threads that meet less often than that do not care how soon a node answers.
pub const SMALLEST_BULK_PAGES: usize = 3;
pub const DISPUTED_FOR: Duration = Duration::from_millis(4);

/// Pages of a shard that are watched for a fight over a few words.
pub const WATCHED_PAGES: usize = 16;
/// This many faults on a page while it stays disputed are such a fight, and as many copies without a change end it.
pub const FAULTS_OF_A_FIGHT: u32 = 8;
/// For how long a stale copy is read. Each new one costs the two nodes about 50 microseconds together.
pub const SHORTEST_STALENESS: Duration = Duration::from_micros(100);
pub const LONGEST_STALENESS: Duration = Duration::from_millis(1);
/// An access this soon after the last belongs to the same visit. Two to a visit cost about as much as two moves.
pub const DENSE_ACCESS_WITHIN: Duration = Duration::from_micros(12);
pub const MOST_DENSITY: u32 = 12;
/// The pause after a period of delegation that did not pay. At first it is as long as a dispute.
pub const LONGEST_BACKOFF: Duration = Duration::from_millis(500);

/// Code and constants are used in clusters, and a read-only copy too many harms nobody.
pub const FILE_CLUSTER_PAGES: u64 = 16;
/// Sequential streams followed for each thread: enough for a loop over a few arrays, read and then written.
pub const STREAMS: usize = 8;
/// For each thread, with their strides or as reading and then writing: enough for an unrolled loop over a tile.
pub const REMEMBERED_INSTRUCTIONS: usize = 64;
/// Three chunks are enough for the sender's copying to overlap with the receiver's.
pub const NEAR_PAGES: u64 = 192;
/// Up to this many rows, a walk down a column fetches as many ahead as it has passed.
pub const NEAR_ROWS: u64 = 16;
/// A grid of writes grows to the right by this many bytes at a time. The columns there may be another thread's, which would
/// widen its own grid to get them back, and take some of this thread's in turn. With this much, that goes for one row in sixteen.
pub const WIDENING_OF_WRITES: u64 = 256;
/// What one fault asks for at most, and the largest batch of any other work. Another thread's fault may have to queue behind it, for about a millisecond.
pub const FAR_PAGES: u64 = 768;
pub const MOST_REQUESTS: usize = 64;
/// A thread's last guesses, among which it looks for a page that was taken back. Looking costs about a microsecond.
pub const REMEMBERED_REQUESTS: usize = 1024;
/// Looking this far down a column for lacking pages costs about as much as a fault.
pub const MOST_ROWS_SEARCHED: usize = 4096;
/// A thread that is behind its guesses stays to take them in for at most this long. It looks this often.
pub const LONGEST_CATCH_UP: Duration = Duration::from_millis(2);
pub const CATCH_UP_SLICE: Duration = Duration::from_micros(20);
/// A block in which this many of the eight chunks have been read is copied whole.
pub const CHUNKS_OF_A_TABLE: usize = 3;
/// With every core in a fault, most still find their shard free. A change of a large mapping visits all shards.
pub const SHARDS_PER_CORE: u64 = 4;
pub const MOST_SHARDS: u64 = 256;

/// The faults for which an instruction is believed to read and then write.
pub const EARLY_WRITES_PER_UPGRADE: u8 = 7;

/// A run that is fetched again is checked for waste only if it is longer than this; the check costs a fault.
pub const SHORTEST_ROUND_PAGES: u64 = 8;
/// With this many pages of a chunk in use, a fault fetches the rest: a page in a run costs a tenth of a fault.
pub const DENSE_PAGES: usize = 2;
/// With this many in use, untouched pages are guessed at too. Those cost memory if the guess is wrong.
pub const DENSE_ZERO_PAGES: usize = 10;

/// Reusing frames takes calls that interrupt the node's other cores. For fewer than this, new frames cost less.
pub const SHORTEST_REUSED_RUN: u64 = 16;
/// Frames of pages that have left are kept for the next to arrive, up to so many and for so long after the last move.
pub const MOST_SPARE_PAGES: u64 = 65536;
pub const SPARE_FRAME_LIFETIME: Duration = Duration::from_secs(1);

/// About what it costs to fill 2 MiB with small pages.
pub const SLOW_HUGE_PAGE: Duration = Duration::from_micros(600);
/// While they stay slower than that, one is tried about this often.
pub const LONGEST_HUGE_PAGE_BACKOFF: Duration = Duration::from_millis(20);

/// A program that has freed this many large blocks will probably go on mapping and freeing them.
pub const FREES_BEFORE_RECYCLING: u32 = 32;
/// Kept frames are not counted against the cap, so they are limited to this, and to one part in so many of the cap.
pub const MOST_RECYCLED_PAGES: u64 = 16384;
pub const RECYCLED_SHARE: u64 = 64;

/// Eviction starts this share of the cap below it, so that it stays ahead of a scan.
pub const SLACK_SHARE: u64 = 8;
pub const LARGEST_SLACK_PAGES: u64 = 8192;
/// Chunks on their way out at once: half of a send ring.
pub const MOST_EVICTED_AT_ONCE: u64 = 8;
/// The origin's view of a file that is larger than this does not stay mapped, where it would count as resident.
pub const LARGEST_KEPT_VIEW_PAGES: u64 = 4096;
/// After a store has ended a mirror. While the program goes on writing code, a visit to the origin costs less than a new one.
pub const MIRROR_PAUSE: std::time::Duration = std::time::Duration::from_millis(10);
/// Memory files that can be mirrored. A compiler makes one or two.
pub const MOST_OWN_FILES: usize = 64;

/// Unpaged memory may be this large, 4 GiB, of which the kernel lists the pages in a few milliseconds.
pub const MOST_UNPAGED_PAGES: u64 = 1 << 20;
/// Asking the kernel for the size of unpaged memory costs about as much as freeing a few pages.
pub const SMALLEST_COUNTED_FREE: u64 = 256;
