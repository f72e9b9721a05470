//! Rust's usual start-up would ignore SIGPIPE, handle SIGSEGV and reopen closed standard descriptors. The program
//! must inherit all of those as the user left them, so dexrun starts as a C program does.
#![no_main]

#[unsafe(no_mangle)]
extern "C" fn main() -> std::ffi::c_int {
    dexrun::run()
}
