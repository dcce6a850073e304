"""A trace stays within what Perfetto's importer reads, which is less than JSON allows."""

import json

import pytest

import reclaim


@pytest.fixture
def trace_with_name(gpu, tmp_path):
    def write(name):
        config = reclaim.Config(trace_events=100, background=False)
        with reclaim.Reclaimer(gpu.device, config) as reclaimer:
            timeline = reclaimer.timeline(name=name)
            reclaimer.track(gpu.create_buffer(), name=name).retire(timeline.at(1))
            timeline.signal(1)
        reclaimer.write_trace(tmp_path / "trace.json")
        return (tmp_path / "trace.json").read_text(encoding="utf-8")

    return write


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ('say "when"', 'say "when"'),
        ("two\nlines\0", "two\nlines\0"),
        ("textures\\stone", "textures\\stone"),
        ("textures\\", "textures\\ "),
        ("lone \udc80", "lone \\udc80"),
    ],
    ids=["quotes", "controls", "inner backslash", "final backslash", "surrogate"],
)
def test_an_odd_name_reaches_the_object_and_its_timeline(trace_with_name, name, shown):
    events = json.loads(trace_with_name(name))["traceEvents"]
    [details] = [e["args"] for e in events if (e["ph"], e["name"]) == ("b", "VkBuffer")]
    assert (details["name"], details["timeline"]) == (shown, shown)
    assert f"timeline 1: {shown}" in [e["name"] for e in events if e["ph"] == "C"]


def test_a_name_beyond_ascii_is_not_escaped(trace_with_name):
    assert '"Größe 纹理 🧱"' in trace_with_name("Größe 纹理 🧱")
