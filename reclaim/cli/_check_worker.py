"""The process in which the checks run, so that a driver that hangs or crashes ends only this one.

`_check_runner.py` reads its output. A line that is a JSON object with an `event` is for that, and
all else is kept for the report: tracebacks, and what drivers and layers print.
"""

import contextlib
import dataclasses
import faulthandler
import json
import os
import signal
from typing import Any

from reclaim._checks import CHECKS, WITHOUT_VALIDATION
from reclaim._checks.running import run_check
from reclaim._errors import ReclaimError
from reclaim._workloads.device import MultiQueueDevice
from reclaim.cli import _devices
from reclaim.testing._instance import VALIDATION_LAYER, on_message

_LONGEST_TEXT = 2000  # A short write to a pipe is atomic.
_QUEUE_FLAGS = {
    0x1: "graphics",
    0x2: "compute",
    0x4: "transfer",
    0x8: "sparse",
    0x20: "video decode",
    0x40: "video encode",
    0x100: "optical flow",
}


class _Events:
    def send(self, event: str, **fields: object) -> None:
        # One write, which first ends any line that a driver has left open.
        os.write(1, f"\n{json.dumps({'event': event, **fields})}\n".encode())

    def problem(self, text: str) -> None:
        self.send("problem", text=text[:_LONGEST_TEXT])

    def fatal(self, text: str) -> None:
        self.send("fatal", text=text[:_LONGEST_TEXT])
        faulthandler.dump_traceback()
        os._exit(1)  # A clean-up might never end.

    def skipped(self, reason: str) -> None:
        self.send("skipped", text=reason)

    def figures(self, figures: dict[str, Any]) -> None:
        if figures:
            self.send("figures", figures=figures)


def main(device: int | str | None, names: list[str], time_limit: float) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent gets it too, and ends this process.
    events = _Events()
    on_message.append(lambda message: os.write(2, f"{message}\n".encode()))
    faulthandler.enable()
    # faulthandler needs neither the GIL nor the parent, so it can always end a hung process.
    faulthandler.dump_traceback_later(time_limit, exit=True)
    try:
        index, has_layer, gpu = _describe(device, events)
    except ReclaimError as error:
        events.send("error", text=str(error))
        return
    # This device keeps the driver loaded. Some fail once they have been loaded a few dozen times.
    with contextlib.closing(gpu):
        for name in names:
            faulthandler.dump_traceback_later(time_limit, exit=True)
            events.send("begin", name=name)
            validation = has_layer and name not in WITHOUT_VALIDATION
            run_check(
                CHECKS[name], events, device=index, validation=validation, patience=time_limit / 2
            )
            events.send("end")


def _describe(choice: int | str | None, events: _Events) -> tuple[int, bool, MultiQueueDevice]:
    layer = next((each for each in _devices.layers() if each.name == VALIDATION_LAYER), None)
    events.send(
        "facts", loader=_devices.loader_version(), validation_layer=layer and layer.api_version
    )
    device, *others = _devices.devices(choice)
    events.send("facts", device=dataclasses.asdict(device), other_devices=[d.name for d in others])
    gpu = MultiQueueDevice(validation=False, device=device.index)
    families = [
        {
            "queues": family.queue_count,
            "flags": [name for bit, name in _QUEUE_FLAGS.items() if family.flags & bit],
        }
        for family in gpu.families
    ]
    events.send("facts", queue_families=families)
    return device.index, layer is not None, gpu
