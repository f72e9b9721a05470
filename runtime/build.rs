//! Builds the guest's vDSO, which dexrun carries inside itself.

use std::path::PathBuf;

fn main() {
    println!("cargo::rerun-if-changed=vdso");
    // By this, a host knows whether its dexrun is the origin's.
    println!("cargo::rustc-link-arg-bins=-Wl,--build-id");
    let image = PathBuf::from(std::env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR")).join("vdso.so");
    let status = std::process::Command::new(cc::Build::new().get_compiler().path())
        .args([
            "-O2",
            "-Wall",
            "-Wextra",
            "-fPIC",
            "-shared",
            "-nostdlib",
            "-fno-stack-protector",
            "-fcf-protection=none",
        ])
        .args([
            "-Wl,-T,vdso/layout.lds",
            "-Wl,-soname=linux-vdso.so.1,--hash-style=both,--eh-frame-hdr,--build-id=none",
        ])
        .args(["-Wl,-z,max-page-size=4096,--no-undefined,-Bsymbolic", "vdso/vdso.c", "vdso/job_clock.S", "-o"])
        .arg(&image)
        .status()
        .expect("a C compiler is installed");
    assert!(status.success(), "the vDSO did not build");
}
