//! What the threads of a trace did, and in which order they must do it again.
//!
//! The trace's own times mean little on another machine. So a step only follows the last one of its thread, and the last
//! one that it conflicts with on its page or futex. That keeps who takes which page from whom.

use std::collections::HashMap;
use std::io::Read;

use anyhow::{Result, ensure};
use dex_comm::NodeId;
use dex_dsm::{Access, Chunk, GuestAddr, PageMask, PageNumber, Pages};
use dex_futex::FutexAddr;
use dex_trace::file::Reader;
use dex_trace::{Event, Record, Right};

/// Each takes about 200 bytes.
const MOST_STEPS: usize = 20_000_000;

pub enum Operation {
    /// `gains` are the pages that the node has got since its last fault, whether for this one or ahead of need.
    Fault {
        page: PageNumber,
        access: Access,
        gains: Vec<(Pages, Access)>,
    },
    Wait(FutexAddr),
    Wake(FutexAddr, u32),
}

pub struct Step {
    pub node: NodeId,
    pub operation: Operation,
    /// How many steps must end before this one, and the steps that wait for it.
    pub predecessors: u8,
    pub successors: Vec<usize>,
}

/// The steps of the last program that the job executed.
#[derive(Default)]
pub struct Script {
    pub nodes: usize,
    pub threads: usize,
    pub steps: Vec<Step>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Subject {
    Thread(i32),
    Access(PageNumber),
    Write(PageNumber),
    Wake(u64),
}

#[derive(Default)]
struct Builder {
    script: Script,
    last_step: HashMap<Subject, usize>,
    present: HashMap<(u8, Chunk), PageMask>,
    gains: HashMap<u8, Vec<(Pages, Access)>>,
}

impl Script {
    pub fn read(mut trace: Reader<impl Read>) -> Result<Self> {
        let mut builder = Builder::default();
        while let Some(record) = trace.read()? {
            builder.take(record);
            ensure!(builder.script.steps.len() <= MOST_STEPS, "more than {MOST_STEPS} steps: trace a shorter run");
        }
        builder.script.threads = builder.last_step.keys().filter(|it| matches!(it, Subject::Thread(_))).count();
        Ok(builder.script)
    }
}

impl Builder {
    fn take(&mut self, Record { node, event, .. }: Record) {
        match event {
            Event::Exec { .. } => *self = Self::default(),
            Event::Ownership { first_page, mask, right } => {
                self.note_right(node, Pages { chunk: PageNumber(first_page).chunk(), mask: PageMask(mask) }, right);
            }
            Event::Fault { tid, addr, write, .. } => {
                let (page, gains) = (GuestAddr(addr).page(), self.gains.remove(&node).unwrap_or_default());
                let (any, written) = (Subject::Access(page), Subject::Write(page));
                let fault = |access| Operation::Fault { page, access, gains };
                match write {
                    true => self.add(node, tid, fault(Access::Write), Some(any), &[any, written]),
                    false => self.add(node, tid, fault(Access::Read), Some(written), &[any]),
                }
            }
            Event::FutexWait { tid, addr, .. } => {
                self.add(node, tid, Operation::Wait(FutexAddr(addr)), Some(Subject::Wake(addr)), &[]);
            }
            Event::FutexWake { tid, addr, woken, .. } => {
                self.add(node, tid, Operation::Wake(FutexAddr(addr), woken), None, &[Subject::Wake(addr)]);
            }
            _ => {}
        }
    }

    fn note_right(&mut self, node: u8, pages: Pages, right: Right) {
        let present = self.present.entry((node, pages.chunk)).or_default();
        let gain = match right {
            Right::Write => Some(Access::Write),
            Right::Read => Some(Access::Read).filter(|_| !present.meets(pages.mask)),
            Right::None => None,
        };
        *present = if right == Right::None { *present - pages.mask } else { *present | pages.mask };
        self.gains.entry(node).or_default().extend(gain.map(|access| (pages, access)));
    }

    fn add(&mut self, node: u8, tid: i32, operation: Operation, follows: Option<Subject>, becomes_last: &[Subject]) {
        let (index, thread) = (self.script.steps.len(), Subject::Thread(tid));
        let mut step = Step { node: NodeId::new(node.into()), operation, predecessors: 0, successors: Vec::new() };
        for earlier in follows.iter().chain([&thread]).filter_map(|subject| self.last_step.get(subject)) {
            self.script.steps[*earlier].successors.push(index);
            step.predecessors += 1;
        }
        self.last_step.extend(becomes_last.iter().chain([&thread]).map(|subject| (*subject, index)));
        self.script.nodes = self.script.nodes.max(step.node.index() + 1);
        self.script.steps.push(step);
    }
}
