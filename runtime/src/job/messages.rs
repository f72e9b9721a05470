//! The messages with which a job starts and ends.

use bincode::{Decode, Encode};
use dex_comm::{Lane, Message, Request};

use super::dump::{DescribeWaits, DumpLine};
use super::stats::NodeReport;
use crate::node::messages;

/// A node asks for the origin's clocks.
#[derive(Encode, Decode)]
pub struct ReadClocks;
/// A node can take pages and threads.
#[derive(Encode, Decode)]
pub struct Ready;
/// A node cannot go on.
#[derive(Encode, Decode)]
pub struct Failed(pub String);
/// Asks a node to post its [`NodeReport`].
#[derive(Encode, Decode)]
pub struct WantReport;

messages! {
    16 "read_clocks" Control ReadClocks -> (i64, [Option<i64>; 12]);
    17 "node_ready" Control Ready;
    18 "node_failed" Control Failed;
    19 "want_report" Control WantReport;
    28 "node_report" Control NodeReport;
    97 "describe_waits" Bulk DescribeWaits -> Vec<String>;
    98 "dump_line" Control DumpLine;
}
