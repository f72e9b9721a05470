"""Usage: perfetto_export.py DEXTRACE TRACE. Compares the export, as Perfetto's schema reads it, with the events."""

import json
import subprocess
import sys
from collections import Counter, defaultdict
from typing import Any

from perfetto.protos.perfetto.trace.perfetto_trace_pb2 import Trace, TrackEvent


def dextrace(*words: str) -> bytes:
    return subprocess.run([sys.argv[1], *words, sys.argv[2]], check=True, stdout=subprocess.PIPE, timeout=60).stdout


def parse(export: bytes) -> Any:
    trace = Trace.FromString(export)
    size = trace.ByteSize()
    trace.DiscardUnknownFields()
    assert trace.ByteSize() == size, "the export has a field that Perfetto does not know"
    return trace


def nodes_of_tracks(trace: Any) -> dict[int, str]:
    """Also checks that each track is described before it is used."""
    nodes: dict[int, str] = {}
    for packet in trace.packet:
        assert packet.trusted_packet_sequence_id != 0
        if packet.HasField("track_event"):
            assert packet.track_event.track_uuid in nodes and packet.HasField("timestamp")
        else:
            track = packet.track_descriptor
            nodes[track.uuid] = track.process.process_name if track.HasField("process") else nodes[track.parent_uuid]
    return nodes


def main() -> None:
    events = [json.loads(line) for line in dextrace("show", "--json").splitlines()]
    trace = parse(dextrace("export", "--perfetto"))
    nodes = nodes_of_tracks(trace)
    open_slices: dict[int, list[str]] = defaultdict(list)
    slices: Counter[str] = Counter()
    tails: dict[int, Any] = {}
    arrows: Counter[str] = Counter()
    # Perfetto sorts by time, and keeps the file's order among equals.
    packets = sorted((p for p in trace.packet if p.HasField("track_event")), key=lambda packet: packet.timestamp)
    for event in (packet.track_event for packet in packets):
        if event.type == TrackEvent.TYPE_SLICE_BEGIN:
            open_slices[event.track_uuid].append(event.name)
        elif event.type == TrackEvent.TYPE_SLICE_END:
            slices[open_slices[event.track_uuid].pop()] += 1
        for flow in event.terminating_flow_ids:
            tail = tails.pop(flow)
            if tail.name.startswith("send "):
                assert event.name == tail.name.replace("send", "receive", 1)
                assert nodes[event.track_uuid] != nodes[tail.track_uuid]
            arrows[tail.name.split()[0]] += 1
        tails.update(dict.fromkeys(event.flow_ids, event))

    recorded = Counter(event["type"] for event in events)
    moves = sum(event["type"] == "thread_arrive" and event["reason"] != "start" for event in events)
    assert not any(open_slices.values()), "a slice never ends"
    assert slices["fault"] == recorded["fault"] > 0
    assert arrows["send"] == recorded["receipt"] > 0
    assert arrows["thread_leave"] == moves > 0
    print(f"perfetto: {len(trace.packet)} packets, {arrows['send']} message arrows, {moves} migration arrows")


if __name__ == "__main__":
    main()
