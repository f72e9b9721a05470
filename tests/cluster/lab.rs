//! Hosts made of namespaces: a, b, c and so on, on two networks that lead nowhere else.
//!
//! Host n has 192.0.2.n and fd00::n on eth0, and 198.51.100.n on eth1. Only a, where jobs start, sees the stage.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::job::{Job, Launch, timeout};
use crate::process::{Process, within};
use crate::stage::Stage;

const ROOTS_PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin";
pub const SLURM_CONF: (&str, &str) = ("SLURM_CONF", "/run/etc/slurm.conf");

pub struct Lab<'a> {
    pub stage: &'a Stage,
    folder: TempDir,
    /// Each holds a host's namespaces. The first is the switch.
    holders: Vec<(&'static str, Child)>,
    daemons: Vec<Child>,
}

impl<'a> Lab<'a> {
    pub fn new(stage: &'a Stage, hosts: usize) -> Self {
        let mut lab = Self { stage, folder: TempDir::new().unwrap(), holders: Vec::new(), daemons: Vec::new() };
        let keys = "for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done
            umask 77; head -c 128 /dev/urandom >munge";
        succeed(Command::new("sh").args(["-ec", keys]).current_dir(&lab.folder));
        for name in &["switch", "a", "b", "c", "d"][..=hosts] {
            lab.add_host(name);
        }
        lab.shell("switch", "for n in 0 1; do ip link add br$n up type bridge; done");
        for (number, (name, holder)) in lab.holders.iter().enumerate().skip(1) {
            let plug = format!("ip link add {name}$n up master br$n type veth peer name eth$n netns {}", holder.id());
            lab.shell("switch", &format!("for n in 0 1; do {plug}; done"));
            let addresses = format!(
                "ip address add 192.0.2.{number}/24 dev eth0; ip address add fd00::{number}/64 dev eth0 nodad
                ip address add 198.51.100.{number}/24 dev eth1; ip link set eth0 up; ip link set eth1 up"
            );
            lab.shell(name, &addresses);
        }
        lab
    }

    /// With an OpenSSH server on each host but the first.
    pub fn with_ssh(stage: &'a Stage, hosts: usize) -> Self {
        let mut lab = Self::new(stage, hosts);
        for host in &["a", "b", "c", "d"][1..hosts] {
            lab.start_daemon(host, "/usr/sbin/sshd -D -e -f /run/etc/sshd_config");
            lab.await_success(host, "test $(ss -Hltn sport 22 | wc -l) = 2");
        }
        lab
    }

    fn add_host(&mut self, name: &'static str) {
        let mut command = Command::new("unshare");
        command.args(["--net", "--mount", "--uts", concat!(env!("CARGO_MANIFEST_DIR"), "/cluster/host.sh"), name]);
        command.arg(self.folder.path()).args((name != "a").then(std::env::temp_dir)).env("PATH", ROOTS_PATH);
        let mut holder = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(holder.stdout.take().unwrap()).lines().next();
        assert!(line.is_some(), "cannot make host {name}: {}", holder.wait().unwrap());
        self.holders.push((name, holder));
    }

    fn holder(&self, host: &str) -> u32 {
        self.holders.iter().find(|(name, _)| *name == host).unwrap().1.id()
    }

    fn enter(&self, host: &str) -> Vec<String> {
        format!("nsenter --target {} --net --mount --uts", self.holder(host)).split(' ').map(Into::into).collect()
    }

    fn as_root(&self, host: &str, script: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args(&self.enter(host)[1..]).args(["sh", "-ec", script]).stdin(Stdio::null());
        command.env_clear().envs([("PATH", ROOTS_PATH), SLURM_CONF]);
        command
    }

    /// Runs `script` as root, and gives its output.
    #[track_caller]
    pub fn shell(&self, host: &str, script: &str) -> String {
        succeed(&mut self.as_root(host, script))
    }

    #[track_caller]
    pub fn await_success(&self, host: &str, script: &str) {
        let succeeded =
            within(timeout(), || self.as_root(host, script).output().unwrap().status.success().then_some(()));
        let log = || fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
        assert!(succeeded.is_some(), "`{script}` never succeeded on {host}; the servers said: {}", log());
    }

    pub fn start_daemon(&mut self, host: &str, command: &str) {
        let log = || File::options().create(true).append(true).open(self.folder.path().join("log")).unwrap();
        let mut command = self.as_root(host, &format!("exec setpriv --pdeathsig KILL {command}"));
        let daemon = command.stdout(log()).stderr(log()).spawn().unwrap();
        self.daemons.push(daemon);
    }

    /// A command for `nobody` on host a.
    pub fn native(&self, words: &[impl AsRef<str>]) -> Launch {
        let mut all = self.enter("a");
        all.extend(["--setuid=65534", "--setgid=65534", "sh", "-c", r#"cd && exec "$@""#, "sh"].map(Into::into));
        all.extend(words.iter().map(|word| word.as_ref().into()));
        let mut launch = self.stage.native(&all);
        launch.command.uid(0).gid(0).envs([SLURM_CONF]);
        launch
    }

    pub fn dexrun(&self, options: &str, words: &[impl AsRef<str>]) -> Launch {
        let dexrun = self.stage.dexrun_path();
        let all = [dexrun.as_str()].into_iter().chain(options.split_whitespace());
        self.native(&all.chain(words.iter().map(AsRef::as_ref)).collect::<Vec<_>>())
    }

    /// A job that computes on all its nodes and echoes its input, once it runs.
    pub fn start_echo(&self, options: &str) -> Job {
        let mut job = self.dexrun(&format!("--placement spread {options}"), &self.stage.fixture("echo")).start();
        job.await_output("ready");
        job
    }

    fn all_processes(&self, host: &str) -> Vec<Process> {
        let network = |pid: i32| fs::read_link(format!("/proc/{pid}/ns/net")).ok();
        let hosts = network(self.holder(host) as i32).expect("the holder lives as long as the lab");
        Process::all().filter(|process| network(process.pid).as_ref() == Some(&hosts)).collect()
    }

    /// The processes of `nobody` on a host.
    pub fn processes(&self, host: &str) -> Vec<Process> {
        let is_users = |process: &Process| fs::metadata(format!("/proc/{}", process.pid)).is_ok_and(|it| it.uid() != 0);
        self.all_processes(host).into_iter().filter(is_users).collect()
    }

    #[track_caller]
    pub fn process(&self, host: &str, name: &str) -> Process {
        let found = self.processes(host).into_iter().find(|process| process.name == name);
        found.unwrap_or_else(|| panic!("no {name} among {:?}", self.processes(host)))
    }

    /// Waits until no host has a process of the user, apart from sshd, which keeps a cut connection for hours.
    #[track_caller]
    pub fn expect_nothing_left(&self) {
        let all = || self.holders.iter().flat_map(|(host, _)| self.processes(host));
        let left = || all().filter(|process| !process.name.starts_with("sshd")).collect::<Vec<_>>();
        assert!(within(timeout(), || left().is_empty().then_some(())).is_some(), "left behind: {:?}", left());
    }
}

impl Drop for Lab<'_> {
    fn drop(&mut self) {
        for (host, holder) in &self.holders {
            within(timeout(), || {
                let mut left = self.all_processes(host);
                left.retain(|process| process.pid != holder.id() as i32);
                left.iter().for_each(|process| process.signal(Signal::SIGKILL));
                left.is_empty().then_some(())
            });
        }
        // Waiting for a holder closes its input.
        for child in self.daemons.iter_mut().chain(self.holders.iter_mut().map(|(_, holder)| holder)) {
            let _ = child.wait();
        }
    }
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}; run `scripts/setup test`"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}
