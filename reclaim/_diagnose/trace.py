"""Writes the engine's buffer of trace events as Chrome trace JSON, which Perfetto opens."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from reclaim._core import EngineRef, TraceType, trace_events


def write_trace(engine: EngineRef, path: str | os.PathLike[str]) -> None:
    events, dropped = trace_events(engine)
    converter = _Converter(engine, min((event["start"] for event in events), default=0))
    converted = [converter.metadata("process_name", 0, "reclaim")]
    converted += [item for event in events for item in converter.convert(event)]
    document = {
        "traceEvents": converted,
        "displayTimeUnit": "ns",
        "otherData": {"dropped_events": dropped},
    }
    # Perfetto shows most JSON escapes as they are written, so names go in as plain UTF-8.
    Path(path).write_text(json.dumps(document, ensure_ascii=False), encoding="utf-8")


def _text(name: str) -> str:
    text = name.encode(errors="backslashreplace").decode()  # Parsers reject lone surrogates.
    # Perfetto 52 takes a final backslash to escape the closing quote, and refuses the whole file.
    return text + " " if text.endswith("\\") else text


class _Converter:
    def __init__(self, engine: EngineRef, origin: int) -> None:
        self._origin = origin
        self._process = os.getpid()
        self._lanes = dict(engine.lane_names.copy()) | {c.number: c.name for c in engine.lanes()}
        self._names = dict(engine.object_names.copy())
        self._threads: dict[int, int] = {}

    def convert(self, event: dict[str, Any]) -> Iterator[dict[str, Any]]:
        lane = event["lane"]
        timeline = _text(self._lanes.get(lane, f"timeline {lane}")) if lane else None
        if event["type"] == TraceType.OBJECT_EVENT:
            yield from self._object(event, timeline)
        elif event["type"] == TraceType.BATCH_EVENT:
            yield from self._batch(event, timeline)
        elif event["type"] == TraceType.COUNTER_EVENT:
            name = f"timeline {lane}: {timeline}"
            yield self._event("C", name, event["start"], args={"value": event["value"]})
        else:
            yield self._event("C", "pending", event["start"], args={"bytes": event["size"]})

    def metadata(self, what: str, thread: int, name: str) -> dict[str, Any]:
        return self._event("M", what, self._origin, tid=thread, args={"name": name})

    def _object(self, event: dict[str, Any], timeline: str | None) -> Iterator[dict[str, Any]]:
        title = "callback" if event["kind"] is None else event["kind"].type_name
        details = {"handle": hex(event["subject"]), "size": event["size"]}
        if timeline is not None:
            details |= {"timeline": timeline, "value": event["value"]}
        if event["start"] in self._names:
            details["name"] = _text(self._names[event["start"]])
        track = {"cat": "object", "id": hex(event["start"] - self._origin + 1)}
        yield self._event("b", title, event["start"], args=details, **track)
        for phase, start, end in (
            ("waiting", event["start"], event["due"]),
            ("due", event["due"], event["end"]),
        ):
            yield self._event("b", phase, start, **track)
            yield self._event("e", phase, end, **track)
        yield self._event("e", title, event["end"], **track)

    def _batch(self, event: dict[str, Any], timeline: str | None) -> Iterator[dict[str, Any]]:
        if event["subject"] not in self._threads:
            number = self._threads[event["subject"]] = len(self._threads) + 1
            yield self.metadata("thread_name", number, f"destroyer {number}")
        yield self._event(
            "X",
            "batch",
            event["start"],
            cat="batch",
            tid=self._threads[event["subject"]],
            dur=(event["end"] - event["start"]) / 1000,
            args={"objects": event["value"]} | ({"timeline": timeline} if timeline else {}),
        )

    def _event(self, phase: str, name: str, time: int, **more: Any) -> dict[str, Any]:
        microseconds = (time - self._origin) / 1000
        return {
            "ph": phase,
            "name": name,
            "ts": microseconds,
            "pid": self._process,
            "tid": 0,
        } | more
