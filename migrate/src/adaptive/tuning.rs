//! The policy's constants, each with its reason. Gains and losses are in seconds of one whole node's time.

use std::time::Duration;

/// What threads may lose by being apart before they are brought together: about what bringing them together costs.
pub const TOLERATED_LOSS: f64 = 0.005;
/// Gains are remembered up to this, so that a short serial phase does not undo a good placement.
pub const MOST_CREDIT: f64 = 0.05;
/// Threads that fault often must compute this many times as long as on one node to get as much done, since faults also
/// cost cache and TLB misses that no clock shows.
pub const BREAK_EVEN: f64 = 1.15;
/// The same with a margin, for judging whether threads that have their pages should stay apart.
pub const REQUIRED_GAIN: f64 = 1.25;
/// A cluster is judged apart from the whole job only if it loses more than this share of its time. Joining it leaves
/// fewer ways to balance the load, which can cost as much.
pub const TOLERATED_CLUSTER_OVERHEAD: f64 = 0.15;

/// The share of the run that failed trials may cost. It leaves room under 3% for costs that no clock shows.
pub const TRIAL_SHARE: f64 = 0.015;
/// A program may spend this much before it has earned any, or a short one would never be tried twice.
pub const FIRST_TRIAL_BUDGET: f64 = 0.015;
/// Debts are cancelled this many times: after the first trial, and when gathered threads are joined by new ones.
pub const WRITE_OFFS: u32 = 3;
/// What a trial may lose while its threads fetch their pages, even with nothing in the budget.
pub const SMALLEST_WARMING_LOSS: f64 = 0.015;
/// Threads that would gain if they had their pages may lose more while they fetch them. Programs make most of their data
/// early, and moving it takes a good part of the time that making it did. Later the share is [`TRIAL_SHARE`].
pub const FIRST_INVESTMENT: f64 = 0.04;
pub const EARLY_INVESTMENT_SHARE: f64 = 0.2;
pub const EARLY_TIME: Duration = Duration::from_secs(2);
/// This share of what threads have gained by being apart may go into further trials.
pub const REINVESTED_SHARE: f64 = 0.25;

/// The pause before threads are tried apart again. It doubles with each trial that fails.
pub const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
pub const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Runnable threads beyond its cores, above which a node counts as crowded.
pub const CROWDING: f64 = 0.3;
/// A process makes way for others only once it has computed for about as long as joining a node and fetching its pages
/// would take. Most of a build's or a script's processes have ended by then.
pub const WORK_BEFORE_YIELDING: Duration = Duration::from_millis(80);
/// A thread that wants less of a core than this is not worth moving.
pub const IDLE_DEMAND: f64 = 0.15;
/// With this many threads for each CPU, of which less than this share wants a core, the next will probably sleep too.
pub const THREADS_OF_A_CROWD: usize = 16;
pub const AWAKE_SHARE_OF_SLEEPERS: f64 = 0.4;
/// Every thread starts with a few calls, which must not make it look as if it did nothing else.
pub const BENEFIT_OF_DOUBT: f64 = 0.1;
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
