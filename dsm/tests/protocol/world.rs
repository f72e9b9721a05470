//! Machines, their page tables and a network that keeps no order, with the invariants that must always hold.

use std::collections::{BTreeMap, BTreeSet};

use dex_comm::{NodeId, NodeSet};
use dex_dsm::coherence::{Action, Data, Demand, Fill, Machine, Message, Outcome, Recall, Time};
use dex_dsm::{Access, PageMask, PageNumber, Pages};

/// A fault of the protocol, planted between the machines so that the shipping code needs no switch for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Bug {
    /// A writer is told to expect no acknowledgements.
    WriterDoesNotWait,
    /// A page is shared without being write-protected.
    SharedWithoutProtection,
    /// The home never hears that a read has finished.
    LostDone,
    /// The only copy of a page is dropped instead of being sent to its target.
    TargetForgotten,
    /// A recall does not wait for the closing grant that it has overtaken.
    UpgradeOvertaken,
}

/// Values are reduced to whether they are the latest, which keeps the number of states finite.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Frame {
    pub latest: bool,
    pub writable: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Packet {
    pub from: NodeId,
    pub to: NodeId,
    pub message: Message,
    pub latest: Vec<bool>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    pub machines: Vec<Machine<usize>>,
    pub frames: BTreeMap<(PageNumber, NodeId), Frame>,
    pub network: Vec<Packet>,
    /// Pages whose latest value is no longer zeros or the file's.
    pub written: BTreeSet<PageNumber>,
    pub woken: Vec<(usize, Outcome)>,
    pub quiet_reports: usize,
    /// The nodes that have gained a right since this was last cleared.
    pub gainers: NodeSet,
    pub violation: Option<&'static str>,
    bug: Option<Bug>,
}

impl World {
    pub fn new(nodes: usize, bug: Option<Bug>) -> Self {
        Self {
            machines: (0..nodes).map(|index| Machine::new(NodeId::new(index), nodes)).collect(),
            frames: BTreeMap::new(),
            network: Vec::new(),
            written: BTreeSet::new(),
            woken: Vec::new(),
            quiet_reports: 0,
            gainers: NodeSet::EMPTY,
            violation: None,
            bug,
        }
    }

    pub fn drive(&mut self, node: NodeId, event: impl FnOnce(&mut Machine<usize>)) {
        event(&mut self.machines[node.index()]);
        self.carry_out(node, &[]);
    }

    pub fn prefetch(&mut self, node: NodeId, page: PageNumber, access: Access) {
        self.drive(node, |machine| machine.handle_prefetch(Time::ZERO, Pages::one(page), access, Fill::Zeros));
    }

    pub fn deliver(&mut self, now: Time, packet: Packet) {
        self.machines[packet.to.index()].handle_message(now, packet.from, packet.message);
        self.carry_out(packet.to, &packet.latest);
    }

    /// Whether the page table, not the machine, lets the node make the access.
    pub fn allows(&self, node: NodeId, page: PageNumber, access: Access) -> bool {
        self.frames.get(&(page, node)).is_some_and(|frame| frame.writable || access == Access::Read)
    }

    pub fn access(&mut self, node: NodeId, page: PageNumber, access: Access) {
        self.check(self.allows(node, page, access), "a thread was woken without its page");
        self.check(self.frames.get(&(page, node)).is_none_or(|frame| frame.latest), "a read missed the latest write");
        if access == Access::Write {
            self.written.insert(page);
            self.copies_mut(page).filter(|(holder, _)| *holder != node).for_each(|(_, frame)| frame.latest = false);
            for packet in &mut self.network {
                let carried = packet.message.contents().into_iter().flat_map(Pages::iter).zip(&mut packet.latest);
                carried.for_each(|(carried, latest)| *latest &= carried != page);
            }
        }
    }

    pub fn is_settled(&self) -> bool {
        self.network.is_empty() && self.machines.iter().all(Machine::is_idle)
    }

    fn check(&mut self, holds: bool, otherwise: &'static str) {
        if !holds {
            self.violation.get_or_insert(otherwise);
        }
    }

    fn copies_mut(&mut self, page: PageNumber) -> impl Iterator<Item = (NodeId, &mut Frame)> {
        let all = self.frames.range_mut((page, NodeId::new(0))..(page + 1, NodeId::new(0)));
        all.map(|((_, node), frame)| (*node, frame))
    }

    fn carry_out(&mut self, node: NodeId, payload: &[bool]) {
        let mut own_loads = Vec::new();
        while let Some(action) = self.machines[node.index()].poll_action() {
            if action.gains() {
                self.gainers = self.gainers.with(node);
            }
            match action {
                Action::Send(to, message) => self.send(node, to, message, Vec::new()),
                Action::Multicast(to, message) => to.iter().for_each(|to| self.send(node, to, message, Vec::new())),
                Action::Transfer { to, message, surrender } => {
                    let pages = message.contents().unwrap();
                    let frames: Vec<_> = pages.iter().map(|page| self.frames.get(&(page, node)).copied()).collect();
                    self.check(frames.iter().all(Option::is_some), "an absent page was sent");
                    self.send(
                        node,
                        to,
                        message,
                        frames.iter().map(|frame| frame.is_some_and(|it| it.latest)).collect(),
                    );
                    if surrender {
                        self.drop_frames(node, pages);
                    }
                }
                Action::Load { to, data } => {
                    let latest = data.pages().iter().map(|page| !self.written.contains(&page)).collect();
                    let packet = Packet { from: node, to, message: Message::Data(data), latest };
                    if to == node { &mut own_loads } else { &mut self.network }.push(packet);
                }
                Action::Install { pages, writable } => {
                    pages
                        .iter()
                        .zip(payload)
                        .for_each(|(page, &latest)| self.map(node, page, Frame { latest, writable }));
                }
                Action::Zero { pages, .. } => {
                    for page in pages.iter() {
                        self.map(node, page, Frame { latest: !self.written.contains(&page), writable: true });
                    }
                }
                Action::Protect(_) if self.bug == Some(Bug::SharedWithoutProtection) => {}
                Action::Protect(pages) => pages.iter().for_each(|page| self.set_writable(node, page, false)),
                Action::Unprotect(pages) => pages.iter().for_each(|page| self.set_writable(node, page, true)),
                Action::Drop(pages) => self.drop_frames(node, pages),
                Action::Wake(thread, outcome) => self.woken.push((thread, outcome)),
                Action::Released(_) => {}
                Action::Quiet(_) => self.quiet_reports += 1,
            }
        }
        for packet in own_loads {
            self.deliver(Time::ZERO, packet);
        }
    }

    fn map(&mut self, node: NodeId, page: PageNumber, frame: Frame) {
        let was_absent = self.frames.insert((page, node), frame).is_none();
        self.check(was_absent, "a page was mapped over another");
        self.check_one_writer(page);
    }

    fn set_writable(&mut self, node: NodeId, page: PageNumber, writable: bool) {
        let changed = self.frames.get_mut(&(page, node)).map(|frame| frame.writable = writable);
        self.check(changed.is_some(), "the protection of an absent page was changed");
        self.check_one_writer(page);
    }

    fn check_one_writer(&mut self, page: PageNumber) {
        let writable: Vec<_> = self.copies_mut(page).map(|(_, frame)| frame.writable).collect();
        self.check(writable.len() < 2 || !writable.contains(&true), "a writable page has another copy");
    }

    fn drop_frames(&mut self, node: NodeId, pages: Pages) {
        for page in pages.iter() {
            let was_present = self.frames.remove(&(page, node)).is_some();
            self.check(was_present, "an absent page was dropped");
        }
    }

    fn send(&mut self, from: NodeId, to: NodeId, mut message: Message, latest: Vec<bool>) {
        match (self.bug, &mut message) {
            (Some(Bug::WriterDoesNotWait), Message::Grant { acks, .. } | Message::Data(Data { acks, .. })) => *acks = 0,
            (Some(Bug::WriterDoesNotWait), Message::Ack { .. }) => return,
            (Some(Bug::LostDone), Message::Done { need, .. }) if !self.allows(from, *need, Access::Write) => return,
            (Some(Bug::TargetForgotten), Message::Recall(Recall { demand: Demand::Release { target }, .. })) => {
                *target = None
            }
            (Some(Bug::UpgradeOvertaken), Message::Recall(recall)) => recall.upgraded = PageMask::NONE,
            _ => {}
        }
        self.network.push(Packet { from, to, message, latest });
    }
}
