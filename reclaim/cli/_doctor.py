"""`reclaim doctor`: what this machine's Vulkan offers, and what to install for the rest."""

import argparse
import dataclasses
import json
import platform
import textwrap
from collections.abc import Iterable, Iterator

from reclaim._errors import ReclaimError
from reclaim._kinds import Kind
from reclaim._remedies import GET_LAYER, GET_NEWER_DRIVER
from reclaim._version import VERSION
from reclaim.cli import _devices
from reclaim.testing._instance import VALIDATION_LAYER

# The kinds worth a newer driver. Most others that a device lacks are another vendor's.
_RECENT_KINDS = (Kind.SHADER_EXT, Kind.INDIRECT_EXECUTION_SET_EXT)
_WIDTH = 100


@dataclasses.dataclass
class _Report:
    reclaim: str = VERSION
    python: str = dataclasses.field(default_factory=platform.python_version)
    loader: str | None = None
    layers: list[_devices.Layer] = dataclasses.field(default_factory=list)
    devices: list[_devices.Device] = dataclasses.field(default_factory=list)
    advice: list[str] = dataclasses.field(default_factory=list)
    error: str | None = None


def run(arguments: argparse.Namespace) -> int:
    report = _Report()
    try:
        report.loader = _devices.loader_version()
        report.layers = _devices.layers()
        report.devices = _devices.devices(arguments.device)
        report.advice = list(_advice(report))
    except ReclaimError as error:
        report.error = str(error)
    if arguments.json:
        print(json.dumps(dataclasses.asdict(report), indent=2))
    elif report.error is None:
        print("\n".join(_lines(report)))
    if report.error is not None:
        raise ReclaimError(report.error)
    return 0


def _advice(report: _Report) -> Iterator[str]:
    if all(layer.name != VALIDATION_LAYER for layer in report.layers):
        yield (
            f"Install {VALIDATION_LAYER} ({GET_LAYER}). "
            "It checks Vulkan calls and provides VkValidationCacheEXT."
        )
    for device in report.devices:
        if not device.timeline_semaphores:
            yield (
                f"Device {device.index} has no timeline semaphores. Update its driver, or use "
                "fences and host timelines, which need none."
            )
        recent = [
            kind.type_name for kind in _RECENT_KINDS if kind.type_name in device.missing_kinds
        ]
        if recent:
            yield (
                f"For {' and '.join(recent)} on device {device.index}, update its driver. "
                + GET_NEWER_DRIVER
            )


def _lines(report: _Report) -> Iterator[str]:
    yield f"reclaim {report.reclaim}, Python {report.python}"
    yield f"Loader: Vulkan {report.loader}"
    yield "Layers:" if report.layers else "Layers: none"
    for layer in report.layers:
        yield f"  {layer.name} {layer.api_version}"
    for device in report.devices:
        yield f"\nDevice {device.index}: {device.name}"
        yield f"  {device.type}, Vulkan {device.api_version}, driver {device.driver or 'unknown'}"
        yield f"  Timeline semaphores: {'yes' if device.timeline_semaphores else 'no'}"
        yield f"  Supports {len(device.supported_kinds)} of {len(Kind)} kinds:"
        yield _wrap(", ".join(device.supported_kinds), "    ", "    ")
        if device.missing_kinds:
            yield "  Lacks:"
            yield from _columns(device.missing_kinds.items())
    yield "\nAdvice:" if report.advice else "\nNothing to install."
    for advice in report.advice:
        yield _wrap(advice, "  - ", "    ")


def _wrap(text: str, first: str, rest: str) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def _columns(rows: Iterable[tuple[str, str]]) -> Iterator[str]:
    width = max(len(kind.type_name) for kind in Kind)
    return (f"    {name:{width}}  needs {needs}" for name, needs in rows)
