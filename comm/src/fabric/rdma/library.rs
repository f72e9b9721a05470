//! libibverbs, loaded on first use so that programs start on machines without it.
//!
//! Only the types come from `ibverbs-sys`; calling one of its functions would link the library in.

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::io;
use std::ptr::NonNull;
use std::sync::{Arc, OnceLock};

use ibverbs_sys::*;
use libloading::Library;
use nix::sys::resource::{Resource, getrlimit};

use crate::Error;

macro_rules! functions {
    ($($name:ident: fn($($argument:ty),*) $(-> $result:ty)?;)*) => {
        pub struct Verbs {
            $(pub $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
            _library: Library,
        }

        impl Verbs {
            fn load() -> Result<Self, libloading::Error> {
                // SAFETY: the types are those of verbs.h, and the library stays loaded as long as the pointers.
                unsafe {
                    let library = Library::new("libibverbs.so.1")?;
                    Ok(Self { $($name: *library.get(stringify!($name).as_bytes())?,)* _library: library })
                }
            }
        }
    };
}

functions! {
    ibv_get_device_list: fn(*mut c_int) -> *mut *mut ibv_device;
    ibv_free_device_list: fn(*mut *mut ibv_device);
    ibv_get_device_name: fn(*mut ibv_device) -> *const c_char;
    ibv_open_device: fn(*mut ibv_device) -> *mut ibv_context;
    ibv_close_device: fn(*mut ibv_context) -> c_int;
    ibv_query_device: fn(*mut ibv_context, *mut ibv_device_attr) -> c_int;
    ibv_query_port: fn(*mut ibv_context, u8, *mut ibv_port_attr) -> c_int;
    _ibv_query_gid_ex: fn(*mut ibv_context, u32, u32, *mut ibv_gid_entry, u32, usize) -> c_int;
    ibv_query_pkey: fn(*mut ibv_context, u8, c_int, *mut u16) -> c_int;
    ibv_alloc_pd: fn(*mut ibv_context) -> *mut ibv_pd;
    ibv_dealloc_pd: fn(*mut ibv_pd) -> c_int;
    ibv_reg_mr: fn(*mut ibv_pd, *mut c_void, usize, c_uint) -> *mut ibv_mr;
    ibv_dereg_mr: fn(*mut ibv_mr) -> c_int;
    ibv_create_comp_channel: fn(*mut ibv_context) -> *mut ibv_comp_channel;
    ibv_destroy_comp_channel: fn(*mut ibv_comp_channel) -> c_int;
    ibv_create_cq: fn(*mut ibv_context, c_int, *mut c_void, *mut ibv_comp_channel, c_int) -> *mut ibv_cq;
    ibv_destroy_cq: fn(*mut ibv_cq) -> c_int;
    ibv_get_cq_event: fn(*mut ibv_comp_channel, *mut *mut ibv_cq, *mut *mut c_void) -> c_int;
    ibv_ack_cq_events: fn(*mut ibv_cq, c_uint);
    ibv_create_srq: fn(*mut ibv_pd, *mut ibv_srq_init_attr) -> *mut ibv_srq;
    ibv_destroy_srq: fn(*mut ibv_srq) -> c_int;
    ibv_create_qp: fn(*mut ibv_pd, *mut ibv_qp_init_attr) -> *mut ibv_qp;
    ibv_modify_qp: fn(*mut ibv_qp, *mut ibv_qp_attr, c_int) -> c_int;
    ibv_destroy_qp: fn(*mut ibv_qp) -> c_int;
    ibv_wc_status_str: fn(ibv_wc_status::Type) -> *const c_char;
}

pub fn verbs() -> Result<&'static Verbs, Error> {
    static VERBS: OnceLock<Result<Verbs, String>> = OnceLock::new();
    VERBS.get_or_init(|| Verbs::load().map_err(|cause| cause.to_string())).as_ref().map_err(|cause| {
        let cure = "install libibverbs1 and ibverbs-providers (rdma-core 32 or later), or use the tcp transport";
        Error::Rdma(format!("cannot load libibverbs ({cause}): {cure}"))
    })
}

/// Something that must outlive a verbs object.
pub type Parent = Arc<dyn Send + Sync>;

/// A verbs object. It is destroyed before its parents, as the library demands.
pub struct Object<T> {
    pointer: NonNull<T>,
    destroy: unsafe extern "C" fn(*mut T) -> c_int,
    _parents: Vec<Parent>,
}

// SAFETY: libibverbs is thread-safe.
unsafe impl<T> Send for Object<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Object<T> {}

impl<T> Object<T> {
    /// Takes the result of a verb that has just returned; null means that `errno` says why.
    ///
    /// # Safety
    /// `destroy` must be the verb that frees `pointer`.
    pub unsafe fn new(
        pointer: *mut T,
        destroy: unsafe extern "C" fn(*mut T) -> c_int,
        parents: &[Parent],
    ) -> io::Result<Arc<Self>> {
        let pointer = NonNull::new(pointer).ok_or_else(io::Error::last_os_error)?;
        Ok(Arc::new(Self { pointer, destroy, _parents: parents.to_vec() }))
    }

    pub fn raw(&self) -> *mut T {
        self.pointer.as_ptr()
    }
}

impl<T> Drop for Object<T> {
    fn drop(&mut self) {
        // SAFETY: `new` was promised this, and every child has gone, since it held a reference.
        unsafe { (self.destroy)(self.raw()) };
    }
}

/// Turns the `errno` value that a verb returned into a result.
pub fn status(code: c_int) -> io::Result<()> {
    if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(code.abs())) }
}

/// The error for a verb that failed while it was to `action`.
pub fn failed(action: &'static str) -> impl Fn(io::Error) -> Error {
    move |cause| {
        // The kernel answers EPERM when the limit is zero.
        let is_memory = matches!(cause.raw_os_error(), Some(libc::ENOMEM | libc::EPERM));
        let cure = match getrlimit(Resource::RLIMIT_MEMLOCK) {
            Ok((limit, _)) if is_memory && limit != libc::RLIM_INFINITY => {
                format!("; the locked-memory limit is {} KiB, so raise `ulimit -l`", limit >> 10)
            }
            _ => String::new(),
        };
        Error::Rdma(format!("cannot {action}: {cause}{cure}"))
    }
}
