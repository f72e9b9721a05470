//! The messages with which a job starts and ends.

use bincode::{Decode, Encode};
use dex_comm::{Lane, Message, Request};
use dex_lifecycle::Failure;

use super::dump::{DescribeWaits, DumpLine};
use crate::node::messages;

/// A node asks for the origin's clocks.
#[derive(Encode, Decode)]
pub struct ReadClocks;
/// A node can take pages and threads.
#[derive(Encode, Decode)]
pub struct Ready {
    pub pid: i32,
}
/// A node cannot go on.
#[derive(Encode, Decode)]
pub struct Failed(pub Failure);
messages! {
    16 "read_clocks" Control ReadClocks -> (i64, [Option<i64>; 12]);
    17 "node_ready" Control Ready;
    18 "node_failed" Control Failed;
    97 "describe_waits" Bulk DescribeWaits -> Vec<String>;
    98 "dump_line" Control DumpLine;
}
