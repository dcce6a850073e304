"""`reclaim check`: test the guarantees on this machine's driver, and print what came of it."""

import argparse
import collections
import contextlib
import dataclasses
import json
import sys
from collections.abc import Iterator

from reclaim import _checks
from reclaim._errors import ReclaimError
from reclaim.cli._check_runner import Report, run_checks
from reclaim.cli._text import printable

_REASONS_SHOWN = 3
_LATENCIES = {"host_signal": "from a host signal", "queue": "through the queue"}


def run(arguments: argparse.Namespace) -> int:
    checks = _checks.CHECKS
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    width = max(map(len, checks)) + len("[99/99] ")

    def show_progress(done: int, name: str) -> None:
        line = f"[{done + 1}/{len(checks)}] {name}"
        _write_progress(f"\r{line:{width}}" if is_terminal else line + "\n")

    try:
        report = run_checks(arguments.device, list(checks), show_progress)
    finally:
        if is_terminal:
            _write_progress(f"\r{'':{width}}\r")
    if arguments.json:
        print(json.dumps(dataclasses.asdict(report), indent=2))
    elif report.error is None:
        print("\n".join(map(printable, _lines(report))))
    if report.error is not None:
        raise ReclaimError(report.error)
    return int(any(result.status == "failed" for result in report.checks))


def _write_progress(text: str) -> None:
    with contextlib.suppress(AttributeError, OSError):  # Standard error may be closed or full.
        sys.stderr.write(text)
        sys.stderr.flush()


def _lines(report: Report) -> Iterator[str]:
    assert report.device is not None  # A check begins only once the device is known.
    yield f"Device {report.device['index']}: {report.device['name']}"
    yield f"Driver: {report.device['driver'] or 'unknown'}, Vulkan {report.device['api_version']}"
    for index, family in enumerate(report.queue_families):
        yield f"Queue family {index}: {family['queues']} x {', '.join(family['flags'])}"
    layer = report.validation_layer
    yield f"Validation: {f'on, layer {layer}' if layer else 'off, the layer is not installed'}"
    if report.other_devices:
        yield f"Not checked, without --device: {', '.join(report.other_devices)}"
    yield ""

    width = max(len(result.name) for result in report.checks)
    for result in report.checks:
        if result.status == "failed":
            yield f"{result.name:{width}}  FAILED"
            yield from (f"    {reason}" for reason in result.reasons[:_REASONS_SHOWN])
            if len(result.reasons) > _REASONS_SHOWN:
                yield "    and more"
        else:
            yield f"{result.name:{width}}  {': '.join([result.status, *result.reasons])}"

    if report.latency is not None:
        yield ""
        yield f"{'Latency to the destroy, in us':{width}}  {'median':>7} {'p99':>7} {'max':>7}"
        for key, label in _LATENCIES.items():
            cells = (f"{report.latency[key][each] * 1e6:7,.0f}" for each in ("p50", "p99", "max"))
            yield f"{'  ' + label:{width}}  {' '.join(cells)}"

    counts = collections.Counter(result.status for result in report.checks)
    yield ""
    yield ", ".join(f"{counts[each]} {each}" for each in ("passed", "failed", "skipped")) + "."
    if counts["failed"]:
        yield "For a bug report, attach the output of `reclaim check --json`."
