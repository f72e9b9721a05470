//! Every duration of the runtime, with its reason.

use std::time::Duration;

// Starting and ending

/// `--check` times round trips for this long at most, so a slow link does not hold it up.
pub const CHECK_TIME_PER_NODE: Duration = Duration::from_millis(200);
/// A node that is stuck is what the dump is for, so it waits for none for long.
pub const DUMP_TIMEOUT: Duration = Duration::from_secs(1);
/// For a lost node's agent to tell why it has died.
pub const AGENT_TIMEOUT: Duration = Duration::from_millis(250);
/// For the other processes to notice that the job has failed, and end.
pub const FAMILY_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a node that has reported a failure waits to be ended, in case the origin is gone too.
pub const FAILURE_LINGER: Duration = Duration::from_secs(2);
/// A child that ends within this time never starts the runtime's other threads, and is never moved.
pub const SHORT_CHILD_LIFE: Duration = Duration::from_millis(20);
/// Nor does one that has used less CPU time than this.
pub const SMALL_CHILD_CPU_TIME: Duration = Duration::from_millis(10);
/// Well within the time for which the other processes believe a report.
pub const UPKEEP_PAUSE: Duration = Duration::from_millis(50);
/// Under `--node-memory`, a node can be over its cap for this long.
pub const CAPPED_UPKEEP_PAUSE: Duration = Duration::from_millis(5);
/// For dexrun's own helper processes, which answer at once unless they are stopped.
pub const HELPER_TIMEOUT: Duration = Duration::from_secs(10);
/// A node that is alive gives its threads and pages up far sooner, when a child leaves it.
pub const LEAVING_TIMEOUT: Duration = Duration::from_secs(60);
/// Ctrl-Z stops the job even if a node does not confirm that its threads have paused.
pub const STOP_SIGNAL_TIMEOUT: Duration = Duration::from_secs(2);
/// The recorder shows this often that it runs, even while it waits for the disk.
pub const RECORDER_PULSE: Duration = Duration::from_secs(1);

// Hosts and launchers

/// An agent's tick, until the supervisor has told the real one.
pub const FIRST_AGENT_TICK: Duration = Duration::from_secs(3);
/// How long a launcher's error output may lag behind the end of its standard output.
pub const STDERR_TAIL_TIMEOUT: Duration = Duration::from_millis(200);
/// How long launchers have to end by themselves. One whose host is cut off never does.
pub const DISMISSAL_TIMEOUT: Duration = Duration::from_millis(800);
/// Silence is counted in these, so that time during which the supervisor was stopped does not count.
pub const START_TICK: Duration = Duration::from_millis(50);
/// A user who has waited this long is told what for.
pub const START_REMARK_DELAY: Duration = Duration::from_secs(5);
/// The default of `--host-timeout`: longer than a network takes to recover from a lost packet or a failed path.
pub const HOST_TIMEOUT: Duration = Duration::from_secs(10);
/// A busy Slurm controller, or a prolog, can hold up a step for a minute.
pub const START_TIMEOUT: Duration = Duration::from_secs(120);

// Checkpoints

/// A checkpoint itself takes about this long.
pub const SHORTEST_CHECKPOINT_INTERVAL: Duration = Duration::from_millis(10);
/// More is taken for a mistake in the unit.
pub const LONGEST_CHECKPOINT_INTERVAL: Duration = Duration::from_secs(365 * 24 * 3600);
/// Little to lose of a day-long job, and long beside the time that a checkpoint takes.
pub const USUAL_CHECKPOINT_INTERVAL: Duration = Duration::from_secs(600);
/// Between two heartbeats, and two looks at whether another dexrun wants the folder.
pub const RECORDER_TICK: Duration = Duration::from_millis(50);
/// Changes come in bursts, so the recorder does not go to sleep straight after one.
pub const RECORDER_SPIN: Duration = Duration::from_micros(100);
/// The most of the undo log that a power cut can take.
pub const LOG_SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// For digests, while the program waits to end.
pub const DIGEST_TIMEOUT: Duration = Duration::from_secs(1);
/// A thread stops within microseconds, unless it is in a call that cannot be interrupted.
pub const CUT_TIMEOUT: Duration = Duration::from_secs(30);
/// While no process comes to a cut, the saver looks this often for those that have ended instead.
pub const ROLL_CALL_PAUSE: Duration = Duration::from_millis(2);
/// Between two looks at whether the process that has kept a checkpoint from being taken has ended.
pub const CULPRIT_PAUSE: Duration = Duration::from_millis(20);
/// After an early checkpoint that did no good, the job runs at least this long before the next.
pub const SHORTEST_CHECKPOINT_BACKOFF: Duration = Duration::from_secs(1);

// Backtraces and --status

/// A node that is stuck may be what the user is looking for.
pub const INSPECTED_NODE_TIMEOUT: Duration = Duration::from_secs(2);
/// A thread that has not stopped by then goes without registers.
pub const STOP_THE_WORLD_TIMEOUT: Duration = Duration::from_secs(2);
/// For an asker to send its byte or take the answer. The origin serves one at a time.
pub const STATUS_ASKER_TIMEOUT: Duration = Duration::from_secs(5);
/// Reading the names of a large program takes a while.
pub const STATUS_ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// An answer takes a quarter of a second, so the screen changes once a second.
pub const STATUS_WATCH_PAUSE: Duration = Duration::from_millis(750);
/// Rates are measured over this long.
pub const STATUS_INTERVAL: Duration = Duration::from_millis(250);

// The verdict on idle nodes

/// Longer than most programs take to read their input, and soon enough to ask for another allocation.
pub const VERDICT_PERIOD: Duration = Duration::from_secs(30);
/// Each process tells its family this often what it has used, which takes a message to each of its nodes.
pub const USAGE_INTERVAL: Duration = Duration::from_millis(250);

// Tracing

/// Between two collections of events, and so the most that a job loses of its trace when it is killed.
pub const TRACE_INTERVAL: Duration = Duration::from_millis(50);
/// For the collector to finish a write, when the job has failed and must end promptly.
pub const TRACE_DISK_TIMEOUT: Duration = Duration::from_millis(500);

// The origin: placement, timers and the undo log

/// A program that ends this soon after it was told to has not ended by itself.
pub const TIME_TO_OBEY: Duration = Duration::from_secs(60);
/// A call that has been interrupted takes far less to return.
pub const STREAM_CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// `RLIMIT_CPU` is in whole seconds.
pub const CPU_LIMIT_PAUSE: Duration = Duration::from_millis(50);
/// The kernel too looks at CPU timers only once a tick.
pub const SHORTEST_CPU_TIMER_NAP: Duration = Duration::from_millis(2);
/// Some runtimes ask for the free memory all the time, and counting it disturbs every node.
pub const POOL_CENSUS_LIFE: Duration = Duration::from_millis(10);
/// Short enough that a bad placement costs a short program little, and long enough that sampling costs nothing.
pub const SHORTEST_WINDOW: Duration = Duration::from_millis(4);
/// While all is well, windows grow to this.
pub const LONGEST_WINDOW: Duration = Duration::from_millis(32);
/// The other nodes are idle for at least this long before the directory is centralized: a few windows.
pub const SHORTEST_IDLE_TIME: Duration = Duration::from_millis(10);
/// Each change of mappings that idle nodes must hear of wastes tens of microseconds, so it counts as this much time.
pub const IDLE_TIME_PER_BROADCAST: Duration = Duration::from_micros(500);
/// Slurm signals a job's hosts within this time of each other.
pub const SLURM_SIGNAL_SKEW: Duration = Duration::from_millis(500);
/// The recorder usually answers within this time, and sleeping would cost more.
pub const RECORDER_ANSWER_SPIN: Duration = Duration::from_micros(50);
/// At the end, for a halted thread to get its answer. The recorder otherwise finishes alone.
pub const RECORDER_TURN_TIMEOUT: Duration = Duration::from_secs(1);
/// Enough to take a shared lock, do a little and give it back.
pub const FIRST_VISIT: Duration = Duration::from_micros(250);
/// A thread that is back sooner has spent its time on the two moves, and on fetching the pages that it had brought.
pub const SHORTEST_PAYING_ABSENCE: Duration = Duration::from_millis(2);
/// A new setting wakes the watcher of the CPU timers, so this only keeps the arithmetic in range.
pub const LONGEST_CPU_TIMER_NAP: Duration = Duration::from_secs(60);

// Threads that spin or visit

/// For a thread that keeps touching anchored memory. Two moves cost far less than this.
pub const LONGEST_VISIT: Duration = Duration::from_millis(20);
/// A thread that is back within this time has only looked again.
pub const LONGEST_LOOK: Duration = Duration::from_micros(10);
/// Shorter than any time slice, so a thread has had its core for nearly all of a time no longer than this.
pub const LONGEST_UNBROKEN_RUN: Duration = Duration::from_micros(100);
/// Between two looks of a spinner that handles messages. The trap takes a tenth of this.
pub const LONGEST_LISTEN: Duration = Duration::from_micros(40);
/// No message tells of a store by a thread on another core of the node.
pub const LONGEST_LISTEN_BESIDE_OTHERS: Duration = Duration::from_micros(8);

// Polling and sampling

/// When no thread has run for this long, the runtime's periodic threads sleep until one does.
pub const DOZE_DELAY: Duration = Duration::from_millis(50);
/// A timed futex wait that is this short is a thread polling for something.
pub const LONGEST_FUTEX_POLL: Duration = Duration::from_millis(10);
/// Each poller beyond the first few sleeps this much longer, so that a crowd of them cannot fill a core with traps.
pub const DELAY_PER_POLLER: Duration = Duration::from_millis(8);
/// Beyond this a late poller would be noticed.
pub const LONGEST_POLLER_DELAY: Duration = Duration::from_millis(200);
/// Futex wakes are counted over this long, to tell whether a node is busy.
pub const WAKE_PERIOD: Duration = Duration::from_secs(1);
/// Longer than nearly any fault takes. A thread that sleeps instead may wait milliseconds to get its core back.
pub const WAITER_SPIN: Duration = Duration::from_micros(200);
/// One round trip, in case the other node happens to be running.
pub const WAITER_SPIN_ON_A_SHARED_CORE: Duration = Duration::from_micros(10);
/// Faults come in bursts, and each would otherwise have to preempt a computing thread. That costs about this much.
pub const SERVICE_SPIN: Duration = Duration::from_micros(15);
/// Longer than a fault takes when all goes well.
pub const YIELD_AFTER: Duration = Duration::from_micros(20);
/// A system call that has lasted longer is taken to be blocked, and not to be using its core.
pub const LONGEST_BUSY_CALL: Duration = Duration::from_millis(2);
/// A loop whose breakpoint was in vain runs freely for this long, which lets most bounded spins run out.
pub const SPIN_LOOP_BACKOFF: Duration = Duration::from_millis(8);
/// This bounds the harm of a breakpoint in a loop that works after all. Finding a real spin again takes about 2 ms.
pub const SPIN_CONFIRMATION_LIFE: Duration = Duration::from_millis(250);
/// Long enough for thousands of rounds of a spin loop, and several times what a sample costs.
pub const SAMPLE_FOLLOW_UP_DELAY: Duration = Duration::from_micros(100);
/// After a thread has arrived or was seen to spin. The shortest window of the placement policy then has a few samples.
pub const SHORT_SAMPLER_TICK: Duration = Duration::from_millis(1);
/// While threads are parked, since they wait for up to two ticks.
pub const PARKED_SAMPLER_TICK: Duration = Duration::from_millis(4);
/// While nothing spins, sampling this rarely costs nothing.
pub const LONGEST_SAMPLER_TICK: Duration = Duration::from_millis(16);

// System calls

/// The most by which a `read` can miss another process's write, if nothing but the clock tells the program of it.
pub const READ_WINDOW_LIFE: Duration = Duration::from_millis(10);
/// The wall clock can be set, so a long wait for it looks at it again this often.
pub const LONGEST_WALL_CLOCK_NAP: Duration = Duration::from_secs(10);

// Waiting, and the host's scheduler

/// For the runtime's threads to end when a child goes on natively. They need microseconds.
pub const THREAD_END_TIMEOUT: Duration = Duration::from_secs(5);
/// A wait that is longer than this was mostly for something other than the distance to another node.
pub const LONGEST_ROUND_TRIP: Duration = Duration::from_micros(100);
/// What the kernel spends on a trap and the return from it, which no clock of ours sees.
pub const TRAP_COST: Duration = Duration::from_micros(2);
/// The shortest that Linux accepts. A thread with a shorter slice preempts a computing one when it wakes.
pub const URGENT_SLICE: Duration = Duration::from_micros(100);
/// On a shared core a thread gives way during each fault, and must not then wait out the slice of whatever runs there.
pub const SHARED_CORE_SLICE: Duration = Duration::from_micros(200);
/// Short enough that a failing job, whose waits get one more slice, still ends promptly.
pub const WAIT_SLICE: Duration = Duration::from_millis(400);
/// For what wakes nobody, such as memory that processes share.
pub const POLL_PAUSE: Duration = Duration::from_millis(1);
/// Between two looks at whether threads have ended, which takes them about this long.
pub const THREAD_END_PAUSE: Duration = Duration::from_micros(100);
