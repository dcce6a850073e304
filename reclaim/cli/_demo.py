"""`reclaim demo`: run the demo's job on a real device, and report what happened to each object."""

import argparse
import dataclasses
import sys

import trio

from reclaim import Config, Kind, Reclaimer, Statistics, open_reclaimer
from reclaim._workloads.audit import Audit
from reclaim._workloads.compute import SHADER_KINDS, Compute
from reclaim._workloads.device import MultiQueueDevice
from reclaim._workloads.swapping import Submitted, Swapper
from reclaim.testing._instance import VALIDATION_LAYER, has_validation_layer

_ROUNDS = 4
_SWAPS_PER_ROUND = 3
_TRACE_EVENTS = 10_000
_VIOLATIONS_SHOWN = 10
_HEADINGS = (
    ("", "", "", "waited for", "latency in us", "validation", "allocator"),
    ("type", "created", "destroyed", "the GPU", "median / max", "errors", "blocks left"),
)


def run(arguments: argparse.Namespace) -> int:
    config = arguments.config
    if arguments.trace is not None and not config.trace_events:
        config = dataclasses.replace(config, trace_events=_TRACE_EVENTS)
    validation = has_validation_layer()

    with (
        MultiQueueDevice(validation=validation, device=arguments.device) as gpu,
        Compute(gpu) as compute,
    ):
        print(f"Device: {gpu.name}")
        print(f"Validation: {'on' if validation else f'off, {VALIDATION_LAYER} is not installed'}")
        missing = {kind: compute.missing(kind) for kind in SHADER_KINDS}
        audit = Audit(gpu)
        reclaimer = trio.run(_run_job, gpu, compute, audit, config)
    statistics = reclaimer.statistics()
    violations = audit.finish()  # After the device is gone, when the layer has reported leaks.

    print(f"Results: {audit.correct_results} of {audit.results} compute jobs correct\n")
    rows = [
        (kind.type_name, missing[kind])
        if missing[kind]
        else _figures(kind, audit, statistics, gpu.messages if validation else None)
        for kind in SHADER_KINDS
    ]
    _print_table([*_HEADINGS, *rows])
    print("\nLatency runs from due to destroyed, and includes the demo's checks of each call.")

    status = _print_verdict(violations)
    if arguments.trace is not None:
        try:
            reclaimer.write_trace(arguments.trace)
        except OSError as error:
            print(f"reclaim: cannot write {arguments.trace}: {error.strerror}", file=sys.stderr)
            return 1
        print(f"Trace: {arguments.trace}")
    return status


async def _run_job(
    gpu: MultiQueueDevice, compute: Compute, audit: Audit, config: Config
) -> Reclaimer:
    """Returns the closed reclaimer, for its statistics and its trace."""

    async def check_result(job: Submitted) -> None:
        await job.done.wait()
        job.note_result(audit)

    kinds = [kind for kind in SHADER_KINDS if not compute.missing(kind)]
    resolver = audit.spy.get_device_proc_addr
    async with open_reclaimer(gpu.device, config, get_device_proc_addr=resolver) as reclaimer:
        swapper = Swapper(reclaimer, gpu, compute, audit, kinds)
        for _ in range(_ROUNDS):
            async with trio.open_nursery() as nursery:
                # The jobs are so small that only a gate makes sure they are still in flight.
                with audit.queue_gated():
                    for _ in range(_SWAPS_PER_ROUND):
                        for job in swapper.swap():
                            nursery.start_soon(check_result, job)
                        await trio.lowlevel.checkpoint()
        swapper.retire_current()
        await reclaimer.drain()
    return reclaimer


def _figures(
    kind: Kind, audit: Audit, statistics: Statistics, messages: list[str] | None
) -> tuple[object, ...]:
    usage = statistics.kinds.get(kind)
    latency = usage and usage.latency
    return (
        kind.type_name,
        audit.created[kind],
        audit.destroyed[kind],
        usage.waited if usage else 0,
        f"{latency.p50 * 1e6:,.0f} / {latency.max * 1e6:,.0f}" if latency else "-",
        "-" if messages is None else sum(_concerns(kind, message) for message in messages),
        audit.allocators[kind].blocks,
    )


def _concerns(kind: Kind, message: str) -> bool:
    return f"{kind.type_name} " in message or f"{kind.commands[0]}-" in message


def _print_table(rows: list[tuple[object, ...]]) -> None:
    """A row of two cells is a name and a remark."""
    name_width = max(len(str(name)) for name, *_ in rows)
    figures = [[str(cell) for cell in cells] for _, *cells in rows if len(cells) > 1]
    widths = [max(map(len, column)) for column in zip(*figures, strict=True)]
    for name, *cells in rows:
        if len(cells) > 1:
            cells = [str(cell).rjust(width) for cell, width in zip(cells, widths, strict=True)]
        print(str(name).ljust(name_width), *cells, sep="  ")


def _print_verdict(violations: list[str]) -> int:
    if not violations:
        print("OK: each object was destroyed once, after its last use, with its own allocator.")
        return 0
    print(f"FAILED, violations: {len(violations)}")
    for violation in violations[:_VIOLATIONS_SHOWN]:
        print(f"  {violation}")
    if len(violations) > _VIOLATIONS_SHOWN:
        print(f"  and {len(violations) - _VIOLATIONS_SHOWN} more")
    return 1
