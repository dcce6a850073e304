"""Statistics, explanations, log events, the debug setting and traces."""

import dataclasses
import inspect
import json
import re
import threading

import anyio
import pytest

from reclaim import NOW, AlreadyRetiredError, Kind, Reclaimer

from rig import PATIENCE, in_thread, open_rig, outcome, run_program
from support import address

AWKWARD = 'a "name"\n\x1b[31m{0}%s\0\udc80é'


def test_statistics_count_by_kind_and_by_timeline(rig):
    upload, render = (rig.reclaimer.timeline(name=name) for name in ("upload", "render"))
    rig.tracked(1)
    for value, buffer in enumerate(rig.buffers(3), 1):
        rig.reclaimer.retire(buffer, upload.at(value), size=100)
    rig.reclaimer.retire(rig.fence(), render.at(1), size=7)
    rig.reclaimer.defer(lambda: None, NOW, size=1)
    before = rig.reclaimer.statistics()
    upload.signal(1)
    rig.settle()
    after = rig.reclaimer.statistics()
    buffers, (first, second) = after.kinds[Kind.BUFFER], after.timelines
    assert (after.live, after.pending, after.pending_bytes, after.destroyed) == (1, 3, 207, 2)
    assert (buffers.pending, buffers.destroyed_bytes, buffers.waited) == (2, 100, 1)
    assert (first.name, first.completed, first.pending_bytes, first.destroyed) == (
        "upload",
        1,
        200,
        1,
    )
    assert (second.name, second.pending, second.latency) == ("render", 1, None)
    assert (after.callbacks.destroyed, after.callbacks.waited) == (1, 0)
    assert after.callbacks.oldest_age is None
    assert buffers.oldest_age > before.kinds[Kind.FENCE].oldest_age > 0
    assert buffers.gpu_wait.max > before.kinds[Kind.FENCE].oldest_age
    with pytest.raises(dataclasses.FrozenInstanceError):
        after.pending = 0


def test_percentiles_tell_a_few_slow_objects_from_many_quick_ones(make_rig):
    rig = make_rig(background=False)
    timeline, buffers = rig.reclaimer.timeline(), rig.buffers(100)
    rig.reclaimer.retire_many(buffers[:5], timeline.at(1))
    rig.reclaimer.retire_many(buffers[5:], NOW)
    rig.settle()
    age = rig.reclaimer.statistics().kinds[Kind.BUFFER].oldest_age
    timeline.signal(1)
    rig.settle()
    usage = rig.reclaimer.statistics().kinds[Kind.BUFFER]
    assert usage.gpu_wait.p50 == usage.gpu_wait.p90 == 0
    assert 0.85 * age < usage.gpu_wait.p99 <= usage.gpu_wait.max
    assert 0 < usage.latency.p50 <= usage.latency.p99 <= usage.latency.max


def test_an_object_is_explained_by_all_that_keeps_it(rig):
    first, second = (rig.reclaimer.timeline(name=name) for name in ("first", "second"))
    [image], [view], [raw] = rig.tracked(1, size=9), rig.tracked(1, name="view"), rig.buffers(1)
    view.hold(image)
    assert {obstacle.why for obstacle in rig.reclaimer.explain(image).obstacles} == {
        "holder",
        "live",
    }
    image.retire([first.at(4), second.at(2)])
    rig.reclaimer.retire(raw, first.at(5))
    rig.gpu.signal(first.semaphore, 3)
    explanation = rig.reclaimer.explain(image)
    assert {(o.why, o.timeline, o.wanted, o.reached) for o in explanation.obstacles} == {
        ("timeline", "first", 4, 3),
        ("timeline", "second", 2, 0),
        ("holder", None, None, None),
    }
    assert f"held by live VkBuffer {address(view.handle):#x} 'view'" in str(explanation)
    assert "'first' to reach 5; it is at 3" in str(rig.reclaimer.explain(raw))
    rig.finish()
    assert str(rig.reclaimer.explain(image)) == str(rig.reclaimer.explain()) == "nothing is waiting"


def test_a_large_backlog_is_summarized_by_what_it_waits_for(make_gpu, make_rig):
    rig = make_rig(gpu=make_gpu(validation=False))
    timeline, buffers = rig.reclaimer.timeline(name="render"), rig.buffers(10_000)
    for value, buffer in enumerate(buffers, 1):
        rig.reclaimer.retire(buffer, timeline.at(value), size=2)
    (holder, held), pool = rig.tracked(2), rig.reclaimer.track(rig.command_pool())
    holder.hold(held)
    held.retire()
    rig.reclaimer.defer(print, NOW)
    outcome(in_thread(rig.reclaimer.retire, *rig.command_buffers(pool.handle, 1), NOW, pool=pool))
    rig.reclaimer.recording()
    rig.tracked(1)[0].retire()
    rig.spy.wait_for(lambda: not rig.reclaimer._engine.busy)
    explanation = rig.reclaimer.explain()
    biggest, *others = explanation.obstacles
    assert (biggest.count, biggest.size, biggest.kinds) == (10_000, 20_000, {"VkBuffer": 10_000})
    assert (biggest.timeline, biggest.wanted, biggest.last_wanted) == ("render", 1, 10_000)
    assert biggest.objects == tuple(f"VkBuffer {address(buffer):#x}" for buffer in buffers[:5])
    assert {other.why for other in others} == {"holder", "owner_work", "pool", "recording"}
    assert len(str(explanation)) < 1000


def test_a_stall_warning_names_timeline_value_bytes_and_objects_and_backs_off(
    make_rig, background, logs
):
    rig = make_rig(background=background, stall_after=0.01)
    timeline, (holder, held) = rig.reclaimer.timeline(name="never"), rig.tracked(2)
    holder.hold(held)
    held.retire()
    rig.tracked(1, name="mesh", size=64)[0].retire(timeline.at(3))
    rig.spy.wait_for(lambda: (background or rig.reclaimer.collect() == 0) and len(logs) >= 4)
    expected = {"event": "reclaim.stalled", "timeline": "never", "wanted": 3, "reached": 0}
    for log in logs[:4]:
        assert log.items() >= {**expected, "bytes": 64, "count": 1, "log_level": "warning"}.items()
        assert "'mesh'" in log["objects"][0]
    assert logs[3]["age"] >= 0.01 + 0.02 + 0.04 + 0.08 - 0.005


def test_collect_work_that_nobody_runs_raises_the_stall_warning(make_rig, logs):
    rig = make_rig(stall_after=0.01)
    rig.reclaimer.defer(lambda: None, NOW)
    assert rig.spy.wait_for(lambda: logs)[0]["why"] == "owner_work"


@pytest.mark.parametrize(
    ("why", "cure"),
    [
        ("timeline", "submit the work"),
        ("recording", "call end()"),
        ("owner_work", "call collect()"),
        ("pool", "reclaimer.pool()"),
    ],
)
def test_a_stall_warning_says_what_to_do_and_has_no_empty_field(make_rig, logs, why, cure):
    rig = make_rig(stall_after=0.01)
    reclaimer, pool = rig.reclaimer, rig.reclaimer.track(rig.command_pool())
    if why == "timeline":
        reclaimer.retire(rig.gpu.create_buffer(), reclaimer.timeline().at(1))
    elif why == "pool":
        reclaimer.retire(rig.command_buffers(pool.handle, 1)[0], NOW, pool=pool)
    else:
        reclaimer.recording(None if why == "recording" else NOW)
        reclaimer.defer(print)
    log = rig.spy.wait_for(lambda: logs)[0]
    assert (log["why"], cure in log["advice"], None in log.values()) == (why, True, False)


@pytest.mark.parametrize("debug", [False, True])
def test_a_leak_is_grouped_by_kind_name_and_source_line(make_rig, debug):
    rig = make_rig(debug=debug)
    reclaimer, _queue = rig.reclaimer, rig.reclaimer.queue(rig.gpu.queue)
    for buffer in rig.buffers(100):
        reclaimer.track(buffer, name="mesh\n", size=10)
    reclaimer.track(rig.gpu.create_buffer(), name="mesh\n", size=5)
    reclaimer.track(rig.fence(), name="mesh\n")
    rig.tracked(1, name="gone")[0].retire(reclaimer.timeline().at(1))
    explanation = reclaimer.explain()
    found = [(g.kind.type_name, g.count, g.size) for g in explanation.live_groups]
    buffers = [("VkBuffer", 100, 1000), ("VkBuffer", 1, 5)] if debug else [("VkBuffer", 101, 1005)]
    assert found == [*buffers, ("VkFence", 1, 0)]
    line = str(explanation).splitlines()[-1]
    assert line.startswith("    1 VkFence 'mesh\\n' (0 bytes)")
    assert (f"tracked at {__file__}:" in line) == debug


def test_a_leak_of_many_names_stays_a_short_text(rig):
    for number, buffer in enumerate(rig.buffers(100)):
        rig.reclaimer.track(buffer, name=f"tile {number}")
    explanation = rig.reclaimer.explain()
    lines = str(explanation).splitlines()
    assert (len(explanation.live_groups), len(lines)) == (100, 23)
    assert lines[-1] == "    and 80 other groups: 80 VkBuffer"


def test_the_warning_for_an_unclosed_reclaimer_counts_live_objects():
    result = run_program(
        """
        r = reclaim.Reclaimer(gpu.device)
        live = [r.track(gpu.create_buffer()) for _ in range(3)]
        live.pop().retire(r.host_timeline().at(1))
        r.queue(gpu.queue)
        """,
        "-Wdefault",
    )
    assert "left 1 objects pending and 2 live" in result.stderr


async def test_the_service_warns_of_a_stalled_host_timeline_with_no_thread(gpu, spy, logs):
    async with open_rig(gpu, spy, background=False, stall_after=0.01) as rig:
        point = rig.reclaimer.host_timeline().at(1)
        await anyio.lowlevel.checkpoint()
        rig.reclaimer.retire(gpu.create_buffer(), point)
        await anyio.to_thread.run_sync(spy.wait_for, lambda: logs)
        point.timeline.signal(1)
    assert logs[0]["event"] == "reclaim.stalled"


def test_with_structlog_unconfigured_only_trouble_prints_and_only_to_stderr():
    result = run_program(
        """
        import structlog
        with reclaim.Reclaimer(gpu.device) as r:
            r.retire(gpu.create_buffer(), r.queue(gpu.queue).submit([]))
        print("healthy", file=sys.stderr)
        with reclaim.Reclaimer(gpu.device, reclaim.Config(debug=True)) as r:
            r.track(gpu.create_buffer(), name="two\\nlines")
        assert not structlog.is_configured()
        """
    )
    healthy, trouble = result.stderr.splitlines()
    assert (result.stdout, healthy, "reclaim.live_at_close" in trouble) == ("", "healthy", True)


def test_debug_shows_where_an_object_was_tracked_and_retired(make_rig, logs):
    rig = make_rig(debug=True, stall_after=0.01)
    point, (first, raw, leaked) = rig.reclaimer.timeline().at(1), rig.buffers(3)
    line = inspect.currentframe().f_lineno
    resource = rig.reclaimer.track(first)
    resource.retire(point)
    rig.reclaimer.retire(raw, point)
    rig.reclaimer.track(leaked)
    both = f"tracked at {__file__}:{line + 1}, retired at {__file__}:{line + 2}"
    with pytest.raises(AlreadyRetiredError, match=re.escape(both)):
        resource.retire()
    with pytest.raises(AlreadyRetiredError, match=re.escape(f"retired at {__file__}:{line + 3}")):
        rig.reclaimer.retire(raw, point)
    assert both in rig.spy.wait_for(lambda: logs)[0]["objects"][0]
    rig.finish()
    [report] = [log for log in logs if log["event"] == "reclaim.live_at_close"]
    assert (report["count"], f":{line + 4})" in report["objects"][0]) == (1, True)


@pytest.mark.parametrize("debug", [False, True])
def test_only_debug_passes_names_to_debug_utils(make_rig, debug, logs):
    rig = make_rig(debug=debug)
    [resource] = rig.tracked(1, name=AWKWARD)
    named = [call.handles for call in rig.calls("vkSetDebugUtilsObjectNameEXT")]
    assert named == [(address(resource.handle),)] * debug
    assert (resource.name, str(rig.reclaimer.explain(resource)).isprintable()) == (AWKWARD, True)


def write_a_trace(rig, path, objects):
    timeline = rig.reclaimer.timeline(name=AWKWARD)
    for value in range(1, objects + 1):
        rig.tracked(1, name=AWKWARD, size=10)[0].retire(timeline.at(value))
    timeline.signal(objects)
    rig.reclaimer.drain_sync(PATIENCE)
    rig.reclaimer.write_trace(path)
    return json.loads(path.read_text("utf-8"))


def test_a_trace_shows_objects_batches_and_counters(make_rig, background, tmp_path):
    rig = make_rig(background=background, trace_events=1000)
    events = write_a_trace(rig, tmp_path / "trace.json", 3)["traceEvents"]
    spans = {}
    for event in events:
        if event.get("cat") == "object":
            spans.setdefault(event["id"], []).append(event)
    assert len(spans) == 3
    for span in spans.values():
        assert " ".join(event["ph"] + ":" + event["name"] for event in span) == (
            "b:VkBuffer b:waiting e:waiting b:due e:due e:VkBuffer"
        )
        assert [event["ts"] for event in span] == sorted(event["ts"] for event in span)
        assert span[0]["args"]["name"] == AWKWARD.replace("\udc80", "\\udc80")
    assert sum(event["args"]["objects"] for event in events if event["name"] == "batch") == 3
    counters = [event["args"] for event in events if event["ph"] == "C"]
    assert counters == [{"bytes": 10}, {"bytes": 20}, {"bytes": 30}, {"value": 3}, {"bytes": 0}]


def test_a_trace_is_opt_in_and_bounded(make_rig, tmp_path):
    with pytest.raises(ValueError, match="trace_events"):
        make_rig().reclaimer.write_trace(tmp_path / "none.json")
    trace = write_a_trace(make_rig(background=False, trace_events=10), tmp_path / "trace.json", 50)
    assert trace["otherData"]["dropped_events"] >= 50 + 1 + 50 + 2 - 10  # More with small batches.
    assert len(trace["traceEvents"]) < 60


def test_every_stalled_timeline_is_named_in_the_end(make_rig, logs):
    rig = make_rig(stall_after=0.01)
    names = {f"t{number}" for number in range(14)}
    for name in names:
        rig.reclaimer.retire(rig.gpu.create_buffer(), rig.reclaimer.host_timeline(name=name).at(1))
    assert rig.spy.wait_for(lambda: {log["timeline"] for log in logs} == names)


def test_the_backlog_is_explained_by_what_comes_next_before_any_collect(make_rig):
    rig = make_rig(background=False)
    reached, later = rig.reclaimer.host_timeline(), rig.reclaimer.host_timeline(name="later")
    holder, held, twice_used = rig.tracked(3)
    holder.hold(held)
    held.retire()
    twice_used.retire([later.at(4), reached.at(1)])
    reached.signal(1)
    found = {(o.why, o.timeline, o.wanted) for o in rig.reclaimer.explain().obstacles}
    assert found == {("holder", None, None), ("timeline", "later", 4)}


def test_an_explanation_lists_live_objects_and_reservations(rig):
    rig.reclaimer.timeline()
    rig.tracked(2, size=50)
    with rig.reclaimer.reserve_sync(7):
        explanation = rig.reclaimer.explain()
    assert (explanation.live, explanation.live_bytes, explanation.reserved_bytes) == (2, 100, 7)
    assert "not retired yet: 2 (100 bytes)" in str(explanation)
    assert "7 bytes" in str(explanation)


def test_a_healthy_backlog_is_never_scanned_and_a_stalled_one_is(make_rig, logs, monkeypatch):
    rig = make_rig(background=False, stall_after=600)
    engine, monitor = rig.reclaimer._engine, rig.reclaimer._runtime.monitor
    timeline, (holder, held) = rig.reclaimer.host_timeline(), rig.tracked(2)
    holder.hold(held)
    held.retire()
    rig.reclaimer.collect()
    monkeypatch.setattr(monitor, "_stall_after", 0.0)  # So the held object is long overdue.
    monitor._log_stalls(0.0)
    monkeypatch.setattr(monitor, "_stall_after", 600)
    rig.reclaimer.retire_many(rig.buffers(100), timeline.at(1))
    monitor._log_stalls(0.0)
    assert (engine.scans_begun, logs) == (0, [])
    monkeypatch.setattr(monitor, "_stall_after", 1e-9)
    monitor._log_stalls(0.0)
    assert (engine.scans_begun, [each["count"] for each in logs]) == (1, [100])


def test_a_scan_counts_what_stays_while_other_threads_retire_and_destroy_around_it(make_gpu):
    gpu, done = make_gpu(validation=False), threading.Event()
    with Reclaimer(gpu.device) as reclaimer:
        stalled, busy = reclaimer.host_timeline(name="stalled"), reclaimer.host_timeline()

        def retire_some(point, count):
            reclaimer.retire_many([gpu.create_buffer() for _ in range(count)], point)
            for _ in range(count // 4):
                reclaimer.track(gpu.create_buffer()).retire(point)

        def churn():
            while not done.is_set():
                retire_some(point := busy.next(), 400)
                busy.signal(point.value)

        retire_some(stalled.at(1), 4000)
        churning = in_thread(churn)
        try:
            while busy.completed < 20:
                counts = {each.timeline: each.count for each in reclaimer.explain().obstacles}
                assert counts["stalled"] == 5000
                assert reclaimer.statistics().kinds[Kind.BUFFER].oldest_age > 0
        finally:
            done.set()
            outcome(churning)
            stalled.signal(1)
