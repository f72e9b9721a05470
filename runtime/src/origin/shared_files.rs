//! Keeping shared mappings of a file coherent among the job's processes.
//!
//! A mapping that can be written is anchored as soon as there is another process, so its stores go straight to the file.
//! One that is only read keeps its pages on any node, until a process of the family is about to change the file.

use dex_dsm::Inode;
use nix::sys::wait::{Id, WaitPidFlag, waitid};

use crate::host::SysResult;
use crate::origin::{Process, ProcessTable};

/// Also one that has ended, until it is waited for.
pub fn has_children() -> bool {
    waitid(Id::All, WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT).is_ok()
}

impl Process {
    /// The process has just mapped this file, and the program does not know that yet.
    pub fn share_mapped_file(&self, file: Inode, may_write: bool) -> SysResult<()> {
        let must_anchor = match self.process_table {
            None => self.role.is_child() || may_write && has_children(),
            Some(process_table) if may_write => {
                process_table.note_writable_mapping(file);
                self.role.is_child() || has_children() || process_table.has_others()
            }
            Some(process_table) => process_table.note_reader(file) && is_mapped_writable_elsewhere(process_table, file),
        };
        if must_anchor {
            self.node.memory.mappings.change().anchor_file(file)?;
        }
        Ok(())
    }

    /// Returns once no other process has copies of the file's pages.
    pub fn announce_write(&self, file: Inode) {
        if let Some(process_table) = self.process_table {
            process_table.recall_readers(file);
        }
    }

    /// Anchors the mappings of files that others have announced since the recall numbered `seen`. Gives the latest.
    pub fn heed_recalls(&self, process_table: &ProcessTable, seen: u32) -> SysResult<u32> {
        let latest = process_table.latest_recall();
        if latest != seen {
            for file in self
                .node
                .memory
                .mappings
                .shared_files()
                .into_iter()
                .filter(|file| process_table.last_recall_of(*file) > seen)
            {
                self.node.memory.mappings.change().anchor_file(file)?;
            }
        }
        process_table.acknowledge_recalls(latest);
        Ok(latest)
    }
}

/// A process that cannot be looked at counts as one that has such a mapping.
fn is_mapped_writable_elsewhere(process_table: &ProcessTable, (_, inode): Inode) -> bool {
    let shows_it = |line: &str| {
        let mut fields = line.split_whitespace().skip(1);
        fields.next().is_some_and(|rights| rights.starts_with("rw") && rights.ends_with('s'))
            && fields.nth(2).and_then(|number| number.parse().ok()) == Some(inode)
    };
    process_table.other_pids().into_iter().any(|pid| match std::fs::read(format!("/proc/{pid}/maps")) {
        Ok(maps) => String::from_utf8_lossy(&maps).lines().any(shows_it),
        Err(error) => error.kind() != std::io::ErrorKind::NotFound,
    })
}
