//! The traces of a job's child processes.

use std::collections::BTreeMap;
use std::fs::{self, DirEntry};
use std::path::{Path, PathBuf};

/// Where the children of a job with `--children spread` leave a trace each.
pub fn folder_of_children(trace: &Path) -> PathBuf {
    let mut name = trace.as_os_str().to_owned();
    name.push(".children");
    name.into()
}

/// The files of a folder that are named as a child's trace is, in the order of their process ids.
pub fn traces_in(folder: &Path) -> Vec<PathBuf> {
    let pid = |entry: &DirEntry| entry.file_name().to_str()?.strip_suffix(".trace")?.parse::<u32>().ok();
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let by_pid: BTreeMap<_, _> = entries.filter_map(|entry| Some((pid(&entry)?, entry.path()))).collect();
    by_pid.into_values().collect()
}
