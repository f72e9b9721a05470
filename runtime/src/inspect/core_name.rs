//! Where a core goes, by the rules of core(5).

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::time::SystemTime;

use dex_migrate::Tid;

use crate::origin::Process;

fn kernel_says(path: &str) -> Vec<u8> {
    let mut text = std::fs::read(path).unwrap_or_default();
    text.pop_if(|last| *last == b'\n');
    text
}

/// The name that a thread has given itself, or inherited.
pub fn thread_name(process: &Process, tid: Tid) -> Vec<u8> {
    kernel_says(&format!("/proc/self/task/{}/comm", process.real_id(tid.0)))
}

pub fn choose(process: &Process, signal: i32, tid: Tid, limit: u64) -> PathBuf {
    let executable = &process.image.executable;
    let value = |letter: u8| {
        let number = match letter {
            b'e' => return thread_name(process, tid),
            b'E' => return executable.as_os_str().as_bytes().into(),
            b'f' => return executable.file_name().unwrap_or_default().as_bytes().into(),
            b'h' => return nix::unistd::gethostname().unwrap_or_default().into_vec(),
            b'p' | b'P' => std::process::id().into(),
            b'i' | b'I' => tid.0 as u64,
            b'u' => nix::unistd::getuid().as_raw().into(),
            b'g' => nix::unistd::getgid().as_raw().into(),
            b's' => signal as u64,
            b't' => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
            b'c' => limit,
            b'd' => 1,
            _ => return Vec::new(),
        };
        number.to_string().into_bytes()
    };
    let [pattern, uses_pid] = ["pattern", "uses_pid"].map(|name| kernel_says(&format!("/proc/sys/kernel/core_{name}")));
    let path = PathBuf::from(OsString::from_vec(expand(&pattern, uses_pid == b"1", value)));
    std::path::absolute(&path).unwrap_or(path)
}

fn expand(pattern: &[u8], uses_pid: bool, value: impl Fn(u8) -> Vec<u8>) -> Vec<u8> {
    // Only the kernel can hand a core to a program or a socket.
    let pattern = if matches!(pattern, [] | [b'|' | b'@', ..]) { b"core.%p" } else { pattern };
    let (mut name, mut bytes, mut has_pid) = (Vec::new(), pattern.iter().copied(), false);
    while let Some(byte) = bytes.next() {
        match (byte == b'%').then(|| bytes.next()) {
            None | Some(Some(b'%')) => name.push(byte),
            Some(None) => {}
            Some(Some(letter)) => {
                has_pid |= letter == b'p';
                // A name that the program chooses must not lead to another folder.
                let mut text: Vec<_> = value(letter).iter().map(|it| if *it == b'/' { b'!' } else { *it }).collect();
                if text == b"." || text == b".." {
                    text[0] = b'!';
                }
                name.extend(text);
            }
        }
    }
    if uses_pid && !has_pid { [name, b".".into(), value(b'p')].concat() } else { name }
}

#[cfg(test)]
mod tests {
    use super::expand;

    #[test]
    fn patterns_expand_as_the_kernels_do() {
        let value = |letter| match letter {
            b'p' => b"7".to_vec(),
            b'e' => b"../x".to_vec(),
            b'f' => b"..".to_vec(),
            _ => Vec::new(),
        };
        for (pattern, uses_pid, name) in [
            ("core", false, "core"),
            ("core", true, "core.7"),
            ("/cores/%f/%e-%p%%%z%", true, "/cores/!./..!x-7%"),
            ("|/usr/lib/systemd/systemd-coredump %P", false, "core.7"),
        ] {
            assert_eq!(expand(pattern.as_bytes(), uses_pid, value), name.as_bytes());
        }
    }
}
