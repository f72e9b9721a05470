//! Builds the two libraries that dexrun carries inside itself for the guest: its vDSO and its allocator.

use std::path::{Path, PathBuf};
use std::process::Command;

const ALLOCATOR_SOURCES: [&str; 11] =
    ["heap", "install", "interface", "mapped", "owners", "paged", "remote", "runs", "slabs", "statistics", "tracing"];

fn main() {
    println!("cargo::rerun-if-changed=vdso");
    println!("cargo::rerun-if-changed=allocator");
    // By this, a host knows whether its dexrun is the origin's.
    println!("cargo::rustc-link-arg-bins=-Wl,--build-id");
    // Every child of a job starts dexrun, and loading the unwinder as a shared library would slow that.
    println!("cargo::rustc-link-lib=static:-bundle,+whole-archive=gcc_eh");
    let out = PathBuf::from(std::env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    link(&out.join("vdso.so"), |compiler| {
        compiler
            .args(["-Wl,-T,vdso/layout.lds", "-Wl,-soname=linux-vdso.so.1,--hash-style=both,--eh-frame-hdr"])
            .args(["-Wl,-z,max-page-size=4096,--no-undefined,-Bsymbolic", "vdso/vdso.c", "vdso/job_clock.S"])
    });
    // Linking with an empty libc asks for no symbol versions, so a program with an older glibc still starts.
    let empty_libc = out.join("empty-libc.so");
    link(&empty_libc, |compiler| compiler.args(["-Wl,-soname=libc.so.6", "-x", "c", "/dev/null"]));
    link(&out.join("allocator.so"), |compiler| {
        compiler
            .args(["-fvisibility=hidden", "-ftls-model=initial-exec", "-U_FORTIFY_SOURCE"])
            .args(["-Wl,-z,initfirst,-z,now,-z,noexecstack"])
            .args(ALLOCATOR_SOURCES.map(|name| format!("allocator/{name}.c")))
            .args(["-lgcc", "-Wl,--no-as-needed"])
            .arg(&empty_libc)
    });
}

fn link(library: &Path, add_arguments: impl FnOnce(&mut Command) -> &mut Command) {
    let mut compiler = Command::new(cc::Build::new().get_compiler().path());
    compiler.args(["-O2", "-Wall", "-Wextra", "-fPIC", "-shared", "-nostdlib", "-Wl,--build-id=none"]);
    compiler.args(["-fno-stack-protector", "-fcf-protection=none"]);
    let status = add_arguments(&mut compiler).arg("-o").arg(library).status().expect("a C compiler is installed");
    assert!(status.success(), "{} did not build", library.display());
}
