//! Whether a thread can move between two processors.
//!
//! A program asks CPUID once, on whichever node it happens to be, and trusts the answer everywhere. Its registers
//! travel as the kernel saved them. So instruction sets and XSAVE layouts must be equal, not merely compatible.

use std::arch::x86_64::{__cpuid_count, _xgetbv};
use std::collections::BTreeSet;

use bincode::{Decode, Encode};

const EAX: usize = 0;
const EBX: usize = 1;
const ECX: usize = 2;
const EDX: usize = 3;
const XSAVE_LEAF: u32 = 0xd;

/// A CPUID leaf, subleaf and register, with those of its bits that announce instructions for user mode.
type Flags = (u32, u32, usize, &'static [(u32, &'static str)]);

#[rustfmt::skip]
const FLAGS: [Flags; 7] = [
    (1, 0, ECX, &[
        (0, "sse3"), (1, "pclmulqdq"), (9, "ssse3"), (12, "fma"), (13, "cx16"), (19, "sse4_1"), (20, "sse4_2"),
        (22, "movbe"), (23, "popcnt"), (25, "aes"), (27, "osxsave"), (28, "avx"), (29, "f16c"), (30, "rdrand"),
    ]),
    (7, 0, EBX, &[
        (3, "bmi1"), (5, "avx2"), (8, "bmi2"), (11, "rtm"), (16, "avx512f"), (17, "avx512dq"), (18, "rdseed"),
        (19, "adx"), (21, "avx512ifma"), (23, "clflushopt"), (24, "clwb"), (26, "avx512pf"), (27, "avx512er"),
        (28, "avx512cd"), (29, "sha_ni"), (30, "avx512bw"), (31, "avx512vl"),
    ]),
    (7, 0, ECX, &[
        (1, "avx512vbmi"), (4, "ospke"), (5, "waitpkg"), (6, "avx512_vbmi2"), (8, "gfni"), (9, "vaes"),
        (10, "vpclmulqdq"), (11, "avx512_vnni"), (12, "avx512_bitalg"), (14, "avx512_vpopcntdq"), (22, "rdpid"),
        (27, "movdiri"), (28, "movdir64b"),
    ]),
    (7, 0, EDX, &[
        (8, "avx512_vp2intersect"), (14, "serialize"), (22, "amx_bf16"), (23, "avx512_fp16"), (24, "amx_tile"),
        (25, "amx_int8"),
    ]),
    (7, 1, EAX, &[
        (0, "sha512"), (1, "sm3"), (2, "sm4"), (4, "avx_vnni"), (5, "avx512_bf16"), (7, "cmpccxadd"), (23, "avx_ifma"),
    ]),
    (XSAVE_LEAF, 1, EAX, &[(0, "xsaveopt"), (1, "xsavec"), (2, "xgetbv1")]),
    (0x8000_0001, 0, ECX, &[(0, "lahf_lm"), (5, "abm"), (6, "sse4a"), (11, "xop"), (16, "fma4"), (21, "tbm")]),
];

/// These say what the kernel has turned on.
const KERNELS_FLAGS: [&str; 2] = ["osxsave", "ospke"];

#[derive(Clone, Debug, Encode, Decode)]
pub struct Processor {
    pub features: BTreeSet<String>,
    /// The number, offset and size of each XSAVE component that the kernel has turned on.
    pub layout: BTreeSet<(u32, u32, u32)>,
}

/// Zeros for a leaf that the processor does not have.
fn cpuid(leaf: u32, subleaf: u32) -> [u32; 4] {
    #[allow(unused_unsafe, reason = "newer compilers know that it is safe")]
    // SAFETY: every x86-64 processor has the instruction.
    let (highest, found) = unsafe { (__cpuid_count(leaf & 0x8000_0000, 0).eax, __cpuid_count(leaf, subleaf)) };
    if leaf <= highest { [found.eax, found.ebx, found.ecx, found.edx] } else { [0; 4] }
}

impl Processor {
    pub fn own() -> Self {
        let mut features = BTreeSet::new();
        for (leaf, subleaf, register, names) in FLAGS {
            let value = cpuid(leaf, subleaf)[register];
            features.extend(names.iter().filter(|(bit, _)| value >> bit & 1 == 1).map(|(_, name)| name.to_string()));
        }
        // SAFETY: `osxsave` says that the instruction is allowed.
        let enabled = if features.contains("osxsave") { unsafe { _xgetbv(0) } } else { 0 };
        // The first two components have fixed places.
        let layout = (2..64).filter(|component| enabled >> component & 1 == 1).map(|component| {
            let place = cpuid(XSAVE_LEAF, component);
            (component, place[EBX], place[EAX])
        });
        Self { features, layout: layout.collect() }
    }

    /// Why this processor cannot share a program with the origin's.
    pub fn check_against(&self, origin: &Self) -> Result<(), String> {
        let only_in = |one: &Self, other: &Self| Vec::from_iter(one.features.difference(&other.features).cloned());
        let (missing, extra) = (only_in(origin, self), only_in(self, origin));
        let is_the_kernels = |name: &String| KERNELS_FLAGS.contains(&name.as_str());
        let components = |it: &Self| BTreeSet::from_iter(it.layout.iter().map(|(component, ..)| *component));
        let differing = Vec::from_iter(components(self).symmetric_difference(&components(origin)).copied());
        if let Some(component) = differing.first().filter(|_| missing.iter().chain(&extra).all(is_the_kernels)) {
            let registers = match component {
                9 => "protection keys".into(),
                17 | 18 => "AMX".into(),
                other => format!("XSAVE component {other}"),
            };
            return Err(format!(
                "its processor is like the origin's, but only one of the two kernels has turned on {registers}, so a thread \
                 could fail after a move; use hosts with the same kernel and boot options"
            ));
        }
        let difference = if !missing.is_empty() {
            format!("lacks {}, which the origin's has", missing.join(", "))
        } else if !extra.is_empty() {
            format!("has {}, which the origin's lacks", extra.join(", "))
        } else if let Some((component, ..)) = self.layout.symmetric_difference(&origin.layout).next() {
            format!("does not keep XSAVE component {component} where the origin's does")
        } else {
            return Ok(());
        };
        Err(format!("its processor {difference}, so a thread could fail after a move; use hosts with like processors"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_the_standard_library() {
        let has = |name| Processor::own().features.contains(name);
        assert_eq!(has("sse4_2"), is_x86_feature_detected!("sse4.2"));
        assert_eq!(has("bmi2"), is_x86_feature_detected!("bmi2"));
        assert_eq!(has("sha_ni"), is_x86_feature_detected!("sha"));
        assert_eq!(has("sse4a"), is_x86_feature_detected!("sse4a"));
    }

    #[test]
    fn names_the_difference() {
        let own = Processor::own();
        assert_eq!(own.check_against(&own), Ok(()));
        let (mut older, mut rearranged) = (own.clone(), own.clone());
        older.features.remove("popcnt");
        rearranged.layout =
            own.layout.iter().map(|(component, offset, size)| (*component, offset + 64, *size)).collect();
        assert!(older.check_against(&own).unwrap_err().contains("lacks popcnt"));
        assert!(own.check_against(&older).unwrap_err().contains("has popcnt"));
        assert!(rearranged.check_against(&own).unwrap_err().contains("does not keep XSAVE component 2"));
    }

    #[test]
    fn a_kernel_that_leaves_registers_off_gets_the_blame() {
        let (mut older, mut newer) = (Processor::own(), Processor::own());
        older.layout.retain(|(component, ..)| *component != 18);
        newer.layout.insert((18, 2816, 8192));
        assert!(older.check_against(&newer).unwrap_err().contains("kernels has turned on AMX"));
    }
}
