//! The policy's constants, each with its reason. Gains and losses are in seconds of one whole node's time.

use std::time::Duration;

/// What any trial may lose: about one sampling window, which is the least that shows anything.
pub const SMALLEST_STAKE: f64 = 0.005;
/// Gains are remembered up to at least this, so that a node that is held up for a moment does not undo a good placement.
pub const SMALLEST_CREDIT: f64 = 0.05;
/// Threads that fault often must compute this many times as long as on one node to get as much done, since faults also
/// cost cache and TLB misses that no clock shows.
pub const BREAK_EVEN: f64 = 1.2;
/// A cluster is judged apart from the whole job only if it loses more than this share of its time. Joining it leaves
/// fewer ways to balance the load, which can cost as much.
pub const TOLERATED_CLUSTER_OVERHEAD: f64 = 0.15;
/// In a row. It may take a second look to find all of a cluster's threads.
pub const MOST_EXCUSED_LOSSES: u32 = 2;

/// The share of the rent that failed trials may cost. Coming together again costs about as much once more.
pub const TRIAL_SHARE: f64 = 0.01;
/// The first failure mostly comes in a phase that says little about the next. The share halves with each further one.
pub const FIRST_TRIAL_SHARE: f64 = 0.125;
/// The share that may go into first fetches. Moving a program's data takes up to this part of the time that making it did.
pub const INVESTMENT_SHARE: f64 = 0.25;
/// A job starts as if it had paid this much, since it may have its data from a file at once.
pub const RENT_IN_ADVANCE: f64 = 0.3;
/// What a barrier or a contended lock costs between two nodes, with the pages that change hands around it. So does a move.
pub const MEETING_FROM_AFAR: Duration = Duration::from_micros(300);
/// Threads that meet this many times less often than before are in another phase.
pub const CHANGE_OF_PACE: f64 = 8.0;

/// Runnable threads beyond its cores, above which a node counts as crowded.
pub const CROWDING: f64 = 0.3;
/// A process makes way for others only once it has computed for about as long as joining a node and fetching its pages
/// would take. Most of a build's or a script's processes have ended by then.
pub const WORK_BEFORE_YIELDING: Duration = Duration::from_millis(80);
/// What a call costs while the origin is crowded, with the pages and mappings that come with one. An interpreter that
/// imports its modules makes so many that it would be no faster on an empty node.
pub const CALL_FROM_AFAR: Duration = Duration::from_micros(50);
/// A thread that wants less of a core than this is not worth moving. Nor is one for its first few calls, so the share
/// that goes to those starts this far below zero.
pub const IDLE_DEMAND: f64 = 0.15;
/// With this many threads for each CPU, of which less than this share wants a core, the next will probably sleep too.
pub const THREADS_OF_A_CROWD: usize = 16;
pub const AWAKE_SHARE_OF_SLEEPERS: f64 = 0.4;
/// The weight of the newest sample in averages.
pub const SMOOTHING: f64 = 0.4;
/// A thread that has moved must fetch its pages, and says little about itself until it has.
pub const SETTLING: Duration = Duration::from_millis(50);

/// Threads that wait for a page within this time of each other share it. Their link fades at the same pace.
pub const SHARING_MEMORY: Duration = Duration::from_millis(100);
/// Waiters remembered for each page: enough to chain all of them together, however many there are.
pub const WAITERS_PER_PAGE: usize = 4;
/// A link joins two threads if it is this strong beside the strongest link of each.
pub const STRONG_LINK_SHARE: f64 = 0.2;
