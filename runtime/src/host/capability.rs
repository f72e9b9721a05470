//! The calling thread's capabilities, for the checks that the runtime makes in the kernel's place.

#[derive(Clone, Copy)]
pub enum Capability {
    IpcLock = 14,
    SysNice = 23,
    SysResource = 24,
}

impl Capability {
    pub fn is_held(self) -> bool {
        const VERSION_3: u32 = 0x2008_0522;
        let (mut header, mut sets) = ([VERSION_3, 0], [0u32; 6]);
        // SAFETY: the two arrays are the call's structures.
        unsafe { libc::syscall(libc::SYS_capget, &mut header, &mut sets) };
        sets[0] >> self as u32 & 1 == 1
    }
}
