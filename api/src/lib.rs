//! Move threads between the nodes of a `dexrun` job.
//!
//! Without dexrun the same binary runs as on one node, node 0. A function that fails has moved no thread; its error
//! is `EINVAL` for an unknown node, `ESRCH` for an unknown thread and `EFAULT` for an address that is not mapped.
//!
//! ```
//! let last = dex::node_count() - 1;
//! let numbers = dex::spawn_on(last, || (1..=1000).collect::<Vec<u64>>())?.join().unwrap();
//! let sum: u64 = dex::on_node(dex::node_of(numbers.as_ptr())?, || numbers.iter().sum())?;
//! assert_eq!(sum, 500_500);
//! # Ok::<(), std::io::Error>(())
//! ```

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

use std::io;
use std::thread::JoinHandle;

/// The node that the job was started on. It has the files, the terminal and the child processes.
pub const ORIGIN: usize = 0;

/// "DEX1": requests to dexrun are a `prctl` option, which plain Linux refuses.
const PRCTL_OPTION: libc::c_long = 0x4445_5831;
const PAGE_BYTES: usize = 4096;

enum Request {
    NodeCount = 0,
    CurrentNode = 1,
    Migrate = 2,
    MigrateThread = 3,
    NodeOf = 4,
    Prefetch = 5,
}

/// What a prefetched range is about to be used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read = 0,
    Write = 1,
}

/// A thread's id, as `gettid` gives it. It stays the same on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tid(pub i32);

impl Tid {
    pub fn current() -> Self {
        // SAFETY: the call cannot fail.
        Self(unsafe { libc::gettid() })
    }
}

fn request(request: Request, [first, second, third]: [usize; 3]) -> io::Result<usize> {
    // SAFETY: no request changes memory that the program can see.
    let result = unsafe { libc::syscall(libc::SYS_prctl, PRCTL_OPTION, request as usize, first, second, third) };
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

fn is_active() -> bool {
    request(Request::NodeCount, [0; 3]).is_ok()
}

fn require(holds: bool, errno: i32) -> io::Result<()> {
    if holds { Ok(()) } else { Err(io::Error::from_raw_os_error(errno)) }
}

fn require_node(node: usize) -> io::Result<()> {
    require(node < node_count(), libc::EINVAL)
}

/// The number of nodes, at least 1.
pub fn node_count() -> usize {
    request(Request::NodeCount, [0; 3]).unwrap_or(1)
}

/// The node that the calling thread is on.
pub fn current_node() -> usize {
    request(Request::CurrentNode, [0; 3]).unwrap_or(ORIGIN)
}

/// Moves the calling thread to `node`, where it stays until the program moves it again.
pub fn migrate(node: usize) -> io::Result<()> {
    require_node(node)?;
    if is_active() { request(Request::Migrate, [node, 0, 0]).map(drop) } else { Ok(()) }
}

/// Moves the calling thread back to the origin.
pub fn migrate_to_origin() -> io::Result<()> {
    migrate(ORIGIN)
}

/// Moves any thread of the process. One that is blocked moves when its call ends.
pub fn migrate_thread(thread: Tid, node: usize) -> io::Result<()> {
    require_node(node)?;
    if is_active() {
        return request(Request::MigrateThread, [thread.0 as usize, node, 0]).map(drop);
    }
    // SAFETY: signal 0 is not sent, only checked.
    require(unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), thread.0, 0) } == 0, libc::ESRCH)
}

/// A node that holds the page of `address`: the caller's own if that has a copy, or if the page is untouched.
pub fn node_of<T: ?Sized>(address: *const T) -> io::Result<usize> {
    if is_active() {
        return request(Request::NodeOf, [address.addr(), 0, 0]);
    }
    let page = std::ptr::without_provenance_mut(address.addr() / PAGE_BYTES * PAGE_BYTES);
    // SAFETY: with this flag the call only checks that the page is mapped.
    require(unsafe { libc::msync(page, PAGE_BYTES, libc::MS_ASYNC) } == 0, libc::EFAULT).map(|()| ORIGIN)
}

/// Moves the calling thread to the node that holds `address`.
pub fn migrate_to_data<T: ?Sized>(address: *const T) -> io::Result<()> {
    migrate(node_of(address)?)
}

/// Brings `data` to the caller's node, and returns when it is there.
pub fn prefetch<T: ?Sized>(data: &T, access: Access) -> io::Result<()> {
    let arguments = [std::ptr::from_ref(data).addr(), size_of_val(data), access as usize];
    if is_active() { request(Request::Prefetch, arguments).map(drop) } else { Ok(()) }
}

/// Runs `work` on `node`, and then moves the thread back, also if `work` panics.
pub fn on_node<R>(node: usize, work: impl FnOnce() -> R) -> io::Result<R> {
    struct Return(usize);
    impl Drop for Return {
        fn drop(&mut self) {
            migrate(self.0).expect("the thread came from that node");
        }
    }
    let start = current_node();
    migrate(node)?;
    let _back = Return(start);
    Ok(work())
}

/// Starts a thread that does its work on `node`.
pub fn spawn_on<R: Send + 'static>(
    node: usize,
    work: impl FnOnce() -> R + Send + 'static,
) -> io::Result<JoinHandle<R>> {
    require_node(node)?;
    std::thread::Builder::new().spawn(move || {
        migrate(node).expect("the node has been checked");
        work()
    })
}
