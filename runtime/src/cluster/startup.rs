//! The supervisor of a cluster: it starts all hosts at once, introduces their nodes, and tells the origin of any
//! failure.

use std::fs::File;
use std::net::{IpAddr, SocketAddr};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use dex_comm::Secret;
use dex_lifecycle::Failure;

use super::addresses::choose_addresses;
use super::broker::BrokerRequest;
use super::facts::Facts;
use super::image::Image;
use super::launcher::{self, Event, Launcher};
use super::wire::{self, Lines, Order, Report, Start};
use super::{Cluster, Starter, agreement};
use crate::cluster::Settings;
use crate::durations::{START_REMARK_DELAY, START_TICK};
use crate::origin::ProcessTable;

pub(super) enum Input {
    Host(usize, Event),
    OriginListens(u16),
    /// With its session.
    BrokerRequest(BrokerRequest, Option<File>),
    SessionEnded,
    /// The origin has ended the job, or died.
    Dismissed,
}

pub(super) enum Stop {
    Failed(Failure),
    Dismissed,
}

impl<T: Into<Failure>> From<T> for Stop {
    fn from(failure: T) -> Self {
        Self::Failed(failure.into())
    }
}

pub(super) struct Startup<'a> {
    settings: &'a Settings,
    cluster: &'a Cluster,
    pub origin: &'static File,
    pub inputs: Receiver<Input>,
    /// For each host. The origin's has one only if it has more nodes than the origin.
    pub launchers: Vec<Option<Launcher>>,
}

/// The supervisor's whole life. With a `control_socket` it is a broker.
pub fn supervise(
    settings: &Settings,
    cluster: &Cluster,
    origin: File,
    origin_pid: i32,
    control_socket: Option<(File, &ProcessTable)>,
) {
    let _ = nix::unistd::setsid();
    let (sender, inputs) = channel();
    let mut startup = Startup { settings, cluster, origin: Box::leak(origin.into()), inputs, launchers: Vec::new() };
    let Err(stop) = startup.run(&sender, origin_pid, control_socket);
    if let Stop::Failed(failure) = stop {
        wire::send(startup.origin, &Order::Fail(failure));
        // The nodes that are left still have their statistics to give.
        drop(sender);
        startup.inputs.iter().find(|input| matches!(input, Input::Dismissed));
    }
    launcher::dismiss(startup.launchers.into_iter().flatten());
}

impl Startup<'_> {
    fn run(
        &mut self,
        sender: &Sender<Input>,
        origin_pid: i32,
        control_socket: Option<(File, &ProcessTable)>,
    ) -> Result<std::convert::Infallible, Stop> {
        self.launch(sender)?;
        let facts = self.survey()?;
        let mut settings = agreement::settle(self.settings, self.cluster, &facts)?;
        if let Some(line) = agreement::explain_tcp(self.cluster, &facts).filter(|_| !self.cluster.is_check) {
            wire::send(self.origin, &Order::Remark(line));
        }
        let ips = choose_addresses(self.cluster, &facts)?;
        if let Some((control_socket, process_table)) = control_socket {
            settings.cluster.iter_mut().for_each(|cluster| cluster.origin_address = Some(ips[0]));
            wire::send(self.origin, &Order::Settled(Box::new(settings)));
            return Err(self.broker(control_socket, process_table, &ips, sender));
        }
        let addresses = self.open_ports(&ips)?;
        let secret = Secret::generate().map_err(|error| error.to_string())?;
        let start = Order::Start(Box::new(Start { settings, addresses, secret, origin_pid }));
        self.launchers.iter().flatten().for_each(|launcher| launcher.send(start.clone()));
        wire::send(self.origin, &start);
        loop {
            match self.inputs.recv().unwrap_or(Input::Dismissed) {
                Input::Host(host, event) => self.on_event_while_running(host, event)?,
                Input::Dismissed => return Err(Stop::Dismissed),
                _ => {}
            }
        }
    }

    pub(super) fn on_event_while_running(&self, host: usize, event: Event) -> Result<(), Failure> {
        match event {
            Event::Report(Report::Failed(failure)) => return Err(failure),
            Event::Report(Report::Signalled(signal)) => wire::send(self.origin, &Order::Relay(signal)),
            Event::Ended(words) => {
                let (name, cause) = (self.cluster.hosts[host].name.clone(), self.ended(host, &words));
                return Err(Failure::LostHost { host, name, cause });
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn ask_for_ports(&self, ips: &[IpAddr]) {
        for (launcher, ip) in self.launchers.iter().zip(ips) {
            launcher.iter().for_each(|launcher| launcher.send(Order::Listen(*ip)));
        }
    }

    fn launch(&mut self, sender: &Sender<Input>) -> Result<(), String> {
        let (origin, from_origin) = (self.origin, sender.clone());
        launcher::in_background(move || {
            let mut lines = Lines::new(origin);
            while let Some(port) = lines.wait().and_then(|line| wire::decode(&line)) {
                let _ = from_origin.send(Input::OriginListens(port));
            }
            let _ = from_origin.send(Input::Dismissed);
        })?;
        let image = &*Box::leak(Image::own()?.into());
        for host in 0..self.cluster.hosts.len() {
            let sender = sender.clone();
            let notify = move |event| drop(sender.send(Input::Host(host, event)));
            let is_needed = host > 0 || self.settings.topology.nodes > self.cluster.hosts.len();
            let start = || Launcher::start(self.cluster, host, self.settings.timeouts.tick(), image, notify);
            self.launchers.push(is_needed.then(start).transpose()?);
        }
        Ok(())
    }

    fn survey(&self) -> Result<Vec<Facts>, Stop> {
        let own = self.launchers[0].is_none().then(|| Ok(Facts::gather(self.settings, 0)));
        let mut answers = self.collect(|host, launcher, report| match report {
            Report::WantsImage => {
                launcher.send_image();
                None
            }
            Report::Started => {
                launcher.send(Order::Survey(Box::new(self.settings.clone()), host));
                None
            }
            Report::Facts(facts) => Some(*facts),
            _ => None,
        })?;
        answers[0] = answers[0].take().or(own);
        let survey: Vec<_> = answers.into_iter().flatten().collect();
        if self.cluster.is_check {
            wire::send(self.origin, &Order::Surveyed(survey.clone()));
        }
        Ok(survey.into_iter().collect::<Result<_, _>>()?)
    }

    /// The address of each node.
    fn open_ports(&self, ips: &[IpAddr]) -> Result<Vec<SocketAddr>, Stop> {
        wire::send(self.origin, &Order::Listen(ips[0]));
        let origins_port = loop {
            match self.inputs.recv().unwrap_or(Input::Dismissed) {
                Input::OriginListens(port) => break port,
                Input::Host(host, Event::Ended(words)) => return Err(self.cannot_start(host, &words).into()),
                Input::Dismissed => return Err(Stop::Dismissed),
                _ => {}
            }
        };
        self.ask_for_ports(ips);
        let answers =
            self.collect(|_, _, report| if let Report::Ports(ports) = report { Some(ports) } else { None })?;
        let ports = answers.into_iter().map(|ports| ports.unwrap_or(Ok(Vec::new())));
        Ok(addresses(self.settings.topology.nodes, ips, origins_port, ports.collect::<Result<_, _>>()?))
    }

    /// Waits until `take` has made an answer of a report from each launcher. Only a `--check` outlasts a failure.
    fn collect<T>(&self, take: impl Fn(usize, &Launcher, Report) -> Option<T>) -> Result<Answers<T>, Stop> {
        let mut answers: Vec<_> = self.launchers.iter().map(|_| None).collect();
        let (mut silence, mut has_remarked) = (vec![Duration::ZERO; answers.len()], false);
        let mut next_tick = Instant::now() + START_TICK;
        loop {
            let awaited = (0..answers.len()).filter(|host| self.launchers[*host].is_some() && answers[*host].is_none());
            let Some(slowest) = awaited.clone().max_by_key(|host| silence[*host]) else { return Ok(answers) };
            if silence[slowest] >= START_REMARK_DELAY && !std::mem::replace(&mut has_remarked, true) {
                wire::send(self.origin, &Order::Remark(self.still_waiting(slowest, awaited)));
            }
            let (host, answer) = if silence[slowest] >= self.settings.timeouts.start {
                (slowest, Some(Err(self.silent(slowest))))
            } else {
                match self.inputs.recv_timeout(next_tick.saturating_duration_since(Instant::now())) {
                    Ok(Input::Host(host, event)) => {
                        silence[host] = Duration::ZERO;
                        wire::send(self.origin, &Order::Beat);
                        (host, self.interpret(host, event, &take))
                    }
                    Ok(_) => return Err(Stop::Dismissed),
                    Err(_) => {
                        next_tick = Instant::now() + START_TICK;
                        silence.iter_mut().for_each(|time| *time += START_TICK);
                        continue;
                    }
                }
            };
            match answer {
                Some(Err(line)) if !self.cluster.is_check => return Err(line.into()),
                Some(answer) if !matches!(answers[host], Some(Err(_))) => answers[host] = Some(answer),
                _ => {}
            }
        }
    }

    fn interpret<T>(
        &self,
        host: usize,
        event: Event,
        take: impl Fn(usize, &Launcher, Report) -> Option<T>,
    ) -> Option<Result<T, String>> {
        match event {
            Event::Report(Report::Failed(failure)) => Some(Err(failure.to_string())),
            Event::Report(Report::Signalled(signal)) => {
                wire::send(self.origin, &Order::Relay(signal));
                None
            }
            Event::Report(report) => take(host, self.launchers[host].as_ref()?, report).map(Ok),
            Event::Progress => None,
            Event::Ended(words) => Some(Err(self.cannot_start(host, &words))),
        }
    }

    fn ended(&self, host: usize, stderr_tail: &str) -> String {
        let program = self.launchers[host].as_ref().map_or("", |launcher| &launcher.program);
        if stderr_tail.is_empty() {
            format!("{program} ended")
        } else {
            format!("{program} ended with {stderr_tail:?}")
        }
    }

    fn cannot_start(&self, index: usize, stderr_tail: &str) -> String {
        let host = &self.cluster.hosts[index];
        let cure = match &self.cluster.starter {
            Starter::Blaunch => format!("`blaunch {} true` must work", host.name),
            Starter::Qrsh => "the job's parallel environment must have control_slaves set; or give --rsh ssh".into(),
            Starter::Ssh | Starter::Pbs(_) => {
                format!("`ssh {} true` must work without asking anything", host.destination())
            }
            Starter::Rsh(_) => "the --rsh command must run `sh` there, pass input on and ask nothing".into(),
            Starter::Srun => format!("`srun --overlap -N1 -n1 -w {} true` must work", host.name),
        };
        format!("cannot start a node on {}: {}; {cure}", host.name, self.ended(index, stderr_tail))
    }

    fn still_waiting(&self, slowest: usize, hosts: impl Iterator<Item = usize>) -> String {
        let program = self.launchers[slowest].as_ref().map_or("", |launcher| &launcher.program);
        let names = hosts.map(|host| self.cluster.hosts[host].name.as_str()).collect::<Vec<_>>().join(", ");
        format!(
            "waiting for {program} to start a node on {names}, for up to {:.0?} (--start-timeout)",
            self.settings.timeouts.start
        )
    }

    fn silent(&self, host: usize) -> String {
        let (name, timeout) = (&self.cluster.hosts[host].name, self.settings.timeouts.start);
        format!(
            "cannot start a node on {name}: no answer for {timeout:.1?}; check that it is up, or raise --start-timeout"
        )
    }
}

/// Of each node, from each host's address and the ports of its nodes other than the origin.
pub(super) fn addresses(nodes: usize, ips: &[IpAddr], origins_port: u16, mut ports: Vec<Vec<u16>>) -> Vec<SocketAddr> {
    ports[0].insert(0, origins_port);
    (0..nodes).map(|node| SocketAddr::new(ips[node % ips.len()], ports[node % ips.len()][node / ips.len()])).collect()
}

/// For each host that has a launcher, what it answered or why it did not.
type Answers<T> = Vec<Option<Result<T, String>>>;
