"""The demo's own account of each object, kept from the real calls and not from the reclaimer."""

import collections
import contextlib
import functools
import threading
import time
from collections.abc import Iterator
from typing import Any

from reclaim import CountingAllocator, Kind, Point
from reclaim.testing import Call, CallSpy, Gate, HeadlessDevice
from reclaim.testing._binding import address, vk
from reclaim.testing._compute import FIVE_KINDS

_RESCUE_TIMEOUT = 10.0


class Audit:
    def __init__(self, gpu: HeadlessDevice) -> None:
        self.spy = CallSpy(record=False)
        self.allocators = {kind: CountingAllocator() for kind in FIVE_KINDS}
        self.created = collections.Counter[Kind]()
        self.destroyed = collections.Counter[Kind]()
        self.results = 0
        self.correct_results = 0
        self._gpu = gpu
        self._gate: Gate | None = None
        self._lock = threading.Lock()
        self._violations: list[str] = []
        # The last use of each object that is alive, as a semaphore and a value.
        self._alive: dict[tuple[Kind, int], tuple[Any, int] | None] = {}
        for kind in FIVE_KINDS:
            self.spy.before(kind.commands[0], functools.partial(self._check_destroy, kind))

    @contextlib.contextmanager
    def queue_held(self) -> Iterator[None]:
        """Keep what is submitted in the block in flight until it ends."""
        gate = self._gate = self._gpu.gate()
        self._gpu.submit(gate=gate)
        try:
            yield
        finally:
            gate.open()

    def note_created(self, kind: Kind, handle: Any) -> None:
        self.created[kind] += 1
        self._alive[kind, address(handle)] = None

    def note_used(self, kind: Kind, handle: Any, until: Point) -> None:
        self._alive[kind, address(handle)] = until.timeline.semaphore, until.value

    def note_result(self, kind: Kind, *, correct: bool) -> None:
        self.results += 1
        self.correct_results += correct
        if not correct:
            self._violations.append(f"a job that used a {kind.type_name} computed a wrong result")

    def finish(self) -> list[str]:
        """Every violation. Call it once the reclaimer and the device are closed."""
        self.spy.restore()
        return [
            *self._violations,
            *(f"{kind.type_name} {handle:#x} was never destroyed" for kind, handle in self._alive),
            *(
                f"the allocator for {kind.type_name} has {allocator.blocks} blocks left"
                for kind, allocator in self.allocators.items()
                if allocator.blocks
            ),
            *(f"validation: {message.splitlines()[0]}" for message in self._gpu.messages),
        ]

    def _check_destroy(self, kind: Kind, call: Call) -> None:
        [handle] = call.handles
        subject = f"{kind.type_name} {handle:#x}"
        with self._lock:
            self.destroyed[kind] += 1
            if (kind, handle) not in self._alive:
                self._violations.append(f"{subject} was destroyed twice")
                return
            last_use = self._alive.pop((kind, handle))
        callbacks = vk.ffi.cast("uintptr_t *", self.allocators[kind])
        if call.allocator != tuple(callbacks[0:6]):
            self._violations.append(f"{subject} was destroyed without its allocator")
        if last_use is not None and self._gpu.counter(last_use[0]) < last_use[1]:
            self._violations.append(f"{subject} was destroyed while in use")
            self._let_work_finish(*last_use)

    def _let_work_finish(self, semaphore: Any, value: int) -> None:
        # Otherwise the driver would crash on the freed object before the report is printed.
        if self._gate is not None:
            self._gate.open()
        deadline = time.monotonic() + _RESCUE_TIMEOUT
        while self._gpu.counter(semaphore) < value and time.monotonic() < deadline:
            time.sleep(0.001)
