//! `dextrace export --perfetto`: a node is a process, a thread's stay a slice with its waits inside, and a message
//! or a move an arrow.

mod schema;

use std::collections::VecDeque;
use std::io::{self, Write};

use anyhow::Result;
use dex_trace::{Event, Name, Record};
use prost::Message;
use rustc_hash::FxHashMap;

use crate::input::Trace;
use schema::{COUNTER, INSTANT, SLICE_BEGIN, SLICE_END, TracePacket, TrackDescriptor, TrackEvent};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Track {
    Node,
    Thread(i32),
    Messages,
    Protocol,
    Resident,
}

struct Export<'a> {
    out: &'a mut dyn Write,
    tracks: FxHashMap<(u8, Track), u64>,
    /// When each thread arrived on its node.
    stays: FxHashMap<(u8, i32), u64>,
    /// Arrows without an end yet. Messages of one type between two nodes arrive in order.
    messages: FxHashMap<(u8, u8, Name, bool), VecDeque<u64>>,
    migrants: FxHashMap<i32, u64>,
    arrows: u64,
}

pub fn write(trace: &Trace, out: &mut dyn Write) -> Result<()> {
    let (tracks, stays, messages, migrants) = Default::default();
    let mut export = Export { out, tracks, stays, messages, migrants, arrows: 0 };
    let end_ns = trace.for_each(|record| Ok(export.add(record)?))?.end_ns;
    Ok(export.end_stays(end_ns)?)
}

fn described(kind: i32, name: String, event: &Event) -> TrackEvent {
    let details = schema::DebugAnnotation { name: "event".into(), string_value: event.to_string() };
    TrackEvent { r#type: kind, name, debug_annotations: vec![details], ..TrackEvent::default() }
}

fn slice_end() -> TrackEvent {
    TrackEvent { r#type: SLICE_END, ..TrackEvent::default() }
}

impl Export<'_> {
    fn add(&mut self, record: &Record) -> io::Result<()> {
        let Record { time_ns, node, ref event, .. } = *record;
        let mut mark = described(INSTANT, event.type_name().into(), event);
        let mut track = record.tid().filter(|tid| self.stays.contains_key(&(node, *tid))).map(Track::Thread);
        match *event {
            Event::Fault { wait_ns, .. }
            | Event::FutexWait { wait_ns, .. }
            | Event::Call { wait_ns, .. }
            | Event::Sleep { wait_ns, .. } => {
                if let Some(track @ Track::Thread(tid)) = track {
                    let start_ns = time_ns.saturating_sub(wait_ns).max(self.stays[&(node, tid)]);
                    self.emit(start_ns, node, track, TrackEvent { r#type: SLICE_BEGIN, ..mark })?;
                    mark = slice_end();
                }
            }
            Event::Message { to, ref name, reply, .. } => {
                let arrow = self.begin_arrow(&mut mark);
                self.messages.entry((node, to, name.clone(), reply)).or_default().push_back(arrow);
                (track, mark.name) = (Some(Track::Messages), format!("send {}", name.in_full(reply)));
            }
            Event::Receipt { from, ref name, reply } => {
                let arrows = self.messages.get_mut(&(from, node, name.clone(), reply));
                mark.terminating_flow_ids.extend(arrows.and_then(VecDeque::pop_front));
                (track, mark.name) = (Some(Track::Messages), format!("receive {}", name.in_full(reply)));
            }
            Event::ThreadStart { tid, .. } | Event::ThreadLeave { tid, .. } => {
                let arrow = self.begin_arrow(&mut mark);
                self.migrants.insert(tid, arrow);
            }
            Event::ThreadArrive { tid, .. } if track.is_none() => {
                self.stays.insert((node, tid), time_ns);
                mark.terminating_flow_ids.extend(self.migrants.remove(&tid));
                (track, mark.r#type, mark.name) = (Some(Track::Thread(tid)), SLICE_BEGIN, format!("thread {tid}"));
            }
            Event::Residency { resident_bytes, .. } => {
                let counter_value = Some(resident_bytes as i64);
                (track, mark) = (Some(Track::Resident), TrackEvent { r#type: COUNTER, counter_value, ..slice_end() });
            }
            Event::Exec { .. } => {
                self.end_stays(time_ns)?;
                (self.messages, self.migrants) = Default::default();
            }
            Event::Callers { .. } => return Ok(()),
            Event::Ownership { .. } | Event::Evicted { .. } => track = None,
            _ => {}
        }
        self.emit(time_ns, node, track.unwrap_or(Track::Protocol), mark)?;
        if let Event::ThreadLeave { tid, .. } | Event::ThreadExit { tid, .. } = *event
            && self.stays.remove(&(node, tid)).is_some()
        {
            self.emit(time_ns, node, Track::Thread(tid), slice_end())?;
        }
        Ok(())
    }

    fn begin_arrow(&mut self, mark: &mut TrackEvent) -> u64 {
        self.arrows += 1;
        mark.flow_ids.push(self.arrows);
        self.arrows
    }

    fn end_stays(&mut self, time_ns: u64) -> io::Result<()> {
        let mut stays = std::mem::take(&mut self.stays).into_keys();
        stays.try_for_each(|(node, tid)| self.emit(time_ns, node, Track::Thread(tid), slice_end()))
    }

    fn emit(&mut self, time_ns: u64, node: u8, track: Track, event: TrackEvent) -> io::Result<()> {
        let track_event = Some(TrackEvent { track_uuid: self.uuid(node, track)?, ..event });
        self.send(TracePacket { timestamp: Some(time_ns), track_event, ..TracePacket::default() })
    }

    /// Describes a track at its first use.
    fn uuid(&mut self, node: u8, track: Track) -> io::Result<u64> {
        if let Some(uuid) = self.tracks.get(&(node, track)) {
            return Ok(*uuid);
        }
        let parent_uuid = if track == Track::Node { 0 } else { self.uuid(node, Track::Node)? };
        let name = match track {
            Track::Node => format!("node {node}"),
            Track::Thread(tid) => format!("thread {tid}"),
            Track::Messages => "messages".into(),
            Track::Protocol => "protocol".into(),
            Track::Resident => "resident bytes".into(),
        };
        let uuid = self.tracks.len() as u64 + 1;
        self.tracks.insert((node, track), uuid);
        // Perfetto keeps process 0 for the kernel.
        let process = schema::ProcessDescriptor { pid: i32::from(node) + 1, process_name: name.clone() };
        let process = (track == Track::Node).then_some(process);
        let counter = (track == Track::Resident).then_some(schema::CounterDescriptor {});
        let track_descriptor = Some(TrackDescriptor { uuid, name, process, parent_uuid, counter });
        self.send(TracePacket { track_descriptor, ..TracePacket::default() })?;
        Ok(uuid)
    }

    fn send(&mut self, packet: TracePacket) -> io::Result<()> {
        let packet = TracePacket { trusted_packet_sequence_id: 1, ..packet };
        self.out.write_all(&schema::Trace { packet }.encode_to_vec())
    }
}
