//! What Linux keeps for a thread or a process, and a program can set: its rights, its priority and the like.

use dex_checkpoint::format::{Setting, SettingName as Name};
use nix::errno::Errno;

const CAPABILITY_VERSION: u64 = 0x2008_0522;
const KEEP_CAPABILITIES_BIT: u64 = 1 << 4;
const IO_PRIORITY_OF_THREAD: u64 = 1;

pub struct Knob {
    name: Name,
    /// For the user.
    words: &'static str,
    /// If it cannot be set, the program would run with other rights, and not just at another speed.
    is_vital: bool,
    read: fn() -> Vec<u64>,
    write: fn(&[u64]) -> nix::Result<u64>,
}

const fn hint(name: Name, words: &'static str, read: fn() -> Vec<u64>, write: fn(&[u64]) -> nix::Result<u64>) -> Knob {
    Knob { name, words, is_vital: false, read, write }
}

const fn vital(name: Name, words: &'static str, read: fn() -> Vec<u64>, write: fn(&[u64]) -> nix::Result<u64>) -> Knob {
    Knob { is_vital: true, ..hint(name, words, read, write) }
}

/// Of the calling thread, in an order in which each still has the rights that it needs.
pub const THREAD_SETTINGS: &[Knob] = &[
    hint(
        Name::Nice,
        "nice value",
        || get(libc::SYS_getpriority, &[]),
        |it| call(libc::SYS_setpriority, &[0, 0, 20u64.wrapping_sub(it[0])]),
    ),
    hint(Name::Scheduler, "scheduling policy", scheduler, |it| {
        call(libc::SYS_sched_setscheduler, &[0, it[0], address(&it[1])])
    }),
    hint(
        Name::IoPriority,
        "I/O priority",
        || get(libc::SYS_ioprio_get, &[IO_PRIORITY_OF_THREAD]),
        |it| call(libc::SYS_ioprio_set, &[IO_PRIORITY_OF_THREAD, 0, it[0]]),
    ),
    hint(Name::TimerSlack, "timer slack", || option(libc::PR_GET_TIMERSLACK), |it| prctl(libc::PR_SET_TIMERSLACK, it)),
    vital(
        Name::Personality,
        "personality",
        || get(libc::SYS_personality, &[u32::MAX.into()]),
        |it| call(libc::SYS_personality, it),
    ),
    vital(
        Name::BoundingCapabilities,
        "bounding set",
        || vec![bounding_set()],
        |it| each_bit(bounding_set() & !it[0], |bit| prctl(libc::PR_CAPBSET_DROP, &[bit])),
    ),
    vital(Name::Groups, "groups", groups, set_groups),
    vital(
        Name::GroupIds,
        "group ids",
        || ids(libc::SYS_getresgid, libc::SYS_setfsgid),
        |it| call(libc::SYS_setresgid, &it[..3]).and_then(|_| call(libc::SYS_setfsgid, &it[3..])),
    ),
    vital(Name::UserIds, "user ids", || ids(libc::SYS_getresuid, libc::SYS_setfsuid), set_user_ids),
    vital(Name::SecureBits, "secure bits", || option(libc::PR_GET_SECUREBITS), set_secure_bits),
    vital(Name::Capabilities, "capabilities", capabilities, set_capabilities),
    vital(Name::AmbientCapabilities, "ambient capabilities", ambient_set, set_ambient_set),
    vital(
        Name::NoNewPrivileges,
        "no_new_privs",
        || option(libc::PR_GET_NO_NEW_PRIVS),
        |it| prctl(libc::PR_SET_NO_NEW_PRIVS, it),
    ),
    // New ids reset these two.
    vital(
        Name::ParentDeathSignal,
        "parent-death signal",
        || written_option(libc::PR_GET_PDEATHSIG),
        |it| prctl(libc::PR_SET_PDEATHSIG, it),
    ),
    hint(Name::Dumpable, "dumpable flag", || option(libc::PR_GET_DUMPABLE), |it| prctl(libc::PR_SET_DUMPABLE, it)),
];

pub const PROCESS_SETTINGS: &[Knob] = &[
    vital(
        Name::ChildSubreaper,
        "subreaper flag",
        || written_option(libc::PR_GET_CHILD_SUBREAPER),
        |it| prctl(libc::PR_SET_CHILD_SUBREAPER, it),
    ),
    hint(
        Name::HugePagesDisabled,
        "huge-page setting",
        || option(libc::PR_GET_THP_DISABLE),
        |it| prctl(libc::PR_SET_THP_DISABLE, &[it[0] & 1, it[0] & !1]),
    ),
    hint(
        Name::OomScoreAdjustment,
        "oom_score_adj",
        || read_own("oom_score_adj", 10),
        |it| write_own("oom_score_adj", it),
    ),
    hint(
        Name::CoreDumpFilter,
        "coredump_filter",
        || read_own("coredump_filter", 16),
        |it| write_own("coredump_filter", it),
    ),
    hint(Name::Leadership, "own session or process group", leadership, |it| match it {
        [1, _] => call(libc::SYS_setsid, &[]),
        [_, 1] => call(libc::SYS_setpgid, &[]),
        _ => Ok(0),
    }),
];

/// Those that differ from the `baseline`.
pub fn read_settings(knobs: &[Knob], baseline: &[Setting]) -> Vec<Setting> {
    let all = knobs.iter().map(|knob| Setting { name: knob.name, value: (knob.read)() });
    all.filter(|setting| !baseline.contains(setting)).collect()
}

/// Gives each knob its first value among the `wanted`. The error says what is wrong, for one that is vital.
pub fn apply_settings(knobs: &[Knob], wanted: &[Setting]) -> Result<(), String> {
    for knob in knobs {
        let Some(Setting { value, .. }) = wanted.iter().find(|setting| setting.name == knob.name) else { continue };
        let is_usable = |now: &Vec<u64>| now.len() == value.len() || knob.name == Name::Groups;
        if Some((knob.read)()).filter(is_usable).is_some_and(|now| now != *value)
            && let Err(errno) = (knob.write)(value)
        {
            let line = format!("cannot give the program its {} again ({})", knob.words, errno.desc());
            match knob.is_vital {
                true => return Err(line + "; resume it with the rights that it was started with"),
                false => super::warn_once(line),
            }
        }
    }
    Ok(())
}

/// Every pointer among the arguments of this module's calls is to a value of the size that the call uses.
fn call(number: i64, args: &[u64]) -> nix::Result<u64> {
    let arg = |index: usize| args.get(index).copied().unwrap_or(0);
    // SAFETY: see above.
    Errno::result(unsafe { libc::syscall(number, arg(0), arg(1), arg(2), arg(3), arg(4)) }).map(|value| value as u64)
}

fn address<T: ?Sized>(value: *const T) -> u64 {
    value.cast::<u8>().expose_provenance() as u64
}

/// Empty if the kernel lacks it.
fn get(number: i64, args: &[u64]) -> Vec<u64> {
    call(number, args).into_iter().collect()
}

fn prctl(option: i32, args: &[u64]) -> nix::Result<u64> {
    call(libc::SYS_prctl, &[&[option as u64], args].concat())
}

fn option(option: i32) -> Vec<u64> {
    prctl(option, &[]).into_iter().collect()
}

fn written_option(option: i32) -> Vec<u64> {
    let mut value = 0u32;
    prctl(option, &[address(&raw mut value)]).map_or(Vec::new(), |_| vec![value.into()])
}

fn scheduler() -> Vec<u64> {
    let mut priority = 0u32;
    let policy =
        call(libc::SYS_sched_getparam, &[0, address(&raw mut priority)]).and(call(libc::SYS_sched_getscheduler, &[]));
    policy.map_or(Vec::new(), |policy| vec![policy, priority.into()])
}

fn bits_where(is_set: impl Fn(u64) -> nix::Result<u64>) -> u64 {
    (0..64).map_while(|bit| is_set(bit).ok().map(|value| value << bit)).sum()
}

fn each_bit(bits: u64, act: impl Fn(u64) -> nix::Result<u64>) -> nix::Result<u64> {
    (0..64).filter(|bit| bits >> bit & 1 == 1).try_fold(0, |_, bit| act(bit))
}

fn bounding_set() -> u64 {
    bits_where(|bit| prctl(libc::PR_CAPBSET_READ, &[bit]))
}

fn ambient_set() -> Vec<u64> {
    vec![bits_where(|bit| prctl(libc::PR_CAP_AMBIENT, &[libc::PR_CAP_AMBIENT_IS_SET as u64, bit]))]
}

fn set_ambient_set(wanted: &[u64]) -> nix::Result<u64> {
    prctl(libc::PR_CAP_AMBIENT, &[libc::PR_CAP_AMBIENT_CLEAR_ALL as u64])?;
    each_bit(wanted[0], |bit| prctl(libc::PR_CAP_AMBIENT, &[libc::PR_CAP_AMBIENT_RAISE as u64, bit]))
}

fn groups() -> Vec<u64> {
    nix::unistd::getgroups().unwrap_or_default().into_iter().map(|group| group.as_raw().into()).collect()
}

/// The C library's call would change every thread.
fn set_groups(wanted: &[u64]) -> nix::Result<u64> {
    let groups: Vec<_> = wanted.iter().map(|group| *group as u32).collect();
    call(libc::SYS_setgroups, &[groups.len() as u64, address(groups.as_ptr())])
}

fn ids(get_three: i64, set_for_files: i64) -> Vec<u64> {
    let (mut real, mut effective, mut saved) = (0u32, 0u32, 0u32);
    let _ = call(get_three, &[address(&raw mut real), address(&raw mut effective), address(&raw mut saved)]);
    // An id that is no good changes nothing, and gives the current one.
    [vec![real.into(), effective.into(), saved.into()], get(set_for_files, &[u32::MAX.into()])].concat()
}

/// The capabilities stay for now, since the next settings need them and then give them their values.
fn set_user_ids(wanted: &[u64]) -> nix::Result<u64> {
    let (kept_before, held) = (option(libc::PR_GET_KEEPCAPS), capabilities());
    prctl(libc::PR_SET_KEEPCAPS, &[1])?;
    call(libc::SYS_setresuid, &wanted[..3])?;
    set_capabilities(&held)?;
    call(libc::SYS_setfsuid, &wanted[3..])?;
    prctl(libc::PR_SET_KEEPCAPS, &kept_before)
}

/// The one bit that anybody may set has a call of its own.
fn set_secure_bits(wanted: &[u64]) -> nix::Result<u64> {
    match prctl(libc::PR_GET_SECUREBITS, &[])? ^ wanted[0] {
        KEEP_CAPABILITIES_BIT => prctl(libc::PR_SET_KEEPCAPS, &[u64::from(wanted[0] & KEEP_CAPABILITIES_BIT != 0)]),
        _ => prctl(libc::PR_SET_SECUREBITS, wanted),
    }
}

fn capabilities() -> Vec<u64> {
    let (mut header, mut halves) = (CAPABILITY_VERSION, [[0u32; 3]; 2]);
    let _ = call(libc::SYS_capget, &[address(&raw mut header), address(&raw mut halves)]);
    (0..3).map(|set| u64::from(halves[0][set]) | u64::from(halves[1][set]) << 32).collect()
}

fn set_capabilities(wanted: &[u64]) -> nix::Result<u64> {
    let (mut header, halves) =
        (CAPABILITY_VERSION, [0, 32].map(|shift| [0, 1, 2].map(|set| (wanted[set] >> shift) as u32)));
    call(libc::SYS_capset, &[address(&raw mut header), address(&raw const halves)])
}

fn read_own(file: &str, radix: u32) -> Vec<u64> {
    let text = std::fs::read_to_string(format!("/proc/self/{file}")).unwrap_or_default();
    i64::from_str_radix(text.trim(), radix).map_or(Vec::new(), |value| vec![value as u64])
}

fn write_own(file: &str, wanted: &[u64]) -> nix::Result<u64> {
    let written = std::fs::write(format!("/proc/self/{file}"), (wanted[0] as i64).to_string());
    written.map(|()| 0).map_err(|error| Errno::from_raw(error.raw_os_error().unwrap_or(libc::EIO)))
}

fn leadership() -> Vec<u64> {
    [libc::SYS_getsid, libc::SYS_getpgid]
        .map(|number| u64::from(call(number, &[]) == Ok(std::process::id().into())))
        .into()
}
