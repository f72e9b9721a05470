//! Formats 1 and 2, which hold one process. Format 1 is format 2 without the [`Supplement`].

use std::io::{self, Read};

use bincode::{Decode, Encode};

use crate::encoding;
use crate::format::{
    Checkpoint, DescriptionOption, Descriptor, Descriptors, File, Kin, Machine, Mapping, Member, Nanos, Process, Run,
    Setting, Target, Thread, UnnamedFile,
};

#[derive(Decode)]
struct Format2 {
    number: u64,
    taken_at: u64,
    command: Vec<Vec<u8>>,
    machine: Machine,
    process: Process,
    threads: Vec<Thread>,
    files: Vec<File>,
    table: Vec<Descriptor>,
    descriptors: Descriptors,
    mappings: Vec<Mapping>,
    pages: Vec<Run>,
    supplement: Supplement,
}

#[derive(Default, Encode, Decode)]
struct Supplement {
    settings: Vec<Setting>,
    thread_settings: Vec<(i32, Vec<Setting>)>,
    unnamed_files: Vec<(u32, UnnamedFile)>,
    description_options: Vec<(u32, DescriptionOption)>,
    timer_deadlines: Vec<(i32, Nanos)>,
    cpu_time_of_children: [Nanos; 2],
    kept_output: Option<u64>,
    opened_sysfs_folders: Vec<Vec<String>>,
}

pub(crate) fn decode_format_1(body: &[u8]) -> io::Result<Checkpoint> {
    decode_format_2(body.chain(&encoding::encode(&Supplement::default())?[..]))
}

pub(crate) fn decode_format_2(body: impl Read) -> io::Result<Checkpoint> {
    let old: Format2 = encoding::decode(body)?;
    let Format2 { table, mut descriptors, supplement, process, .. } = old;
    let mut record_locks = Vec::new();
    for descriptor in &table {
        if let Target::Description(index) = descriptor.target
            && let Some(description) = descriptors.descriptions.get_mut(index as usize)
        {
            let locks = description.locks.extract_if(.., |lock| lock.command == libc::F_SETLK);
            record_locks.extend(locks.map(|lock| (descriptor.number, lock)));
        }
    }
    let program = Member {
        kin: Kin { id: process.id, ..Kin::default() },
        machine: old.machine,
        process,
        threads: old.threads,
        table,
        record_locks,
        mappings: old.mappings,
        pages: old.pages,
        settings: supplement.settings,
        thread_settings: supplement.thread_settings,
        timer_deadlines: supplement.timer_deadlines,
        cpu_time_of_children: supplement.cpu_time_of_children,
        opened_sysfs_folders: supplement.opened_sysfs_folders,
    };
    Ok(Checkpoint {
        number: old.number,
        taken_at: old.taken_at,
        command: old.command,
        members: vec![program],
        ended: Vec::new(),
        files: old.files,
        unnamed_files: supplement.unnamed_files,
        descriptors,
        description_options: supplement.description_options,
        kept_output: supplement.kept_output,
    })
}
