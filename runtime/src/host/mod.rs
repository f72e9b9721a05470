//! Thin wrappers of the host's kernel. Nothing here knows of nodes or of the program.

mod capability;
mod cgroup;
mod conversation;
mod cores;
mod cpu_clock;
mod cpu_usage;
mod datagram;
mod descriptor_info;
mod dozing;
mod encoding;
mod errno;
mod exit;
mod guarded_buffer;
mod layout;
mod limits;
mod memory;
mod memory_file;
mod meter;
mod output_file;
mod own_descriptors;
mod preload;
mod process;
mod relatives;
mod scheduling;
mod settings;
mod shared_futex;
mod shared_pages;
mod signal;
mod statics;
mod table;
mod thrift;
mod waiting;

pub use capability::Capability;
pub use conversation::{Conversation, MeetingPlace, send_all};
pub use cores::{CpuOffer, claim_cores, deal_cpus};
pub use cpu_clock::{CpuStopwatch, thread_cpu_time};
pub use cpu_usage::{CpuUsage, cpu_of_children, own_cpu_usage};
pub use datagram::{datagram_pair, decode_datagram, receive_bytes, receive_datagram, send_datagram, spin_for_datagram};
pub use descriptor_info::DescriptorInfo;
pub use dozing::{Bell, Dozer};
pub use encoding::{decode, encode};
pub use errno::*;
pub use exit::{
    Halting, abandon, abandon_child, complain, end_other_threads, error_stream, exit_as, fail, fail_with, halt,
    halt_if_closing, is_closing, is_failure_flag_raised, note_closing, on_failure, raise_failure_flag, say,
    set_error_stream, set_failure_flag, warn_once,
};
pub use guarded_buffer::GuardedBuffer;
pub use layout::{CommandLine, Layout};
pub use limits::{
    AllDescriptors, MappingLimits, SoftLimits, adopt_runtime_limits, check_layout, check_overcommit,
    has_address_space_for,
};
pub use memory::{default_cap, parse_size, tune_malloc};
pub use memory_file::memory_file;
pub use meter::{Meter, Wait};
pub use output_file::{empty_output, open_output};
pub use own_descriptors::{
    ReceivedDescriptor, is_message_queue, list_descriptors, set_thread_aside, with_own_descriptors,
};
pub use preload::{escape_foreign_malloc, has_escaped_foreign_malloc, own_environment, users_environment};
pub use process::{close_all_but, exec_from_stack, set_process_name, spawn};
pub use relatives::{ListedProcess, cpu_of_descendants, has_stopped_for_good, list_processes};
pub use scheduling::{
    inherit_usable_cpus, pin_to_cpus, schedule_as_urgent, set_urgent, unpin, usable_cpus, use_global_futex_table,
};
pub use settings::{PROCESS_SETTINGS, THREAD_SETTINGS, apply_settings, read_settings};
pub use shared_futex::{wait_for_change, wake_all};
pub use shared_pages::SharedPages;
pub use signal::{
    Disposition, HeldEndings, KICK, LAST_SIGNAL, LIBC_CANCEL, RESERVED_SIGNALS, SA_RESTORER, SigAction, SigInfo,
    SigSet, await_signal, host_action, pending_signals, set_host_mask, signal_self, take_default_action, take_pending,
};
pub use statics::{remember_statics, start_afresh};
pub use table::table;
pub use thrift::Thrift;
pub use waiting::{has_hung_up, is_readable_within, poll_at_most, wait_at_most};
