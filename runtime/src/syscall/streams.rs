//! Counting what passes through the job's inherited streams, so that a resumed job neither repeats nor misses any.

use super::bounce::Bounce;
use crate::arch::Syscall;
use crate::host::{EINVAL, SysError, SysResult, require};
use crate::origin::{Shadow, StreamMeter};

/// That of the stream which a descriptor leads to, if the job takes checkpoints.
pub fn stream_of(shadow: &Shadow, descriptor: i32) -> Option<&'static StreamMeter> {
    let board = shadow.process.board()?;
    shadow.status_before_call(descriptor).and_then(|status| board.meter_of((status.st_dev, status.st_ino)))
}

/// Runs `make`, which makes the real call. `data` is the copy that its second argument points to.
pub fn count(shadow: &Shadow, call: &Syscall, data: Option<&Bounce>, make: impl FnOnce() -> SysResult) -> SysResult {
    let Some(board) = shadow.process.board() else { return make() };
    let (source, sink, data) = match call.number {
        libc::SYS_read | libc::SYS_readv | libc::SYS_recvfrom => (Some(0), None, data),
        libc::SYS_write | libc::SYS_writev | libc::SYS_sendto => (None, Some(0), data),
        libc::SYS_sendfile => (Some(1), Some(0), None),
        libc::SYS_splice | libc::SYS_copy_file_range => (Some(0), Some(2), None),
        _ => return make(),
    };
    let source = source.filter(|_| board.meters.iter().any(StreamMeter::is_piped_input));
    let [source, sink] = [source, sink].map(|index| stream_of(shadow, call.int(index?)));
    if source.is_none() && sink.is_none() {
        return make();
    }
    let _transfer = source.into_iter().chain(sink).any(|meter| !meter.is_rewound()).then(|| board.begin_transfer());
    match (sink, data.map(|data| data.bytes().len() as u64)) {
        (Some(sink), Some(len)) => match sink.skip_repeated(len) {
            0 => {}
            repeated if repeated == len => return Ok(len),
            repeated => return Err(SysError::PartlyDone(repeated)),
        },
        // On this error programs fall back to `write`.
        (Some(sink), None) => require(!sink.is_repeating(), EINVAL)?,
        _ => {}
    }
    let len = make()?;
    sink.inspect(|sink| sink.note_written(len));
    if let Some(source) = source.filter(|source| source.is_piped_input()) {
        source.note_read(len, data.and_then(|data| data.bytes().get(..len as usize)));
    }
    Ok(len)
}
