//! The [broker](super::broker) of a job that spans hosts. Its agents stay logged in, and fork nodes for one process after
//! another. Those end by themselves when their process does.

use std::collections::VecDeque;
use std::fs::File;
use std::net::IpAddr;
use std::sync::mpsc::Sender;

use dex_comm::Secret;

use super::Settings;
use super::broker::{BrokerReply, BrokerRequest};
use super::launcher::{self, Event};
use super::startup::{Input, Startup, Stop, addresses};
use super::wire::{self, Order, Report, Start};
use crate::host::{receive_datagram, send_datagram};
use crate::origin::ProcessTable;

/// A process that waits for its nodes. Only the first in the queue is being served.
struct Applicant {
    settings: Box<Settings>,
    pid: i32,
    port: u16,
    session: File,
    /// From each host that has answered.
    ports: Vec<Option<Vec<u16>>>,
}

impl Startup<'_> {
    pub(super) fn broker(
        &self,
        control_socket: File,
        process_table: &ProcessTable,
        ips: &[IpAddr],
        sender: &Sender<Input>,
    ) -> Stop {
        let requests = sender.clone();
        let listen = move || {
            while let Some((request, mut descriptors)) = receive_datagram(&control_socket) {
                let _ = requests.send(Input::BrokerRequest(request, descriptors.pop().map(File::from)));
            }
        };
        if let Err(line) = launcher::in_background(listen) {
            return line.into();
        }
        let (mut queue, mut sessions, mut is_over) = (VecDeque::<Applicant>::new(), 0, false);
        while !is_over || sessions > 0 {
            let mut failure = None;
            match self.inputs.recv().unwrap_or(Input::Dismissed) {
                Input::BrokerRequest(BrokerRequest::Join { settings, pid, port }, Some(session)) if !is_over => {
                    let ports = self.launchers.iter().map(|launcher| launcher.is_none().then(Vec::new)).collect();
                    queue.push_back(Applicant { settings, pid, port, session, ports });
                    if queue.len() == 1 {
                        self.ask_for_ports(ips);
                    }
                }
                Input::Host(host, Event::Report(Report::Ports(ports))) => {
                    queue
                        .front_mut()
                        .into_iter()
                        .zip([ports])
                        .for_each(|(first, ports)| first.ports[host] = Some(ports));
                    if queue.front().is_some_and(|first| first.ports.iter().all(Option::is_some)) {
                        failure = queue
                            .pop_front()
                            .and_then(|first| self.send_reply(first, ips, sender).err().map(Into::into));
                        sessions += usize::from(failure.is_none());
                        queue.front().inspect(|_| self.ask_for_ports(ips));
                    }
                }
                Input::BrokerRequest(BrokerRequest::Fail(loss), _) => failure = Some(loss),
                Input::Host(host, event) => failure = self.on_event_while_running(host, event).err(),
                Input::SessionEnded => sessions -= 1,
                Input::Dismissed => {
                    process_table.announce_end();
                    is_over = true;
                    queue.clear();
                }
                _ => {}
            }
            if let Some(failure) = failure {
                wire::send(self.origin, &Order::Fail(failure));
            }
        }
        Stop::Dismissed
    }

    fn send_reply(&self, applicant: Applicant, ips: &[IpAddr], sender: &Sender<Input>) -> Result<(), String> {
        let Applicant { settings, pid, port, session, ports } = applicant;
        let addresses = addresses(settings.topology.nodes, ips, port, ports.into_iter().flatten().collect());
        let secret = Secret::generate().map_err(|error| error.to_string())?;
        let start = Box::new(Start { settings: *settings, addresses, secret, origin_pid: pid });
        self.launchers.iter().flatten().for_each(|launcher| launcher.send(Order::Start(start.clone())));
        // If the process is gone, the session's end shows that.
        let _ = send_datagram(&session, &BrokerReply::Network(start), &[]);
        let sender = sender.clone();
        launcher::in_background(move || {
            receive_datagram::<()>(&session);
            let _ = sender.send(Input::SessionEnded);
        })
    }
}
