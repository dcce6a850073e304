"""`reclaim demo` reports what it measured, and fails when something is wrong."""

import argparse
import contextlib
import json
import re
import subprocess
import sys

import pytest

from reclaim import NOW, Config, Kind, open_reclaimer
from reclaim._workloads.compute import SHADER_KINDS, Compute
from reclaim.cli import _demo

from support import needs_allocator_calls, preferred_device, require


@pytest.fixture
def demo(capsys):
    """Run the demo in this process; returns its status and its output."""

    def run(config=None, trace=None):
        arguments = argparse.Namespace(
            device=preferred_device(), config=config or Config(), trace=trace
        )
        status = _demo.run(arguments)
        output = capsys.readouterr()
        return status, output.out + output.err

    return run


def row(output, kind):
    return re.search(rf"^{kind.type_name} +(.*)$", output, re.MULTILINE)[1]


def sabotage(monkeypatch, **methods):
    """Give the demo a reclaimer with these methods replaced; each gets the real one first."""

    class Faulty:
        def __init__(self, real):
            self.real = real

        def __getattr__(self, name):
            if name in methods:
                return lambda *args, **options: methods[name](self.real, *args, **options)
            return getattr(self.real, name)

    @contextlib.asynccontextmanager
    async def open_faulty(*args, **options):
        async with open_reclaimer(*args, **options) as real:
            yield Faulty(real)

    monkeypatch.setattr(_demo, "open_reclaimer", open_faulty)


@pytest.mark.parametrize("background", [True, False])
@pytest.mark.parametrize("kind", SHADER_KINDS, ids=lambda kind: kind.type_name)
def test_every_object_of_a_kind_is_accounted_for(gpu, demo, kind, background):
    require(gpu, kind)
    status, output = demo(Config(background=background))
    created, destroyed, waited, median, _, worst, errors, blocks = row(output, kind).split()
    assert status == 0, output
    assert int(created) == int(destroyed) > 0
    assert int(waited) > 0 if kind.used_by_gpu else int(waited) == 0
    assert int(median.replace(",", "")) <= int(worst.replace(",", ""))
    assert (errors, blocks) == ("0", "0")


def test_the_command_runs_anywhere_with_a_config_and_writes_a_trace(gpu, tmp_path):
    (tmp_path / "settings.toml").write_text("background = false\n")
    options = ["--device", str(preferred_device()), "--config", "settings.toml"]
    done = subprocess.run(
        [sys.executable, "-W", "error", "-m", "reclaim", "demo", *options, "--trace", "out.json"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=60,
    )
    # SwiftShader warns of the struct by which a shader module names the layer's validation cache.
    ours = [line for line in done.stderr.splitlines() if "sType = 1000160001" not in line]
    assert (done.returncode, ours) == (0, [])
    assert f"Device: {gpu.name}" in done.stdout
    assert re.search(r"Results: ([1-9]\d*) of \1 ", done.stdout)
    events = json.loads((tmp_path / "out.json").read_text())["traceEvents"]
    assert any("pipeline 1" in json.dumps(event) for event in events)


def test_a_trace_that_cannot_be_written_is_one_line_and_a_failure(demo, tmp_path):
    status, output = demo(trace=tmp_path / "absent" / "out.json")
    assert status == 1
    assert output.splitlines()[-1].startswith("reclaim: cannot write")


def test_without_the_layer_it_runs_and_says_what_is_missing(demo, monkeypatch):
    monkeypatch.setattr(_demo, "has_validation_layer", lambda: False)
    status, output = demo()
    assert status == 0, output
    assert "Validation: off" in output
    assert row(output, Kind.VALIDATION_CACHE_EXT) == "needs VK_EXT_validation_cache"
    assert row(output, Kind.PIPELINE).split()[-2] == "-"


def test_an_early_destroy_fails_the_demo(demo, monkeypatch):
    def retire_at_once(reclaimer, resource):
        kind, handle = resource.kind, resource.handle
        resource.detach()
        reclaimer.retire(handle, NOW, kind=kind, allocator=allocators[kind])
        reclaimer.collect()

    allocators = {}

    def track(reclaimer, handle, **options):
        allocators[options["kind"]] = options["allocator"]
        return reclaimer.track(handle, **options)

    # Without the set, nothing holds the pipelines.
    missing = Compute.missing
    monkeypatch.setattr(
        Compute,
        "missing",
        lambda self, kind: (
            "off" if kind is Kind.INDIRECT_EXECUTION_SET_EXT else missing(self, kind)
        ),
    )
    sabotage(monkeypatch, track=track, retire=retire_at_once)
    status, output = demo(Config(background=False))
    assert status == 1
    assert "was destroyed while in use" in output


@needs_allocator_calls
def test_a_leak_fails_the_demo(demo, monkeypatch):
    def lose_modules(reclaimer, resource):
        if resource.kind is Kind.SHADER_MODULE:
            resource.detach()
        else:
            reclaimer.retire(resource)

    sabotage(monkeypatch, retire=lose_modules)
    monkeypatch.setattr(_demo, "_ROUNDS", 1)
    status, output = demo()
    created, destroyed, *_, errors, blocks = row(output, Kind.SHADER_MODULE).split()
    assert status == 1
    assert "was never destroyed" in output
    assert "host allocations that it made for VkShaderModule\n  validation: " in output
    assert destroyed == "0"
    assert errors == blocks == created


def test_a_forgotten_allocator_fails_the_demo(demo, monkeypatch, gpu):
    require(gpu, Kind.VALIDATION_CACHE_EXT)

    def track(reclaimer, handle, *, allocator, **options):
        # The counting allocator's blocks cannot go to the driver's own free, and a cache has none.
        forget = options["kind"] is Kind.VALIDATION_CACHE_EXT
        return reclaimer.track(handle, allocator=None if forget else allocator, **options)

    sabotage(monkeypatch, track=track)
    status, output = demo()
    assert status == 1
    assert "was destroyed with another allocator" in output


def test_a_wrong_result_fails_the_demo(demo, monkeypatch):
    create = Compute.create_pipeline
    monkeypatch.setattr(
        Compute,
        "create_pipeline",
        lambda self, module, factor, allocator: create(self, module, factor + 1, allocator),
    )
    status, output = demo()
    assert status == 1
    assert "computed a wrong result" in output
