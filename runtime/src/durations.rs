//! Every duration of the runtime, with its reason.

use std::time::Duration;

/// For dexrun's own helper processes, which answer at once unless they are stopped.
pub const HELPER_TIMEOUT: Duration = Duration::from_secs(10);
/// A node that is alive gives its threads and pages up far sooner, when a child leaves it.
pub const LEAVING_TIMEOUT: Duration = Duration::from_secs(60);
/// Ctrl-Z stops the job even if a node does not confirm that its threads have paused.
pub const STOP_SIGNAL_TIMEOUT: Duration = Duration::from_secs(2);
/// The recorder shows this often that it runs, even while it waits for the disk.
pub const RECORDER_PULSE: Duration = Duration::from_secs(1);
