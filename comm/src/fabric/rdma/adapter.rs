//! What a node's connections share on the device: the protection domain, registered memory and the
//! completion channel.

use std::ffi::c_int;
use std::io;
use std::os::fd::{BorrowedFd, IntoRawFd, RawFd};
use std::ptr::{NonNull, null_mut};
use std::sync::Arc;

use ibverbs_sys::*;
use memmap2::{Advice, MmapRaw};
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::library::{Object, Parent, failed};
use super::port::Port;
use crate::error::OsContext;
use crate::fabric::remote_access::Registration;
use crate::{Error, Options, RdmaPath, os};

pub struct Adapter {
    pub port: Port,
    pub path: RdmaPath,
    pub domain: Arc<Object<ibv_pd>>,
    pub channel: Arc<Object<ibv_comp_channel>>,
}

/// Registered memory of the library's own.
pub struct Pool {
    pub memory: Arc<MmapRaw>,
    pub registration: Registration,
}

impl Pool {
    pub fn address(&self) -> u64 {
        self.memory.as_ptr() as u64
    }
}

/// Moves a descriptor that libibverbs keeps in `field`, from where it reads it for every call.
///
/// # Safety
/// `field` must hold an open descriptor or -1, and no other thread may be using it.
unsafe fn lift(field: *mut c_int, lowest: RawFd) -> Result<(), Error> {
    // SAFETY: the caller's promise; the old number is closed only once the copy has replaced it.
    unsafe {
        if *field >= 0 {
            libc::close(field.replace(os::duplicate(BorrowedFd::borrow_raw(*field), lowest)?.into_raw_fd()));
        }
    }
    Ok(())
}

impl Adapter {
    pub fn open(options: &Options, path: RdmaPath) -> Result<Self, Error> {
        let port = Port::open(&options.rdma)?;
        port.check(path)?;
        let (verbs, context, parents) = (port.verbs, port.context.raw(), [Arc::clone(&port.context) as Parent]);
        // SAFETY: the context is open and known to this thread only, and each object gets its own destructor.
        let adapter = unsafe {
            lift(&raw mut (*context).cmd_fd, options.lowest_descriptor)?;
            lift(&raw mut (*context).async_fd, options.lowest_descriptor)?;
            let domain = Object::new((verbs.ibv_alloc_pd)(context), verbs.ibv_dealloc_pd, &parents)
                .map_err(failed("allocate a protection domain"))?;
            let channel =
                Object::new((verbs.ibv_create_comp_channel)(context), verbs.ibv_destroy_comp_channel, &parents)
                    .map_err(failed("create a completion channel"))?;
            lift(&raw mut (*channel.raw()).fd, options.lowest_descriptor)?;
            Self { port, path, domain, channel }
        };
        fcntl(adapter.events(), FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).to("configure the completion channel")?;
        Ok(adapter)
    }

    /// Readable when an armed completion queue has had a new entry.
    pub fn events(&self) -> BorrowedFd<'_> {
        // SAFETY: the channel keeps its descriptor open.
        unsafe { BorrowedFd::borrow_raw((*self.channel.raw()).fd) }
    }

    /// Takes and acknowledges all events. Their queues are no longer armed.
    pub fn clear_events(&self) {
        let (verbs, mut queue, mut context) = (self.port.verbs, null_mut(), null_mut());
        // SAFETY: the channel is live, and a queue cannot be destroyed while it has an unacknowledged event.
        unsafe {
            while (verbs.ibv_get_cq_event)(self.channel.raw(), &mut queue, &mut context) == 0 {
                (verbs.ibv_ack_cq_events)(queue, 1);
            }
        }
    }

    /// # Safety
    /// `memory` must stay allocated as long as the registration, for instance because `owner` holds it.
    pub unsafe fn register(
        &self,
        memory: NonNull<[u8]>,
        access: ibv_access_flags,
        owner: Option<Parent>,
    ) -> io::Result<Registration> {
        let verbs = self.port.verbs;
        let parents: Vec<Parent> = owner.into_iter().chain([Arc::clone(&self.domain) as Parent]).collect();
        // SAFETY: the caller's promise, and the two verbs are a pair.
        unsafe {
            let region = (verbs.ibv_reg_mr)(self.domain.raw(), memory.as_ptr().cast(), memory.len(), access.0);
            let object = Object::new(region, verbs.ibv_dereg_mr, &parents)?;
            Ok(Registration { local_key: (*region).lkey, remote_key: (*region).rkey, _region: object })
        }
    }

    pub fn pool(&self, bytes: usize, access: ibv_access_flags) -> io::Result<Pool> {
        let memory = Arc::new(os::map_private(bytes).map_err(io::Error::other)?);
        // A fork would copy pinned pages at once, and before Linux 5.12 could part them from the adapter.
        memory.advise(Advice::DontFork)?;
        let start = NonNull::new(memory.as_mut_ptr()).expect("a mapping is never at address 0");
        // SAFETY: the registration holds the mapping.
        let registration =
            unsafe { self.register(NonNull::slice_from_raw_parts(start, bytes), access, Some(memory.clone())) }?;
        Ok(Pool { memory, registration })
    }
}
