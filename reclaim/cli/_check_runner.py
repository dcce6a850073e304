"""Runs the checks in another process, and starts a new one when that crashes."""

import contextlib
import dataclasses
import json
import platform
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import IO, Any, Self

from reclaim._version import VERSION

TIME_LIMIT = 20.0  # For one check. One of its waits may take half of that.
LATEST_START = 35.0  # No check starts later than this, so that a run ends within a minute.
_TIME_TO_END = 3.0  # For a worker that is past its limit, or has been killed.
_INTERRUPT_INTERVAL = 0.1  # On Windows, Ctrl-C does not end a wait for a lock.
_MOST_PROBLEMS = 20
_MOST_OUTPUT = 20_000

# On hardware each further check might reset the GPU again, and Windows stops after a few resets.
_AFTER_A_FATAL_FAULT = "an earlier check hung or lost the device"

_START_WORKER = """
import json, sys
sys.path[:], arguments = json.loads(sys.argv[1])
from reclaim.cli._check_worker import main
main(**arguments)
"""


@dataclasses.dataclass
class Result:
    name: str
    status: str = "passed"
    reasons: list[str] = dataclasses.field(default_factory=list)
    seconds: float = 0.0
    output: str = ""

    def fail(self, reason: str) -> None:
        if self.status != "failed":
            self.status, self.reasons = "failed", []
        if len(self.reasons) < _MOST_PROBLEMS and reason not in self.reasons:
            self.reasons.append(reason)


@dataclasses.dataclass
class Report:
    reclaim: str = VERSION
    python: str = dataclasses.field(default_factory=platform.python_version)
    platform: str = dataclasses.field(default_factory=platform.platform)
    loader: str | None = None
    validation_layer: str | None = None
    device: dict[str, Any] | None = None
    other_devices: list[str] = dataclasses.field(default_factory=list)
    queue_families: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    checks: list[Result] = dataclasses.field(default_factory=list)
    latency: dict[str, Any] | None = None
    error: str | None = None


def run_checks(
    device: int | str | None, names: list[str], on_begin: Callable[[int, str], None]
) -> Report:
    """`on_begin` gets the number of checks that are over, and the name of the next."""
    run = _Run(on_begin)
    checks = run.report.checks
    while len(checks) < len(names) and run.reason_to_stop is None:
        with _Worker(device, names[len(checks) :]) as worker:
            run.follow(worker)
    if checks:
        checks += [
            Result(name, "skipped", [str(run.reason_to_stop)]) for name in names[len(checks) :]
        ]
    else:
        run.report.error = run.reason_to_stop
    return run.report


class _Run:
    """Builds the report from what one worker after another sends."""

    def __init__(self, on_begin: Callable[[int, str], None]) -> None:
        self.report = Report()
        self.reason_to_stop: str | None = None
        self._on_begin = on_begin
        self._deadline = time.monotonic() + LATEST_START
        self._current: Result | None = None
        self._began_at = 0.0

    def follow(self, worker: "_Worker") -> None:
        count_before = len(self.report.checks)
        for event in worker.events():
            self._note(event, worker)
            if self.reason_to_stop is not None and self._current is None:
                return

        ending, output = worker.ending(), worker.take_output()
        # At its time limit the worker ends itself, and faulthandler's report begins like this.
        if has_hung := not worker.has_ended() or "Timeout (" in output:
            ending = f"hung: no end after {TIME_LIMIT:g} s"
        if self._current is not None:
            if self.reason_to_stop is None:
                self._current.fail(ending or "the process ended")
                self.reason_to_stop = _AFTER_A_FATAL_FAULT if has_hung else None
            self._end_check(output)
        elif len(self.report.checks) == count_before:
            last_line = "" if has_hung else output.strip().rpartition("\n")[2]
            self.reason_to_stop = (
                f"the device could not be set up ({ending or 'no cause'}) {last_line}".strip()
            )
        elif ending is not None:  # Damage that a check has done may show only now.
            self.report.checks[-1].fail(f"afterwards: {ending}")
            self.report.checks[-1].output += output

    def _note(self, event: dict[str, Any], worker: "_Worker") -> None:
        match event.pop("event"), self._current:
            case "facts", _:
                vars(self.report).update(event)
            case "error", _:
                self.reason_to_stop = event["text"]
            case "begin", _ if time.monotonic() > self._deadline:
                self.reason_to_stop = f"the earlier checks took over {LATEST_START:g} s"
            case "begin", _:
                self._on_begin(len(self.report.checks), event["name"])
                self._current, self._began_at = Result(event["name"]), time.monotonic()
                self.report.checks.append(self._current)
            case "problem", Result() as result:
                result.fail(event["text"])
            case "fatal", Result() as result:
                result.fail(event["text"])
                self.reason_to_stop = _AFTER_A_FATAL_FAULT
            case "skipped", Result() as result:
                result.status, result.reasons = "skipped", [event["text"]]
            case "figures", _:
                self.report.latency = event["figures"]
            case "end", _:
                self._end_check(worker.take_output())

    def _end_check(self, output: str) -> None:
        result, self._current = self.report.checks[-1], None
        result.seconds = round(time.monotonic() - self._began_at, 3)
        if result.status == "failed":
            result.output = output


class _Worker:
    def __init__(self, device: int | str | None, names: list[str]) -> None:
        arguments = {"device": device, "names": names, "time_limit": TIME_LIMIT}
        path = [each for each in sys.path if isinstance(each, str)]
        self._lines = queue.SimpleQueue[bytes]()
        self._output = b""
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-c", _START_WORKER, json.dumps([path, arguments])],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        # A pipe cannot be read with a time-out on Windows.
        threading.Thread(target=self._read, args=[self._process.stdout], daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._process.kill()
        self.ending()

    def events(self) -> Iterator[dict[str, Any]]:
        """Ends when the worker does, or has sent no event for longer than its limit."""
        last_event_at = time.monotonic()
        while (remaining := last_event_at + TIME_LIMIT + _TIME_TO_END - time.monotonic()) > 0:
            try:
                line = self._lines.get(timeout=min(remaining, _INTERRUPT_INTERVAL))
            except queue.Empty:
                continue
            if not line:
                return
            if line.startswith(b'{"event"') and line.rstrip().endswith(b"}"):
                yield json.loads(line)
                last_event_at = time.monotonic()
            elif line.strip():
                self._output = (self._output + line)[-_MOST_OUTPUT:]

    def ending(self) -> str | None:
        """How the process crashed, if it did. A kernel driver can keep even a killed one alive."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_TIME_TO_END)
        if not (status := self._process.returncode):
            return None
        if -status in set(signal.Signals):
            return f"crashed with {signal.Signals(-status).name}"
        return f"crashed with exit status {status:#x}"

    def has_ended(self) -> bool:
        return self._process.returncode is not None

    def take_output(self) -> str:
        """The end of what the worker, its driver and its layers printed since the last call."""
        output, self._output = self._output, b""
        return output.decode(errors="replace")

    def _read(self, stream: IO[bytes]) -> None:
        with stream:
            for line in stream:
                self._lines.put(line)
        self._lines.put(b"")
